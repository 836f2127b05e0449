"""Works out what a client should hold: its share of the plan, cut down to fit its disk."""

import math
from dataclasses import dataclass, field

from ...shared import Placement, Plan, Span, Video, held_in_chunk
from ._cache import disk_bytes

# Fractions come in steps, so that each new video does not rewrite every file of a cache of fixed size.
_STEP = 1.01
_SMALLEST_FRACTION = 1e-5


@dataclass(frozen=True)
class Share:
    """What one client is to hold of each video. Start from an empty one, and get the next from `under`."""

    placement: Placement
    placement_id: int
    fraction: float = 0.0
    spans: dict[Video, list[Span]] = field(default_factory=dict)
    masks: dict[Video, list[int]] = field(default_factory=dict)
    """For each chunk, the symbols to hold."""

    def under(self, plan: Plan, videos: list[Video], fraction: float, limit_bytes: float) -> "Share":
        """The largest share, up to `fraction`, that fits. Blocks."""
        fits = limit_bytes / max(1, sum(video.size for video in videos))
        while True:
            if fits < fraction:
                fraction = _step_down(fits, plan.fraction or 1) if fits > _SMALLEST_FRACTION else 0
            share = self._at(plan, videos, fraction)
            if not fraction or limit_bytes == math.inf or (used := disk_bytes(share.masks)) <= limit_bytes:
                return share
            fits = fraction * limit_bytes / used

    def _at(self, plan: Plan, videos: list[Video], fraction: float) -> "Share":
        """The share at exactly this fraction. Masks are costly, so those of unchanged spans are reused."""
        spans = {video: plan.spans(video, fraction) for video in videos}
        masks = {
            video: self.masks[video]
            if self.spans.get(video) == spans[video]
            else [
                held_in_chunk(self.placement, self.placement_id, video.content_id, spans[video], chunk)
                for chunk in range(video.chunk_count)
            ]
            for video in videos
        }
        return Share(self.placement, self.placement_id, fraction, spans, masks)


def _step_down(fraction: float, anchor: float) -> float:
    """Round down to a whole number of steps from `anchor`, so that the plan's own fraction is a step."""
    return anchor * _STEP ** math.floor(math.log(fraction / anchor, _STEP))
