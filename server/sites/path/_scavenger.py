"""A rate for traffic that can wait. Like LEDBAT (RFC 6817), it yields to a queue before anything is lost.

LEDBAT keeps a window, which needs an acknowledgement for each packet. This keeps a rate, and always sets it
from what the path carried. So reports that come late, or several to a round trip, do not compound.
"""

import math
from typing import NamedTuple

from ._path import Path
from ._samples import Sample


class Profile(NamedTuple):
    """How hard one kind of traffic pushes."""

    first_bps: float
    least_bps: float
    target_s: float
    """The longest queue that it puts up with."""
    kept_share: float
    """Of the most that the path carried in the last minute, what it never gives up for a queue alone."""


# LEDBAT allows a target of 100 ms at most.
FILL = Profile(first_bps=1e6, least_bps=100e3, target_s=0.06, kept_share=0)
# A player or a download waits for these bytes, so they do not leave the whole link to other people's TCP.
WANTED = Profile(first_bps=8e6, least_bps=256e3, target_s=0.15, kept_share=0.5)

# It doubles with each round until it first meets a queue. After a cut its steps start small, and grow.
_LARGEST_STEP, _SMALLEST_STEP, _STEP_GROWTH = 1.0, 0.04, 1.5
# A cut goes to this share of what was carried, and lower by enough to drain the queue in this time.
_CUT, _DEEPEST_CUT, _DRAIN_S = 0.9, 0.5, 1.0
# A sample that came this close to the rate has put it to the test.
_TESTED_SHARE = 0.8
_AT_REST_S = 10.0


class Scavenger:
    """Its `rate_bps` is for all traffic on the path together: this kind goes only while there is less."""

    def __init__(self, profile: Profile) -> None:
        self._rate_bps = profile.first_bps
        self._carried_bps = 0.0
        self._profile = profile
        self._step = _LARGEST_STEP
        self._stepped_at_s = self._waited_at_s = -math.inf

    def rate_bps(self, now_s: float) -> float:
        """After a rest it starts afresh, since the path may have changed."""
        if now_s > self._waited_at_s + _AT_REST_S:
            self._rate_bps, self._step = max(self._profile.first_bps, self._carried_bps), _LARGEST_STEP
        return self._rate_bps

    def on_sample(self, sample: Sample, path: Path, was_waiting: bool, now_s: float) -> None:
        """Call it after the path's. Unless such traffic `was_waiting`, there is nothing to cut."""
        profile, self._carried_bps = self._profile, path.carried_bps
        if was_waiting:
            self._waited_at_s = now_s
        if sample.queue_s <= profile.target_s and not path.is_overflowing:
            if was_waiting and self._has_held(sample):
                self._step, self._stepped_at_s = min(self._step * _STEP_GROWTH, _LARGEST_STEP), now_s
            self._rate_bps = max(self._rate_bps, min(sample.sent_bps, path.carried_bps) * (1 + self._step))
        elif was_waiting:
            rate_bps = _CUT * path.safe_bps if path.is_overflowing else math.inf
            if sample.queue_s > profile.target_s:
                share = max(_CUT - (sample.queue_s - profile.target_s) / _DRAIN_S, _DEEPEST_CUT)
                kept_bps = profile.kept_share * path.long_peak_bps
                rate_bps = min(rate_bps, max(share * path.carried_bps, kept_bps))
            self._rate_bps = max(min(self._rate_bps, rate_bps), profile.least_bps)
            self._step, self._stepped_at_s = _SMALLEST_STEP, now_s

    def _has_held(self, sample: Sample) -> bool:
        """Whether a round trip at the present rate has built no queue to speak of."""
        is_since_step = sample.sent_from_s >= self._stepped_at_s
        is_test = is_since_step and sample.sent_bps >= _TESTED_SHARE * self._rate_bps
        return is_test and sample.queue_s < self._profile.target_s / 2
