"""Who watches what, where and when, on one seeded evening.

Titles have Zipf popularity. Viewers arrive at random, at a random site, and three in ten soon leave. Titles
and leavers are drawn in their exact proportions, or a run would be mostly luck. The evening opens with the
mean number of viewers, part-way through. Every time scales with the titles' duration.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....server import Floats
from ....shared import UserError

LEAVING_SHARE = 0.3
# In titles' durations. With 45 minutes, leavers stay for 3 on average, and minutes 25 to 75 are counted.
_MEAN_STAY = 3 / 45
_COUNTED_FROM = 25 / 45
_COUNTED_UNTIL = 75 / 45
# Steps of this size round a circle are as even as steps can be, however few are taken.
_GOLDEN_STEP = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Evening:
    """What is known of an evening before it is drawn. Raises UserError if its viewers cannot be seated."""

    clients: int = 32
    viewers: int = 64
    """How many watch at once, on average, over all sites."""
    titles: int = 1000
    duration_s: float = 45 * 60
    """Of every title."""
    bit_rate_bps: float = 5e6
    """The middle one on a log scale."""
    rate_spread: float = 3.0
    """The highest bit rate over the lowest."""
    skew: float = 0.8
    """Zipf's exponent: 0 makes all titles equally popular."""
    one_viewer_a_site: bool = False
    """As with seats in a cabin. Whoever finds every site taken goes away."""

    def __post_init__(self) -> None:
        if self.one_viewer_a_site and self.viewers > self.clients:
            raise UserError(f"{self.viewers} viewers cannot each have one of {self.clients} sites")

    @property
    def counted_from_s(self) -> float:
        return self.duration_s * _COUNTED_FROM

    @property
    def end_s(self) -> float:
        """When counting stops. Nobody arrives later, but viewings run past it."""
        return self.duration_s * _COUNTED_UNTIL


class Title(NamedTuple):
    bit_rate_bps: float
    size_bytes: int
    popularity: float
    """Its share of all viewings."""


class Viewing(NamedTuple):
    site: int
    title: int
    """An index into `Audience.titles`."""
    start_s: float
    """On the evening's clock: 0 for those who are there when it opens."""
    position_s: float
    """Where in the title the viewer is at `start_s`: 0 for those who arrive later."""
    length_s: float

    @property
    def end_s(self) -> float:
        return self.start_s + self.length_s


class Audience(NamedTuple):
    titles: list[Title]
    """The most popular first."""
    viewings: list[Viewing]
    """In order of their start."""


def share_watching_at(places: Floats) -> Floats:
    """Of those who start a title, how many get as far as each place, from 0 at its start to 1 at its end."""
    return 1 - LEAVING_SHARE + LEAVING_SHARE * np.exp(-places / _MEAN_STAY)


def draw_audience(evening: Evening, seed: int) -> Audience:
    chance = np.random.default_rng(seed)
    titles = _draw_titles(evening, chance)
    return Audience(titles, draw_viewings(evening, titles, chance))


def draw_viewings(evening: Evening, titles: list[Title], chance: np.random.Generator) -> list[Viewing]:
    """One evening's viewings. Call it again for another evening with the same titles."""
    duration_s, mean_stay_s = evening.duration_s, evening.duration_s * _MEAN_STAY
    mean_length_s = LEAVING_SHARE * mean_stay_s + (1 - LEAVING_SHARE) * duration_s
    arrivals = round(evening.viewers / mean_length_s * evening.end_s)
    leavers = round(arrivals * LEAVING_SHARE)
    # At any one moment few of those who watch are leavers, since they stay so briefly.
    first_leavers = round(evening.viewers * LEAVING_SHARE * mean_stay_s / mean_length_s)

    def stays_s(count: int) -> Floats:
        return -mean_stay_s * np.log1p(-_even_shares(count, chance))

    stayers, first_stayers = arrivals - leavers, evening.viewers - first_leavers
    # Each group is its viewers' starts, their positions, and the longest that they would watch.
    groups: list[tuple[Floats, Floats, Floats | float]] = [
        (np.zeros(first_stayers), duration_s * _even_shares(first_stayers, chance), duration_s),
        (np.zeros(first_leavers), stays_s(first_leavers) % duration_s, stays_s(first_leavers)),
        (chance.uniform(0, evening.end_s, stayers), np.zeros(stayers), duration_s),
        (chance.uniform(0, evening.end_s, leavers), np.zeros(leavers), stays_s(leavers)),
    ]
    popularity = np.cumsum([it.popularity for it in titles])
    unseated: list[Viewing] = []
    for starts_s, positions_s, patience_s in groups:
        chosen = np.searchsorted(popularity, _dealt_shares(starts_s - positions_s, chance) * popularity[-1])
        lengths_s = np.minimum(patience_s, duration_s - positions_s)
        rows = zip(chosen.tolist(), starts_s.tolist(), positions_s.tolist(), lengths_s.tolist(), strict=True)
        unseated += [Viewing(0, *row) for row in rows]
    return _seat(sorted(unseated, key=lambda it: it.start_s), evening, chance)


def _draw_titles(evening: Evening, chance: np.random.Generator) -> list[Title]:
    ranks = np.arange(1, evening.titles + 1, dtype=float)
    weights = ranks**-evening.skew
    # The few most popular titles weigh most, so they too get an even spread of bit rates.
    heights = (chance.random() + ranks * _GOLDEN_STEP) % 1
    rates_bps = evening.bit_rate_bps * evening.rate_spread ** (heights - 0.5)
    return [
        Title(rate_bps, math.ceil(rate_bps * evening.duration_s / 8), share)
        for rate_bps, share in zip(rates_bps.tolist(), (weights / weights.sum()).tolist(), strict=True)
    ]


def _even_shares(count: int, chance: np.random.Generator) -> Floats:
    """Numbers from 0 to 1, evenly spaced from a random offset, in random order."""
    return (chance.permutation(count) + chance.random()) / max(count, 1)


def _dealt_shares(times_s: Floats, chance: np.random.Generator) -> Floats:
    """Like `_even_shares`, and nearly as even within any part of the evening, such as the counted one."""
    turns = (chance.random() + times_s.argsort().argsort() * _GOLDEN_STEP) % 1
    return (turns.argsort().argsort() + chance.random()) / max(len(times_s), 1)


def _seat(viewings: list[Viewing], evening: Evening, chance: np.random.Generator) -> list[Viewing]:
    free_from_s = np.zeros(evening.clients)
    seated = []
    for viewing in viewings:
        free = np.flatnonzero(free_from_s <= viewing.start_s)
        if len(free):
            site = int(chance.choice(free))
            seated.append(viewing._replace(site=site))
            if evening.one_viewer_a_site:
                free_from_s[site] = viewing.end_s
    return seated
