"""Symbols that came over the link, kept until their turn and for a while after.

A symbol that a viewer has claimed stays: in memory while there are few, and else in the spool. The rest are
dropped oldest first, but until then a player that reads them again, as VLC does at every start, or that hops
a little way on, costs the link nothing.
"""

from collections import OrderedDict
from functools import lru_cache

from msgspec import Struct

from ...shared import CHUNK_SYMBOLS, Symbol, bits, digest
from .._counters import ClientCounters
from ._spool import Spool
from ._stream import Chunk

# More of the claimed ones stay in memory only if the spool has no room.
_CLAIMED_IN_MEMORY_BYTES = 32 << 20
_UNCLAIMED_LIMIT_BYTES = 32 << 20
# What came for a viewer that then sought. One viewer's look-ahead at 10 Mb/s, with half of it cached.
_UNCLAIMED_IN_SPOOL_BYTES = 384 << 20
# Every bit set, whatever the symbol's size.
_ALL_UNREAD = -1


class _Kept(Struct, gc=False):
    data: bytes
    """While it is in the spool, its digest."""
    unread: int
    """A bit for each byte that no player has had yet."""
    slot: int | None = None


@lru_cache(maxsize=64)
def _ones(count: int) -> int:
    return (1 << count) - 1


class Received:
    """Decoded symbols. `put` and `claim` pin them, and `release` lets them age out."""

    def __init__(self, spool: Spool, counters: ClientCounters) -> None:
        self.spool = spool
        self._counters = counters
        self._kept: dict[Symbol, _Kept] = {}
        self._masks: dict[Chunk, int] = {}
        self._unclaimed: OrderedDict[Symbol, None] = OrderedDict()
        self._unclaimed_in_spool: OrderedDict[Symbol, None] = OrderedDict()
        self._memory_bytes = self._unclaimed_bytes = 0

    def __contains__(self, symbol: Symbol) -> bool:
        return symbol in self._kept

    def mask(self, chunk: Chunk) -> int:
        return self._masks.get(chunk, 0)

    def get(self, symbol: Symbol) -> bytes | None:
        """One that the disk has damaged is forgotten."""
        if (kept := self._kept.get(symbol)) is None:
            return None
        if kept.slot is None:
            return kept.data
        if digest(symbol, data := self.spool.read(kept.slot, symbol.size)) != kept.data:
            self._counters.damaged_symbols += 1
            self._forget(symbol)
            return None
        self.spool.free(kept.slot)
        kept.data, kept.slot = data, None
        self._memory_bytes += len(data)
        if symbol in self._unclaimed_in_spool:
            del self._unclaimed_in_spool[symbol]
            self._age(symbol, kept)
        return data

    def put(self, symbol: Symbol, data: bytes, checked: bytes, is_fill: bool, may_wait: bool) -> None:
        """Keep a new symbol, whose digest is `checked`. One that came as fill is no part of the gain."""
        kept = self._kept[symbol] = _Kept(data, 0 if is_fill else _ALL_UNREAD)
        number, offset = divmod(symbol.number, CHUNK_SYMBOLS)
        chunk = symbol.video, number
        self._masks[chunk] = self._masks.get(chunk, 0) | 1 << offset
        if may_wait and self._memory_bytes - self._unclaimed_bytes > _CLAIMED_IN_MEMORY_BYTES:
            kept.slot = self._spool(data, symbol.video.symbol_size)
        if kept.slot is None:
            self._memory_bytes += len(data)
        else:
            kept.data = checked

    def mark_read(self, symbol: Symbol, start: int, stop: int) -> int:
        """How many of these bytes, which `get` has just given, are read for the first time."""
        kept = self._kept[symbol]
        if kept.unread == _ALL_UNREAD and not start and stop >= len(kept.data):
            kept.unread = 0
            return len(kept.data)
        fresh = kept.unread & _ones(min(stop, len(kept.data)) - start) << start
        kept.unread ^= fresh
        return fresh.bit_count()

    def claim(self, chunk: Chunk, mask: int) -> None:
        """Pin those of the symbols that are here."""
        for symbol in self._among(chunk, mask):
            self._pin(symbol)

    def release(self, chunk: Chunk, mask: int) -> None:
        for symbol in self._among(chunk, mask):
            if (kept := self._kept.get(symbol)) and symbol not in self._unclaimed:
                self._age(symbol, kept)

    def _among(self, chunk: Chunk, mask: int) -> list[Symbol]:
        video, first = chunk[0], chunk[1] * CHUNK_SYMBOLS
        return [Symbol(video, first + offset) for offset in bits(mask & self._masks.get(chunk, 0))]

    def _spool(self, data: bytes, symbol_size: int) -> int | None:
        if (slot := self.spool.put(data, symbol_size)) is None and self._unclaimed_in_spool:
            self._forget(next(iter(self._unclaimed_in_spool)))
            return self.spool.put(data, symbol_size)
        return slot

    def _age(self, symbol: Symbol, kept: _Kept) -> None:
        if kept.slot is not None:
            self._unclaimed_in_spool[symbol] = None
            if len(self._unclaimed_in_spool) * symbol.video.symbol_size > _UNCLAIMED_IN_SPOOL_BYTES:
                self._forget(next(iter(self._unclaimed_in_spool)))
            return
        self._unclaimed[symbol] = None
        self._unclaimed_bytes += len(kept.data)
        while self._unclaimed_bytes > _UNCLAIMED_LIMIT_BYTES:
            self._forget(next(iter(self._unclaimed)))

    def _pin(self, symbol: Symbol) -> None:
        if symbol in self._unclaimed:
            del self._unclaimed[symbol]
            self._unclaimed_bytes -= len(self._kept[symbol].data)
        else:
            self._unclaimed_in_spool.pop(symbol, None)

    def _forget(self, symbol: Symbol) -> None:
        self._pin(symbol)
        if (kept := self._kept.pop(symbol)).slot is None:
            self._memory_bytes -= len(kept.data)
        else:
            self.spool.free(kept.slot)
        number, offset = divmod(symbol.number, CHUNK_SYMBOLS)
        if mask := self._masks.pop(chunk := (symbol.video, number)) ^ 1 << offset:
            self._masks[chunk] = mask
