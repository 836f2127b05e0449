"""A lane: some of one site's pending symbols, as bit sets, so that thousands are searched by one AND."""

from collections import defaultdict
from typing import Protocol

from ....shared import Symbol, Video

Backlogs = defaultdict[int, int]
"""How many symbols each site waits for, in all its lanes."""


class Lane(Protocol):
    """Each symbol has a bit, which lasts until the lane is next added to."""

    client: int
    due_s: float
    """Says which of a site's lanes is the more urgent."""
    pending: int
    held: defaultdict[int, int]
    """For each other site, the symbols that it holds. Bits that are not pending mean nothing."""
    peers: list[int]
    """The other sites that watch the same moment of the same video, and so want many of the same symbols."""

    def earliest(self, candidates: int) -> int:
        """The bit of the candidate that should go first."""

    def symbol(self, bit: int) -> Symbol: ...

    def deadline_s(self, bit: int) -> float: ...

    def holders(self, bit: int, sites: list[int]) -> list[int]:
        """Those of the sites that hold the symbol, in the same order."""

    def remove(self, bit: int) -> None:
        """The symbol must be pending."""


Place = tuple[Lane, int]
"""Where a symbol waits: a lane, and its bit there."""
Spot = tuple[Video, int]
"""A chunk of a video."""


class Lanes:
    """Every site's lanes. `add` one, say where it has got to with `move`, and `remove` it."""

    def __init__(self) -> None:
        self.by_site = defaultdict[int, list[Lane]](list)
        self.backlogs = Backlogs(int)
        self._spots: dict[Lane, Spot] = {}
        self._by_spot: dict[Spot, list[Lane]] = {}

    def add(self, lane: Lane) -> None:
        self.by_site[lane.client].append(lane)

    def remove(self, lane: Lane) -> None:
        self.move(lane, None)
        self.by_site[lane.client].remove(lane)

    def move(self, lane: Lane, spot: Spot | None) -> None:
        if (before := self._spots.get(lane)) == spot:
            return
        if before:
            del self._spots[lane]
            self._by_spot[before].remove(lane)
            self._introduce(before)
        if spot:
            self._spots[lane] = spot
            self._by_spot.setdefault(spot, []).append(lane)
            self._introduce(spot)

    def _introduce(self, spot: Spot) -> None:
        sites = {lane.client for lane in self._by_spot[spot]}
        for lane in self._by_spot[spot]:
            lane.peers = [site for site in sites if site != lane.client]
        if not sites:
            del self._by_spot[spot]
