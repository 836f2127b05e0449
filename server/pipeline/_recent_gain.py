"""The gain of the last few seconds, with benefit and cost counted over the same symbols.

A symbol is sent up to a look-ahead before it is read, so the bytes read in a short while say little about the
bytes sent in it. So what each site has yet to read is left out of the cost. All else counts at once.
"""

from collections import deque
from typing import NamedTuple

from ...shared import gain
from .._counters import ServerCounters
from ..sites._site import Sites

WINDOW_S = 10.0

_SAMPLE_EVERY_S = 0.5


class _Sample(NamedTuple):
    time_s: float
    needed_bytes: int
    cost_bytes: float


class RecentGain:
    """The gauge `gain_now`."""

    def __init__(self, sites: Sites, counters: ServerCounters) -> None:
        self._sites = sites
        self._counters = counters
        self._samples: deque[_Sample] = deque()

    def value(self, now_s: float) -> float | None:
        before = next((sample for sample in self._samples if sample.time_s >= now_s - WINDOW_S), None)
        if before is None:
            return None
        latest = self._sample(now_s)
        return gain(latest.needed_bytes - before.needed_bytes, round(latest.cost_bytes - before.cost_bytes))

    def before_report(self, now_s: float) -> None:
        """Call before a site's report is counted."""
        if self._samples and now_s < self._samples[-1].time_s + _SAMPLE_EVERY_S:
            return
        was_idle = not self._samples or now_s > self._samples[-1].time_s + WINDOW_S
        if not was_idle:
            self._samples.append(self._sample(now_s))
        for site in self._sites.values():
            site.unread.write_off(now_s)
        if was_idle:
            self._samples.append(self._sample(now_s))
        while self._samples[0].time_s < now_s - WINDOW_S:
            self._samples.popleft()

    def _sample(self, now_s: float) -> _Sample:
        unread_bytes = sum(site.unread.total_bytes for site in self._sites.values())
        return _Sample(now_s, self._counters.needed_bytes, self._counters.sent_bytes - unread_bytes)
