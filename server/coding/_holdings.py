"""Who holds each symbol, recomputed from each client's placement and from what it has reported.

Nothing is assumed of a cache that has not reported: a guess would send packets that it cannot decode.
"""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...shared import (
    CHUNK_SYMBOLS,
    Placement,
    Span,
    Symbol,
    Video,
    bits,
    chunk_limits,
    row_masks,
)

# Holders are worked out a chunk at a time. This trades memory against working them out again.
_REMEMBERED_CHUNKS = 4096


@dataclass(slots=True)
class _Cache:
    placement_id: int
    spans: dict[Video, list[Span]] = field(default_factory=dict)
    gaps: dict[Video, dict[int, int]] = field(default_factory=dict)
    held_bytes: float = 0.0

    def expected_bytes(self, video: Video) -> float:
        size, spans = video.symbol_size, self.spans.get(video, [])
        planned = sum(max(0, min(it.stop * size, video.size) - it.start * size) * it.fraction for it in spans)
        return max(0, planned - size * sum(map(int.bit_count, self.gaps.get(video, {}).values())))


@dataclass(slots=True)
class _Chunk:
    holders: list[int]
    version: int = 0


class Holdings:
    """The server's picture of every cache. `join` a client, take each `report`, and ask for `holders`.

    A report only counts up its video's version. The work is done when a chunk is next asked about.
    """

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._caches: dict[int, _Cache] = {}
        self._chunks: OrderedDict[tuple[Video, int], _Chunk] = OrderedDict()
        self._versions: dict[Video, int] = {}
        self._changed_at: dict[Video, dict[int, int]] = {}

    @property
    def clients(self) -> Iterable[int]:
        return self._caches

    def join(self, client: int, placement_id: int) -> None:
        self._caches[client] = _Cache(placement_id)

    def leave(self, client: int) -> None:
        for video in self._caches.pop(client).spans:
            self._note_change(client, video)

    def report(
        self, client: int, video: Video, spans: Iterable[Span], gaps: Iterable[tuple[int, bytes]] = ()
    ) -> bool:
        """Replace all that the client has said of this video, and say whether it had said anything."""
        cache = self._caches[client]
        before, is_revision = cache.expected_bytes(video), video in cache.spans
        cache.spans[video] = list(spans)
        cache.gaps[video] = {chunk: int.from_bytes(mask, "little") for chunk, mask in gaps}
        cache.held_bytes += cache.expected_bytes(video) - before
        self._note_change(client, video)
        return is_revision

    def drop(self, video: Video) -> None:
        """Forget a video that has left the library."""
        for cache in self._caches.values():
            if video in cache.spans:
                cache.held_bytes -= cache.expected_bytes(video)
                del cache.spans[video], cache.gaps[video]
        self._versions.pop(video, None)
        self._changed_at.pop(video, None)
        for chunk in range(video.chunk_count):
            self._chunks.pop((video, chunk), None)

    def held_bytes(self, client: int) -> int:
        """What its fractions come to, which is close to what it stores."""
        return round(self._caches[client].held_bytes)

    def holders(self, symbol: Symbol) -> int:
        """A mask of the clients that hold the symbol."""
        chunk, position = divmod(symbol.number, CHUNK_SYMBOLS)
        if (known := self._chunks.get(key := (symbol.video, chunk))) is None:
            known = self._chunks[key] = _Chunk([0] * CHUNK_SYMBOLS)
            if len(self._chunks) > _REMEMBERED_CHUNKS:
                self._chunks.popitem(last=False)
        if known.version < self._versions.get(symbol.video, 0):
            self._update(known, *key)
        return known.holders[position]

    def table(
        self, clients: Iterable[int], video: Video, chunks: range
    ) -> tuple[list[int], NDArray[np.bool_]]:
        """Those of the clients that hold any of the video, and for each a row over the chunks' symbols."""
        caches = {it: cache for it in clients if (cache := self._caches.get(it)) and cache.spans.get(video)}
        numbers = np.arange(chunks.start * CHUNK_SYMBOLS, chunks.stop * CHUNK_SYMBOLS, dtype=np.uint64)
        if not caches:
            return [], np.zeros((0, len(numbers)), np.bool_)
        spans = [tuple(cache.spans[video]) for cache in caches.values()]
        limits = {it: np.concatenate([chunk_limits(it, chunk) for chunk in chunks]) for it in set(spans)}
        placement_ids = [it.placement_id for it in caches.values()]
        if len(limits) == 1:
            held = self._placement.held(placement_ids, video.content_id, numbers, limits[spans[0]])
        else:
            held = self._placement.ranks(placement_ids, video.content_id, numbers) < [
                limits[it] for it in spans
            ]
        for row, cache in enumerate(caches.values()):
            for at, chunk in enumerate(chunks if cache.gaps[video] else ()):
                held[row, [at * CHUNK_SYMBOLS + it for it in bits(cache.gaps[video].get(chunk, 0))]] = False
        return list(caches), held

    def _note_change(self, client: int, video: Video) -> None:
        self._versions[video] = self._versions.get(video, 0) + 1
        self._changed_at.setdefault(video, {})[client] = self._versions[video]

    def _update(self, known: _Chunk, video: Video, chunk: int) -> None:
        """Recompute only the clients that have reported since, as one that is filling does every second."""
        changed = [client for client, version in self._changed_at[video].items() if version > known.version]
        held = np.zeros((max(changed) + 1, CHUNK_SYMBOLS), np.bool_)
        clients, rows = self.table(changed, video, range(chunk, chunk + 1))
        held[clients] = rows
        holders, kept = row_masks(held.T), ~sum(1 << client for client in changed)
        if known.version:
            holders = [old & kept | new for old, new in zip(known.holders, holders, strict=True)]
        known.holders, known.version = holders, self._versions[video]
