"""What viewers are coming to, and their reading of it.

- A reader claims a run of symbols ahead of it. Those that the site lacks are asked for in the stream of the
  reader's viewing, until they come or that viewing's last claim on them goes.
- A symbol that is needed out of turn, as when the cache has lost it, is asked for in a stream of the site's.
- A reader is handed only what is in memory. What is on disk is loaded a little ahead of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from ...shared import EMPTY, MAX_REPORTED_ITEMS, BitSet, Symbol, Video
from .._counters import ClientCounters
from .._disk_queue import DiskQueue
from ..cache._cache import Cache
from ..cache._files import Record
from ..cache._masks import Chunk, by_chunk, places_in
from ._loader import Loaded, Loader
from ._received import Received
from ._riders import Riders
from ._stall_log import StallLog
from ._stream import PositionOf, Stream, Timing
from ._stream_sync import StreamSync

# A viewer that is behind another in the same video is served by what it overhears, this far ahead.
_OVERHEAR_BYTES = 8 << 20
# As much is loaded ahead of a reader as it has read, within these bounds. So a probe or a seek loads little.
_LEAST_LOADED_BYTES, _MOST_LOADED_BYTES = 256 << 10, 2 << 20
_WRITE_BYTES = 4 << 20


@dataclass(eq=False)
class Reader:
    """Bytes that a player reads, or will. It is woken when its next symbol is there, or it gets a problem."""

    stream: Stream
    video: Video
    position_of: PositionOf
    wake: Callable[[], None]
    unread: range
    """The offsets of the bytes that it has yet to take."""
    problem: str | None = None
    """Why the rest will never come."""
    taken_bytes: int = 0
    loaded: Loaded = field(default_factory=dict)
    is_loading: bool = False
    is_waiting: bool = False
    """Its last take found the next symbol missing."""

    def __post_init__(self) -> None:
        self.claimed = self.video.symbols_at(self.unread[:0])
        """The numbers of the symbols that are asked for or kept on its behalf."""

    @property
    def claimed_bytes(self) -> int:
        return len(self.claimed) * self.video.symbol_size


class Claims:
    """The way in for viewers: it gets each reader's symbols from the cache or the link, and keeps them.

    `open` a reader, `extend` its claim as its look-ahead moves on, `take` bytes whenever it is woken, and
    `close` it. Tell `sync` when a stream's times change, and when it ends. Nothing here blocks or raises: a
    video that cannot be had sets `Reader.problem`.
    """

    def __init__(self, cache: Cache, disk: DiskQueue, counters: ClientCounters) -> None:
        self.received = Received()
        self.loader = Loader(cache, self.received, disk)
        self.sync = StreamSync(counters)
        self.riders = Riders(self.sync)
        self.disk_room_bytes = 0
        """How much of what is claimed may wait on disk."""
        self.on_read: Callable[[Video, range], None] = lambda video, offsets: None
        self.on_arrivals: Callable[[], None] = lambda: None
        """Called when what has come should be written without delay."""
        self.stalls = StallLog(counters)
        self.readers: dict[Video, set[Reader]] = {}
        self.reader_count = self.claimed_bytes = 0
        """The latter is the sum of all readers' claims, cached or not."""
        self.unreported_bytes = 0
        """What `needed_bytes` has grown by since the site last told the server."""
        self.viewed: dict[tuple[Video, int], int] = {}
        """Runs of symbols that players have read: where each starts, by where it stops."""
        self._cache = cache
        self._counters = counters
        self._out_of_turn = Stream()
        self.sync.note(self._out_of_turn)

    @property
    def viewing_count(self) -> int:
        return len(self.sync.streams) - len(self.riders.streams) - 1

    def awaited_count(self) -> int:
        return sum(stream.count() for stream in self.sync.streams if not stream.rider)

    def open(self, reader: Reader) -> None:
        self.readers.setdefault(reader.video, set()).add(reader)
        self.reader_count += 1

    def close(self, reader: Reader) -> None:
        self.retract(reader, reader.claimed.start)
        self.readers[reader.video].remove(reader)
        self.reader_count -= 1
        if not self.readers[reader.video]:
            del self.readers[reader.video]

    def extend(self, reader: Reader, stop: int) -> None:
        """Claim up to before the symbol `stop`."""
        if numbers := range(reader.claimed.stop, stop):
            self._ask(reader, numbers)
            reader.claimed = range(reader.claimed.start, stop)
            self.claimed_bytes += len(numbers) * reader.video.symbol_size

    def ask_at_once(self, video: Video, offsets: range, now_s: float) -> None:
        """For what is lacking of these bytes, and not asked for yet."""
        for chunk, places in by_chunk(video, video.symbols_at(offsets)):
            if new := self.lacking(chunk, places).without(self._awaited(chunk)):
                self._counters.requests += len(new)
                self._out_of_turn.needed = Timing(0, now_s, 1)
                self._out_of_turn.ask(chunk, new, lambda number: 0)
                self.sync.note(self._out_of_turn)

    def retract(self, reader: Reader, stop: int) -> None:
        """Give up the claim from the symbol `stop` on."""
        given_up, reader.claimed = range(stop, reader.claimed.stop), range(reader.claimed.start, stop)
        self._let_go(reader, given_up)

    def skip(self, reader: Reader, offset: int) -> None:
        """Give up what lies before the offset."""
        if offset > reader.unread.start:
            first, reader.unread = offset // reader.video.symbol_size, range(offset, reader.unread.stop)
            self._release(reader, min(first, reader.claimed.stop))
            reader.claimed = range(first, max(first, reader.claimed.stop))

    def take(self, reader: Reader, stop: int, now_s: float) -> bytes:
        """The reader's next bytes, as far as they are there, up to before the claimed symbol `stop`."""
        video, unread = reader.video, reader.unread
        offsets = range(unread.start, min(unread.stop, stop * video.symbol_size))
        data = self.read(video, offsets, reader.loaded)
        reader.is_waiting = len(data) < len(offsets)
        if data:
            self.count_read(reader.stream, video, unread[: len(data)])
            reader.unread, reader.taken_bytes = unread[len(data) :], reader.taken_bytes + len(data)
            self._release(reader, reader.unread.start // video.symbol_size if reader.is_waiting else stop)
        if reader.is_waiting and self.lacks_next(reader):
            missing = Symbol(video, reader.claimed.start)
            # Nobody asked for it if the cache held it then, and has since dropped it or found it damaged.
            if missing.place not in reader.stream.awaits(missing.chunk):
                self.ask_at_once(video, reader.unread[:1], now_s)
                self._ask(reader, reader.claimed)
        self._load_ahead(reader)
        return data

    def read(self, video: Video, offsets: range, loaded: Loaded) -> bytes:
        """Checked bytes for a player: from the first of the offsets, as many as are in memory."""
        pieces = list[bytes]()
        for number in video.symbols_at(offsets):
            symbol = Symbol(video, number)
            if (data := self.received.get(symbol) or loaded.get(number)) is None:
                break
            pieces.append(data[max(offsets.start - symbol.offset, 0) : offsets.stop - symbol.offset])
        data = b"".join(pieces)
        self._counters.served_bytes += len(data)
        for number in _passed(video, offsets[: len(data)]):
            loaded.pop(number, None)
        return data

    def count_read(self, stream: Stream, video: Video, offsets: range) -> None:
        """Towards the gain, what the site keeps and wishes for, and the demand that the server sees."""
        if stream.uncounted is not None:
            stream.uncounted.append((video, offsets))
            return
        symbols = (Symbol(video, number) for number in video.symbols_at(offsets))
        fresh_bytes = sum(self.received.unread.read(symbol, offsets) for symbol in symbols)
        self._counters.needed_bytes += fresh_bytes
        self.unreported_bytes += fresh_bytes
        self.on_read(video, offsets)
        if (passed := _passed(video, offsets)) and len(self.viewed) < MAX_REPORTED_ITEMS:
            # A read that starts where a run stops extends that run.
            self.viewed[video, passed.stop] = self.viewed.pop((video, passed.start), passed.start)

    def count_as_viewing(self, stream: Stream) -> None:
        uncounted, stream.uncounted = stream.uncounted, None
        for video, offsets in uncounted or ():
            self.count_read(stream, video, offsets)

    def lacks_next(self, reader: Reader) -> bool:
        symbol = Symbol(reader.video, reader.unread.start // reader.video.symbol_size)
        return bool(self.lacking(symbol.chunk, EMPTY.plus(symbol.place)))

    def awaits(self, symbol: Symbol) -> bool:
        return symbol.place in self._awaited(symbol.chunk)

    def lies_ahead(self, symbol: Symbol) -> bool:
        """Whether a reader will soon come to this symbol."""
        readers = self.readers.get(symbol.video, ())
        return any(symbol.offset in reader.unread[:_OVERHEAR_BYTES] for reader in readers)

    def is_claimed(self, chunk: Chunk) -> bool:
        return any(places_in(chunk[1], reader.claimed) for reader in self.readers.get(chunk[0], ()))

    def on_written(self, chunk: Chunk, places: BitSet) -> None:
        """They are in the cache. If memory is short, they stay there only for a reader that is close."""
        self.received.unwritten.remove(chunk, places)
        if self.received.is_crowded:
            for reader in self.readers.get(chunk[0], ()):
                places = places.without(places_in(chunk[1], self._near(reader)))
            self.received.forget(chunk, places)

    def accept(self, symbol: Symbol, record: Record, is_fill: bool, is_served: bool) -> None:
        """Keep a decoded symbol, and wake the readers whose next one it is.

        Unless the server has thereby served this site's request, that is withdrawn.
        """
        chunk, own = symbol.chunk, EMPTY.plus(symbol.place)
        readers = [reader for reader in self.readers.get(symbol.video, ()) if symbol.number in reader.claimed]
        riders = [stream for stream in self.riders.streams.values() if symbol.place in stream.awaits(chunk)]
        for stream in self._out_of_turn, *(reader.stream for reader in readers), *riders:
            if stream.drop(chunk, own, is_served):
                self.sync.note(stream)
        for reader in readers:
            if reader.is_waiting and symbol.number == reader.claimed.start:
                reader.wake()
        before_bytes = self.received.unwritten.total_bytes
        self.received.put(symbol, record, is_fill)
        has_much_come = before_bytes // _WRITE_BYTES < self.received.unwritten.total_bytes // _WRITE_BYTES
        if has_much_come or not all(stream.awaited for stream in riders):
            self.on_arrivals()
        if not readers:
            self.received.release(chunk, own)

    def fail(self, video: Video, problem: str) -> None:
        """End the responses that wait for a video which the server can no longer give."""
        for reader in self.readers.get(video, ()):
            if any(self.lacking(*claimed) for claimed in by_chunk(video, reader.claimed)):
                self.retract(reader, reader.claimed.start)
                reader.problem = problem
                reader.wake()
        for chunk in [chunk for chunk in self._out_of_turn.awaited if chunk[0] == video]:
            self._out_of_turn.drop(chunk, self._out_of_turn.awaits(chunk), is_served=True)

    def forget(self, video: Video, problem: str) -> None:
        """It will never be offered again."""
        self.fail(video, problem)
        for chunk, places in by_chunk(video, range(video.symbol_count)):
            self.received.unread.remove(chunk, places)

    def _near(self, reader: Reader) -> range:
        """The symbols that are to be in memory for the reader."""
        ahead_bytes = min(max(reader.taken_bytes, _LEAST_LOADED_BYTES), _MOST_LOADED_BYTES)
        return reader.video.symbols_at(reader.unread[:ahead_bytes])

    def _load_ahead(self, reader: Reader) -> None:
        """Only once half of what was loaded has been read, so that each trip to the disk brings much."""

        def on_loaded(has_answered: bool) -> None:
            reader.is_loading = False
            if reader.is_waiting and has_answered:
                reader.wake()

        near, on_disk = self._near(reader), self.loader.on_disk
        if not reader.is_loading and on_disk(reader.video, near[: 1 + len(near) // 2], reader.loaded):
            reader.is_loading = True
            self.loader.load(on_disk(reader.video, near, reader.loaded), reader.loaded, on_loaded)

    def lacking(self, chunk: Chunk, places: BitSet) -> BitSet:
        return places.without(self._cache.held(*chunk) | self.received.here[chunk])

    def _awaited(self, chunk: Chunk) -> BitSet:
        awaited = self._out_of_turn.awaits(chunk)
        for reader in self.readers.get(chunk[0], ()):
            awaited |= reader.stream.awaits(chunk)
        return awaited

    def _ask(self, reader: Reader, numbers: range) -> None:
        for chunk, places in by_chunk(reader.video, numbers):
            self.received.claim(chunk, places)
            asked = reader.stream.awaits(chunk) | self._out_of_turn.awaits(chunk)
            if new := self.lacking(chunk, places).without(asked):
                self._counters.requests += len(new.without(self._awaited(chunk)))
                reader.stream.ask(chunk, new, reader.position_of)
                self.sync.note(reader.stream)

    def _release(self, reader: Reader, stop: int) -> None:
        """End the reader's claim before the symbol `stop`."""
        given_up, reader.claimed = range(reader.claimed.start, stop), range(stop, reader.claimed.stop)
        self._let_go(reader, given_up)

    def _let_go(self, reader: Reader, numbers: range) -> None:
        """Of the symbols that the reader has just given up, those that no other claims."""
        self.claimed_bytes -= len(numbers) * reader.video.symbol_size
        for chunk, places in by_chunk(reader.video, numbers):
            unclaimed = left_by_stream = places
            for other in self.readers[reader.video]:
                if other is not reader and (claimed := places_in(chunk[1], other.claimed)):
                    unclaimed = unclaimed.without(claimed)
                    if other.stream is reader.stream:
                        left_by_stream = left_by_stream.without(claimed)
            for stream, left in (reader.stream, left_by_stream), (self._out_of_turn, unclaimed):
                if stream.drop(chunk, left):
                    self.sync.note(stream)
            self.received.release(chunk, unclaimed)


def _passed(video: Video, offsets: range) -> range:
    """The symbols whose last byte is among these."""
    stop = video.symbol_count if offsets.stop == video.size else offsets.stop // video.symbol_size
    return range(offsets.start // video.symbol_size, stop)
