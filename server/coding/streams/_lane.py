"""A lane: some of one site's pending symbols, as bit sets, so that thousands are searched by one AND."""

from collections import defaultdict
from typing import Protocol

from ....shared import Symbol

Backlogs = defaultdict[int, int]
"""How many symbols each site waits for, in all its lanes."""


class Lane(Protocol):
    """Each symbol has a bit, which lasts until the lane is next added to."""

    client: int
    pending: int
    held: defaultdict[int, int]
    """For each other site, the symbols that it holds. Bits that are not pending mean nothing."""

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
