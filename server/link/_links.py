"""The two ways a packet reaches clients: once over UDP, or as a copy down each control link."""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

from ...shared import (
    BEACON_EVERY_S,
    DATAGRAM_OVERHEAD_BYTES,
    Body,
    Repair,
    Run,
    Seal,
    datagram_count,
    pack_body,
)
from .._counters import ServerCounters
from ..coding._encoder import EncodedPacket
from ._outbox import MessageSink
from ._pacer import Pacer
from ._repair import Repairer

# A full Ethernet frame over the data in it, with IPv4, TCP and its timestamp option.
TCP_WIRE_FACTOR = 1514 / 1448

_ETHERNET_HEADER_BYTES = 14
# Full datagrams in each probe.
_FULL_PROBES = 4
# A repair by unicast leaves at once and is paid for after. A storm of them must not shut the link for long.
_LONGEST_DEBT_S = 1.0


class DatagramSender(Protocol):
    """What `UdpLink` needs of a socket: a `UdpSender`, or a test's virtual network."""

    @property
    def header_bytes(self) -> int:
        """The size of the IP and UDP headers."""

    @property
    def mtu(self) -> int: ...

    @property
    def copies(self) -> int:
        """On how many networks each datagram is sent."""

    def reaching(self, local_host: str, mtu: int) -> AbstractContextManager[None]: ...

    async def send(self, runs: list[Run]) -> int:
        """How many of them the kernel refused."""


class Link(Protocol):
    """The shared link, as the transmitter uses it: `send` packets, and call `send_due` at `next_due_s`."""

    next_packet: int

    def reaching(self, local_host: str, mtu: int) -> AbstractContextManager[None]:
        """Lasts while a client is connected through `local_host`, and can take packets up to `mtu`."""

    def wire_bytes(self, body_bytes: int) -> int: ...

    async def send(self, packets: list[EncodedPacket], now_s: float) -> list[int]:
        """Send to the clients that are not to get them by unicast, and say what each took of the link."""

    async def send_probe(self, now_s: float) -> None: ...

    def nack(self, client: int, packet: int, positions: list[int], now_s: float) -> int:
        """Have datagrams repaired, and say how many of them were repairs themselves."""

    def next_due_s(self) -> float:
        """When a repair or a beacon is next to be sent."""

    async def send_due(self, now_s: float) -> None: ...


