"""A deployment as the planner models it, and the viewings that follow from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...server import STRETCHES, Floats
from ...shared import DEFAULT_LOOKAHEAD_S, DEFAULT_SYMBOL_SIZE
from ..traces._trace import Trace

USUAL_SKEW = 0.8

_VIEWINGS_FOR_EACH_TITLE = 12
_FEWEST_VIEWINGS, _MOST_VIEWINGS = 16_000, 150_000
_GOLDEN = 0.6180339887498949


class Viewings(NamedTuple):
    """In order of time. A length is a count of stretches, from the title's start."""

    titles: NDArray[np.int64]
    lengths: NDArray[np.int64]


@dataclass(frozen=True)
class Scenario:
    """Its titles are all of the library's mean size."""

    clients: int
    viewers: int
    titles: int
    duration_s: float
    bit_rate_bps: float
    fraction: float
    skew: float = USUAL_SKEW
    watched: float = 1.0
    busy: float = 1.0
    """The mean number of viewers, as a share of the peak."""
    lookahead_s: float = DEFAULT_LOOKAHEAD_S
    symbol_size: int = DEFAULT_SYMBOL_SIZE
    trace: Trace | None = None

    @property
    def library_bytes(self) -> float:
        return self.titles * self.duration_s * self.bit_rate_bps / 8

    @property
    def symbols_per_s(self) -> float:
        return self.bit_rate_bps / 8 / self.symbol_size

    @property
    def popularity(self) -> Floats:
        weights = np.arange(1.0, self.titles + 1) ** -self.skew
        return np.asarray(weights / weights.sum())

    @property
    def retention(self) -> Floats:
        """The same share of viewers leaves after each stretch."""
        staying = np.linspace(0, 1, 10_001)[:, None] ** np.arange(STRETCHES)
        return np.asarray(staying[np.abs(staying.mean(axis=1) - self.watched).argmin()])

    def viewings(self, seed: int, count: int | None = None) -> Viewings:
        """Titles and lengths come in their exact proportions, so that a few are typical too."""
        rng = np.random.default_rng(seed)
        if self.trace:
            return Viewings(self.trace.titles, self._lengths(rng.random(len(self.trace.titles))))
        count = count or min(max(_VIEWINGS_FOR_EACH_TITLE * self.titles, _FEWEST_VIEWINGS), _MOST_VIEWINGS)
        turns = rng.permutation(count)
        titles = np.searchsorted(np.cumsum(self.popularity)[:-1], (turns + 0.5) / count)
        return Viewings(titles, self._lengths((turns * _GOLDEN + 0.5) % 1))

    def _lengths(self, draws: Floats) -> NDArray[np.int64]:
        return np.asarray((draws[:, None] < self.retention).sum(axis=1))
