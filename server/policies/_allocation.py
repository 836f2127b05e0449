"""HoCA and HeCA of Yang, Mohammadi Amiri and Gündüz: how much of each chunk a cache should hold.

Both minimise a delivery rate that the caller supplies: the paper's closed forms in the simulator, and
a model of the real queue in the server.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...shared import UserError

Floats = NDArray[np.float64]

# Beside HoCA's answer, the search starts from fractions in proportion to these powers of popularity.
_SKEWS_OF_STARTS = 0.2, 1.0
_MAX_ITERATIONS = 30
# Rates that agree to this many digits are a tie, so that rounding errors do not choose a plan.
_RATE_DIGITS = 9
# A bisection from 0 to this, in so many steps, ends finer than a fraction is ever given.
_LARGEST_MULTIPLE = 1e9
_BISECTIONS = 70


@dataclass(frozen=True)
class Problem:
    """Each chunk has a popularity for each of its bytes, and a size in the units of the budget."""

    popularity: Floats
    sizes: Floats
    budget: float
    rate: Callable[[Floats], float]
    gradient: Callable[[Floats], Floats] | None = None


def whole_chunks(popularity: Floats, sizes: Floats, budget: float) -> Floats:
    """What an uncoded cache does best to hold: the most popular, until it is full."""
    order, fractions = np.argsort(-popularity, kind="stable"), np.empty(len(sizes))
    fractions[order] = np.clip((budget - np.cumsum(sizes[order])) / sizes[order] + 1, 0, 1)
    return fractions


def hoca(problem: Problem) -> Floats:
    """One fraction of the most popular chunks, and nothing of the others. A tie goes to the most chunks."""
    order, candidates = np.argsort(-problem.popularity, kind="stable"), []
    for count, size in reversed(list(enumerate(np.cumsum(problem.sizes[order]), 1))):
        if size > problem.budget:
            candidates.append(np.zeros(len(order)))
            candidates[-1][order[:count]] = problem.budget / size
    candidates.append(whole_chunks(problem.popularity, problem.sizes, problem.budget))
    return _best(problem, candidates)


def heca(problem: Problem) -> Floats:
    """A fraction for each chunk, by SLSQP. The rate is not convex, so it tries several starts."""
    require_scipy()
    from scipy.optimize import minimize

    candidates, shares = [hoca(problem)], problem.sizes / problem.sizes.sum()
    if not 0 < (mean := problem.budget / problem.sizes.sum()) < 1:
        return candidates[0]
    popularity = np.maximum(problem.popularity / problem.popularity.max(), 1 / _LARGEST_MULTIPLE)
    for start in [candidates[0], *(popularity**skew for skew in _SKEWS_OF_STARTS)]:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = minimize(
                problem.rate,
                _scaled_to(start, shares, mean),
                method="SLSQP",
                jac=problem.gradient,
                bounds=[(0, 1)] * len(shares),
                constraints={"type": "eq", "fun": lambda x: x @ shares - mean, "jac": lambda _: shares},
                options={"maxiter": _MAX_ITERATIONS, "ftol": 1e-5},
            )
        candidates.append(_scaled_to(np.clip(np.nan_to_num(found.x).round(6), 0, 1), shares, mean))
    return _best(problem, candidates)


def require_scipy() -> None:
    try:
        import scipy  # noqa: F401
    except ModuleNotFoundError as error:
        raise UserError(
            "HeCA needs scipy; install xorcast with its lab extra: pip install '.[lab]'"
        ) from error


def _best(problem: Problem, candidates: list[Floats]) -> Floats:
    return min(candidates, key=lambda fractions: round(problem.rate(fractions), _RATE_DIGITS))


def _scaled_to(fractions: Floats, shares: Floats, mean: float) -> Floats:
    """The largest multiple, with none above 1, that keeps within the budget."""
    low, high = 0.0, _LARGEST_MULTIPLE
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if np.minimum(middle * fractions, 1) @ shares <= mean:
            low = middle
        else:
            high = middle
    return np.minimum(low * fractions, 1)
