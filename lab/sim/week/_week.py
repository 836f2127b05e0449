"""The viewings of a trace, in a library whose titles are all alike and may be replaced as the days pass."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....shared import MAX_SLOTS, UserError
from ...traces._trace import Trace

DAY_S = 24 * 3600.0
MAX_TITLES = 200_000


class Viewing(NamedTuple):
    start_s: float
    site: int
    title: int
    share: float
    """How much of the title is watched, from its start."""


class Replacement(NamedTuple):
    at_s: float
    titles: list[int]


@dataclass(frozen=True)
class Week:
    """Times count from the trace's first viewing. Raises UserError if the options do not suit the trace."""

    trace: Trace
    titles: int
    """In the library: at least the trace's."""
    duration_s: float
    bit_rate_bps: float
    fractions: tuple[float, ...]
    """Each site's disk, as a share of the library. Sites take these in turn."""
    count_days: float | None = None
    """None counts them all."""
    new_titles: float = 0.0

    def __post_init__(self) -> None:
        if not self.trace.title_count <= self.titles <= MAX_TITLES:
            raise UserError(
                f"the trace has {self.trace.title_count:,} titles, "
                f"so --titles must be from that to {MAX_TITLES:,}"
            )
        if self.sites > MAX_SLOTS:
            raise UserError(
                f"the trace has {self.sites:,} sites, and a server has slots for {MAX_SLOTS}; "
                "give it a site column that names sites, and not people"
            )

    @property
    def sites(self) -> int:
        return self.trace.client_count

    @property
    def counted_from_s(self) -> float:
        """A viewing counts if it starts after this."""
        return max(-1.0, self._last_start_s - DAY_S * (self.count_days or math.inf))

    def fraction_at(self, site: int) -> float:
        return self.fractions[site % len(self.fractions)]

    def paths(self) -> list[str]:
        """The titles that nobody watches are in no series."""
        unwatched = range(self.titles - len(self.trace.names))
        return [*self.trace.names, *(f"\0/{2 * number}.mp4" for number in unwatched)]

    def viewings(self) -> list[Viewing]:
        trace = self.trace
        columns = trace.times_s - trace.times_s[0], trace.clients, trace.titles, trace.shares
        return [*map(Viewing, *(column.tolist() for column in columns))]

    def replacements(self, seed: int) -> list[Replacement]:
        """Once a day, counted back from the last viewing's end."""
        chance, end_s = np.random.default_rng(seed), self._last_start_s + self.duration_s
        times_s = np.arange(end_s % DAY_S, end_s - 1, DAY_S).tolist() if self.new_titles else []
        counts = np.diff(np.round(self.new_titles * self.titles * np.arange(len(times_s) + 1))).astype(int)
        return [
            Replacement(at_s, chance.choice(self.titles, count, replace=False).tolist())
            for at_s, count in zip(times_s, counts, strict=True)
        ]

    @property
    def _last_start_s(self) -> float:
        return float(self.trace.times_s[-1] - self.trace.times_s[0])
