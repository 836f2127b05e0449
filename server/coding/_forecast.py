"""How far ahead of the earliest deadline a link of limited rate must start, for all to be met.

Most symbols of a long look-ahead will ride for free, and to send ahead for those would waste the link on
viewers who leave. So only the near future counts, at as many symbols a packet as it has lately had.
"""

import math
from bisect import bisect_right
from collections.abc import Callable

# Past the earliest deadline. A burst between two of them is seen better as it comes nearer.
_HORIZONS_S = 0, 0.06, 0.12, 0.25, 0.5, 1, 2, 4, 8, 16, 30
# The weight of each packet in the running means, which so span some twenty packets.
_SMOOTHING = 0.05
# The backlog is reckoned as if packets were to be this much emptier than of late.
_CAUTION = 0.8
# A further margin, which matters when the queue is too short for a mean to hold.
_SPARE_PACKETS = 2
# Counting takes a look at every stream, so a count serves for this long, or for so many packets.
_RECOUNT_AFTER_S = 0.05
_RECOUNT_AFTER_PACKETS = 64


class Forecast:
    """Ask it when to start, and once it `is_in_use`, tell it of each packet."""

    def __init__(self, count_due: Callable[[float], int]) -> None:
        self.is_in_use = False
        self._count_due = count_due
        self._symbols_per_packet = [1.0] * len(_HORIZONS_S)
        self._packets_due: list[tuple[float, float]] = []
        """Times, and how many packets must have gone by each."""
        self._counted_from_s, self._sent = -math.inf, 0

    def on_packet(self, deadlines_s: list[float]) -> None:
        deadlines_s, means = sorted(deadlines_s), self._symbols_per_packet
        self._sent += 1
        for at, horizon_s in enumerate(_HORIZONS_S):
            means[at] += _SMOOTHING * (bisect_right(deadlines_s, deadlines_s[0] + horizon_s) - means[at])

    def start_by_s(self, earliest_s: float, packet_time_s: float) -> float:
        if abs(earliest_s - self._counted_from_s) > _RECOUNT_AFTER_S or self._sent >= _RECOUNT_AFTER_PACKETS:
            self.is_in_use, self._counted_from_s, self._sent = True, earliest_s, 0
            self._packets_due = [
                (earliest_s + horizon_s, self._count_due(earliest_s + horizon_s) / max(1, _CAUTION * mean))
                for horizon_s, mean in zip(_HORIZONS_S, self._symbols_per_packet, strict=True)
            ]
        starts_s = [
            by_s - (due - self._sent) * packet_time_s for by_s, due in self._packets_due if due > self._sent
        ]
        return min([earliest_s, *starts_s]) - _SPARE_PACKETS * packet_time_s
