"""A deployment as the planner models it, and the viewings that follow from it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...server import (
    DEFAULT_LOOKAHEAD_S,
    STRETCHES,
    Crowd,
    DesignGoal,
    Floats,
    TitleRate,
    suitable_symbol_size,
)
from ...shared import MAX_SLOTS
from ..traces._trace import Trace

USUAL_SKEW = 0.8
DAY_S = 24 * 3600

# Made-up viewings: more of them settle the caches better, and take longer to replay.
_VIEWINGS_FOR_EACH_TITLE = 12
_FEWEST_VIEWINGS, _MOST_VIEWINGS = 16_000, 150_000
# Its multiples spread evenly between 0 and 1, however few are taken.
_GOLDEN = 0.6180339887498949


class Viewings(NamedTuple):
    """In order of time. A length is a count of stretches, from the title's start."""

    titles: NDArray[np.int64]
    lengths: NDArray[np.int64]

    def pairs(self) -> Iterator[tuple[int, int]]:
        """The title and the length of each."""
        return zip(self.titles.tolist(), self.lengths.tolist(), strict=True)


@dataclass(frozen=True)
class Scenario:
    """What `advise` takes. Its titles are all of the library's mean size."""

    clients: int
    viewers: int
    """At the peak, at all sites together."""
    titles: int
    duration_s: float
    bit_rate_bps: float
    fraction: float
    skew: float = USUAL_SKEW
    """Zipf's exponent, where there is no trace."""
    watched: float = 1.0
    """The mean share of a title that a viewer sees."""
    busy: float = 1.0
    """The mean number of viewers, as a share of the peak."""
    lookahead_s: float = DEFAULT_LOOKAHEAD_S
    trace: Trace | None = None
    comes_at_random: bool = False
    """Whether viewers of mixed bit rates come to random sites. If not, they are dealt out evenly."""
    one_viewer_a_site: bool = False
    """Whether those who come at random take only a site where nobody watches."""
    fractions: tuple[float, ...] = ()
    """Of unequal disks, which sites take in turn. `fraction` is then their median."""

    @property
    def has_sites(self) -> bool:
        """Whether the trace's clients are the sites."""
        return bool(
            self.trace and self.trace.names_clients and self.trace.client_count == self.clients <= MAX_SLOTS
        )

    @property
    def library_bytes(self) -> float:
        return self.titles * self.duration_s * self.bit_rate_bps / 8

    @property
    def symbol_size(self) -> int:
        """What a new server would choose."""
        title = TitleRate(self.library_bytes / self.titles, self.bit_rate_bps / 8)
        goal = DesignGoal(self.clients, self.fraction, self.lookahead_s)
        return suitable_symbol_size([title], goal.pattern_symbol_s)

    @property
    def symbols_per_s(self) -> float:
        return self.bit_rate_bps / 8 / self.symbol_size

    @property
    def lookahead_symbols(self) -> float:
        """No viewer asks past the end of its title."""
        return min(self.lookahead_s, self.duration_s) * self.symbols_per_s

    @property
    def popularity(self) -> Floats:
        weights = np.arange(1.0, self.titles + 1) ** -self.skew
        return np.asarray(weights / weights.sum())

    @property
    def retention(self) -> Floats:
        """The same share of viewers leaves after each stretch."""
        # A row for each such share, of which the one with the nearest mean is taken.
        staying = np.linspace(0, 1, 10_001)[:, None] ** np.arange(STRETCHES)
        return np.asarray(staying[np.abs(staying.mean(axis=1) - self.watched).argmin()])

    def crowd(self, viewers: int) -> Crowd:
        if self.comes_at_random:
            return Crowd.at_random(self.clients, viewers / self.clients, self.one_viewer_a_site)
        return Crowd.evenly(self.clients, viewers)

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
