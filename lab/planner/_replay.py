"""What each cache policy would hold of each viewing, once it has settled: over the later half of them."""

from typing import NamedTuple

import numpy as np

from ...server import HALF_LIFE_S, PRIOR_VIEWS, STRETCHES, WORTH_MOVING, Floats, LoadModel, allocate, load_of
from ...shared import LeastRecentlySent, Policy
from ._scenario import DAY_S, Scenario, Viewings

# Over the later half of a trace. More would follow its demand more closely, and take longer.
_REPLANS = 40


class Holding(NamedTuple):
    fractions: Floats
    """A row for each viewing, and a column for each stretch."""
    first_fill: float = 0.0
    daily_fill: float = 0.0
    """Both in libraries' worth on the link."""


def later_half(viewings: Viewings) -> Viewings:
    return Viewings(*(column[len(column) // 2 :] for column in viewings))


def watched_stretches(viewings: Viewings) -> Floats:
    return np.asarray(np.arange(STRETCHES) < viewings.lengths[:, None], float)


def lru(scenario: Scenario, viewings: Viewings) -> Holding:
    """A cache of slices at each site. Made-up demand is alike at all, so one site's cache stands for them."""
    capacity = scenario.fraction * scenario.titles * STRETCHES
    caches = [LeastRecentlySent[int](capacity) for _ in range(scenario.clients if scenario.trace else 1)]
    held = np.zeros((len(viewings.titles), STRETCHES))
    for at, (title, length) in enumerate(viewings.pairs()):
        cache = caches[at % len(caches)]
        for stretch in range(length):
            key = title * STRETCHES + stretch
            held[at, stretch] = key in cache
            cache.touch(key)
            cache.hold(key, 1)
    return Holding(held[len(held) // 2 :])


def lrs(scenario: Scenario, viewings: Viewings, fraction: float) -> Holding:
    """Every site holds this fraction of the titles that were sent lately, as far as each was watched."""
    cache = LeastRecentlySent[int](scenario.fraction * scenario.titles * STRETCHES)
    longest: dict[int, int] = {}
    held = np.zeros((len(viewings.titles), STRETCHES))
    for at, (title, length) in enumerate(viewings.pairs()):
        before = longest[title] if title in cache else 0
        held[at, :before] = fraction
        longest[title] = max(before, length)
        cache.touch(title)
        cache.hold(title, fraction * longest[title])
    return Holding(held[len(held) // 2 :])


def static(scenario: Scenario, viewings: Viewings) -> Holding:
    fractions = np.full((len(later_half(viewings).titles), STRETCHES), scenario.fraction)
    return Holding(fractions, _fill(scenario, fractions[0]))


def allocated(
    scenario: Scenario, viewings: Viewings, policy: Policy, model: LoadModel, slots: int
) -> Holding:
    """On a trace, each plan knows only what came before it."""
    sizes, retention = np.ones(scenario.titles * STRETCHES), scenario.retention

    def plan(views: Floats) -> tuple[Floats, Floats]:
        popularity = np.outer(views, retention).ravel()
        return popularity, allocate(policy, popularity, sizes, scenario.fraction, model, slots)

    if scenario.trace is None:
        fractions = plan(scenario.popularity)[1]
        return Holding(
            fractions.reshape(-1, STRETCHES)[later_half(viewings).titles], _fill(scenario, fractions)
        )
    times_s, half = scenario.trace.times_s, len(viewings.titles) // 2
    rows, fills, fractions = [], list[float](), np.zeros(len(sizes))
    for period in np.array_split(np.arange(half, len(times_s)), min(_REPLANS, len(times_s) - half)):
        weights = 0.5 ** ((times_s[period[0]] - times_s[: period[0]]) / HALF_LIFE_S)
        popularity, new = plan(
            np.bincount(viewings.titles[: period[0]], weights, scenario.titles).astype(float) + PRIOR_VIEWS
        )
        old_load, new_load = (load_of(popularity, sizes, it, model) for it in (fractions, new))
        if not fills or new_load < (1 - WORTH_MOVING) * old_load:
            fills.append(_fill(scenario, np.maximum(new - fractions, 0)))
            fractions = new
        rows.append(fractions.reshape(-1, STRETCHES)[viewings.titles[period]])
    days = max(1, float(times_s[-1] - times_s[half]) / DAY_S)
    return Holding(np.concatenate(rows), fills[0], sum(fills[1:]) / days)


def _fill(scenario: Scenario, fractions: Floats) -> float:
    """A symbol goes once to all the caches that lack it."""
    return float(np.minimum(fractions * scenario.clients, 1).mean())
