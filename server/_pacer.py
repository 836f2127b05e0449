"""Keeps the sender to its rates."""

import math

# The credit that an idle link keeps: enough for a late timer, and little for a switch to buffer.
_CREDIT_S = 0.005
SPARE_CREDIT_S = 0.02
"""For what can wait, which is sent in fewer and longer bursts."""
# Viewers may pass the rates for spare traffic for hours, and that is not to be made up for afterwards.
_LONGEST_SPARE_DEBT_S = 1.0


class Pacer:
    """Reckons when the link is free again. `charge` what is sent, and send no more before `free_at_s`."""

    def __init__(
        self, rate_bps: float | None, credit_s: float = _CREDIT_S, longest_debt_s: float = math.inf
    ) -> None:
        self.rate_bps = rate_bps or math.inf
        self.free_at_s = -math.inf
        self._credit_s = credit_s
        self._longest_debt_s = longest_debt_s

    def duration_s(self, wire_bytes: int) -> float:
        return 8 * wire_bytes / self.rate_bps

    def charge(self, wire_bytes: int, now_s: float) -> None:
        """Timers wake late, so an idle link keeps a little credit; a negative charge is a refund."""
        free_at_s = max(self.free_at_s, now_s - self._credit_s) + self.duration_s(wire_bytes)
        self.free_at_s = min(free_at_s, now_s + self._longest_debt_s)


class SparePacer(Pacer):
    """For traffic that goes only while all that the shared link carries stays below the rate."""

    def __init__(self) -> None:
        super().__init__(None, SPARE_CREDIT_S, _LONGEST_SPARE_DEBT_S)
        self.asked_at_s = -math.inf
        """When such traffic was last waiting to go."""


class Pacers:
    """What the rate control sets, and the sender keeps to."""

    def __init__(self, link_rate_bps: float | None) -> None:
        self.link = Pacer(link_rate_bps)
        """For all that is sent."""
        self.ceiling_bps = self.link.rate_bps
        self.wanted = SparePacer()
        self.fill = SparePacer()
        self.lead_s = 0.0
        """How much earlier than usual packets are to leave, for queues on the way and for repair."""

    def set_ceiling(self, link_rate_bps: float | None) -> None:
        """The rate control lowers the rate again at the next report, if the link carries less."""
        self.ceiling_bps = self.link.rate_bps = link_rate_bps or math.inf

    def charge(self, shared_bytes: int, unicast_bytes: int, now_s: float) -> None:
        """TCP finds its own rate, so unicast takes only the time that it would at the ceiling."""
        share = 1 if self.link.rate_bps == self.ceiling_bps else self.link.rate_bps / self.ceiling_bps
        self.link.charge(shared_bytes + round(share * unicast_bytes), now_s)
        self.wanted.charge(shared_bytes, now_s)
        self.fill.charge(shared_bytes, now_s)
