"""Joins datagrams into packets, in any order, and notices the ones that are lost or seen before.

Packets are numbered without gaps, so a skipped number is a lost packet. The client cannot tell whom
that was for; it says so, and the server mends it only for those that the packet names.
"""

import heapq
import math
from collections import OrderedDict
from dataclasses import dataclass, field

from ...shared import Datagram
from .._counters import ClientCounters

# Bounds memory. Past it the oldest go, and their symbols are asked for again.
_MAX_INCOMPLETE = 2048
# A gap may only be datagrams out of order. Waiting saves needless repairs, and delays the real ones.
_REORDER_WAIT_S = 0.02
# With nothing after it, the rest of a packet may only be waiting its turn on a slow link.
_TAIL_WAIT_S = 0.1
# The server sees to a loss until it is repaired, so a further NACK is only a safety net.
_NACKS, _WAIT_AFTER_NACK_S = 2, 5.0

Nack = tuple[int, list[int]]
"""A packet and its lost positions. None of those means all."""


@dataclass(slots=True)
class _Incomplete:
    total: int = 0
    """How many datagrams the packet has, or 0 while none has come."""
    nacks: int = 0
    slices: dict[int, bytes] = field(default_factory=dict)


class Reassembler:
    """Loss detection: `add` each datagram, and at `next_poll_s` send the NACKs that `poll` returns."""

    def __init__(self, next_packet: int, counters: ClientCounters) -> None:
        self.lost = 0
        """Datagrams that did not come the first time."""
        self.next_packet = self._accounted_from = next_packet
        self._counters = counters
        self._incomplete: OrderedDict[int, _Incomplete] = OrderedDict()
        self._first_nack_at_s: dict[int, float] = {}
        self._later_nacks: list[tuple[float, int]] = []
        self._usual_total = 1
        """The length of the latest packet, which stands in for that of one that is lost whole."""

    @property
    def accounted(self) -> tuple[int, int]:
        """The start and stop of the packets that have come whole, or have had a NACK."""
        return self._accounted_from, next(iter(self._first_nack_at_s), self.next_packet)

    def lacks(self, number: int) -> bool:
        return number in self._incomplete

    def add(self, datagram: Datagram, now_s: float) -> bytes | None:
        """The packet's body, if this datagram completes it."""
        if (number := datagram.packet) >= self.next_packet:
            self._expect_up_to(number, now_s)
            self._usual_total = datagram.total
        packet = self._incomplete.get(number)
        if packet is None or packet.total not in (0, datagram.total) or datagram.position in packet.slices:
            self._counters.duplicate_datagrams += 1
            return None
        packet.total = datagram.total
        packet.slices[datagram.position] = datagram.data
        if len(packet.slices) == packet.total:
            del self._incomplete[number]
            self._first_nack_at_s.pop(number, None)
            return b"".join(packet.slices[position] for position in range(packet.total))
        if number in self._first_nack_at_s:
            is_open_ended = number + 1 == self.next_packet and packet.total - 1 not in packet.slices
            self._first_nack_at_s[number] = now_s + (_TAIL_WAIT_S if is_open_ended else _REORDER_WAIT_S)
        return None

    def pass_by(self, total: int) -> None:
        """The next packet has come whole, and was dealt with elsewhere."""
        self.next_packet, self._usual_total = self.next_packet + 1, total

    def next_poll_s(self) -> float:
        later_s = self._later_nacks[0][0] if self._later_nacks else math.inf
        return min(later_s, *self._first_nack_at_s.values()) if self._first_nack_at_s else later_s

    def poll(self, now_s: float) -> list[Nack]:
        numbers = [number for number, at_s in self._first_nack_at_s.items() if at_s <= now_s]
        for number in numbers:
            del self._first_nack_at_s[number]
            packet = self._incomplete[number]
            lost = (packet.total or self._usual_total) - len(packet.slices)
            self.lost += lost
            self._counters.lost_datagrams += lost
        while self._later_nacks and self._later_nacks[0][0] <= now_s:
            numbers.append(heapq.heappop(self._later_nacks)[1])
        return [nack for number in numbers if (nack := self._nack(number, now_s))]

    def skip_gap(self, number: int) -> None:
        """After deafness, what was missed is past repair."""
        if number > self.next_packet:
            self.next_packet = self._accounted_from = number

    def give_up(self) -> None:
        """On the packets that have had a NACK."""
        self._accounted_from = max(self._accounted_from, *(number + 1 for _, number in self._later_nacks), 0)
        while self._later_nacks:
            self._incomplete.pop(self._later_nacks.pop()[1], None)

    def _nack(self, number: int, now_s: float) -> Nack | None:
        if (packet := self._incomplete.get(number)) is None:
            return None
        if packet.nacks == _NACKS:
            del self._incomplete[number]
            return None
        heapq.heappush(self._later_nacks, (now_s + _WAIT_AFTER_NACK_S, number))
        packet.nacks += 1
        return number, [at for at in range(packet.total) if at not in packet.slices]

    def _expect_up_to(self, number: int, now_s: float) -> None:
        for expected in range(max(self.next_packet, number - _MAX_INCOMPLETE), number + 1):
            self._incomplete[expected] = _Incomplete()
            self._first_nack_at_s[expected] = now_s + _REORDER_WAIT_S
        self.next_packet = number + 1
        while len(self._incomplete) > _MAX_INCOMPLETE:
            oldest, _ = self._incomplete.popitem(last=False)
            self._first_nack_at_s.pop(oldest, None)
            self._accounted_from = max(self._accounted_from, oldest + 1)
