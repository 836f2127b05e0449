"""The limit that a full disk sets on the cache.

The cache then gives up a tenth of what it has. It grows again only for more than that, so it does not swing.
"""

import logging
import math

from .._counters import ClientCounters

log = logging.getLogger(__name__)

_KEPT_WHEN_FULL = 0.9
_REGROW_EVERY_S = 600.0


class DiskRoom:
    def __init__(self, counters: ClientCounters) -> None:
        self.limit_bytes = self.regrow_at_s = math.inf
        self._counters = counters

    def shrink(self, stored_bytes: int, now_s: float) -> None:
        self.limit_bytes = _KEPT_WHEN_FULL * min(stored_bytes, self.limit_bytes)
        self.regrow_at_s = now_s + _REGROW_EVERY_S
        self._counters.cache_shrinks += 1
        log.warning(
            "the disk is full, so the cache shrinks to %.1f MB; playback goes on", self.limit_bytes / 1e6
        )

    def regrow(self, usable_bytes: int, now_s: float) -> bool:
        """Says whether the limit has risen."""
        self.regrow_at_s, limit_bytes = now_s + _REGROW_EVERY_S, _KEPT_WHEN_FULL * usable_bytes
        if is_worth_it := limit_bytes * _KEPT_WHEN_FULL > self.limit_bytes:
            self.limit_bytes = limit_bytes
        return is_worth_it
