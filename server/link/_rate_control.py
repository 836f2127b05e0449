"""Slows the sender down under sustained loss, if that helps.

Loss from a full queue ends when the sender slows down to what got through. Loss from a noisy radio
does not, and slowing down would only stall viewers. So each cut is a trial: if the loss stays, the
cut is undone and that much loss is put up with. The loss that counts is the middle client's, so
that one with a bad connection slows nobody else.
"""

import math
from dataclasses import dataclass
from statistics import median_low

from .._counters import ServerCounters
from ._pacer import Pacer

# These are judgements, not taken from a standard. docs/faults.md says what an operator sees of them.

# Loss is judged once a period, on enough datagrams that one lost packet does not decide it.
_PERIOD_S = 1.0
_LONGEST_PERIOD_S = 4.0
_MIN_DATAGRAMS = 40
# A sender far above the link's rate loses most of what it sends, and a whole period of that is too dear.
_FLOOD_DATAGRAMS = 500
_FLOOD_PERIOD_S = 0.15

# Loss up to this much above the noise, with a margin for the noise's own swings, is left to repair.
_TOLERATED_LOSS = 0.06
_NOISE_MARGIN = 1.5
# More than that brings a cut after this many periods in a row, or at once if it is heavy.
_LOSSY_PERIODS_TO_CUT = 2
_HEAVY_LOSS = 0.4

# The noise is a running mean of tolerated loss, over some twenty periods. A period counts as at most a
# little above the mean, so that congestion which builds up slowly is not learnt as noise.
_NOISE_SMOOTHING = 0.05
_MAX_NOISE_EXCESS = 0.01
# Keeps the correction for noise finite.
_MAX_NOISE = 0.9

# A cut goes below what the link carried, so that its queue drains. Two good periods win that back.
_CUT = 0.9
_GROWTH = 1.07
_MIN_RATE_BPS = 256_000
# An idle link has no periods in which to grow, so a cut also lapses.
_FORGET_AFTER_S = 30.0


@dataclass
class _Trial:
    """A cut that has yet to prove itself: the loss that caused it, and the rate to go back to."""

    loss: float
    earlier_rate_bps: float
    periods: int = 0


class RateControl:
    """Sets the pacer's rate, never above the one that it started with. Give it every reception `report`."""

    def __init__(self, pacer: Pacer, counters: ServerCounters) -> None:
        self.losses: dict[int, float] = {}
        """The share of datagrams that each client lost in the last period."""
        self._pacer = pacer
        self._counters = counters
        self._ceiling_bps = pacer.rate_bps
        self._reports: dict[int, tuple[int, int]] = {}
        self._began_at_s = self._cut_at_s = -math.inf
        self._charged_before = 0
        self._noise = 0.0
        """The share of datagrams that the link loses at any rate."""
        self._lossy_periods = 0
        self._trial: _Trial | None = None

    def report(self, client: int, heard: int, lost: int, listeners: int, now_s: float) -> None:
        """Count a client's datagrams. A period is judged once most of the `listeners` have reported on it."""
        if self._pacer.rate_bps < self._ceiling_bps and now_s > self._cut_at_s + _FORGET_AFTER_S:
            self._pacer.rate_bps, self._trial = self._ceiling_bps, None
        # A long period was mostly idle, and would say nothing of the rate at which its loss came.
        if now_s > self._began_at_s + _LONGEST_PERIOD_S:
            self._begin_period(now_s)
        all_heard, all_lost = self._reports.get(client, (0, 0))
        all_heard, all_lost = self._reports[client] = all_heard + heard, all_lost + lost
        is_flood = all_lost > max(all_heard, _FLOOD_DATAGRAMS) and not self._trial
        period_s = _FLOOD_PERIOD_S if is_flood else _PERIOD_S
        if now_s < self._began_at_s + period_s or all_heard + all_lost < _MIN_DATAGRAMS:
            return
        losses = {
            client: lost / (heard + lost)
            for client, (heard, lost) in self._reports.items()
            if heard + lost >= _MIN_DATAGRAMS / 2
        }
        if 2 * len(losses) <= listeners:
            return
        self.losses = losses
        sent_bps = 8 * (self._pacer.charged_bytes - self._charged_before) / (now_s - self._began_at_s)
        self._judge(median_low(self.losses.values()), sent_bps, now_s)
        self._begin_period(now_s)

    def _begin_period(self, now_s: float) -> None:
        self._reports, self._began_at_s, self._charged_before = {}, now_s, self._pacer.charged_bytes

    def _judge(self, loss: float, sent_bps: float, now_s: float) -> None:
        if self._trial:
            self._judge_trial(self._trial, loss)
        elif loss <= _NOISE_MARGIN * self._noise + _TOLERATED_LOSS:
            self._lossy_periods = 0
            self._noise += _NOISE_SMOOTHING * min(loss - self._noise, _MAX_NOISE_EXCESS)
            self._pacer.rate_bps = min(self._ceiling_bps, self._pacer.rate_bps * _GROWTH)
        else:
            self._lossy_periods += 1
            if self._lossy_periods >= _LOSSY_PERIODS_TO_CUT or loss >= _HEAVY_LOSS:
                self._cut(loss, sent_bps, now_s)

    def _judge_trial(self, trial: _Trial, loss: float) -> None:
        trial.periods += 1
        if trial.periods == 1:
            return  # The first period after a cut still has reports from before it.
        # A cut that helps takes the loss at least halfway down to the noise.
        if loss > (trial.loss + self._noise) / 2:
            self._noise, self._pacer.rate_bps = loss, trial.earlier_rate_bps
        self._trial = None

    def _cut(self, loss: float, sent_bps: float, now_s: float) -> None:
        self._lossy_periods, self._cut_at_s = 0, now_s
        self._trial = _Trial(loss, self._pacer.rate_bps)
        # What noise took had its room on the link all the same.
        carried_bps = sent_bps * (1 - loss) / (1 - min(self._noise, _MAX_NOISE))
        self._pacer.rate_bps = min(self._pacer.rate_bps, max(_CUT * carried_bps, _MIN_RATE_BPS))
        self._counters.slowdowns += 1
