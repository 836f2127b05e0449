"""Picks the pattern of a designed placement. A pattern pays in full when its period fits the look-ahead."""

import math
from enum import StrEnum

from msgspec import Struct

from ...shared import MAX_SLOTS, Design, Pattern, UserError
from ..coding._closed_forms import partly_idle_limit
from ._coding_gain import gain_in_reach, parity_gain

# These come from the simulator, under sites-first. Periods are in look-aheads.
# A pattern keeps much of its lead over balanced up to the first period, and subsets some to the second.
_NEAR_PERIOD = 1.4
_USEFUL_PERIOD = 4.0
# Parity is made for the fraction 1 / group_size. These bound a fraction's ratio to that.
_EXACT_RATIOS = 0.998, 1.01
_NEAR_RATIOS = 0.98, 1.05
# What parity keeps of its lead where its period or its fraction is only near.
_NEAR_LEAD = 0.35
# Parity loses about this much to balanced when sites are unequally busy, so it must win by more when not.
_PARITY_MARGIN = 1.08


class PlacementKind(StrEnum):
    RANDOM = "random"
    DESIGNED = "designed"


class DesignGoal(Struct, frozen=True):
    """What the operator asked of a designed placement. Without a pattern, `choose_design` picks one."""

    slots: int
    fraction: float
    lookahead_s: float
    pattern: Pattern | None = None

    @property
    def pattern_symbol_s(self) -> float:
        """With symbols that play this long, a period of subsets just fits the look-ahead."""
        if self.pattern not in (None, Pattern.SUBSETS):
            return math.inf
        return self.lookahead_s / math.comb(self.slots, round(self.slots * self.fraction))


def is_designed(kind: PlacementKind | None, slots: int | None, pattern: Pattern | None) -> bool:
    """Whether the options ask for a designed placement. Raises UserError if they contradict each other."""
    if kind is PlacementKind.RANDOM and (slots or pattern):
        option = "--slots" if slots else "--pattern"
        raise UserError(
            f"{option} has no meaning for --placement random; drop it, or use --placement designed"
        )
    return bool(kind is PlacementKind.DESIGNED or slots or pattern)


def choose_design(goal: DesignGoal, symbols_per_s: float, is_load_even: bool = True) -> Design:
    """Parity is for an even load: all sites busy alike, and every title held at the goal's fraction."""
    slots, fraction, lookahead = goal.slots, goal.fraction, goal.lookahead_s * symbols_per_s
    parity = _best_parity(slots, fraction, lookahead)
    designs = {
        Pattern.SUBSETS: Design(Pattern.SUBSETS, slots, fraction),
        Pattern.PARITY: parity,
        Pattern.BALANCED: Design(Pattern.BALANCED, slots),
    }
    if goal.pattern:
        return designs[goal.pattern]
    # Where slots × fraction is not whole, subsets has two cycles, and each pays if it fits.
    holders = math.floor(slots * fraction), math.ceil(slots * fraction)
    shorter, longer = sorted(math.comb(slots, count) for count in holders)
    if longer <= max(1, _NEAR_PERIOD * lookahead):
        return designs[Pattern.SUBSETS]
    if is_load_even and _does_parity_win(parity, fraction, lookahead):
        return parity
    do_subsets_pay = shorter <= lookahead or longer <= _USEFUL_PERIOD * lookahead
    return designs[Pattern.SUBSETS if do_subsets_pay else Pattern.BALANCED]


def _best_parity(slots: int, fraction: float, lookahead: float) -> Design:
    """A group for all slots, if that period is near enough. If not, the best of those whose slots repeat."""
    size = max(2, round(1 / max(fraction, 1 / MAX_SLOTS)))
    most = max(2, math.ceil(slots / size))
    if size ** (most - 1) <= _NEAR_PERIOD * lookahead:
        return Design(Pattern.PARITY, slots, groups=most, group_size=size)
    counts = [groups for groups in range(3, most) if size ** (groups - 1) <= lookahead]
    designs = (Design(Pattern.PARITY, slots, groups=groups, group_size=size) for groups in [2, *counts])
    return max(designs, key=parity_gain)


def _does_parity_win(parity: Design, fraction: float, lookahead: float) -> bool:
    """Never with slots that repeat: two that hold opposite symbols then shut all others out of a packet."""
    slots, ratio = parity.slots, fraction * parity.group_size
    period = parity.group_size ** (parity.groups - 1)
    if slots > parity.groups * parity.group_size or period > _NEAR_PERIOD * lookahead:
        return False
    if not _NEAR_RATIOS[0] <= ratio <= _NEAR_RATIOS[1]:
        return False
    balanced = gain_in_reach(partly_idle_limit(slots, slots, fraction), slots, fraction, lookahead)
    lead = parity_gain(parity) / balanced - 1
    for is_exact in period <= lookahead, _EXACT_RATIOS[0] <= ratio <= _EXACT_RATIOS[1]:
        if not is_exact:
            lead *= _NEAR_LEAD
    return 1 + lead > _PARITY_MARGIN
