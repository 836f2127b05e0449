"""Splits a cache between a head, which is held whole, and one fraction of all the rest.

A plan here is a fraction for each stretch. Its `popularity` is a count of views, and its size is in bytes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._allocation import Floats
from .._demand import HALF_LIFE_S
from ._crowd_load import CrowdLoad

# A new plan must save the bytes of its fill within this time.
REPAY_WITHIN_S = 14 * 24 * 3600

# The shares of the cache that a head may take. The largest still leaves room for every title's opening.
_HEAD_SHARES = np.geomspace(0.005, 0.96, 40)
# The even plan keeps a pattern exact, so a head must beat it by more than the model's usual error.
_WORTH_A_HEAD = 0.05
# Every client rewrites its cache for a new plan, which a trifle is not worth.
_WORTH_ANOTHER_HEAD = 0.02
# A second ranking counts what is already whole this many times, so that a new hit can come in by itself.
_HYSTERESIS = 2.0
# Rounding lets the head's titles change while the fraction of the rest stays as it is.
_SIGNIFICANT_DIGITS = 3
# A count that fades is what this long brings, at a steady rate.
_MEMORY_S = HALF_LIFE_S / math.log(2)
COMING_PER_VIEW = REPAY_WITHIN_S / _MEMORY_S
"""For each view that is counted, how many to expect while a fill has to repay itself."""


class _Split(NamedTuple):
    head: NDArray[np.intp]
    rest_fraction: float
    load: float


class Splitter:
    """Finds the plan to `settle` on for one demand and one cache size, or to `revise` a plan to."""

    def __init__(self, popularity: Floats, sizes: Floats, fraction: float, model: CrowdLoad) -> None:
        self._popularity = popularity
        self._sizes = sizes
        self._watched = popularity * sizes
        self._fraction = fraction
        self._model = model
        self._even = _Split(np.empty(0, np.intp), fraction, model.load(0, fraction))

    def settle(self) -> Floats:
        """The plan with the least load, whatever its fill."""
        return self._plan(min(self._splits(self._popularity), key=lambda split: split.load))

    def revise(self, old: Floats, sites: int, must_change: bool) -> Floats | None:
        """The plan whose load and fill cost least over `REPAY_WITHIN_S`, or None if that is the old one."""
        coming_bytes = float(self._watched.sum()) * COMING_PER_VIEW
        old_load = math.inf if must_change else self._model.load_of(self._watched, old)
        best, least_bytes = None, math.inf if must_change else old_load * coming_bytes
        rankings = self._popularity, self._popularity * np.where(old == 1, _HYSTERESIS, 1)
        splits = [split for ranking in rankings for split in self._splits(ranking)]
        for split in sorted(splits, key=lambda split: split.load):
            if split.load >= (1 - _WORTH_ANOTHER_HEAD) * old_load or split.load * coming_bytes >= least_bytes:
                break
            new = self._plan(split)
            cost_bytes = split.load * coming_bytes + fill_bytes(new - old, self._sizes, sites)
            if cost_bytes < least_bytes:
                best, least_bytes = new, cost_bytes
        return best

    def _splits(self, ranking: Floats) -> Iterator[_Split]:
        """The even plan, and each head that clearly beats it."""
        yield self._even
        if not self._watched.any() or not 0 < self._fraction < 1:
            return
        order = np.argsort(-ranking, kind="stable")
        head_bytes, watched = np.cumsum(self._sizes[order]), np.cumsum(self._watched[order])
        budget = self._fraction * head_bytes[-1]
        counts = np.unique(np.searchsorted(head_bytes, budget * _HEAD_SHARES, side="right"))
        for count in counts[counts > 0]:
            rest = _rounded_down((budget - head_bytes[count - 1]) / (head_bytes[-1] - head_bytes[count - 1]))
            load = self._model.load(float(watched[count - 1] / watched[-1]), rest)
            if load < (1 - _WORTH_A_HEAD) * self._even.load:
                yield _Split(order[:count], rest, load)

    def _plan(self, split: _Split) -> Floats:
        fractions = np.full(len(self._sizes), float(split.rest_fraction))
        fractions[split.head] = 1
        return fractions


def fill_bytes(growth: Floats, sizes: Floats, sites: int) -> float:
    """What it costs the link to raise each fraction by so much. A symbol goes once to all that lack it."""
    return float(np.clip(growth * sites, 0, 1) @ sizes)


def _rounded_down(fraction: float) -> float:
    scale = math.pow(10, _SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(fraction)))
    return math.floor(fraction * scale) / scale
