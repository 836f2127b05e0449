"""What viewers are coming to, and their reading of it.

A reader claims a run of symbols ahead of it. A claimed symbol that the cache lacks is asked for once,
with the earliest deadline of its claims, and is cancelled when the last claim goes.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ...shared import MAX_REPORTED_ITEMS, Symbol, Video
from .._counters import ClientCounters
from ..cache._cache import Cache
from ._received import Received
from ._requester import Requester

# A viewer that is behind another in the same video is served by what it overhears, this far ahead.
_OVERHEAR_BYTES = 8 << 20

TimeOf = Callable[[int], float]
"""Gives a time for the symbol with that number: when it is needed, or when it is wanted."""


@dataclass(eq=False)
class Reader:
    """Bytes that a player reads, or will. It is woken when its next symbol arrives, or it gets a problem."""

    video: Video
    wake: Callable[[], None]
    unread: range
    """The offsets of the bytes that it has yet to take."""
    problem: str | None = None
    """Why the rest will never come."""

    def __post_init__(self) -> None:
        first = self.unread.start // self.video.symbol_size
        self.claimed = range(first, first)
        """The numbers of the symbols that are asked for or kept on its behalf."""

    @property
    def claimed_bytes(self) -> int:
        return len(self.claimed) * self.video.symbol_size


class Claims:
    """The way in for viewers: it gets each reader's symbols from the cache or the link, and keeps them.

    `open` a reader, `extend` its claim as its look-ahead moves on, `take` bytes whenever it is woken, and
    `close` it. Nothing here blocks on the network or raises: a video that cannot be had sets
    `Reader.problem`.
    """

    def __init__(self, cache: Cache, requester: Requester, counters: ClientCounters) -> None:
        self.received = Received()
        self.readers: dict[Video, set[Reader]] = {}
        self.claimed_bytes = 0
        """The sum of all readers' claims, cached or not."""
        self.unreported_bytes = 0
        """What `needed_bytes` has grown by since the site last told the server."""
        self.viewed: dict[tuple[Video, int], int] = {}
        """Runs of symbols that players have read: where each starts, by where it stops."""
        self._cache = cache
        self._requester = requester
        self._counters = counters

    def open(self, reader: Reader) -> None:
        self.readers.setdefault(reader.video, set()).add(reader)

    def close(self, reader: Reader) -> None:
        self._release(reader, reader.claimed.stop)
        self.readers[reader.video].remove(reader)
        if not self.readers[reader.video]:
            del self.readers[reader.video]

    def extend(self, reader: Reader, stop: int, deadline_of: TimeOf) -> None:
        """Claim up to before the symbol `stop`."""
        if numbers := range(reader.claimed.stop, stop):
            self._ask(reader.video, numbers, deadline_of)
            reader.claimed = range(reader.claimed.start, stop)
            self.claimed_bytes += len(numbers) * reader.video.symbol_size

    def skip(self, reader: Reader, offset: int) -> None:
        """Give up what lies before the offset."""
        if offset > reader.unread.start:
            first, reader.unread = offset // reader.video.symbol_size, range(offset, reader.unread.stop)
            self._release(reader, min(first, reader.claimed.stop))
            reader.claimed = range(first, max(first, reader.claimed.stop))

    def hurry(self, reader: Reader, deadline_of: TimeOf) -> None:
        """Bring forward the deadlines of all that the reader has claimed."""
        self._ask(reader.video, reader.claimed, deadline_of)

    def hasten(self, video: Video, numbers: range, wanted_of: TimeOf, deadline_of: TimeOf) -> None:
        """Have claimed symbols sent when they are wanted, ahead of their deadlines, if the link has room."""
        for symbol in self._requester.among(Symbol(video, it) for it in self._cache.lacking(video, numbers)):
            self._requester.hasten(symbol, wanted_of(symbol.number), deadline_of(symbol.number))

    def take(self, reader: Reader, stop: int, now_s: float) -> bytes:
        """The reader's next bytes, as far as they have come, up to before the claimed symbol `stop`."""
        video, unread = reader.video, reader.unread
        offsets = range(unread.start, min(unread.stop, stop * video.symbol_size))
        data = self.read(video, offsets)
        if len(data) < len(offsets):
            stop = (unread.start + len(data)) // video.symbol_size
            # Nobody asked for it if the cache held it then, and has since dropped it or found it damaged.
            if (missing := Symbol(video, stop)) not in self._requester:
                self._requester.want(missing, now_s)
        if data:
            reader.unread = range(unread.start + len(data), unread.stop)
            self._release(reader, stop)
        return data

    def read(self, video: Video, offsets: range) -> bytes:
        """Checked bytes for a player: from the first of the offsets, as many as are at hand."""
        size, offset, pieces, fresh_bytes = video.symbol_size, offsets.start, [], 0
        with self._cache.batch():
            while offset < offsets.stop:
                number, start = divmod(offset, size)
                symbol, stop = Symbol(video, number), start + offsets.stop - offset
                if data := self.received.get(symbol):
                    fresh_bytes += self.received.mark_read(symbol, start, stop)
                elif not (data := self._cache.read(symbol)):
                    break
                pieces.append(data := data[start:stop])
                offset += len(data)
        self._counters.needed_bytes += fresh_bytes
        self._counters.served_bytes += offset - offsets.start
        self.unreported_bytes += fresh_bytes
        first = offsets.start // size
        passed = video.symbol_count if offset == video.size else offset // size
        if pieces and passed > first and len(self.viewed) < MAX_REPORTED_ITEMS:
            # A read that starts where a run stops extends that run.
            self.viewed[video, passed] = self.viewed.pop((video, first), first)
        return b"".join(pieces)

    def accept(self, symbol: Symbol, data: bytes, is_fill: bool) -> None:
        """Keep a decoded symbol, and wake the readers whose next one it is."""
        self.received.put(symbol, data, is_fill)
        is_claimed = False
        for reader in self.readers.get(symbol.video, ()):
            if symbol.number in reader.claimed:
                is_claimed = True
                if symbol.number == reader.claimed.start:
                    reader.wake()
        if not is_claimed:
            self.received.release(symbol)

    def lies_ahead(self, symbol: Symbol) -> bool:
        """Whether a reader will soon come to this symbol, and the cache lacks it."""
        readers = self.readers.get(symbol.video, ())
        is_near = any(symbol.offset in it.unread[:_OVERHEAR_BYTES] for it in readers)
        return is_near and not self._cache.has(symbol)

    def fail(self, video: Video, problem: str) -> None:
        """End the responses that wait for a video which the server can no longer give."""
        awaited = {
            reader: [it for number in reader.claimed if (it := Symbol(video, number)) in self._requester]
            for reader in self.readers.get(video, ())
        }
        for reader, symbols in awaited.items():
            for symbol in symbols:
                self._requester.drop(symbol)
            if symbols:
                reader.problem = problem
                reader.wake()

    def _ask(self, video: Video, numbers: range, deadline_of: TimeOf) -> None:
        for number in self._cache.lacking(video, numbers):
            if not self.received.claim(symbol := Symbol(video, number)):
                self._requester.want(symbol, deadline_of(number))

    def _release(self, reader: Reader, stop: int) -> None:
        """End the reader's claim before the symbol `stop`, and let go of what no other reader claims."""
        start, reader.claimed = reader.claimed.start, range(stop, reader.claimed.stop)
        self.claimed_bytes -= (stop - start) * reader.video.symbol_size
        numbers = set(range(start, stop))
        for other in self.readers[reader.video]:
            numbers.difference_update(range(max(start, other.claimed.start), min(stop, other.claimed.stop)))
        symbols = [Symbol(reader.video, number) for number in sorted(numbers)]
        for symbol in self.received.among(symbols):
            self.received.release(symbol)
        for symbol in self._requester.among(symbols):
            self._requester.drop(symbol)
