"""The last evenings of a trace of many days, scaled down so that they can be played in real time.

Titles and times shrink alike. The library is folded onto fewer titles, series onto series, so every site
keeps its viewings, its repeats and its next episodes.
"""

from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from ....shared import natural_key, next_episode
from ..._scanning import index_media
from ...media._clips import make_noise
from ...sim.evening._audience import Audience, Evening, Title, Viewing
from ...sim.week._made_up import TITLE_S, Habits
from ...traces._trace import Trace
from .._nginx import SLICE_BYTES
from ._setting import CLIENT_MEMORY_BYTES, Scale, Setting

# A longer pause parts two evenings, and is cut to this. In titles' lengths.
_LONGEST_PAUSE = 1.0
_EPISODES, _SHARE_IN_SERIES = 10, 0.6


@dataclass(frozen=True)
class LastEvening(Evening):
    """Times are in titles' lengths. What is played before counting starts lets wishes come true."""

    uncounted: float = 3.0
    counted: float = 6.0

    @property
    def counted_from_s(self) -> float:
        return self.uncounted * self.duration_s

    @property
    def end_s(self) -> float:
        return (self.uncounted + self.counted) * self.duration_s


REGIONS, QUICK_REGIONS = Habits(), Habits(sites=3, viewers=6, titles=40, days=3, regions=3)
FULL_WEEK = Scale(LastEvening(titles=200, duration_s=60, bit_rate_bps=260e3), 0.25, CLIENT_MEMORY_BYTES, 5000)
QUICK_WEEK = Scale(
    LastEvening(titles=20, duration_s=4, bit_rate_bps=1e6, uncounted=0.5, counted=2),
    0.25,
    2 * SLICE_BYTES,
    is_quick=True,
)


def make_week_setting(library: Path, scale: Scale, trace: Trace) -> Setting:
    """The scale's evening must have the trace's number of sites. Blocks."""
    evening, duration_s = scale.evening, scale.evening.duration_s
    times_s = np.append(0, np.minimum(np.diff(trace.times_s) / TITLE_S, _LONGEST_PAUSE).cumsum()) * duration_s
    starts_s = times_s - (times_s[-1] + duration_s - evening.end_s)
    folded = _folded(trace.names, evening.titles)
    views = dict.fromkeys(_paths(evening.titles), 0.0)
    for title, share in zip(trace.titles[starts_s < 0], trace.shares[starts_s < 0], strict=True):
        views[folded[title]] += share
    # The most watched of the earlier days come first, which is how nginx is preloaded.
    paths = sorted(views, key=lambda path: -views[path])
    numbers = {path: number for number, path in enumerate(paths)}
    viewings = [
        Viewing(site, numbers[folded[title]], start_s, 0, share * duration_s)
        for site, title, start_s, share in zip(
            *(column.tolist() for column in (trace.clients, trace.titles, starts_s, trace.shares)),
            strict=True,
        )
    ]
    videos = [
        make_noise(library / path, duration_s, number, evening.bit_rate_bps)
        for path, number in numbers.items()
    ]
    sizes = [video.stat().st_size for video in videos]
    titles = [Title(evening.bit_rate_bps, size, views[path]) for size, path in zip(sizes, paths, strict=True)]
    earlier = [viewing for viewing in viewings if viewing.start_s < 0]
    return Setting(
        scale,
        0,
        Audience(titles, viewings[len(earlier) :]),
        videos,
        sizes,
        [*map(index_media, videos)],
        earlier,
    )


def _paths(titles: int) -> list[str]:
    """Only episodes of one show are in a series."""
    episodes = _EPISODES * int(_SHARE_IN_SERIES * titles / _EPISODES)
    shows = [f"{2 * (at // _EPISODES)} episode {at % _EPISODES}.avi" for at in range(episodes)]
    return [*shows, *(f"{2 * at} film.avi" for at in range(episodes, titles))]


def _folded(names: tuple[str, ...], titles: int) -> list[str]:
    """For each of the trace's titles, the one that stands for it."""
    in_order, paths = sorted(names, key=natural_key), _paths(titles)
    shows, films = [path for path in paths if "episode" in path], [path for path in paths if "film" in path]
    following = {at: next_episode(in_order, at) for at in range(len(in_order))}
    in_series = {at for pair in following.items() if pair[1] is not None for at in pair}
    turns = {True: count(), False: count()}
    folded = {}
    for at, name in enumerate(in_order):
        choices = shows if at in in_series and shows else films
        folded[name] = choices[next(turns[choices is shows]) % len(choices)]
    return [folded[name] for name in names]
