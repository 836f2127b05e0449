"""Chooses the riders of a symbol that has fallen due: first the sites, and only then their symbols.

A site can join a packet if it waits for a symbol that all members hold, and each member still has one that
it holds too. Every member keeps its whole set of candidates until no more sites can join, which leaves far
more ways open than choosing its symbol at once would.
"""

from collections.abc import Mapping, Sequence
from itertools import islice

from ._lane import Lane, Place

# Bounds the work for a site with a crowd of viewers. Its other lanes ride once these have nothing pending.
_MOST_LANES = 12
# Comparing holders gains up to a fifth for 8 sites under random placement. For many it is not worth its time.
_MOST_COMPARED_SITES = 16

_Candidates = list[tuple[Lane, int]]
"""The symbols that one site could take, as a bit set for each of its lanes that has any."""


def choose_riders(
    wanters: list[int], holders: list[int], busy: list[int], lanes: Mapping[int, Sequence[Lane]]
) -> list[Place]:
    """A symbol each for some of the `holders` of the due symbol, which are tried in their order."""
    members, chosen = list(wanters), list[_Candidates]()
    for site in holders:
        if (narrowed := _narrowed(chosen, site)) is not None and (
            own := _candidates(lanes[site], members, holders)
        ):
            chosen = [*narrowed, own]
            members.append(site)
    outsiders = [it for it in busy if it not in members] if len(busy) <= _MOST_COMPARED_SITES else []
    return [_choose(candidates, outsiders) for candidates in chosen]


def _narrowed(chosen: list[_Candidates], site: int) -> list[_Candidates] | None:
    """What each member could still take if the site joined, or None if that leaves any with nothing."""
    narrowed = []
    for candidates in chosen:
        left = []
        for lane, symbols in candidates:
            if symbols := symbols & lane.held[site]:
                left.append((lane, symbols))
        if not left:
            return None
        narrowed.append(left)
    return narrowed


def _candidates(lanes: Sequence[Lane], members: list[int], holders: list[int]) -> _Candidates:
    found = []
    for lane in (
        lanes if len(lanes) <= _MOST_LANES else islice((it for it in lanes if it.pending), _MOST_LANES)
    ):
        symbols, held = lane.pending, lane.held
        for member in members:
            symbols &= held[member]
        # A peer that cannot be in this packet would need the same symbol sent again, unless it holds that.
        for peer in lane.peers if symbols else ():
            if peer not in holders:
                symbols = symbols & held[peer] or symbols
        if symbols:
            found.append((lane, symbols))
    return found


def _choose(candidates: _Candidates, outsiders: list[int]) -> Place:
    """The earliest, unless another has fewer holders outside the packet, so fewer chances to ride later."""
    lane, symbols = candidates[0] if len(candidates) == 1 else min(candidates, key=_deadline_s)
    earliest = lane.earliest(symbols)
    if not (holders := outsiders and lane.holders(earliest, outsiders)):
        return lane, earliest
    for site in outsiders:
        symbols = symbols ^ symbols & lane.held[site] or symbols
    rarest = lane.earliest(symbols)
    return lane, rarest if len(lane.holders(rarest, outsiders)) < len(holders) else earliest


def _deadline_s(candidates: tuple[Lane, int]) -> float:
    lane, symbols = candidates
    return lane.deadline_s(lane.earliest(symbols))
