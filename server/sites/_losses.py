"""The datagrams that one site has lost and waits to have repaired.

- A site earns the right to repairs by being sent packets, so one that lies costs the link a bounded share.
- A repair is a numbered packet like any other. A site that loses it says so, and nobody needs a timer.
- After each repair that is lost the next waits longer, so that it may miss the fade or the full queue.
"""

import math
from typing import NamedTuple

from sortedcontainers import SortedKeyList

from ...shared import BitSet
from .._packets import SentPacket

# A repair leaves this long before the deadline, which leaves time for another.
_AHEAD_OF_DEADLINE_S = 0.8
# Counted from when the packet was sent. A fill or a download has no deadline, but is waited for.
_LONGEST_WAIT_S, _SPARE_WAIT_S = 2.5, 0.7
# Bounds memory. Past it, further losses are not repaired until the site reports them again.
_MOST_LOSSES = 4096
# For each datagram that names it, a site may call for this many repairs: enough to make up for losing 43%.
_REPAIRS_PER_DATAGRAM = 0.75
_FIRST_ALLOWANCE, _MOST_ALLOWANCE = 300, 2000
_FIRST_BACK_OFF_S, _LONGEST_BACK_OFF_S = 0.02, 0.4


class Loss(NamedTuple):
    packet: SentPacket
    position: int

    @property
    def lacking(self) -> BitSet:
        """The sites that lack this datagram."""
        return self.packet.lacking.get(self.position, BitSet())


class Losses:
    def __init__(self) -> None:
        self.accounted: range | None = None
        """Of these packets the site has every datagram that it has not reported lost."""
        self.due_s: dict[Loss, float] = {}
        self.waiting: SortedKeyList[Loss, float] = SortedKeyList(key=self.due_s.__getitem__)
        self.in_flight: dict[int, Loss] = {}
        """Those whose repair the site has yet to account for, by that packet's number."""
        self.allowance: float = _FIRST_ALLOWANCE
        self._back_off_s: dict[Loss, float] = {}

    @property
    def next_due_s(self) -> float:
        return self.due_s[self.waiting[0]] if self.due_s else math.inf

    @property
    def packets_under_repair(self) -> set[SentPacket]:
        return {loss.packet for loss in (*self.due_s, *self.in_flight.values())}

    def earn(self, datagrams: int) -> None:
        if self.allowance < _MOST_ALLOWANCE:
            self.allowance += _REPAIRS_PER_DATAGRAM * datagrams

    def report(self, site: int, lost: list[Loss], nacked: list[int], accounted: range, now_s: float) -> None:
        """`nacked` has the numbers of all the packets that the site has named, repairs among them."""
        self.accounted = accounted
        lost_again = [self.in_flight.pop(number) for number in nacked if number in self.in_flight]
        for loss in lost_again:
            back_off_s = 2 * self._back_off_s.get(loss, _FIRST_BACK_OFF_S / 2)
            self._back_off_s[loss] = min(back_off_s, _LONGEST_BACK_OFF_S)
        for number in [number for number in self.in_flight if number < accounted.stop]:
            repaired = self.in_flight.pop(number)
            self._back_off_s.pop(repaired, None)
            repaired.packet.lacking[repaired.position] = repaired.lacking.minus(site)
        on_their_way = set(self.in_flight.values()) if lost else set()
        for loss in (*lost_again, *lost):
            loss.packet.lacking[loss.position] = loss.lacking.plus(site)
            has_room = len(self.due_s) + len(self.in_flight) < _MOST_LOSSES
            if has_room and loss not in self.due_s and loss not in on_their_way:
                self._await(site, loss, now_s)

    def stop_waiting(self, loss: Loss, repair_number: int | None) -> None:
        """With no repair, the loss is given up."""
        self.waiting.remove(loss)
        del self.due_s[loss]
        if repair_number is None:
            self._back_off_s.pop(loss, None)
        else:
            self.in_flight[repair_number] = loss

    def _await(self, site: int, loss: Loss, now_s: float) -> None:
        if (deadline_s := loss.packet.deadline_s(site)) is not None:
            wait_s = _SPARE_WAIT_S if loss.packet.planned.is_spare else _LONGEST_WAIT_S
            due_s = min(deadline_s - _AHEAD_OF_DEADLINE_S, loss.packet.sent_at_s + wait_s)
            self.due_s[loss] = max(due_s, now_s + self._back_off_s.get(loss, 0))
            self.waiting.add(loss)
