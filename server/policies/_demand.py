"""How often each stretch of each video is watched: its popularity times its retention."""

import math
from collections.abc import Callable, Mapping, Sequence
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
# Titles count as unequal once their views vary by this many standard errors more than chance makes them.
_SIGNIFICANCE = 3.0


def stretch_edges(video: Video) -> list[int]:
    """In symbols."""
    return [*range(0, video.symbol_count, _stretch_symbols(video)), video.symbol_count]


def _stretch_symbols(video: Video) -> int:
    """A long video's stretches are runs of chunks, and a short one's are parts of a chunk."""
    unit = CHUNK_SYMBOLS if video.chunk_count >= STRETCHES else _LEAST_SYMBOLS
    return unit * max(1, math.ceil(video.symbol_count / (STRETCHES * unit)))


def stretch_sizes(videos: Sequence[Video]) -> Floats:
    """The bytes of every stretch, video after video."""
    edges = ([min(edge * video.symbol_size, video.size) for edge in stretch_edges(video)] for video in videos)
    return np.array([stop - start for row in edges for start, stop in pairwise(row)], float)


class Demand:
    """Views of each stretch, by content id. `add` reads, `fade` them, and ask what is `expected`."""

    def __init__(self, views: Mapping[bytes, Sequence[float]]) -> None:
        self.views = {content_id: list(counts) for content_id, counts in views.items()}

    def add(self, video: Video, start: int, stop: int) -> None:
        """Count a run of symbols that a player has read, as part of a view of each stretch it touches."""
        length, end = _stretch_symbols(video), video.symbol_count
        row = self.views[video.content_id] = self._row(video)
        for first in range(start - start % length, min(stop, end), length):
            last = min(first + length, end)
            row[first // length] += (min(stop, last) - max(start, first)) / (last - first)

    def raise_to(self, video: Video, views: float) -> None:
        """Take in whole viewings, of which some may have been counted already."""
        self.views[video.content_id] = [max(count, views) for count in self._row(video)]

    def fade(self, elapsed_s: float) -> None:
        kept = 0.5 ** (max(elapsed_s, 0) / HALF_LIFE_S)
        faded = {key: [count * kept for count in counts] for key, counts in self.views.items()}
        self.views = {key: row for key, row in faded.items() if max(row, default=0) > _FORGOTTEN_VIEWS}

    def expected(self, videos: Sequence[Video]) -> tuple[Floats, Floats]:
        """The views to expect of every stretch, and its bytes, video after video."""
        return self._by_stretch(videos, lambda titles: titles + PRIOR_VIEWS), stretch_sizes(videos)

    def evident(self, videos: Sequence[Video]) -> tuple[Floats, Floats]:
        """The same, but titles differ only by as much as chance cannot explain."""
        return self._by_stretch(videos, beyond_chance), stretch_sizes(videos)

    def _row(self, video: Video) -> list[float]:
        count = math.ceil(video.symbol_count / _stretch_symbols(video))
        known = self.views.get(video.content_id, [])
        return known if len(known) == count else [0.0] * count

    def _by_stretch(self, videos: Sequence[Video], estimate: Callable[[Floats], Floats]) -> Floats:
        """Each title's retention, times what `estimate` makes of the views of all titles."""
        rows = list(map(self._row, videos))
        views, counts = np.array([count for row in rows for count in row]), list(map(len, rows))
        # A title has been watched as often as its most watched stretch.
        by_title = np.array([max(row, default=0) for row in rows], float)
        titles = np.repeat(by_title, counts)
        places = np.array([at * STRETCHES // len(row) for row in rows for at in range(len(row))], np.intp)
        # The whole library's retention at each place in a video, towards which a little-watched title leans.
        usual = (np.bincount(places, views) + PRIOR_VIEWS) / (np.bincount(places, titles) + PRIOR_VIEWS)
        retention = (views + _OWN_RETENTION_VIEWS * usual[places]) / (titles + _OWN_RETENTION_VIEWS)
        return np.asarray(np.repeat(estimate(by_title), counts) * retention)


def beyond_chance(views: Floats) -> Floats:
    """Draws the titles' views towards their mean, by the share of their variance that is luck.

    Viewers who choose among equal titles give a variance as large as the mean (Poisson's law).
    """
    if len(views) < 2:
        return views
    mean, variance = float(views.mean()), float(views.var(ddof=1))
    if variance <= mean * (1 + _SIGNIFICANCE * math.sqrt(2 / (len(views) - 1))):
        return np.full(len(views), mean)
    return mean + (1 - mean / variance) * (views - mean)
