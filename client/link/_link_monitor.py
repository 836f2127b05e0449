"""Decides whether the shared link is of use to this client, or it must go on by unicast."""

import math

from ...shared import BEACON_EVERY_S

# Six beacons in a row are not lost by chance on a link that is of any use.
_SILENCE_S = 6 * BEACON_EVERY_S
# So many in a row must be bad, which lets the sender slow down first if the loss is its own doing.
_LOSS_PERIOD_S, _BAD_PERIODS = 2.0, 4
_MIN_DATAGRAMS = 25
# Past this, a datagram takes more than two and a half sends, and unicast serves the client better.
_UNUSABLE_LOSS = 0.6
# Going deaf again this soon after a return doubles the absence, between the two bounds below.
_RELAPSE_S = 30.0
_FIRST_ABSENCE_S = 5.0
_LONGEST_ABSENCE_S = 600.0


class LinkMonitor:
    """Sets `problem` when the link falls silent or loses too much, and clears it when datagrams return.

    Call `on_datagram` for each fresh datagram, and `poll` no later than `next_poll_s`.
    """

    def __init__(self, now_s: float) -> None:
        self.problem: str | None = None
        """Why the client is deaf, or None if it is not."""
        self._heard_at_s = self._period_from_s = now_s
        self._return_at_s = -math.inf
        self._absence_s = 0.0
        self._heard = self._lost = self._bad_periods = 0

    def on_datagram(self, now_s: float) -> None:
        self._heard_at_s = now_s
        if self.problem and now_s >= self._return_at_s:
            self.problem, self._heard, self._lost, self._period_from_s = None, 0, 0, now_s
            self._return_at_s = now_s

    def on_detour(self, multicast_bps: int | None, now_s: float) -> None:
        """The server has found multicast too slow. Without a rate, the next datagram ends that."""
        self._return_at_s = now_s if multicast_bps is None else math.inf
        if multicast_bps is not None:
            self.problem = f"multicast carries only {multicast_bps / 1e6:.1f} Mb/s"

    def is_quiet(self, now_s: float) -> bool:
        """Whether a beacon is missing."""
        return now_s > self._heard_at_s + 2 * BEACON_EVERY_S

    def next_poll_s(self) -> float:
        return math.inf if self.problem else self._heard_at_s + _SILENCE_S

    def poll(self, heard: int, lost: int, now_s: float) -> None:
        """`heard` and `lost` count the datagrams since the last call."""
        if self.problem:
            return
        if now_s >= self._heard_at_s + _SILENCE_S:
            self._go_deaf("nothing arrives", now_s)
            return
        self._heard, self._lost = self._heard + heard, self._lost + lost
        total = self._heard + self._lost
        if now_s >= self._period_from_s + _LOSS_PERIOD_S and total >= _MIN_DATAGRAMS:
            self._bad_periods = self._bad_periods + 1 if self._lost > _UNUSABLE_LOSS * total else 0
            if self._bad_periods == _BAD_PERIODS:
                self._go_deaf(f"{self._lost / total:.0%} of datagrams are lost", now_s)
            self._heard, self._lost, self._period_from_s = 0, 0, now_s

    def _go_deaf(self, problem: str, now_s: float) -> None:
        """A beacon may get through where full datagrams do not, so each relapse waits longer."""
        is_relapse = now_s < self._return_at_s + _RELAPSE_S
        doubled_s = min(max(2 * self._absence_s, _FIRST_ABSENCE_S), _LONGEST_ABSENCE_S)
        self._absence_s = doubled_s if is_relapse else 0.0
        self.problem, self._return_at_s, self._bad_periods = problem, now_s + self._absence_s, 0
