"""When fills may be sent: in their hours, at their rate, and once sites that start together are there."""

import math
from datetime import datetime

from .._pacer import SPARE_CREDIT_S, Pacer
from ._fill_hours import FillHours

DEFAULT_FILL_RATE_BPS = 50e6
DEFAULT_GATHER_S = 2.0

# However many sites keep joining, a pass starts within this many waits of the first.
_MAX_GATHERINGS = 5


class FillSchedule:
    def __init__(self, rate_bps: float, gather_s: float) -> None:
        self.pacer = Pacer(rate_bps, SPARE_CREDIT_S)
        self._gather_s = gather_s
        self.hours: FillHours | None = None
        self._start_at_s = self._start_by_s = -math.inf

    def is_open(self) -> bool:
        return not self.hours or self.hours.include(datetime.now())

    def on_joined(self, is_any_filling: bool, now_s: float) -> None:
        """Sites that are started together come seconds apart, so a pass waits for more."""
        if not is_any_filling:
            self._start_by_s = now_s + _MAX_GATHERINGS * self._gather_s
        self._start_at_s = min(now_s + self._gather_s, self._start_by_s)

    def next_s(self) -> float:
        return max(self._start_at_s, self.pacer.free_at_s) if self.is_open() else math.inf
