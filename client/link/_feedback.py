"""What a site tells the server of the link, and when. Each report costs the shared link an ACK."""

import math

from msgspec.structs import replace

from ...shared import MAX_NACKS, Requests, burst_s
from ._arrivals import ArrivalLog
from ._receiver import Receiver

# While a site has losses to report, or waits for what goes by its reports.
_BUSY_EVERY_S = 0.6
# A report that has nothing else to travel with waits for this many datagrams, as fewer say little of loss.
_LEAST_DATAGRAMS = 20
# However urgent, lest the ACKs crowd out the repairs on a slow link.
_LEAST_URGENT_GAP_S = 0.08
# While the server is finding a rate for this site, reports start this close, and grow further apart.
_FIRST_GAP_S, _LONGEST_GAP_S, _SLOWING = 0.025, 0.2, 1.2
# Those also wait for so much to have arrived, which keeps their ACKs under a thousandth of it.
_FIRST_BYTES, _MOST_BYTES = 8000, 90_000
# After this long with no use for them, the next start close again.
_AT_REST_S = 5.0
# Less than this between two reports is only the beacons of an idle link.
_BEACONS_BYTES = 1000


def report_every_s(symbol_size: int) -> float:
    """News that can wait goes once for every four of the server's bursts."""
    return 4 * burst_s(symbol_size)


class Feedback:
    """For one connection. Keep its two flags up to date, and `add_to` each batch. Send one by `next_s`."""

    def __init__(self, receiver: Receiver | None, symbol_size: int, now_s: float) -> None:
        self.is_eager = False
        """The site waits for a fill or for wanted symbols, whose rate goes by these reports."""
        self.is_urgent = False
        """It has lost something, and needs a symbol soon."""
        self._receiver = receiver
        self._unicast, self._bodies = ArrivalLog(now_s), 0
        self._reported_at_s = self._eager_at_s = self._urgent_at_s = -math.inf
        self._slowed_by, self._every_s = 1.0, report_every_s(symbol_size)

    def on_body(self, size: int, now_s: float) -> None:
        """A packet has come by unicast."""
        self._unicast.mark(self._bodies, now_s)
        self._unicast.heard_bytes += size
        self._bodies += 1

    def next_s(self, has_other_news: bool) -> float:
        receiver, arrived_bytes = self._receiver, self._arrived_bytes
        if self.is_urgent:
            return self._urgent_at_s + _LEAST_URGENT_GAP_S
        if self.is_eager and arrived_bytes >= _FIRST_BYTES * self._slowed_by:
            return self._reported_at_s + min(_FIRST_GAP_S * self._slowed_by, _LONGEST_GAP_S)
        if (self.is_eager and arrived_bytes > _BEACONS_BYTES) or (receiver and receiver.nacks):
            return self._reported_at_s + _BUSY_EVERY_S
        has_news = has_other_news or (receiver and receiver.unreported >= _LEAST_DATAGRAMS)
        return self._reported_at_s + self._every_s if has_news else math.inf

    def add_to(self, requests: Requests, now_s: float) -> Requests:
        if now_s > self._eager_at_s + _AT_REST_S:
            self._slowed_by = 1.0
        if self.is_eager and self._arrived_bytes > _BEACONS_BYTES:
            self._slowed_by = min(self._slowed_by * _SLOWING, _MOST_BYTES / _FIRST_BYTES)
            self._eager_at_s = now_s
        if self.is_urgent:
            self._urgent_at_s, self.is_urgent = now_s, False
        self._reported_at_s = now_s
        if receiver := self._receiver:
            nack, accounted = receiver.report()
            arrivals = receiver.arrivals.take()
            requests = replace(requests, nack=nack[:MAX_NACKS], accounted=accounted, arrivals=arrivals)
        return replace(requests, unicast_arrivals=self._unicast.take())

    @property
    def _arrived_bytes(self) -> int:
        shared_bytes = self._receiver.arrivals.unreported_bytes if self._receiver else 0
        return shared_bytes + self._unicast.unreported_bytes
