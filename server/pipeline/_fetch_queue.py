"""The fetch stage's queue: planned packets that wait for their symbols to be read.

- A packet leaves once all its symbols are there. If that takes too long, those that are there leave without
  the others: any part of a packet can be decoded by itself.
- Each of the others is *late*, and follows alone when it has come and the link has room.
- While a video has a late symbol, no riders are planned from it. If that symbol was the one due, nothing at
  all is. So a slow file holds up only its own viewers, and cannot fill the queue.
- Past one limit the plan stage stops planning what can wait, and past another it stops altogether.
"""

from collections.abc import Callable, Collection, Iterator

from msgspec import Struct
from msgspec.structs import replace

from ...shared import Symbol, Video
from .._packets import PlannedPacket, Request
from ..library._reader import Read
from ._scheduler import BATCH_BYTES

# A deadline is a second before a player's need.
_PATIENCE_S = 0.5
_MOST_BYTES_FOR_SPARE, _MOST_BYTES = BATCH_BYTES, 4 * BATCH_BYTES


class Fetch(Struct, eq=False):
    planned: PlannedPacket
    reads: dict[Symbol, Read]
    planned_at_s: float

    @property
    def is_done(self) -> bool:
        return all(read.is_done for read in self.reads.values())

    def only(self, keeps: Callable[[Request], bool]) -> "Fetch":
        requests = list(filter(keeps, self.planned.requests))
        reads = {request.symbol: self.reads[request.symbol] for request in requests}
        return Fetch(replace(self.planned, requests=requests), reads, self.planned_at_s)

    def without(self, symbols: Collection[Symbol]) -> "Fetch":
        return self.only(lambda request: request.symbol not in symbols)


class FetchQueue:
    """It reads nothing itself: `add` says what to read, and others fill those reads in."""

    def __init__(self, symbol_size: int) -> None:
        self.late: list[Fetch] = []
        """Each has one symbol."""
        self._waiting: list[Fetch] = []
        self._symbol_size = symbol_size

    def __iter__(self) -> Iterator[Fetch]:
        yield from self._waiting
        yield from self.late

    @property
    def has_room(self) -> bool:
        return len(self._waiting) * self._symbol_size < _MOST_BYTES

    @property
    def has_room_for_spare(self) -> bool:
        return len(self._waiting) * self._symbol_size < _MOST_BYTES_FOR_SPARE

    def videos_to_avoid(self) -> tuple[set[Video], set[Video]]:
        """Those that are to give no riders, and those that are to give nothing."""
        reads = [read for fetch in self.late for read in fetch.reads.values()]
        return {read.symbol.video for read in reads}, {read.symbol.video for read in reads if read.is_due}

    def add(self, packets: list[PlannedPacket], now_s: float) -> list[Read]:
        new = list[Read]()
        for planned in packets:
            symbols = [request.symbol for request in planned.requests]
            reads = {symbol: Read(symbol, is_due=symbol == symbols[0]) for symbol in symbols}
            self._waiting.append(Fetch(planned, reads, now_s))
            new += reads.values()
        return new

    def take_ready(self, now_s: float) -> list[Fetch]:
        ready, waiting = list[Fetch](), list[Fetch]()
        for fetch in self._waiting:
            if fetch.is_done:
                ready.append(fetch)
            elif now_s < fetch.planned_at_s + _PATIENCE_S:
                waiting.append(fetch)
            else:
                ready.append(self._split(fetch))
        self._waiting = waiting
        return ready

    def take_late(self) -> Fetch | None:
        if fetch := next((fetch for fetch in self.late if fetch.is_done), None):
            self.late.remove(fetch)
        return fetch

    def withdraw(self, site: int) -> None:
        """The site has left, and another may get its number."""
        for fetches in self._waiting, self.late:
            others = (fetch.only(lambda request: request.client != site) for fetch in fetches)
            fetches[:] = [fetch for fetch in others if fetch.reads]

    def _split(self, fetch: Fetch) -> Fetch:
        """Gives the part that is there, which may be empty."""
        missing = [symbol for symbol, read in fetch.reads.items() if not read.is_done]
        self.late += [fetch.without(fetch.reads.keys() - {symbol}) for symbol in missing]
        return fetch.without(missing)
