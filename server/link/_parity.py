"""Parity that goes with a packet, where a site is too far away to ask for a repair in time."""

from collections.abc import Iterator

from ...shared import MAX_REPAIR_TERMS
from .._packets import SentPacket
from ..sites._site import Site, Sites

# On a shorter round trip, asking is quick and costs less.
_FAR_S = 0.15
# On a lossy link a packet leaves seconds before its deadline, unless a viewer has just started or sought.
_LATE_S = 0.2
# One parity datagram mends one loss, so it covers only so many that this is their chance to have any.
_LOSSES_IN_A_GROUP = 0.3


def is_short_of_time(site: Site, deadline_s: float, now_s: float) -> bool:
    return deadline_s < now_s + _LATE_S and site.reception.round_trip_s > _FAR_S


def parity_groups(packet: SentPacket, sites: Sites) -> Iterator[dict[tuple[int, int], bytes]]:
    """The datagrams to XOR for each parity packet. Usually there is none."""
    losses = (
        sites[request.client].reception.path.loss
        for request in packet.planned.requests
        if is_short_of_time(sites[request.client], request.deadline_s, packet.sent_at_s)
    )
    if (loss := max(losses, default=0)) * MAX_REPAIR_TERMS < _LOSSES_IN_A_GROUP:
        return
    count = -(-packet.run.count // max(1, int(_LOSSES_IN_A_GROUP / loss)))
    for first in range(count):
        # Neighbours go in different groups, as loss comes in bursts.
        yield {(packet.number, at): packet.run.datagram(at) for at in range(first, packet.run.count, count)}
