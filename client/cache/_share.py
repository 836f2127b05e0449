"""Works out what a client should hold: its share of the plan, cut down to fit its disk."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...shared import CHUNK_SYMBOLS, DIGEST_BYTES, Placement, Plan, Span, Video, mean_symbols, rank_limit
from ._ledger import Holding
from ._masks import Masks
from ._sizes import (
    BLOCK_BYTES,
    FIXED_DISK_BYTES,
    RECORDS_AT,
    Size,
    file_bytes,
    folder_bytes,
    is_small,
    packed_bytes,
    packs_overhead_bytes,
    size_of,
)

# Fractions come in steps, so that each new video does not rewrite every file of a cache of fixed size.
_STEP = 1.01
_SMALLEST_FRACTION = 1e-5
# 42 GB at the default symbol size, and about a second's work. The size of more is estimated.
_MOST_COUNTED_CHUNKS = 16_384
# An estimate is this many standard deviations above the mean, which there is less than 1%.
_DEVIATIONS = 5
# An allowance for a video's entries in the catalog and the ledger, and in their drafts.
_LISTED_BYTES = 700
_CHUNKS_AT_ONCE = 64


@dataclass(frozen=True)
class Share:
    """What one client is to hold of each video. A `Fitter` makes one."""

    placement: Placement
    placement_id: int
    fraction: float = 0.0
    spans: dict[Video, list[Span]] = field(default_factory=dict)

    def masks(self, video: Video) -> Masks:
        """The symbols to hold. Blocks."""
        limits = np.zeros(video.chunk_count * CHUNK_SYMBOLS, np.uint64)
        for start, stop, fraction in self.spans[video]:
            limits[start : min(stop, video.symbol_count)] = rank_limit(fraction)
        held, step = limits > 0, _CHUNKS_AT_ONCE * CHUNK_SYMBOLS
        for start in range(0, video.symbol_count, step):
            part = slice(start, min(start + step, video.symbol_count))
            if held[part].any() and limits[part].min() < rank_limit(1):
                numbers = np.arange(part.start, part.stop, dtype=np.uint64)
                (ranks,) = self.placement.ranks([self.placement_id], video.content_id, numbers)
                held[part] = ranks < limits[part]
        return Masks(np.packbits(held, bitorder="little").tobytes())


class Fitter:
    """Finds the share that fits a size, for one placement id. Everything here blocks."""

    def __init__(
        self, placement: Placement, placement_id: int, holding_of: Callable[[Video], Holding | None]
    ) -> None:
        self._placement, self._placement_id = placement, placement_id
        self._holding_of = holding_of
        self._counted: dict[tuple[Video, tuple[Span, ...]], Size] = {}

    def fit(self, plan: Plan, videos: list[Video], fraction: float, limit_bytes: float) -> Share:
        """The largest share, up to `fraction`, that fits."""
        fits = limit_bytes / max(1, sum(video.size for video in videos))
        while True:
            if fits < fraction:
                fraction = _step_down(fits, plan.fraction or 1) if fits > _SMALLEST_FRACTION else 0
            spans = {video: plan.spans(video, fraction) for video in videos}
            share = Share(self._placement, self._placement_id, fraction, spans)
            if not fraction or limit_bytes == math.inf or (used := self.disk_bytes(share)) <= limit_bytes:
                return share
            fits = fraction * limit_bytes / used

    def disk_bytes(self, share: Share) -> int:
        """The most that a cache of this share takes."""
        return sum(self.files_and_overhead_bytes(share))

    def files_and_overhead_bytes(self, share: Share) -> tuple[int, int]:
        """The latter is for one draft, the ledger, the catalog and the like."""
        sizes, unknown = [], []
        for video, spans in share.spans.items():
            if (holding := self._holding_of(video)) and holding.share == spans and not holding.has_surplus:
                sizes.append(holding.size)
            else:
                unknown.append(video)
        if sum(video.chunk_count for video in unknown) <= _MOST_COUNTED_CHUNKS:
            sizes += [self._count(share, video) for video in unknown]
        else:
            sizes.append(estimate(share, unknown))
        draft_bytes = max((size.largest_file_bytes for size in sizes), default=0)
        fixed_bytes = FIXED_DISK_BYTES + _LISTED_BYTES * len(share.spans)
        fixed_bytes += packs_overhead_bytes(share.spans) if share.fraction else 0
        return sum(size.disk_bytes for size in sizes), draft_bytes + fixed_bytes

    def _count(self, share: Share, video: Video) -> Size:
        if (key := (video, tuple(share.spans[video]))) not in self._counted:
            if len(self._counted) > 4 * _MOST_COUNTED_CHUNKS:
                self._counted.clear()
            self._counted[key] = size_of(video, share.masks(video))
        return self._counted[key]


def estimate(share: Share, videos: list[Video]) -> Size:
    """Each symbol is held by chance, and each file ends somewhere in a block."""
    mean_bytes = variance = 0.0
    for video in videos:
        symbols = mean_symbols(share.spans[video])
        record_bytes = DIGEST_BYTES + min(video.symbol_size, video.size)
        variance += symbols * record_bytes**2
        if is_small(video):
            mean_bytes += packed_bytes(video, symbols / video.symbol_count)
            continue
        files = min(video.chunk_count, math.ceil(symbols))
        # Small files all end at much the same place.
        slack_bytes = BLOCK_BYTES if symbols < 8 * files else BLOCK_BYTES / 2
        mean_bytes += symbols * record_bytes + files * (RECORDS_AT + slack_bytes) + folder_bytes(files)
        variance += files * BLOCK_BYTES**2
    largest_bytes = max(
        (file_bytes(video, min(video.symbol_count, CHUNK_SYMBOLS)) for video in videos), default=0
    )
    return Size(round(mean_bytes + _DEVIATIONS * math.sqrt(variance)), largest_bytes)


def _step_down(fraction: float, anchor: float) -> float:
    """Round down to a whole number of steps from `anchor`, so that the plan's own fraction is a step."""
    return anchor * _STEP ** math.floor(math.log(fraction / anchor, _STEP))
