"""A packet as it passes through the pipeline: planned, then encoded, then sent."""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import Any

from msgspec import Struct

from ..shared import EMPTY, BitSet, Part, Run, Symbol


class Request(Struct, eq=False, gc=False):
    """One site's wait for one symbol. `held_by` has a bit for each other site that holds the symbol.

    Only the rules that keep a queue of their own fill in `held_by`.
    """

    client: int
    symbol: Symbol
    held_by: int
    deadline_s: float

    @property
    def wanted_by(self) -> int:
        return 1 << self.client


deadline_of: Callable[[Any], float] = attrgetter("deadline_s")


class PlannedPacket(Struct, frozen=True):
    """Requests that leave in one packet: first the one that is due, and then those that ride with it."""

    requests: list[Request]
    by_unicast: BitSet = EMPTY
    """The sites that each get a copy of their own."""
    is_fill: bool = False
    finishes: BitSet = EMPTY
    """The sites for which this ends a chunk of their fill."""
    is_wanted: bool = False
    """It leaves before it is due, because a player or a download waits for it."""

    @property
    def is_spare(self) -> bool:
        return self.is_fill or self.is_wanted or self.deadline_s == math.inf

    @property
    def sites(self) -> BitSet:
        return BitSet.of(request.client for request in self.requests)

    @property
    def is_shared(self) -> bool:
        """Whether any site is to get it from the shared link."""
        return not self.by_unicast or bool(self.sites.without(self.by_unicast))

    @property
    def deadline_s(self) -> float:
        return min(map(deadline_of, self.requests))

    def symbols_for(self, site: int) -> list[Symbol]:
        return [request.symbol for request in self.requests if request.client == site]


class EncodedPacket(Struct, frozen=True, eq=False):
    planned: PlannedPacket
    body: bytes
    parts: list[Part]


class SentPacket(Struct, eq=False):
    """A packet that has gone on the shared link, sealed as it went."""

    number: int
    run: Run
    planned: PlannedPacket
    sent_at_s: float
    offset_bytes: int
    """How much the link had carried before it."""
    lacking: dict[int, BitSet] = {}
    """By position, the sites that have reported that datagram lost, and are not known to have it since."""

    def deadline_s(self, site: int) -> float | None:
        """None for a site that the packet was not for."""
        if site in self.planned.by_unicast:
            return None
        return next((request.deadline_s for request in self.planned.requests if request.client == site), None)

    def positions(self, listed: list[int]) -> list[int]:
        """What a NACK means. No positions means the whole packet."""
        return [position for position in range(self.run.count) if position in listed or not listed]
