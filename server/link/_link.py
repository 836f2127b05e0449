"""The send stage, as far as it needs no datagrams: a copy of each packet down each site's control link.

By itself this is `--link tcp`, the paper's imitation of multicast, which saves nothing. TCP repairs its own
losses and finds its own rate. `UdpLink` adds the shared link, and leaves unicast to this class.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from ...shared import Body, Filled, Requests, Seal, Symbol
from .._counters import ServerCounters
from .._pacer import Pacers
from .._packets import EncodedPacket
from ..sites._outbox import TCP_WIRE_FACTOR
from ..sites._site import Site, Sites


class WireCost(NamedTuple):
    """What one packet took of the link, with the headers of every layer."""

    shared_bytes: int
    unicast_bytes: int


class Link:
    """`send` packets while it `has_room`, pass on each site's report, and `send_repairs` at `next_due_s`."""

    def __init__(self, sites: Sites, pacers: Pacers, counters: ServerCounters) -> None:
        self.next_packet = 0
        self.on_room: Callable[[], None] = lambda: None
        self._sites = sites
        self._pacers = pacers
        self._counters = counters

    @property
    def has_room(self) -> bool:
        return True

    @property
    def is_unpaced(self) -> bool:
        return self._pacers.link.rate_bps == math.inf

    def reaching(self, local_host: str, mtu: int) -> AbstractContextManager[str | None]:
        """Lasts while a site is connected through `local_host`, and can take datagrams up to `mtu`.

        Gives the address that they come from, if the site must name one to join the group.
        """
        return nullcontext()

    def reseal(self, seal: Seal, now_s: float) -> None:
        """From `next_packet` on."""

    def wire_bytes(self, body_bytes: int) -> int:
        return max(1, round(body_bytes * len(self._sites) * TCP_WIRE_FACTOR))

    def send(self, packets: list[EncodedPacket], now_s: float) -> list[WireCost]:
        shared_bytes = self._send_shared(packets, now_s)
        return [WireCost(*cost) for cost in zip(shared_bytes, map(self._send_apart, packets), strict=True)]

    def send_probe(self, now_s: float) -> None:
        """A packet of padding, for `xorcast doctor`."""

    def send_repairs(self, now_s: float) -> int:
        """And beacons. Says how many of the bytes were for fills."""
        return 0

    def next_due_s(self) -> float:
        return math.inf

    def on_report(self, site: Site, requests: Requests, now_s: float) -> None:
        """Take in what the site has heard and lost."""
        site.outbox.on_arrivals(requests.unicast_arrivals, now_s)
        if requests.deaf != site.is_deaf:
            site.is_deaf = requests.deaf
            site.outbox.drop_viewers_packets()

    def on_sites_changed(self, now_s: float) -> None:
        """A site has reported, or has left."""

    def on_its_way(self, site: Site, now_s: float) -> set[Symbol]:
        """Symbols that have left for the site, and that it can still expect to come or be repaired."""
        return site.outbox.on_its_way(now_s)

    def _send_shared(self, packets: list[EncodedPacket], now_s: float) -> list[int]:
        """To the sites that are not to get them by unicast. Says what each took of the link."""
        return [self._copy_to_all(packet) if packet.planned.is_shared else 0 for packet in packets]

    def _copy_to_all(self, packet: EncodedPacket) -> int:
        planned = packet.planned
        numbers = planned.sites if planned.is_fill else self._sites
        sizes = [self._post(number, packet) for number in numbers if number not in planned.by_unicast]
        if planned.is_fill:
            self._counters.fill_bytes += sum(sizes)
        else:
            self._counters.data_bytes += max(sizes)
            self._counters.fanout_bytes += sum(sizes) - max(sizes)
        return round(sum(sizes) * TCP_WIRE_FACTOR)

    def _send_apart(self, packet: EncodedPacket) -> int:
        planned = packet.planned
        if not (planned.by_unicast or planned.finishes):
            return 0
        sent_bytes = sum(self._post(number, packet) for number in planned.by_unicast & planned.sites)
        if planned.is_fill:
            filled = Filled(packet.parts[0].video, planned.requests[0].symbol.chunk[1])
            finished = (self._sites[number] for number in planned.finishes & planned.sites)
            notices_bytes = sum(site.outbox.send(filled, math.inf) for site in finished)
            self._counters.fill_bytes += sent_bytes + notices_bytes
        else:
            self._counters.unicast_bytes += sent_bytes
        return round(sent_bytes * TCP_WIRE_FACTOR)

    def _post(self, number: int, packet: EncodedPacket) -> int:
        planned, site = packet.planned, self._sites[number]
        symbol = None if planned.is_fill else next(iter(planned.symbols_for(number)), None)
        sent_bytes = site.outbox.send(Body(packet.body), planned.deadline_s, symbol, planned.is_wanted)
        if site.detour and not planned.is_fill:
            site.detour.sent_bytes += sent_bytes
        return sent_bytes
