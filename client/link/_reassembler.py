"""Joins datagrams into packets, in any order, and notices the ones that are lost or seen before.

Packets are numbered without gaps, so a skipped number is a lost packet. The client cannot tell whom
that was for; it asks, and the server answers only those that the packet names.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass, field

from ...shared import Datagram
from .._counters import ClientCounters

# Bounds memory. Past it the oldest go, and the requester asks for their symbols again.
_MAX_INCOMPLETE = 2048
# A gap may only be datagrams out of order. Waiting saves needless repairs, and delays the real ones.
_REORDER_WAIT_S = 0.02
# With nothing after it, the rest of a packet may only be waiting its turn on a slow link.
_TAIL_WAIT_S = 0.1
# The wait grows by this with each NACK. It is twice the server's hold-off after a repair.
_NACK_INTERVAL_S = 0.06
_MAX_NACKS = 7


@dataclass(slots=True)
class _Incomplete:
    nack_at_s: float
    total: int = 0
    """How many datagrams the packet has, or 0 while none has come."""
    nacks: int = 0
    slices: dict[int, bytes] = field(default_factory=dict)


class Reassembler:
    """Loss detection: `add` each datagram, and at `next_poll_s` send the NACKs that `poll` returns."""

    def __init__(self, next_packet: int, round_trip_s: float, counters: ClientCounters) -> None:
        self.lost = 0
        """Datagrams that did not come the first time."""
        self._round_trip_s = round_trip_s
        self._counters = counters
        self._incomplete: OrderedDict[int, _Incomplete] = OrderedDict()
        self.next_packet = next_packet
        self._usual_total = 1
        """The length of the latest packet, which stands in for that of one that is lost whole."""

    def add(self, datagram: Datagram, now_s: float) -> bytes | None:
        """The packet's body, if this datagram completes it."""
        if datagram.packet >= self.next_packet:
            self._expect_up_to(datagram.packet, now_s)
            self._usual_total = datagram.total
        packet = self._incomplete.get(datagram.packet)
        if packet is None or packet.total not in (0, datagram.total) or datagram.position in packet.slices:
            self._counters.duplicate_datagrams += 1
            return None
        packet.total = datagram.total
        packet.slices[datagram.position] = datagram.data
        if len(packet.slices) == packet.total:
            del self._incomplete[datagram.packet]
            return b"".join(packet.slices[position] for position in range(packet.total))
        is_open_ended = datagram.packet + 1 == self.next_packet and packet.total - 1 not in packet.slices
        wait_until_s = now_s + (_TAIL_WAIT_S if is_open_ended else _REORDER_WAIT_S)
        packet.nack_at_s = max(packet.nack_at_s, wait_until_s) if packet.nacks else wait_until_s
        return None

    def pass_by(self, total: int) -> None:
        """The next packet has come whole, and was dealt with elsewhere."""
        self.next_packet, self._usual_total = self.next_packet + 1, total

    def next_poll_s(self) -> float:
        return min(it.nack_at_s for it in self._incomplete.values()) if self._incomplete else math.inf

    def poll(self, now_s: float) -> list[tuple[int, list[int]]]:
        """Packets to ask for again, each with its lost positions; none of those means all."""
        nacks = []
        for number, packet in [item for item in self._incomplete.items() if item[1].nack_at_s <= now_s]:
            if packet.nacks == _MAX_NACKS:
                del self._incomplete[number]
                continue
            if not packet.nacks:
                lost = (packet.total or self._usual_total) - len(packet.slices)
                self.lost += lost
                self._counters.lost_datagrams += lost
            packet.nacks += 1
            packet.nack_at_s = now_s + self._round_trip_s + _NACK_INTERVAL_S * packet.nacks
            nacks.append((number, [at for at in range(packet.total) if at not in packet.slices]))
        return nacks

    def skip_gap(self, number: int) -> None:
        """After deafness, what was missed is past repair."""
        self.next_packet = max(self.next_packet, number)

    def _expect_up_to(self, number: int, now_s: float) -> None:
        for expected in range(max(self.next_packet, number - _MAX_INCOMPLETE), number + 1):
            self._incomplete[expected] = _Incomplete(now_s + _REORDER_WAIT_S)
        self.next_packet = number + 1
        while len(self._incomplete) > _MAX_INCOMPLETE:
            self._incomplete.popitem(last=False)
