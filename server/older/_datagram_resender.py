"""Repair for the oldest clients, which cannot decode repair packets: a lost datagram is sent again as it was.

- Only a site that a packet names may ask for it.
- A request just after the datagram went again is ignored, and each packet has a cap, so repairs cannot storm.
- A viewer that has no time for another loss gets the datagram by unicast, once.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass, field

from ...shared import Run
from .._counters import ServerCounters
from .._pacer import Pacers
from ..link._udp_link import UdpLink
from ..sites._outbox import TCP_WIRE_FACTOR
from ..sites._site import Site
from ._messages import Repair

# A NACK this soon after a repair has most likely crossed it on the way.
_HOLD_OFF_S = 0.03
# The repairs of one packet add up to at most this many times its length.
_MAX_COPIES = 8
# A deadline is a second before the player is to have the symbol. Half of that is for multicast to try.
_UNICAST_AFTER_S = 0.5
# A repair leaves at once and is paid for afterwards. A storm of them must not shut the link for long.
_LONGEST_DEBT_S = 1.0
_REMEMBERED_PACKETS = 4096


@dataclass
class _Resent:
    datagrams: int = 0
    at_s: dict[int, float] = field(default_factory=dict)
    """By position."""
    by_unicast: set[str] = field(default_factory=set)
    """The names of the sites that have had it so."""


class DatagramResender:
    """One for all sites, so that a datagram which many have lost is sent again once."""

    def __init__(self, link: UdpLink, pacers: Pacers, counters: ServerCounters) -> None:
        self._link = link
        self._pacers = pacers
        self._counters = counters
        self._resent: OrderedDict[int, _Resent] = OrderedDict()

    def nack(self, site: Site, number: int, positions: list[int], now_s: float) -> None:
        sent = self._link.sent.by_number.get(number)
        is_in_debt = self._pacers.link.free_at_s > now_s + _LONGEST_DEBT_S
        if is_in_debt or sent is None or (deadline_s := sent.deadline_s(site.number)) is None:
            return
        resent, lost = self._resent.setdefault(number, _Resent()), sent.positions(positions)
        if len(self._resent) > _REMEMBERED_PACKETS:
            self._resent.popitem(last=False)
        if site.name in resent.by_unicast:
            return
        if now_s > deadline_s + _UNICAST_AFTER_S:
            resent.by_unicast.add(site.name)
            sent_bytes = site.outbox.send(Repair([*map(sent.run.datagram, lost)]), now_s)
            self._counters.unicast_repairs += len(lost)
            self._counters.repair_bytes += sent_bytes
            self._pacers.charge(0, round(sent_bytes * TCP_WIRE_FACTOR), now_s)
            return
        due = [at for at in lost if now_s >= resent.at_s.get(at, -math.inf) + _HOLD_OFF_S]
        if due and resent.datagrams < _MAX_COPIES * sent.run.count:
            resent.datagrams += len(due)
            resent.at_s.update(dict.fromkeys(due, now_s))
            run = Run(b"".join(map(sent.run.datagram, due)), sent.run.size)
            self._link.send_again(run, sent.planned.is_fill, now_s)
