"""Symbols that came over the link, held in memory until their turn and for a while after.

A symbol that a viewer has claimed stays. The rest are dropped oldest first, but until then a player
that reads them again, as VLC does at every start, costs the link nothing.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from functools import lru_cache

from msgspec import Struct

from ...shared import Symbol

_UNCLAIMED_LIMIT_BYTES = 32 << 20
# Every bit set, whatever the symbol's size.
_ALL_UNREAD = -1


class _Kept(Struct, gc=False):
    data: bytes
    unread: int
    """A bit for each byte that no player has had yet."""


@lru_cache(maxsize=64)
def _ones(count: int) -> int:
    return (1 << count) - 1


class Received:
    """Decoded symbols in memory. `put` and `claim` pin one, and `release` lets it age out."""

    def __init__(self) -> None:
        self._kept: dict[Symbol, _Kept] = {}
        self._unclaimed: OrderedDict[Symbol, None] = OrderedDict()
        self._unclaimed_bytes = 0

    def __contains__(self, symbol: Symbol) -> bool:
        return symbol in self._kept

    def among(self, symbols: Iterable[Symbol]) -> Iterator[Symbol]:
        return filter(self._kept.__contains__, symbols)

    def get(self, symbol: Symbol) -> bytes | None:
        kept = self._kept.get(symbol)
        return kept.data if kept else None

    def put(self, symbol: Symbol, data: bytes, is_fill: bool) -> None:
        """The symbol stays until it is released. One that came as fill is no part of the gain."""
        self._kept.setdefault(symbol, _Kept(data, 0 if is_fill else _ALL_UNREAD))

    def mark_read(self, symbol: Symbol, start: int, stop: int) -> int:
        """How many of these bytes are read for the first time."""
        kept = self._kept[symbol]
        if kept.unread == _ALL_UNREAD and not start and stop >= len(kept.data):
            kept.unread = 0
            return len(kept.data)
        fresh = kept.unread & _ones(min(stop, len(kept.data)) - start) << start
        kept.unread ^= fresh
        return fresh.bit_count()

    def claim(self, symbol: Symbol) -> bool:
        """Pin the symbol if it is here, and say whether it is."""
        if (kept := self._kept.get(symbol)) is None:
            return False
        if symbol in self._unclaimed:
            del self._unclaimed[symbol]
            self._unclaimed_bytes -= len(kept.data)
        return True

    def release(self, symbol: Symbol) -> None:
        if (kept := self._kept.get(symbol)) is None or symbol in self._unclaimed:
            return
        self._unclaimed[symbol] = None
        self._unclaimed_bytes += len(kept.data)
        while self._unclaimed_bytes > _UNCLAIMED_LIMIT_BYTES:
            oldest, _ = self._unclaimed.popitem(last=False)
            self._unclaimed_bytes -= len(self._kept.pop(oldest).data)
