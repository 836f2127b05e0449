"""Which symbols of a video make its opening, which every cache holds whole."""

from bisect import bisect_right

from ...shared import Opening, TimeIndex, Video
from ..sites._site import Site

# What a proxy asks for at once when a video starts; but less of a clip so short that its ending would suffer.
_USUAL_OPENING_S = 4.0
_USUAL_SHARE = 0.05
# A player that reads a whole cluster first has that much more asked for at once, less this.
_BLOCK_ALLOWANCE_MS = 2000
# Every cache holds a cluster's worth whole. A longer block would crowd out the rest of a short video, so it
# gets no more than the usual share.
_ALWAYS_HELD_BLOCK_MS = 3200
_FAR_S, _LOSSY = 0.3, 0.06


def needs_long_opening(site: Site) -> bool:
    """A viewer's first requests go by TCP. On a far link, a few losses in a row outlast the usual opening."""
    return site.reception.round_trip_s > _FAR_S and site.reception.path.loss > _LOSSY


def find_opening(video: Video, index: TimeIndex, opening_s: float | None, is_long: bool = False) -> Opening:
    """The headers and first seconds; and whatever follows the last packet, where an index may lie.

    With `opening_s` None, the opening suits the video's length, and is twice that if it `is_long`.
    """
    if opening_s is None:
        opening_s = min(_USUAL_OPENING_S, _USUAL_SHARE * index.duration_s) * (2 if is_long else 1)
    most_block_ms = max(_ALWAYS_HELD_BLOCK_MS, _USUAL_SHARE * index.duration_ms)
    block_ms = min(max(0, index.block_ms - _BLOCK_ALLOWANCE_MS), most_block_ms)
    step = bisect_right(index.times_ms, opening_s * 1000 + block_ms)
    head_bytes, media_bytes = index.offsets[min(step, len(index.offsets) - 1)], index.offsets[-1]
    tail = video.symbol_count - media_bytes // video.symbol_size if media_bytes < video.size else 0
    return Opening(-(-head_bytes // video.symbol_size), tail)
