"""Repair by coding: one packet mends a different loss at each of many sites.

A site reports all that it loses, so the server also knows what it has heard. A loss waits as long as it
safely can, and when it falls due it takes along the losses of every site that can decode the result.
"""

import math
from itertools import islice
from typing import NamedTuple

from ...shared import (
    EMPTY,
    KEPT_FOR_REPAIR_BYTES,
    KEPT_FOR_REPAIR_S,
    MAX_REPAIR_DISTANCE,
    MAX_REPAIR_TERMS,
    pack_repair,
)
from .._packets import SentPacket
from ..sites._losses import Loss
from ..sites._site import Site, Sites
from ._sent_packets import SentPackets

# Bounds the search for riders.
_TRIED_OF_EACH_SITE = 24


class RepairPacket(NamedTuple):
    body: bytes
    is_fill: bool
    site: Site
    """The one whose loss had fallen due, with its `deadline_s`."""
    deadline_s: float


class RepairScheduler:
    """Give it each site's `report`, `retime` it when a site's losses are gone, and `pop` at `next_due_s`."""

    def __init__(self, sites: Sites, sent: SentPackets) -> None:
        self.next_due_s = math.inf
        self._sites = sites
        self._sent = sent

    def report(self, site: Site, nacks: list[tuple[int, list[int]]], accounted: range, now_s: float) -> None:
        lost = [
            Loss(sent, position)
            for number, positions in nacks
            if (sent := self._sent.by_number.get(number))
            for position in sent.positions(positions)
        ]
        site.losses.report(site.number, lost, [number for number, _ in nacks], accounted, now_s)
        self.next_due_s = min(self.next_due_s, site.losses.next_due_s)

    def pop(self, number: int, now_s: float) -> RepairPacket | None:
        """To be sent as the packet with that number. None if the loss that was due is given up or gone."""
        site = min(self._sites.values(), key=lambda site: site.losses.next_due_s, default=None)
        repair = self._repair(site, number, now_s) if site and site.losses.next_due_s <= now_s else None
        self.next_due_s = min((site.losses.next_due_s for site in self._sites.values()), default=math.inf)
        return repair

    def _repair(self, site: Site, number: int, now_s: float) -> RepairPacket | None:
        first = site.losses.waiting[0]
        if site.losses.allowance < 1 or number - first.packet.number > MAX_REPAIR_DISTANCE:
            site.losses.stop_waiting(first, None)
            return None
        site.losses.allowance -= 1
        repaired = self._gather(first, number, now_s)
        for member, loss in repaired.items():
            member.losses.stop_waiting(loss, number)
        datagrams = {
            (sent.number, position): sent.run.datagram(position) for sent, position in repaired.values()
        }
        deadline_s = first.packet.deadline_s(site.number) or now_s
        return RepairPacket(pack_repair(number, datagrams), first.packet.planned.is_fill, site, deadline_s)

    def _gather(self, first: Loss, number: int, now_s: float) -> dict[Site, Loss]:
        """A loss for each of as many sites as can share a packet with the first."""
        repaired, terms = dict[Site, Loss](), list[Loss]()
        members, heard_by_all = EMPTY, range(number)
        # The site with the most losses sets the cost, so it has the first chance.
        others = [site for site in self._sites.values() if site.losses.due_s]
        others.sort(key=lambda site: -len(site.losses.due_s))
        loss: Loss | None = first
        while loss:
            for site in others:
                if loss in site.losses.due_s:
                    repaired[site], members = loss, members.plus(site.number)
                    heard_by_all = _overlap(heard_by_all, site.losses.accounted or range(0))
            terms.append(loss)
            if len(terms) == MAX_REPAIR_TERMS or not self._is_kept(first.packet, number, now_s):
                break
            others = [site for site in others if site not in repaired and _has_heard(site, loss)]
            fitting = (
                candidate
                for site in others
                for candidate in islice(site.losses.waiting, _TRIED_OF_EACH_SITE)
                if not candidate.lacking & members
                and candidate.packet.number in heard_by_all
                and self._is_kept(candidate.packet, number, now_s)
            )
            loss = next(fitting, None)
        return repaired

    def _is_kept(self, packet: SentPacket, number: int, now_s: float) -> bool:
        """Whether the sites that heard it still have it."""
        is_near = packet.offset_bytes > self._sent.carried_bytes - KEPT_FOR_REPAIR_BYTES
        is_recent = packet.sent_at_s > now_s - KEPT_FOR_REPAIR_S
        return is_near and is_recent and number - packet.number <= MAX_REPAIR_DISTANCE


def _has_heard(site: Site, loss: Loss) -> bool:
    return loss.packet.number in (site.losses.accounted or ()) and site.number not in loss.lacking


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))
