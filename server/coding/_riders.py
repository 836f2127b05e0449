"""The sites-first rule: it fills the packet of a symbol that has fallen due, first with sites, then symbols.

- A packet can be decoded if each site in it holds every symbol but its own.
- A site can join if it waits for a symbol that all members hold, and each member still has one that it holds.
- Every member keeps its whole set of candidates until no more sites can join. That leaves far more ways open
  than choosing its symbol at once would.
- A symbol that several sites wait for is sent once, for all of them that can decode its packet. Those
  that need the due symbol only much later are left out, if as many sites can be served without them.
- Pins and wishes are looked at last, so they take only the places that viewers leave.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

# Bounds the work for a site with a crowd of viewers: only its most urgent lanes ride.
_MOST_LANES = 12
# Up to this many busy sites, a packet is worth a closer search. Comparing holders then gains up to a fifth.
_FEW_SITES = 16
# A viewer may well have left before it comes to a symbol that is further ahead than this.
_SOON_S = 60.0

_due_s = attrgetter("due_s")


class Effort(NamedTuple):
    most_riders: int
    reach: int
    """Riders come from no further than this many symbols past a lane's earliest."""


class Lane(Protocol):
    """Some of one site's pending symbols, with a bit for each. In a server it is a stream."""

    client: int
    rides: bool
    """Whether it is a pin or a wish."""
    due_s: float
    """Says which of a site's lanes is the more urgent."""
    held: defaultdict[int, int]
    """For each other site, the symbols that it holds. Bits that are not pending mean nothing."""
    peers: list[int]
    """The other sites that watch the same moment of the same video, and so want many of the same symbols."""

    def pending_within(self, reach: int) -> int: ...

    def earliest(self, candidates: int) -> int:
        """The bit of the candidate that should go first."""

    def deadline_s(self, bit: int) -> float: ...

    def holders(self, bit: int, sites: list[int]) -> list[int]:
        """Those of the sites that hold the symbol, in the same order."""

    def all_waiting(self, bit: int) -> list[tuple[Self, int]]:
        """Every lane that waits for the symbol, this one included, each with its own bit for it."""


L = TypeVar("L", bound=Lane)


class Waiting(NamedTuple, Generic[L]):
    """Sites in the order in which they are tried, and the lanes of each."""

    sites: list[int]
    lanes_of: Callable[[int], Sequence[L]]


def fill_packet(
    due: tuple[L, int], busy: Waiting[L], effort: Effort, wishing: Waiting[L] | None = None
) -> list[tuple[L, int]]:
    """Each lane that the packet serves, with its bit. The due one comes first."""
    lane, bit = due
    waiting = [due, *(place for place in lane.all_waiting(bit) if not place[0].rides)]
    wanters = list({other.client for other, _ in waiting})
    served = _packet(due, wanters, busy, effort, wishing)
    if len(wanters) > 1 and len(busy.sites) <= _FEW_SITES:
        soon_s = lane.deadline_s(bit) + _SOON_S
        soon = list({other.client for other, at in waiting if other.deadline_s(at) <= soon_s})
        if len(soon) < len(wanters):
            return max(_packet(due, soon, busy, effort, wishing), served, key=_site_count)
    return served


def _site_count(served: list[tuple[L, int]]) -> int:
    return len({lane.client for lane, _ in served})


def _packet(
    due: tuple[L, int], wanters: list[int], busy: Waiting[L], effort: Effort, wishing: Waiting[L] | None
) -> list[tuple[L, int]]:
    """One that all the `wanters` of the due symbol can decode."""
    parts, served = [due, *_choose_riders(due, wanters, busy, wishing, effort)], [due]
    for part in parts:
        if len(waiting := part[0].all_waiting(part[1])) > 1:
            sure = wanters if part is due else [part[0].client]
            others = [other for other in parts if other is not part]
            waiting = [
                place for place in waiting if place[0].client in sure or _holds_all(place[0].client, others)
            ]
        served += waiting
    return served


def _holds_all(site: int, parts: list[tuple[L, int]]) -> bool:
    return all(lane.holders(bit, [site]) for lane, bit in parts)