class UdpLink:
    """A `Link` that seals each packet, sends it once, and keeps it for repair.

    An idle link carries beacons, by which clients know that they still receive it and have missed nothing.
    """

    def __init__(
        self,
        sender: DatagramSender,
        seal: Seal,
        outboxes: Mapping[int, MessageSink],
        pacer: Pacer,
        counters: ServerCounters,
    ) -> None:
        self.next_packet = 0
        self._sender = sender
        self._seal = seal
        self._outboxes = outboxes
        self._pacer = pacer
        self._counters = counters
        self._repairer = Repairer()
        self._sent_at_s = -math.inf

    def reaching(self, local_host: str, mtu: int) -> AbstractContextManager[None]:
        return self._sender.reaching(local_host, mtu)

    def wire_bytes(self, body_bytes: int) -> int:
        count = datagram_count(body_bytes, self._sender.mtu - self._sender.header_bytes)
        return self._on_wire(body_bytes + count * DATAGRAM_OVERHEAD_BYTES, count)

    async def send(self, packets: list[EncodedPacket], now_s: float) -> list[int]:
        """All are sealed before any is sent, so that a client takes them in at one wake."""
        runs = [self._cut(packet.body, now_s) for packet in packets]
        fill_bytes = 0
        # Counts from the end, since cutting has moved `next_packet` past them all.
        for at, packet in enumerate(packets, -len(packets)):
            self._repairer.remember(self.next_packet + at, runs[at], packet.planned)
            if packet.planned.is_fill:
                fill_bytes += len(runs[at].data)
        data_bytes = await self._send(runs) - fill_bytes
        self._counters.fill_bytes += fill_bytes * self._sender.copies
        self._counters.data_bytes += data_bytes
        self._counters.fanout_bytes += data_bytes * (self._sender.copies - 1)
        return [self._on_wire(len(run.data), run.count) for run in runs]

    async def send_probe(self, now_s: float) -> None:
        """Full datagrams and a short one, which between them tell a small MTU from deafness."""
        size = _FULL_PROBES * (self._sender.mtu - self._sender.header_bytes - DATAGRAM_OVERHEAD_BYTES)
        self._pacer.charge(self.wire_bytes(size), now_s)
        sent_bytes = await self._send([self._cut(pack_body([], bytes(size)), now_s)])
        self._counters.probe_bytes += sent_bytes

    def nack(self, client: int, packet: int, positions: list[int], now_s: float) -> int:
        lost_again = self._repairer.lost_again(client, packet, positions, now_s)
        if self._pacer.free_at_s > now_s + _LONGEST_DEBT_S:
            return lost_again
        if resend := self._repairer.nack(client, packet, positions, now_s):
            sent_bytes = self._outboxes[client].send(Repair(resend.datagrams))
            self._counters.unicast_repairs += resend.count
            self._counters.repair_bytes += sent_bytes
            self._pacer.charge(round(sent_bytes * TCP_WIRE_FACTOR), now_s)
        return lost_again

    def next_due_s(self) -> float:
        beacon_s = self._sent_at_s + BEACON_EVERY_S if self._outboxes else math.inf
        return min(beacon_s, self._pacer.free_at_s if self._repairer else math.inf)

    async def send_due(self, now_s: float) -> None:
        while self._repairer and self._pacer.free_at_s <= now_s:
            run, is_fill = self._repairer.pop(now_s)
            sent_bytes = await self._send([run])
            self._count_repair(sent_bytes, is_fill)
            self._pacer.charge(self._on_wire(sent_bytes, run.count), now_s)
        if self._outboxes and now_s >= self._sent_at_s + BEACON_EVERY_S:
            sent_bytes = await self._send([self._cut(pack_body([], b"\0"), now_s)])
            self._counters.control_bytes += sent_bytes

    def _cut(self, body: bytes, now_s: float) -> Run:
        number, self.next_packet, self._sent_at_s = self.next_packet, self.next_packet + 1, now_s
        return self._seal.cut(number, body, self._sender.mtu - self._sender.header_bytes)

    def _on_wire(self, sent_bytes: int, datagrams: int) -> int:
        return sent_bytes + datagrams * (self._sender.header_bytes + _ETHERNET_HEADER_BYTES)

    def _count_repair(self, sent_bytes: int, is_fill: bool) -> None:
        if is_fill:
            self._counters.fill_bytes += sent_bytes
        else:
            self._counters.repair_bytes += sent_bytes

    async def _send(self, runs: list[Run]) -> int:
        self._counters.datagrams += sum(run.count for run in runs)
        refused = await self._sender.send(runs)
        self._counters.send_errors += refused
        return sum(len(run.data) for run in runs)


class TcpFanOut:
    """The paper's imitation of multicast. It saves nothing, and TCP repairs its own losses."""

    next_packet = 0

    def __init__(self, outboxes: Mapping[int, MessageSink], counters: ServerCounters) -> None:
        self._outboxes = outboxes
        self._counters = counters

    @contextmanager
    def reaching(self, local_host: str, mtu: int) -> Iterator[None]:
        yield

    def wire_bytes(self, body_bytes: int) -> int:
        return round(body_bytes * len(self._outboxes) * TCP_WIRE_FACTOR)

    async def send(self, packets: list[EncodedPacket], now_s: float) -> list[int]:
        return [self._copy_to_all(packet) for packet in packets]

    def _copy_to_all(self, packet: EncodedPacket) -> int:
        clients = set(self._outboxes) - packet.planned.by_unicast
        if packet.planned.is_fill:
            clients &= {request.client for request in packet.planned.requests}
        sizes = [self._outboxes[client].send(Body(packet.body)) for client in clients]
        if packet.planned.is_fill:
            self._counters.fill_bytes += sum(sizes)
        elif sizes:
            self._counters.data_bytes += max(sizes)
            self._counters.fanout_bytes += sum(sizes) - max(sizes)
        return round(sum(sizes) * TCP_WIRE_FACTOR)

    async def send_probe(self, now_s: float) -> None:
        pass

    def nack(self, client: int, packet: int, positions: list[int], now_s: float) -> int:
        return 0

    def next_due_s(self) -> float:
        return math.inf

    async def send_due(self, now_s: float) -> None:
        pass
