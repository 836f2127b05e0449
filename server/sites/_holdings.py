"""What a site's cache holds, worked out from its placement and from what it has reported.

Nothing is assumed of a video that the site has not reported: a guess would send it undecodable packets.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...shared import CHUNK_SYMBOLS, BitSet, Placement, Span, Video, chunk_limits


@dataclass(slots=True)
class Holdings:
    placement_id: int
    spans: dict[Video, tuple[Span, ...]] = field(default_factory=dict)
    gaps: dict[Video, dict[int, BitSet]] = field(default_factory=dict)
    """By chunk, the symbols of those spans that it lacks."""
    _held_bytes: float = 0.0

    @property
    def held_bytes(self) -> int:
        """What its fractions come to, which is close to what it stores."""
        return round(self._held_bytes)

    def report(self, video: Video, spans: Iterable[Span], gaps: Iterable[tuple[int, bytes]] = ()) -> None:
        """Replace all that the site has said of this video."""
        self._held_bytes -= self._bytes_of(video)
        self.spans.pop(video, None)
        self.gaps.pop(video, None)
        if spans := tuple(spans):
            self.spans[video] = spans
            if lacking := {chunk: BitSet.unpack(mask) for chunk, mask in gaps}:
                self.gaps[video] = lacking
        self._held_bytes += self._bytes_of(video)

    def _bytes_of(self, video: Video) -> float:
        size = video.symbol_size
        planned_bytes = sum(
            max(0, min(span.stop * size, video.size) - span.start * size) * span.fraction
            for span in self.spans.get(video, ())
        )
        return max(0, planned_bytes - size * sum(map(len, self.gaps.get(video, {}).values())))


def held_table(
    placement: Placement, caches: Sequence[Holdings], video: Video, chunks: range
) -> NDArray[np.bool_]:
    """A row for each of the caches, which must all have reported the video, and a column for each symbol."""
    numbers = np.arange(chunks.start * CHUNK_SYMBOLS, chunks.stop * CHUNK_SYMBOLS, dtype=np.uint64)
    shares, placement_ids = [cache.spans[video] for cache in caches], [cache.placement_id for cache in caches]
    limits = {
        spans: np.concatenate([chunk_limits(spans, chunk) for chunk in chunks]) for spans in set(shares)
    }
    if len(limits) == 1:
        held = placement.held(placement_ids, video.content_id, numbers, limits[shares[0]])
    else:
        held = placement.ranks(placement_ids, video.content_id, numbers) < [limits[spans] for spans in shares]
    for row, cache in zip(held, caches, strict=True):
        if gaps := cache.gaps.get(video):
            for chunk, places in zip(chunks, row.reshape(-1, CHUNK_SYMBOLS), strict=True):
                places[list(gaps.get(chunk, ()))] = False
    return held
