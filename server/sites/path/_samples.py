"""Turns a site's reports of what arrived when into samples of its path: rates, loss and queueing delay.

The two clocks need not agree. As in LEDBAT (RFC 6817), the least one-way delay of the last minutes is taken
for that of an empty path, and whatever lies above it is a queue.
"""

import math
from collections import deque
from typing import NamedTuple

from ....shared import Arrival

# Over a second of a gigabit link.
_LOGGED_SENDS = 16_384
# LEDBAT keeps ten minutes, in which clocks that are 100 ppm apart drift by a fill's whole target.
_BASE_MINUTES = 4
# A shorter stretch says little, and is joined to the next.
_LEAST_SAMPLE_BYTES = 7000
# Or so many packets, by which the beacons of an idle link tell its loss.
_LEAST_SAMPLE_PACKETS = 16
_TYPICAL_DATAGRAM_BYTES = 1400
_LEAST_SAMPLE_S = 0.015


class Sent(NamedTuple):
    """When something left, and how much had left before it: as the site counts it, and on the wire."""

    at_s: float
    counted_bytes: int
    wire_bytes: int


class SendLog:
    """The latest sends, by number. `mark` each as it leaves, and `add` the bytes of all that does."""

    def __init__(self) -> None:
        self.marks: dict[int, Sent] = {}
        self._counted_bytes = self._wire_bytes = 0

    def mark(self, number: int, now_s: float) -> None:
        self.marks[number] = Sent(now_s, self._counted_bytes, self._wire_bytes)
        self.marks.pop(number - _LOGGED_SENDS, None)

    def add(self, counted_bytes: int, wire_bytes: int) -> None:
        self._counted_bytes += counted_bytes
        self._wire_bytes += wire_bytes


class Sample(NamedTuple):
    """What became of one stretch of sending."""

    sent_from_s: float
    sent_s: float
    """How long it took to send, and `arrived_s` how long to arrive."""
    arrived_s: float
    wire_bytes: int
    datagrams: float
    loss: float
    queue_s: float

    @property
    def sent_bps(self) -> float:
        return 8 * self.wire_bytes / self.sent_s if self.sent_s > 0 else math.inf

    def delivered_bps(self, over_at_least_s: float = 0) -> float:
        """By the longer of the two times, as in BBR: bunched arrivals would overstate it."""
        return 8 * self.wire_bytes * (1 - self.loss) / max(self.sent_s, self.arrived_s, over_at_least_s)


class Sampler:
    """For one site. Whatever it reports, a sample has no more than was really sent."""

    def __init__(self) -> None:
        self.round_trip_s: float | None = None
        self._last: tuple[Sent, Arrival] | None = None
        self._least_delays_s: deque[float] = deque(maxlen=_BASE_MINUTES)
        self._minute_ends_s = -math.inf

    def on_arrivals(self, arrivals: list[Arrival], log: SendLog, now_s: float) -> Sample | None:
        known = [(log.marks[arrival.number], arrival) for arrival in arrivals if arrival.number in log.marks]
        if not known:
            return None
        sent, arrival = known[-1]
        self.round_trip_s = min(self.round_trip_s or math.inf, now_s - sent.at_s)
        # The least of several leaves out the queue that a burst builds for itself.
        queue_s = self._above_base(min(came.at_ms / 1000 - left.at_s for left, came in known), now_s)
        # A queue would also have held up this report. So a clock that has jumped cannot starve a fill.
        queue_s = min(queue_s, now_s - sent.at_s - self.round_trip_s)
        earlier, earlier_arrival = self._last = self._last or known[0]
        counted_bytes, sent_s = sent.counted_bytes - earlier.counted_bytes, sent.at_s - earlier.at_s
        arrived_s = (arrival.at_ms - earlier_arrival.at_ms) / 1000
        packets = arrival.number - earlier_arrival.number
        is_too_little = counted_bytes < _LEAST_SAMPLE_BYTES and packets < _LEAST_SAMPLE_PACKETS
        if is_too_little or max(sent_s, arrived_s) < _LEAST_SAMPLE_S:
            return None
        self._last = sent, arrival
        loss = min(max(1 - (arrival.heard_bytes - earlier_arrival.heard_bytes) / counted_bytes, 0), 1)
        datagrams = max(packets, counted_bytes / _TYPICAL_DATAGRAM_BYTES)
        wire_bytes = sent.wire_bytes - earlier.wire_bytes
        return Sample(earlier.at_s, sent_s, arrived_s, wire_bytes, datagrams, loss, queue_s)

    def _above_base(self, delay_s: float, now_s: float) -> float:
        if now_s >= self._minute_ends_s:
            self._least_delays_s.append(delay_s)
            self._minute_ends_s = now_s + 60
        self._least_delays_s[-1] = min(self._least_delays_s[-1], delay_s)
        return delay_s - min(self._least_delays_s)
