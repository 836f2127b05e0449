"""Brings what a player is about to read from the cache into memory.

Each symbol is checked against its digest. One that fails stops counting as held, and is asked for instead.
"""

from collections.abc import Callable
from contextlib import suppress

from ...shared import BitSet, Symbol, Video
from .._disk_queue import DiskQueue
from ..cache._cache import Cache
from ..cache._files import Record
from ..cache._masks import Chunk, by_chunk
from ._received import Received

Loaded = dict[int, bytes]
"""Cached symbols of one video, by number."""


class Loader:
    def __init__(self, cache: Cache, received: Received, disk: DiskQueue) -> None:
        self._cache = cache
        self._received = received
        self._disk = disk

    def on_disk(self, video: Video, numbers: range, loaded: Loaded) -> list[Symbol]:
        """Those of the symbols that the site has, but not in memory."""
        symbols = []
        for chunk, places in by_chunk(video, numbers):
            stored = (places & self._cache.held(*chunk)).without(self._received.here[chunk])
            symbols += [video.symbol(chunk[1], place) for place in stored]
        return [symbol for symbol in symbols if symbol.number not in loaded]

    def load(self, symbols: list[Symbol], loaded: Loaded, then: Callable[[bool], None]) -> None:
        """`then` is told whether the disk answered, which it may do later."""
        wanted, records = dict[Chunk, BitSet](), dict[Chunk, dict[int, Record]]()
        for symbol in symbols:
            wanted[symbol.chunk] = wanted.get(symbol.chunk, BitSet()).plus(symbol.place)

        def read() -> None:
            with suppress(OSError):
                for chunk, places in wanted.items():
                    records[chunk] = self._cache.files.read(chunk, places)

        def keep(_: None) -> None:
            for (video, chunk), found in records.items():
                self._cache.note_unreadable((video, chunk), wanted[video, chunk].without(BitSet.of(found)))
                for place, record in found.items():
                    loaded[video.symbol(chunk, place).number] = record.data
            then(len(records) == len(wanted))

        self._disk.submit(read, keep)
