"""The streams of a site's pins and wishes. No player waits for them, so they have no times and no retries."""

from collections.abc import Hashable, Iterable
from itertools import islice

from ...shared import BitSet, StreamClass, Symbol
from ..cache._masks import Chunk
from ._stream import Stream
from ._stream_sync import StreamSync

# Of one stream. A wish then covers an hour, where a symbol plays for a tenth of a second.
_MOST_CHUNKS = {StreamClass.PIN: 1024, StreamClass.WISH: 144}


class Riders:
    def __init__(self, sync: StreamSync) -> None:
        self.streams: dict[Hashable, Stream] = {}
        self._sync = sync

    def open(self, name: Hashable, kind: StreamClass, lacking: Iterable[tuple[Chunk, BitSet]]) -> None:
        """In place of any stream of that name. Only the first of many chunks are asked for."""
        self.close(name)
        self.streams[name] = stream = Stream(kind)
        for chunk, places in islice(lacking, _MOST_CHUNKS[kind]):
            stream.ask(chunk, places, lambda number: 0)
        self._sync.note(stream)

    def close(self, name: Hashable) -> None:
        if stream := self.streams.pop(name, None):
            self._sync.close(stream)

    def awaits(self, symbol: Symbol) -> bool:
        return any(symbol.place in stream.awaits(symbol.chunk) for stream in self.streams.values())
