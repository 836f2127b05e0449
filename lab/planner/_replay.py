"""What each cache policy would hold of each viewing, once it has settled: over the later half of them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...server import (
    HALF_LIFE_S,
    PRIOR_VIEWS,
    STRETCHES,
    Floats,
    Planning,
    beyond_chance,
    fill_bytes,
    whole_chunks,
)
from ...shared import LeastRecentlySent, Policy
from ..traces._trace import Trace
from ._scenario import DAY_S, Scenario, Viewings

# Over the later half of a trace. More would follow its demand more closely, and take longer.
_REPLANS = 20
# Each of these is a search, which takes far longer than the other policies' plans.
_HECA_REPLANS = 4
# For a share of hits that is within about one in a hundred.
_ENOUGH_VIEWINGS = 12_000


class Holding(NamedTuple):
    fractions: Floats
    """A row for each viewing, and a column for each stretch; or one number for them all."""
    first_fill: float = 0.0
    daily_fill: float = 0.0
    """Both in libraries' worth on the link."""


def later_half(viewings: Viewings) -> Viewings:
    return Viewings(*(column[len(column) // 2 :] for column in viewings))


def watched_stretches(viewings: Viewings) -> Floats:
    return np.asarray(np.arange(STRETCHES) < viewings.lengths[:, None], float)


def dealt(trace: Trace, sites: int) -> NDArray[np.int64]:
    """The site of each viewing. A client keeps to one, and where the trace names none, they go in turn."""
    return (trace.clients if trace.names_clients else np.arange(len(trace.clients))) % sites


def lru(scenario: Scenario, viewings: Viewings) -> Holding:
    """A cache of slices at each site. Made-up demand is alike at all, so one site's cache stands for them.

    Of a trace, as many sites are replayed as give enough viewings.
    """
    sites, count = scenario.clients if scenario.trace else 1, len(viewings.titles)
    site_of, hits, reads = dealt(scenario.trace, sites) if scenario.trace else np.zeros(count), 0, 0
    for site in range(min(sites, math.ceil(sites * _ENOUGH_VIEWINGS / count))):
        cache = LeastRecentlySent[int](scenario.fraction * scenario.titles * STRETCHES)
        places = np.flatnonzero(site_of == site)
        own = Viewings(*(column[places] for column in viewings))
        for at, (title, length) in zip(places.tolist(), own.pairs(), strict=True):
            is_counted = at >= count // 2
            reads += is_counted * length
            for key in range(title * STRETCHES, title * STRETCHES + length):
                hits += is_counted and key in cache
                cache.touch(key)
                cache.hold(key, 1)
    return Holding(np.array([hits / max(1, reads)]))


def preloaded(scenario: Scenario, viewings: Viewings) -> Holding:
    """The most popular titles whole: on a trace, those of its earlier half. Each site fetches its own."""
    earlier = viewings.titles[: len(viewings.titles) // 2]
    views = np.bincount(earlier, minlength=scenario.titles) if scenario.trace else scenario.popularity
    held = whole_chunks(views.astype(float), np.ones(scenario.titles), scenario.fraction * scenario.titles)
    fractions = np.repeat(held[later_half(viewings).titles, None], STRETCHES, axis=1)
    return Holding(fractions, scenario.fraction * scenario.clients)


def lrs(scenario: Scenario, viewings: Viewings, fraction: float) -> Holding:
    """Every site holds this fraction of the titles that were sent lately, as far as each was watched."""
    cache = LeastRecentlySent[int](scenario.fraction * scenario.titles * STRETCHES)
    longest: dict[int, int] = {}
    held_lengths = []
    for title, length in viewings.pairs():
        held_lengths.append(longest[title] if title in cache else 0)
        longest[title] = max(held_lengths[-1], length)
        cache.touch(title)
        cache.hold(title, fraction * longest[title])
    return Holding(
        fraction * watched_stretches(later_half(Viewings(viewings.titles, np.array(held_lengths))))
    )


def static(scenario: Scenario, viewings: Viewings) -> Holding:
    fractions = np.full((len(later_half(viewings).titles), STRETCHES), scenario.fraction)
    return Holding(fractions, _fill(scenario, fractions[0]))


def planned(scenario: Scenario, viewings: Viewings, planning: Planning) -> Holding:
    """By the server's own planning. On a trace, each plan knows only what came before it."""
    sizes, retention = np.ones(scenario.titles * STRETCHES), scenario.retention
    if scenario.trace is None:
        fractions = planning.settle(np.outer(scenario.popularity, retention).ravel(), sizes)
        return Holding(
            fractions.reshape(-1, STRETCHES)[later_half(viewings).titles], _fill(scenario, fractions)
        )
    times_s, half = scenario.trace.times_s, len(viewings.titles) // 2

    def popularity_before(at: int) -> Floats:
        weights = 0.5 ** ((times_s[at] - times_s[:at]) / HALF_LIFE_S)
        views = np.bincount(viewings.titles[:at], weights, scenario.titles).astype(float)
        views = beyond_chance(views) if planning.policy is Policy.AUTO else views + PRIOR_VIEWS
        return np.outer(views, retention).ravel()

    fractions = planning.settle(popularity_before(half), sizes)
    rows, first_fill, later_fills = [], _fill(scenario, fractions), 0.0
    replans = _HECA_REPLANS if planning.policy is Policy.HECA else _REPLANS
    for period in np.array_split(np.arange(half, len(times_s)), min(replans, len(times_s) - half)):
        if (new := planning.revise(popularity_before(period[0]), sizes, fractions)) is not None:
            later_fills += _fill(scenario, new - fractions)
            fractions = new
        rows.append(fractions.reshape(-1, STRETCHES)[viewings.titles[period]])
    days = max(1, float(times_s[-1] - times_s[half]) / DAY_S)
    return Holding(np.concatenate(rows), first_fill, later_fills / days)


def _fill(scenario: Scenario, growth: Floats) -> float:
    """In libraries' worth."""
    return fill_bytes(growth, np.ones(len(growth)), scenario.clients) / len(growth)
