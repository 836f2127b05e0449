"""Keeps the sender to a rate."""

import math

# The credit that an idle link keeps: enough for a late timer, and little for a switch to buffer.
_BURST_S = 0.005


class Pacer:
    """Reckons when the link is free again. `charge` what is sent, and send no more before `free_at_s`."""

    def __init__(self, rate_bps: float | None) -> None:
        self.rate_bps = rate_bps or math.inf
        self.free_at_s = -math.inf
        self.charged_bytes = 0

    def duration_s(self, wire_bytes: int) -> float:
        return 8 * wire_bytes / self.rate_bps

    def charge(self, wire_bytes: int, now_s: float) -> None:
        """Timers wake late, so an idle link keeps a little credit; a negative charge is a refund."""
        self.charged_bytes += wire_bytes
        self.free_at_s = max(self.free_at_s, now_s - _BURST_S) + self.duration_s(wire_bytes)
