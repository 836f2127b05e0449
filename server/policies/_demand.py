"""How often each stretch of each video is watched: its popularity times its retention."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from ...shared import CHUNK_SYMBOLS, Video
from ._allocation import Floats

# The most parts of a video that are counted apart. More would follow retention closer, on fewer views each.
STRETCHES = 16
# Long enough to span the swing between day and night, and short enough to follow a new title.
HALF_LIFE_S = 3 * 24 * 3600

_LEAST_SYMBOLS = CHUNK_SYMBOLS // 4
# Every title counts as watched this often more, so that one viewing does not decide a plan.
PRIOR_VIEWS = 0.5
# A title's own retention outweighs the library's once it has been watched this often.
_OWN_RETENTION_VIEWS = 2.0
_FORGOTTEN_VIEWS = 0.001


def stretch_edges(video: Video) -> list[int]:
    """In symbols. A long video's stretches are runs of chunks, and a short one's are parts of a chunk."""
    unit = CHUNK_SYMBOLS if video.chunk_count >= STRETCHES else _LEAST_SYMBOLS
    length = unit * max(1, -(-video.symbol_count // (STRETCHES * unit)))
    return [*range(0, video.symbol_count, length), video.symbol_count]


class Demand:
    """Views of each stretch, by content id. `add` reads, `fade` them, and ask what is `expected`."""

    def __init__(self, views: Mapping[bytes, Sequence[float]]) -> None:
        self.views = {content_id: list(counts) for content_id, counts in views.items()}

    def add(self, video: Video, start: int, stop: int) -> None:
        """Count a run of symbols that a player has read, as part of a view of each stretch it touches."""
        edges = stretch_edges(video)
        if len(self.views.get(video.content_id, ())) != len(edges) - 1:
            self.views[video.content_id] = [0.0] * (len(edges) - 1)
        for at, (first, last) in enumerate(pairwise(edges)):
            if first < stop and start < last:
                self.views[video.content_id][at] += (min(stop, last) - max(start, first)) / (last - first)

    def fade(self, elapsed_s: float) -> None:
        kept = 0.5 ** (max(elapsed_s, 0) / HALF_LIFE_S)
        self.views = {
            content_id: [count * kept for count in counts]
            for content_id, counts in self.views.items()
            if max(counts, default=0) * kept > _FORGOTTEN_VIEWS
        }

    def expected(self, videos: Sequence[Video]) -> tuple[Floats, Floats]:
        """The views to expect of every stretch, and its bytes, video after video."""
        rows, sizes = [], []
        for video in videos:
            edges, known = stretch_edges(video), self.views.get(video.content_id, [])
            rows.append(known if len(known) == len(edges) - 1 else [0.0] * (len(edges) - 1))
            sizes += np.diff([min(edge * video.symbol_size, video.size) for edge in edges]).tolist()
        views = np.array([count for row in rows for count in row])
        # A title has been watched as often as its most watched stretch.
        titles = np.repeat([max(row, default=0) for row in rows], [len(row) for row in rows])
        places = np.array([at * STRETCHES // len(row) for row in rows for at in range(len(row))], np.intp)
        # The whole library's retention at each place in a video, towards which a little-watched title leans.
        usual = (np.bincount(places, views) + PRIOR_VIEWS) / (np.bincount(places, titles) + PRIOR_VIEWS)
        retention = (views + _OWN_RETENTION_VIEWS * usual[places]) / (titles + _OWN_RETENTION_VIEWS)
        return (titles + PRIOR_VIEWS) * retention, np.array(sizes, float)