def _preferring(symbols: int, preferred: int) -> int:
    """Those of the symbols that are preferred, or all of them if none is."""
    return symbols & preferred or symbols


class _Rider(Generic[L]):
    """A site in the packet, and the symbols that it could still take."""

    __slots__ = "candidates", "reach", "site", "unopened"

    def __init__(self, site: int, lanes: Sequence[L], reach: int) -> None:
        self.site, self.reach = site, reach
        self.unopened = sorted(lanes, key=_due_s)[_MOST_LANES - 1 :: -1]
        """The most urgent is last. One is looked into only when those before it have run out."""
        self.candidates: list[tuple[L, int]] = []
        """A bit set for each of its lanes that has any."""

    def open_next(self, members: list[int], holders: list[int]) -> int:
        """Add the candidates of one more lane, and return them."""
        lane = self.unopened.pop()
        symbols, held = lane.pending_within(self.reach), lane.held
        for member in members:
            if member != self.site:
                symbols &= held[member]
        if symbols:
            # A peer that cannot be in this packet would need the symbol sent again, unless it holds it.
            for peer in lane.peers:
                if peer not in holders:
                    symbols = _preferring(symbols, held[peer])
            self.candidates.append((lane, symbols))
        return symbols


def _choose_riders(
    due: tuple[L, int], wanters: list[int], busy: Waiting[L], wishing: Waiting[L] | None, effort: Effort
) -> list[tuple[L, int]]:
    """A symbol each for some of the sites that hold the due symbol."""
    members, riders, are_few = list(wanters), list[_Rider[L]](), len(busy.sites) <= _FEW_SITES
    for sites, lanes_of in filter(None, (busy, wishing)):
        holders = [site for site in due[0].holders(due[1], sites) if site not in members]
        for site in holders:
            if len(riders) == effort.most_riders:
                break
            if (narrowed := _narrowed(riders, site, members, holders)) is None:
                continue
            new = _Rider(site, lanes_of(site), effort.reach)
            while new.unopened and (are_few or not new.candidates):
                new.open_next(members, holders)
            if new.candidates:
                for rider, candidates in zip(riders, narrowed, strict=True):
                    rider.candidates = candidates
                riders.append(new)
                members.append(site)
    outsiders = [site for site in busy.sites if site not in members] if are_few else []
    return [_choose(rider.candidates, outsiders) for rider in riders]


def _narrowed(
    riders: list[_Rider[L]], site: int, members: list[int], holders: list[int]
) -> list[list[tuple[L, int]]] | None:
    """What each rider could still take if the site joined, or None if that leaves any with nothing."""
    narrowed: list[list[tuple[L, int]]] = []
    for rider in riders:
        left = []
        for lane, symbols in rider.candidates:
            if symbols := symbols & lane.held[site]:
                left.append((lane, symbols))
        while not left and rider.unopened:
            lane = rider.unopened[-1]
            if symbols := rider.open_next(members, holders) & lane.held[site]:
                left.append((lane, symbols))
        if not left:
            # It is the likeliest to shut out the next site too.
            riders.insert(0, riders.pop(len(narrowed)))
            return None
        narrowed.append(left)
    return narrowed


def _choose(candidates: list[tuple[L, int]], outsiders: list[int]) -> tuple[L, int]:
    """The earliest, unless another has fewer holders outside the packet, so fewer chances to ride later."""
    lane, symbols = candidates[0] if len(candidates) == 1 else min(candidates, key=_earliest_deadline_s)
    earliest = lane.earliest(symbols)
    if not (holders := outsiders and lane.holders(earliest, outsiders)):
        return lane, earliest
    for site in outsiders:
        symbols = _preferring(symbols, ~lane.held[site])
    rarest = lane.earliest(symbols)
    return lane, rarest if len(lane.holders(rarest, outsiders)) < len(holders) else earliest


def _earliest_deadline_s(candidates: tuple[L, int]) -> float:
    lane, symbols = candidates
    return lane.deadline_s(lane.earliest(symbols))
