"""The shared link: each packet is sealed and sent once, and kept for repair.

- Repairs go before packets, within the link's rate.
- An idle link carries beacons, by which sites know that they still receive it and have missed nothing.
- On a lossy link a packet is cut into equal datagrams, which waste no padding in a repair.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

from ...shared import (
    BEACON_EVERY_S,
    DATAGRAM_OVERHEAD_BYTES,
    REPAIR_OVERHEAD_BYTES,
    Requests,
    Run,
    Seal,
    Symbol,
    burst_s,
    datagram_count,
    pack_body,
    pack_repair,
)
from .._counters import ServerCounters
from .._pacer import Pacers
from .._packets import EncodedPacket
from ..sites._losses import Losses
from ..sites._site import Site, Sites
from ..sites.path._samples import SendLog
from ._link import Link
from ._parity import is_short_of_time, parity_groups
from ._rate_control import RateControl
from ._repair_scheduler import RepairScheduler
from ._sent_packets import SentPackets

_ETHERNET_HEADER_BYTES = 14
# Full datagrams in each probe.
_FULL_PROBES = 4
# A lost packet is noticed only by the next, so a beacon follows a repair sooner than it does others.
_BEACON_AFTER_REPAIR_S = 0.1
# The next burst is then likely to make a beacon needless. Sites miss one only after a second.
_BURSTS_TO_BEACON = 1.8
# A packet that a site has not heard of, this long after it should have, is taken for lost.
_OVERDUE_S = 1.0
# At this loss repair takes too many rounds, and a symbol that is late is better sent by unicast.
_HOPELESS_LOSS = 0.45
# The link rests this long, so that a new key arrives before the datagrams that need it.
_NEW_KEY_AHEAD_S = 0.05
# Then viewers' packets get a turn.
_REPAIRS_AT_ONCE = 32


class DatagramSender(Protocol):
    """What `UdpLink` needs of its sockets. `UdpSender` explains each member."""

    header_bytes: int
    mtu: int
    copies: int
    on_room: Callable[[], None]

    @property
    def has_room(self) -> bool: ...

    def reaching(self, local_host: str, mtu: int) -> AbstractContextManager[str | None]: ...

    def send(self, runs: list[Run]) -> None: ...


class UdpLink(Link):
    def __init__(
        self, sender: DatagramSender, seal: Seal, sites: Sites, pacers: Pacers, counters: ServerCounters
    ) -> None:
        super().__init__(sites, pacers, counters)
        self.log, self.sent = SendLog(), SentPackets()
        self._sender = sender
        self._seal = seal
        self._rate_control = RateControl(sites, pacers, counters)
        self._repairs = RepairScheduler(sites, self.sent)
        self._beacon_at_s = -math.inf
        sender.on_room = lambda: self.on_room()

    @property
    def has_room(self) -> bool:
        return self._sender.has_room

    def reaching(self, local_host: str, mtu: int) -> AbstractContextManager[str | None]:
        return self._sender.reaching(local_host, mtu)

    def reseal(self, seal: Seal, now_s: float) -> None:
        self._seal, pacer = seal, self._pacers.link
        pacer.free_at_s = max(pacer.free_at_s, now_s + _NEW_KEY_AHEAD_S)

    def wire_bytes(self, body_bytes: int) -> int:
        count = datagram_count(body_bytes, self._datagram_bytes)
        return self._on_wire(body_bytes + count * DATAGRAM_OVERHEAD_BYTES, count)

    def send_probe(self, now_s: float) -> None:
        """Full datagrams and a short one, which between them tell a small MTU from deafness."""
        size = _FULL_PROBES * (self._datagram_bytes - DATAGRAM_OVERHEAD_BYTES)
        self._pacers.charge(self.wire_bytes(size), 0, now_s)
        self.sent.pass_by(run := self._cut(pack_body([], bytes(size)), now_s))
        self._counters.probe_bytes += len(run.data)
        self._send([run])

    def send_repairs(self, now_s: float) -> int:
        runs, filled_bytes = list[Run](), self._counters.fill_bytes
        while len(runs) < _REPAIRS_AT_ONCE and self._next_repair_s() <= now_s:
            if repair := self._repairs.pop(self.next_packet, now_s):
                runs.append(self._cut_repair(repair.body, repair.is_fill, now_s))
                if is_short_of_time(repair.site, repair.deadline_s, now_s):
                    runs.append(self._again(runs[-1], repair.is_fill, now_s))
                self._beacon_at_s = now_s + _BEACON_AFTER_REPAIR_S
        if self._sites and now_s >= self._beacon_at_s:
            runs.append(self._cut(pack_body([], b"\0"), now_s))
            self.sent.pass_by(runs[-1])
            self._counters.control_bytes += len(runs[-1].data)
        self._send(runs)
        return self._counters.fill_bytes - filled_bytes

    def send_again(self, run: Run, is_fill: bool, now_s: float) -> None:
        """Datagrams as they went before. They leave at once, and the link rests afterwards."""
        self._send([self._again(run, is_fill, now_s)])

    def next_due_s(self) -> float:
        return min(self._beacon_at_s if self._sites else math.inf, self._next_repair_s())

    def on_report(self, site: Site, requests: Requests, now_s: float) -> None:
        super().on_report(site, requests, now_s)
        if sample := site.reception.sampler.on_arrivals(requests.arrivals, self.log, now_s):
            self._rate_control.learn(site, sample, now_s)
        if site.is_deaf:
            site.losses = Losses()
        elif requests.accounted:
            self._repairs.report(site, requests.nack, range(*requests.accounted), now_s)

    def on_sites_changed(self, now_s: float) -> None:
        self._rate_control.set_rates(now_s)

    def on_its_way(self, site: Site, now_s: float) -> set[Symbol]:
        path, losses = site.reception.path, site.losses
        packets = losses.packets_under_repair if path.loss < _HOPELESS_LOSS else set()
        if losses.accounted is not None:
            since_s = now_s - site.reception.round_trip_s - path.queue_s - _OVERDUE_S
            packets.update(self.sent.since(losses.accounted.stop, since_s))
        symbols = (sent.planned.symbols_for(site.number) for sent in packets)
        return super().on_its_way(site, now_s).union(*symbols)

    @property
    def _datagram_bytes(self) -> int:
        return self._sender.mtu - self._sender.header_bytes

    def _next_repair_s(self) -> float:
        return max(self._repairs.next_due_s, self._pacers.link.free_at_s)

    def _send_shared(self, packets: list[EncodedPacket], now_s: float) -> list[int]:
        """All are sealed before any is sent, so that a site takes them in at one wake."""
        runs = list[Run]()
        wire_bytes = [
            self._seal_into(runs, packet, now_s) if packet.planned.is_shared else 0 for packet in packets
        ]
        if runs:
            self._beacon_at_s = now_s + max(BEACON_EVERY_S, _BURSTS_TO_BEACON * burst_s(len(runs[0].data)))
        self._send(runs)
        return wire_bytes

    def _seal_into(self, runs: list[Run], packet: EncodedPacket, now_s: float) -> int:
        """Add the packet's datagrams and any parity, and say what the former take of the link."""
        number, counters, is_lossy = self.next_packet, self._counters, self._rate_control.is_lossy(now_s)
        run = self._cut(packet.body, now_s, self._size_for_repair(packet.body) if is_lossy else None)
        runs.append(run)
        sent, datagrams = self.sent.remember(number, run, packet.planned, now_s), run.count
        for request in packet.planned.requests:
            self._sites[request.client].losses.earn(datagrams)
        if packet.planned.is_fill:
            counters.fill_bytes += len(run.data) * self._sender.copies
        else:
            counters.data_bytes += len(run.data)
            counters.fanout_bytes += len(run.data) * (self._sender.copies - 1)
        for group in parity_groups(sent, self._sites) if is_lossy else ():
            runs.append(self._cut_repair(pack_repair(self.next_packet, group), False, now_s))
        return self._on_wire(len(run.data), datagrams)

    def _size_for_repair(self, body: bytes) -> int:
        """It leaves room for a repair's terms."""
        count = datagram_count(len(body), self._datagram_bytes - REPAIR_OVERHEAD_BYTES)
        return -(-len(body) // count) + DATAGRAM_OVERHEAD_BYTES

    def _cut(self, body: bytes, now_s: float, datagram_bytes: int | None = None) -> Run:
        run = self._seal.cut(self.next_packet, body, datagram_bytes or self._datagram_bytes)
        self.log.mark(self.next_packet, now_s)
        self.log.add(len(run.data), self._on_wire(len(run.data), run.count))
        self.next_packet, self._beacon_at_s = self.next_packet + 1, now_s + BEACON_EVERY_S
        return run

    def _cut_repair(self, body: bytes, is_fill: bool, now_s: float) -> Run:
        return self._count_repair(self._cut(body, now_s), is_fill, now_s)

    def _again(self, run: Run, is_fill: bool, now_s: float) -> Run:
        self.log.add(len(run.data), self._on_wire(len(run.data), run.count))
        return self._count_repair(run, is_fill, now_s)

    def _count_repair(self, run: Run, is_fill: bool, now_s: float) -> Run:
        self.sent.pass_by(run)
        self._pacers.charge(self._on_wire(len(run.data), run.count), 0, now_s)
        if is_fill:
            self._counters.fill_bytes += len(run.data)
        else:
            self._counters.repair_bytes += len(run.data)
        return run

    def _on_wire(self, sent_bytes: int, datagrams: int) -> int:
        return sent_bytes + datagrams * (self._sender.header_bytes + _ETHERNET_HEADER_BYTES)

    def _send(self, runs: list[Run]) -> None:
        if runs:
            self._counters.datagrams += sum(run.count for run in runs)
            self._sender.send(runs)
