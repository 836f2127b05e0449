"""What is known of the way to one site: how much it carries, and how much of that it loses at any rate.

From BBR (draft-ietf-ccwg-bbr) it takes the most that was delivered lately, in place of the latest. So a fade
lowers nothing, and a sender with little to send learns only that the path carries at least that much.
"""

import math
from collections import deque

from ._samples import Sample

_PEAK_WINDOW_S = 10.0
_LONG_WINDOW_S = 60.0
# A shaper lets a short burst through at any speed.
_LEAST_PEAK_S = 0.2
# Means of loss are over about so many datagrams. They start as if a tenth of that had come with none.
_LOSS_MEMORY = 400
# Keeps the correction for noise finite.
_MOST_NOISE = 0.9
# Loss counts as overflow once it is this far above the noise, and with no queue so many deviations more.
_TOLERATED_LOSS, _DEVIATIONS = 0.04, 2.5
# A delay below this is a late timer, and no queue.
_LEAST_QUEUE_S = 0.015
# As in BBR, the limit lies above the peak now and then, to see if there is more. Else it drains the queue.
_PROBING_GAIN, _DRAINING_GAIN = 1.25, 0.95
_PROBE_EVERY_S, _PROBE_S = 5.0, 0.6
# Sending this much above the peak into a queue is outrunning the path. Less may be other people's doing.
_OUTRUNNING = 1.5
# One such sample may be a site's busy processor.
_SATURATED_SAMPLES = 2


class _Peak:
    """The greatest value within a window of time."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._falling: deque[tuple[float, float]] = deque()

    @property
    def value(self) -> float:
        return self._falling[0][1] if self._falling else 0.0

    def add(self, value: float, now_s: float) -> None:
        while self._falling and self._falling[-1][1] <= value:
            self._falling.pop()
        self._falling.append((now_s, value))
        while self._falling[0][0] < now_s - self._window_s:
            self._falling.popleft()


class _MeanLoss:
    def __init__(self) -> None:
        self.value = 0.0
        self._weight = _LOSS_MEMORY / 10

    def add(self, sample: Sample) -> None:
        self._weight = min(self._weight, _LOSS_MEMORY) + sample.datagrams
        self.value += (sample.loss - self.value) * sample.datagrams / self._weight


class Path:
    """Give it each sample. Its rates count what noise took, as that had its room on the link all the same."""

    def __init__(self) -> None:
        self.capacity_bps = math.inf
        """A limit for all traffic. It is finite only while the sender has lately outrun the path."""
        self.carried_bps = 0.0
        """With `queue_s` and `is_overflowing`, of the latest sample."""
        self.queue_s = 0.0
        self.is_overflowing = False
        """More was offered than the path has lately carried, and more was lost than noise explains."""
        self._loss, self._noise = _MeanLoss(), _MeanLoss()
        self._peak, self._long_peak = _Peak(_PEAK_WINDOW_S), _Peak(_LONG_WINDOW_S)
        self._saturated_samples = 0
        self._saturated_at_s = -math.inf

    @property
    def loss(self) -> float:
        return self._loss.value

    @property
    def overflow(self) -> float:
        """The part of its loss that noise does not explain."""
        return self._loss.value - self._noise.value

    @property
    def safe_bps(self) -> float:
        """The most that has lately got through, whatever the noise."""
        return max(self._peak.value, self.carried_bps * self._kept)

    @property
    def long_peak_bps(self) -> float:
        return self._long_peak.value

    @property
    def best_bps(self) -> float:
        """The most that it is known to carry. The peaks alone read low while samples are short."""
        return max(self._long_peak.value, self.safe_bps)

    def on_sample(self, sample: Sample, now_s: float) -> None:
        has_queue, noise = sample.queue_s > _LEAST_QUEUE_S, self._noise.value
        is_more_than_known = sample.sent_bps > self._peak.value
        chance = math.sqrt(noise * (1 - noise) / sample.datagrams)
        is_lossy = sample.loss > noise + _TOLERATED_LOSS + (0 if has_queue else _DEVIATIONS * chance)
        was_overflowing, self.is_overflowing = self.is_overflowing, is_lossy and is_more_than_known
        # Only a rate that is known to fit can tell of noise. Any other would learn its own overflow for it.
        if not (is_more_than_known or has_queue or was_overflowing):
            self._noise.add(sample)
        self._loss.add(sample)
        self.queue_s, self.carried_bps = sample.queue_s, sample.delivered_bps() / self._kept
        for peak in self._peak, self._long_peak:
            peak.add(sample.delivered_bps(_LEAST_PEAK_S), now_s)
        self._set_capacity(sample, has_queue, now_s)

    def _set_capacity(self, sample: Sample, has_queue: bool, now_s: float) -> None:
        """By the longer window, since to set it too low would stall viewers."""
        peak_bps = self.best_bps / self._kept
        is_saturated = has_queue and sample.sent_bps > _OUTRUNNING * peak_bps
        self._saturated_samples = self._saturated_samples + 1 if is_saturated else 0
        is_held_back = has_queue and sample.sent_bps > 0.9 * self.capacity_bps
        if self._saturated_samples >= _SATURATED_SAMPLES or is_held_back:
            self._saturated_at_s = now_s
        gain = _DRAINING_GAIN if has_queue and now_s % _PROBE_EVERY_S > _PROBE_S else _PROBING_GAIN
        is_known = now_s < self._saturated_at_s + _PEAK_WINDOW_S
        self.capacity_bps = gain * peak_bps if is_known else math.inf

    @property
    def _kept(self) -> float:
        return 1 - min(self._noise.value, _MOST_NOISE)
