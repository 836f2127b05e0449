"""Symbols that have come over the link, in memory on their way to the cache and to players.

- One that a viewer has claimed stays until it is read. Once it is on disk, it may go sooner to save memory.
- The rest are dropped oldest first. Until then a player that reads them again, as VLC does at every start, or
  that hops a little way on, costs the link nothing, even at a site with no disk to spare.
"""

from collections import OrderedDict

from ...shared import EMPTY, BitSet, Symbol
from ..cache._files import Record
from ..cache._masks import Chunk
from ._unread import Unread

_CLAIMED_BYTES = _UNCLAIMED_BYTES = 32 << 20


class ChunkSets:
    """A set of places for each chunk, from the chunk that was added to longest ago."""

    def __init__(self) -> None:
        self.places: OrderedDict[Chunk, BitSet] = OrderedDict()
        self.total_bytes = 0

    def __getitem__(self, chunk: Chunk) -> BitSet:
        return self.places.get(chunk, EMPTY)

    def add(self, chunk: Chunk, places: BitSet) -> None:
        if new := places.without(before := self[chunk]):
            self.places[chunk] = before | new
            self.places.move_to_end(chunk)
            self.total_bytes += len(new) * chunk[0].symbol_size

    def remove(self, chunk: Chunk, places: BitSet) -> None:
        if gone := places & self[chunk]:
            self.total_bytes -= len(gone) * chunk[0].symbol_size
            self.places[chunk] = self.places[chunk].without(gone)
            if not self.places[chunk]:
                del self.places[chunk]


class Received:
    """`put` and `claim` hold symbols in memory, and `release` lets them age out."""

    def __init__(self) -> None:
        self.here, self.unwritten = ChunkSets(), ChunkSets()
        self.unread = Unread()
        self._unclaimed = ChunkSets()
        self._records: dict[Symbol, Record] = {}

    @property
    def is_crowded(self) -> bool:
        """Whether so many wait for their viewers that more should wait on disk."""
        return self.here.total_bytes - self._unclaimed.total_bytes > _CLAIMED_BYTES

    def get(self, symbol: Symbol) -> bytes | None:
        return record.data if (record := self._records.get(symbol)) else None

    def records(self, chunk: Chunk, places: BitSet) -> dict[int, Record]:
        return {place: self._records[chunk[0].symbol(chunk[1], place)] for place in places & self.here[chunk]}

    def claimed(self, chunk: Chunk) -> BitSet:
        return self.here[chunk].without(self._unclaimed[chunk])

    def put(self, symbol: Symbol, record: Record, is_fill: bool) -> None:
        """Keep a symbol that is not here. One that came as fill is no part of the gain."""
        self._records[symbol], chunk, own = record, symbol.chunk, EMPTY.plus(symbol.place)
        self.here.add(chunk, own)
        self.unwritten.add(chunk, own)
        if not is_fill:
            self.unread.add(symbol)

    def claim(self, chunk: Chunk, places: BitSet) -> None:
        self._unclaimed.remove(chunk, places)

    def release(self, chunk: Chunk, places: BitSet) -> None:
        self._unclaimed.add(chunk, places & self.here[chunk])
        while self._unclaimed.total_bytes > _UNCLAIMED_BYTES:
            self.forget(*next(iter(self._unclaimed.places.items())))

    def forget(self, chunk: Chunk, places: BitSet) -> None:
        for place in places & self.here[chunk]:
            del self._records[chunk[0].symbol(chunk[1], place)]
        self.unread.remove(chunk, places & self.unwritten[chunk])
        for sets in self.here, self.unwritten, self._unclaimed:
            sets.remove(chunk, places)
