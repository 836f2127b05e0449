"""Which bytes from the link no player has had yet.

Each counts towards the gain once, when it is first read.
"""

from ...shared import EMPTY, BitSet, Symbol
from ..cache._masks import Chunk


class Unread:
    """It lasts only as long as the process, so what is first read after a restart counts as cache."""

    def __init__(self) -> None:
        self.places: dict[Chunk, BitSet] = {}
        self._rests: dict[Symbol, list[range]] = {}
        """Of the symbols that have been read in part, the offsets in the file that have not."""

    def add(self, symbol: Symbol) -> None:
        self.places[symbol.chunk] = self.places.get(symbol.chunk, EMPTY).plus(symbol.place)

    def remove(self, chunk: Chunk, places: BitSet) -> None:
        before = self.places.pop(chunk, EMPTY)
        if left := before.without(places):
            self.places[chunk] = left
        for place in before & places if self._rests else ():
            self._rests.pop(chunk[0].symbol(chunk[1], place), None)

    def read(self, symbol: Symbol, offsets: range) -> int:
        """How many of the symbol's bytes at these offsets of the file are read for the first time."""
        if symbol.place not in self.places.get(chunk := symbol.chunk, EMPTY):
            return 0
        before = self._rests.pop(symbol, [range(symbol.offset, symbol.offset + symbol.size)])
        after = list[range]()
        for run in before:
            earlier = range(run.start, min(run.stop, offsets.start))
            after += filter(None, (earlier, range(max(run.start, offsets.stop), run.stop)))
        if after:
            self._rests[symbol] = after
        else:
            self.remove(chunk, EMPTY.plus(symbol.place))
        return sum(map(len, before)) - sum(map(len, after))
