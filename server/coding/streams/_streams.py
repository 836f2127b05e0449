"""Every site's streams: it checks and applies their changes, and knows which is due or wanted next."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from operator import attrgetter

from sortedcontainers import SortedKeyList

from ....shared import (
    CHUNK_SYMBOLS,
    MAX_CLIENT_CHUNKS,
    MAX_CLIENT_STREAMS,
    MAX_STREAM_CHUNKS,
    ProtocolError,
    StreamChange,
    Stretch,
    Symbol,
    VideoCatalog,
)
from ..._limits import MAX_CHUNKS, BusyError
from .._holdings import Holdings
from .._queue import Request
from ._lane import Lanes
from ._stream import Addition, Chunk, Stream
from ._surveyor import Surveyor


class Streams:
    """`change` and `close` streams as clients say, and `retime` one whose earliest symbol has been sent.

    It keeps them listed in `lanes`. A change that makes no sense raises ProtocolError, and one past a limit
    raises BusyError, before anything is added.
    """

    def __init__(self, lanes: Lanes) -> None:
        self.surveyor = Surveyor()
        self.by_deadline: SortedKeyList[Stream, float] = SortedKeyList(key=attrgetter("due_s"))
        """Those that have a symbol pending."""
        self.first: Stream | None = None
        """The first of those."""
        self._wanted_s: dict[Stream, float] = {}
        self._by_client: dict[int, dict[int, Stream]] = {}
        self._chunk_counts = defaultdict[int, int](int)
        self._lanes = lanes
        self._backlogs = lanes.backlogs

    def change(
        self, client: int, change: StreamChange, catalog: VideoCatalog, holdings: Holdings, now_s: float
    ) -> tuple[int, int]:
        """Says how many symbols it added, and how many pending ones it dropped."""
        stream, dropped = self._open(client, change.id, now_s), 0
        for number, chunk_number, mask in change.drop:
            for chunk in self.surveyor.chunks.get(catalog.video(number), {}).get(chunk_number, ()):
                if chunk.stream is stream:
                    dropped += stream.drop(chunk, int.from_bytes(mask, "little"))
        stream.set_clocks(change.needed, change.wanted, change.wanted_up_to_ms, now_s)
        try:
            return (self._add(stream, change.add, catalog, holdings, now_s) if change.add else 0), dropped
        finally:
            self.retime(stream)

    def close(self, client: int, stream_id: int) -> int:
        """Says how many symbols were pending. Does nothing if there is no such stream."""
        if (stream := self._by_client.get(client, {}).pop(stream_id, None)) is None:
            return 0
        pending, stream.pending = stream.pending.bit_count(), 0
        self._backlogs[client] -= pending
        self.retime(stream)
        self._let_go(stream, stream.chunks)
        self._lanes.remove(stream)
        # Chunks and their stream refer to each other, and its sets should not wait for the collector.
        stream.chunks.clear()
        return pending

    def forget(self, client: int) -> None:
        for stream_id in list(self._by_client.get(client, ())):
            self.close(client, stream_id)
        self._by_client.pop(client, None)
        for streams in self._by_client.values():
            for stream in streams.values():
                stream.held.pop(client, None)

    def count(self, client: int | None) -> int:
        """The pending symbols of one client, or of all."""
        streams = self.by_deadline if client is None else self._by_client.get(client, {}).values()
        return sum(stream.pending.bit_count() for stream in streams)

    def places(self, symbol: Symbol) -> Iterator[tuple[Stream, int]]:
        if by_number := self.surveyor.chunks.get(symbol.video):
            number, offset = divmod(symbol.number, CHUNK_SYMBOLS)
            for chunk in by_number.get(number, ()):
                if (stream := chunk.stream).pending >> (bit := stream.bit(chunk, offset)) & 1:
                    yield stream, bit

    def retime(self, stream: Stream) -> None:
        due_s, wanted_s = stream.find_first_step()
        if due_s != stream.due_s:
            if stream.due_s < math.inf:
                self.by_deadline.remove(stream)
            stream.due_s = due_s
            self._lanes.move(stream, stream.spot())
            if due_s < math.inf:
                self.by_deadline.add(stream)
            self.first = next(iter(self.by_deadline), None)
        if wanted_s < math.inf:
            self._wanted_s[stream] = wanted_s
        else:
            self._wanted_s.pop(stream, None)

    def next_wanted_s(self) -> float:
        return min(self._wanted_s.values()) if self._wanted_s else math.inf

    def most_needed(self, wanted_by_s: float) -> Request | None:
        """The earliest deadline among the symbols that are wanted by then."""
        wanted = (stream for stream, wanted_s in self._wanted_s.items() if wanted_s <= wanted_by_s)
        if (stream := min(wanted, key=attrgetter("due_s"), default=None)) is None:
            return None
        return Request(stream.client, stream.symbol(stream.earliest(stream.pending)), 0, stream.due_s)

    def _open(self, client: int, stream_id: int, now_s: float) -> Stream:
        streams = self._by_client.setdefault(client, {})
        if stream_id not in streams:
            if len(streams) >= MAX_CLIENT_STREAMS:
                raise BusyError(f"a client may have at most {MAX_CLIENT_STREAMS:,} streams")
            streams[stream_id] = Stream(client, self._backlogs, now_s)
            self._lanes.add(streams[stream_id])
        return streams[stream_id]

    def _add(
        self,
        stream: Stream,
        stretches: list[Stretch],
        catalog: VideoCatalog,
        holdings: Holdings,
        now_s: float,
    ) -> int:
        self._let_go(stream, stream.trim())
        self._check_room(stream, len(stretches))
        additions = [_checked(stretch, catalog) for stretch in stretches]
        positions_ms = [stream.last_position_ms, *(at_ms for it in additions for _, at_ms in it.steps)]
        if any(earlier > later for earlier, later in pairwise(positions_ms)):
            raise ProtocolError("a stream whose play positions go back")
        was_idle, chunks = not stream.pending, stream.extend(additions, now_s)
        self._chunk_counts[stream.client] += len(chunks)
        self.surveyor.added(chunks)
        if was_idle and chunks:
            # These may be due at once.
            self.surveyor.survey(chunks[0], holdings)
        return sum(it.mask.bit_count() for it in additions)

    def _check_room(self, stream: Stream, chunks: int) -> None:
        for whose, count, most in (
            ("a stream", len(stream.chunks), MAX_STREAM_CHUNKS),
            ("a client's streams", self._chunk_counts[stream.client], MAX_CLIENT_CHUNKS),
            ("the server's streams", sum(self._chunk_counts.values()), MAX_CHUNKS),
        ):
            if count + chunks > most:
                raise BusyError(f"{whose} may span at most {most:,} chunks; lower --lookahead")

    def _let_go(self, stream: Stream, chunks: list[Chunk]) -> None:
        self.surveyor.removed(chunks)
        self._chunk_counts[stream.client] -= len(chunks)


def _checked(stretch: Stretch, catalog: VideoCatalog) -> Addition:
    if not (mask := int.from_bytes(stretch.mask, "little")):
        raise ProtocolError("a stretch of no symbols")
    last = catalog.symbol(stretch.video, stretch.chunk * CHUNK_SYMBOLS + mask.bit_length() - 1)
    offsets = [offset for offset, _ in stretch.steps]
    if mask & (1 << offsets[0]) - 1 or any(earlier >= later for earlier, later in pairwise(offsets)):
        raise ProtocolError("a stretch whose steps do not rise from its first symbol")
    return Addition(last.video, stretch.chunk, mask, stretch.steps)
