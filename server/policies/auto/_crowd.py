"""How many viewers each site has at once. A packet serves a site once, so the fullest sets the load."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from .._demand import HALF_LIFE_S

# Of bit rates, over their mean, where they lie evenly on a log scale over a factor of 3.
_RATE_DEVIATION = 0.32
_DRAWS = 500
# Long enough to even out a player's bursts of reading, and short beside a title.
_WINDOW_S = 120.0


@dataclass(frozen=True)
class Crowd:
    """The mean number of viewers at the fullest site, at the next fullest, and so on.

    The mean is over what is watched, so busy hours count most. Twice the usual bit rate is two viewers.
    """

    viewers_by_site: tuple[float, ...]

    @property
    def busy_sites(self) -> float:
        return sum(min(1, viewers) for viewers in self.viewers_by_site)

    @classmethod
    def evenly(cls, sites: int, viewers: int) -> "Crowd":
        """Viewers of one bit rate, dealt to the sites in turn."""
        each, surplus = divmod(viewers, sites)
        return cls(tuple(float(each + (at < surplus)) for at in range(min(sites, viewers))))

    @classmethod
    def at_random(cls, sites: int, viewers_per_site: float, one_viewer_a_site: bool = False) -> "Crowd":
        """Viewers of mixed bit rates, who come and go at random sites."""
        rng, shape = np.random.default_rng(0), (_DRAWS, sites)
        if one_viewer_a_site:
            counts = rng.binomial(1, min(1, viewers_per_site), shape)
        else:
            counts = rng.poisson(viewers_per_site, shape)
        if not counts.any():
            return cls((1.0,))
        draws = -np.sort(-rng.gamma(counts / _RATE_DEVIATION**2, _RATE_DEVIATION**2))
        means = np.average(draws, axis=0, weights=draws.sum(axis=1))
        return cls(tuple(means[means > 0].tolist()))


class CrowdMeter:
    """Learns the `crowd` from the play time that each site reads, which suits files and segments alike.

    `watched_s` is the play time that the crowd rests on. It fades as demand does.
    """

    def __init__(self, viewers_by_site: Sequence[float], watched_s: float) -> None:
        self.viewers_by_site = list(viewers_by_site)
        self.watched_s = watched_s
        self._read_s = defaultdict[str, float](float)
        self._opened_at_s = -math.inf

    @property
    def crowd(self) -> Crowd | None:
        return Crowd(tuple(self.viewers_by_site)) if any(self.viewers_by_site) else None

    def add(self, site: str, play_time_s: float, now_s: float) -> None:
        if now_s >= self._opened_at_s + _WINDOW_S:
            self._close_window(now_s - self._opened_at_s)
            self._opened_at_s = now_s
        self._read_s[site] += play_time_s

    def _close_window(self, elapsed_s: float) -> None:
        read_s = sorted(self._read_s.values(), reverse=True)
        if not any(read_s):
            return
        self._read_s.clear()
        self.watched_s = self.watched_s * 0.5 ** (elapsed_s / HALF_LIFE_S) + sum(read_s)
        step = sum(read_s) / self.watched_s
        self.viewers_by_site = [
            viewers + step * (site_s / _WINDOW_S - viewers)
            for viewers, site_s in zip_longest(self.viewers_by_site, read_s, fillvalue=0.0)
        ]
