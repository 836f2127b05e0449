"""What an operator says of a deployment, and how the planner fills in the rest."""

import statistics
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...shared import MAX_SLOTS, USABLE_SHARE, UserError
from ..media._survey import survey_library
from ..sim.week._week import MAX_TITLES
from ..traces._trace import Trace, read_trace
from ._scenario import USUAL_SKEW, Scenario

# The defaults that `xorcast plan --help` states.
_USUAL_SITES = 8
_USUAL_TITLES = 100
_USUAL_DURATION_S = 3600
_USUAL_RATE_BPS = 3e6
_USUAL_FRACTION = 0.5
_USUAL_BUSY = 0.4


@dataclass(frozen=True, kw_only=True)
class Deployment:
    """The fields mean what `Scenario`'s do, and None is unknown. Give `scenario()` to `advise`."""

    clients: int | None
    viewers: int | None
    one_viewer_a_site: bool
    cache_sizes_bytes: list[int]
    fractions: list[float]
    library: Path | None
    follows_links: bool
    titles: int | None
    duration_s: float | None
    bit_rate_bps: float | None
    lookahead_s: float
    trace: Path | None
    skew: float | None
    watched: float | None
    busy: float | None

    def scenario(self) -> Scenario:
        """Reads the trace and the library, and raises UserError if they will not do."""
        trace = read_trace(self.trace) if self.trace else None
        # A trace with more clients than a server has slots names people, and not sites.
        sites = (
            trace.client_count if trace and trace.names_clients and trace.client_count <= MAX_SLOTS else None
        )
        clients = self.clients or sites or _USUAL_SITES
        if self.one_viewer_a_site and (self.viewers or 0) > clients:
            raise UserError(f"{self.viewers} viewers cannot each have one of {clients} sites")
        known = self._surveyed(self.library) if self.library else self
        titles = max(known.titles or 0, trace.title_count) if trace else known.titles or _USUAL_TITLES
        if titles > MAX_TITLES or (trace and len(trace.titles) < 2):
            raise UserError(
                f"the planner needs two viewings or more, of {MAX_TITLES:,} titles at most; check its input"
            )
        duration_s = known.duration_s or _USUAL_DURATION_S
        bit_rate_bps = known.bit_rate_bps or _USUAL_RATE_BPS
        library_bytes = titles * duration_s * bit_rate_bps / 8
        fractions = [min(1, USABLE_SHARE * size / library_bytes) for size in self.cache_sizes_bytes]
        fractions = fractions or self.fractions or [_USUAL_FRACTION]
        if len(set(fractions)) > 1 and not len(fractions) <= clients <= MAX_SLOTS:
            raise UserError(f"{len(fractions)} unequal disks need from that many to {MAX_SLOTS} --clients")
        viewers = self.viewers or (
            _peak_viewers(trace, duration_s) if trace and clients == sites else clients
        )
        return Scenario(
            clients=clients,
            viewers=viewers,
            titles=titles,
            duration_s=duration_s,
            bit_rate_bps=bit_rate_bps,
            fraction=statistics.median(fractions),
            fractions=tuple(fractions) if len(set(fractions)) > 1 else (),
            skew=USUAL_SKEW if self.skew is None else self.skew,
            watched=self.watched or _watched_share(trace),
            busy=self.busy or (trace and _busy_share(trace)) or _USUAL_BUSY,
            lookahead_s=self.lookahead_s,
            trace=trace,
            comes_at_random=bool(self.viewers) or clients == sites,
            one_viewer_a_site=self.one_viewer_a_site,
        )

    def _surveyed(self, library: Path) -> "Deployment":
        """With the library's titles, and its bit rate and duration unless those were given."""
        titles, library_bytes, rates_bps = survey_library(library, self.follows_links)
        if not (rates_bps or self.bit_rate_bps):
            raise UserError(f"no file in {library} has a duration; give --bit-rate")
        bit_rate_bps = self.bit_rate_bps or statistics.median(rates_bps)
        duration_s = self.duration_s or 8 * library_bytes / titles / bit_rate_bps
        return replace(self, titles=titles, duration_s=duration_s, bit_rate_bps=bit_rate_bps)


def _watched_share(trace: Trace | None) -> float:
    """No less than --watched takes."""
    return 1.0 if trace is None or trace.watched is None else max(trace.watched, 0.1)


def _peak_viewers(trace: Trace, duration_s: float) -> int:
    """The most who watch at once, but for one moment in a hundred."""
    ended = np.searchsorted(np.sort(trace.times_s + trace.shares * duration_s), trace.times_s)
    return max(1, round(np.percentile(np.arange(1, len(ended) + 1) - ended, 99)))


def _busy_share(trace: Trace) -> float | None:
    """The mean hour over the busiest but one in a hundred, if the trace covers a day."""
    viewings_by_hour = np.bincount(((trace.times_s - trace.times_s[0]) // 3600).astype(int))
    if len(viewings_by_hour) < 24:
        return None
    return min(1.0, float(viewings_by_hour.mean() / max(np.percentile(viewings_by_hour, 99), 1)))
