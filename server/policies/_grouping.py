"""Allocates a cache among any number of chunks, by treating those of like popularity as one."""

from functools import partial

import numpy as np

from ...shared import Policy
from ._allocation import Floats, Problem, heca, hoca
from ._load_model import LoadModel

# Groups end at these shares of the budget, among the chunks that it could hold whole.
_WITHIN_BUDGET = 0.25, 0.5, 0.75
# With few slots, the multiples of 1 / slots take the place of these.
_FRACTIONS = 1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05
_FEW_SLOTS = range(4, 17)
_DIGITS = 3


def allocate(
    policy: Policy, popularity: Floats, sizes: Floats, fraction: float, model: LoadModel, slots: int | None
) -> Floats:
    """A fraction for each chunk, whose mean by size is at most `fraction`."""
    order = np.argsort(-popularity, kind="stable")
    budget, ends = fraction * sizes.sum(), np.cumsum(sizes[order])
    # A group ends wherever the budget, spread over all before, gives a fraction that suits the placement.
    spreads = np.arange(1, slots + 1) / slots if slots and slots in _FEW_SLOTS else np.array(_FRACTIONS)
    edges = np.sort(budget * np.concatenate([_WITHIN_BUDGET, 1 / spreads]))
    groups = np.empty(len(sizes), np.intp)
    groups[order] = np.unique(np.searchsorted(edges, ends), return_inverse=True)[1]
    group_sizes, watched = np.bincount(groups, sizes).astype(float), np.bincount(groups, popularity * sizes)
    shares = watched / watched.sum()
    problem = Problem(watched / group_sizes, group_sizes, budget, partial(model.load, shares))
    fractions = (heca if policy is Policy.HECA else hoca)(problem)
    # Rounds down to stay within the budget, but not where a float is a hair below a round number.
    return np.asarray(np.floor(fractions[groups] * 10**_DIGITS + 1e-3) / 10**_DIGITS)


def load_of(popularity: Floats, sizes: Floats, fractions: Floats, model: LoadModel) -> float:
    """Bytes sent for each byte watched, with each chunk held at its fraction."""
    levels, groups = np.unique(fractions, return_inverse=True)
    watched = np.bincount(groups, popularity * sizes)
    return model.load(watched / watched.sum(), levels)
