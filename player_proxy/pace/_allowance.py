"""When a player *wants* each byte: sooner than it needs it, until it is full.

A player that reads ahead and one that is starving look alike, as both wait for bytes. The one sure
sign is the other: a player that stops reading is full. So the allowance, the position up to which
bytes are wanted, runs faster than play time, but never more than a lead past what the player has taken.
What it could not run because of that is saved as credit. A player that has credit and waits for bytes
has jumped, and is served at once.
"""

import math

from ...client import Timing
from ._clock import PlaybackClock

# The first rate gets a player out of reach of a short hop, and the second keeps up with its speed key.
_FIRST_RATE, _LATER_RATE = 4.0, 2.0
_ENOUGH_IN_HAND_S = 20.0
# About what VLC holds of a 3 Mb/s film, and so the most that it can skip without a new request.
_MOST_CREDIT_S = 60.0
# Cached bytes, and those that rode along in others' packets, are handed over ahead of the allowance.
_MOST_BEHIND_S = 1.0
# Leaves room for the rest of a seek within one second more than a plain web server takes.
_LONGEST_HOP_WAIT_S = 0.5


class Allowance:
    """`advance` it with the time, and `rush` it when the player waits. `edge_s` moves at `rate`."""

    def __init__(self, edge_s: float, lead_s: float, is_unlimited: bool, now_s: float) -> None:
        """It starts at `edge_s`. An unlimited one always has credit."""
        self.edge_s = edge_s
        self.rate = _FIRST_RATE
        self._lead_s = lead_s
        self._most_credit_s = math.inf if is_unlimited else _MOST_CREDIT_S
        self._credit_s = math.inf if is_unlimited else 0.0
        self._updated_at_s = now_s

    def advance(self, now_s: float, handed_over_s: float, clock: PlaybackClock, hop_s: float) -> None:
        """`hop_s` is how far the player may seek by reading on, which nothing would show."""
        running_s = self.edge_s + (now_s - self._updated_at_s) * self.rate
        led_s = min(running_s, handed_over_s + self._lead_s)
        self.edge_s = max(self.edge_s, led_s, handed_over_s - _MOST_BEHIND_S)
        self._credit_s = min(self._credit_s + max(0.0, running_s - self.edge_s), self._most_credit_s)
        has_enough = handed_over_s - clock.playhead_s >= _ENOUGH_IN_HAND_S
        usual_rate = clock.speed * (_LATER_RATE if has_enough else _FIRST_RATE)
        self.rate = max(usual_rate, hop_s / _LONGEST_HOP_WAIT_S)
        self._updated_at_s = now_s

    def rush(self, to_s: float) -> bool:
        """Spend credit to get that far at once, and say whether it moved."""
        step_s = min(max(0.0, to_s - self.edge_s), self._credit_s)
        self.edge_s, self._credit_s = self.edge_s + step_s, self._credit_s - step_s
        return step_s > 0

    @property
    def timing(self) -> Timing:
        return Timing(self.edge_s, self._updated_at_s, self.rate)
