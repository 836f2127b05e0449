"""How often and how long a site's viewers have stood still, and what of that the server has yet to hear."""

import math

from .._counters import ClientCounters

# A stall that goes on is reported in pieces of this length, since each report costs the link an ACK.
_NEWSWORTHY_MS = 2000


class StallLog:
    """Stalls that overlap count once: a player may take its picture and its sound as two viewings."""

    def __init__(self, counters: ClientCounters) -> None:
        self._counters = counters
        self._until_s = -math.inf
        self._told_stalls = self._told_ms = 0
        self._surely_told = 0, 0

    @property
    def has_news(self) -> bool:
        counters = self._counters
        return counters.stalls > self._told_stalls or counters.stalled_ms >= self._told_ms + _NEWSWORTHY_MS

    def add(self, from_s: float, until_s: float, is_new: bool) -> None:
        """A viewer has stood still between these times."""
        self._counters.stalls += is_new and from_s > self._until_s
        self._counters.stalled_ms += round(1000 * max(0.0, until_s - max(from_s, self._until_s)))
        self._until_s = max(self._until_s, until_s)

    def take(self) -> tuple[int, int]:
        """The stalls and the milliseconds since the last call."""
        stalls, stalled_ms = self._counters.stalls, self._counters.stalled_ms
        news = stalls - self._told_stalls, stalled_ms - self._told_ms
        self._told_stalls, self._told_ms = stalls, stalled_ms
        return news

    def on_server_heard(self) -> None:
        self._surely_told = self._told_stalls, self._told_ms

    def on_new_connection(self) -> None:
        """Viewers stall in an outage, and what was said in that outage went with the old connection."""
        self._told_stalls, self._told_ms = self._surely_told
