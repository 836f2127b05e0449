"""Picks the pattern of a designed placement. A pattern pays in full when its period fits the look-ahead."""

import math
from enum import StrEnum

from msgspec import Struct

from ...shared import MAX_SLOTS, Design, Pattern, UserError

# Subsets keep nearly all their gain up to the first period, in look-aheads, and beat balanced to the second.
_FULL_PERIOD = 1.4
_USEFUL_PERIOD = 3.0
# Parity loses most when slots are idle, so it has to win clearly when none is.
_PARITY_MARGIN = 1.1
# Parity is made for the fraction 1 / group_size. It bears a little more than that, but hardly any less.
_LEAST_PARITY_RATIO = 0.998
_MOST_PARITY_RATIO = 1.04
# Fitted to the simulator: balanced's riders per packet, over the logarithm of the queue's length.
_RIDERS_PER_LOG = 0.52


class PlacementKind(StrEnum):
    RANDOM = "random"
    DESIGNED = "designed"


class DesignGoal(Struct, frozen=True):
    """What the operator asked of a designed placement. Without a pattern, `choose_design` picks one."""

    slots: int
    fraction: float
    lookahead_s: float
    pattern: Pattern | None = None


def is_designed(kind: PlacementKind | None, slots: int | None, pattern: Pattern | None) -> bool:
    """Whether the options ask for a designed placement. Raises UserError if they contradict each other."""
    if kind is PlacementKind.RANDOM and (slots or pattern):
        option = "--slots" if slots else "--pattern"
        raise UserError(
            f"{option} has no meaning for --placement random; drop it, or use --placement designed"
        )
    return bool(kind is PlacementKind.DESIGNED or slots or pattern)


def choose_design(goal: DesignGoal, symbols_per_s: float) -> Design:
    slots, fraction, lookahead = goal.slots, goal.fraction, goal.lookahead_s * symbols_per_s
    parity = _best_parity(slots, fraction, lookahead)
    designs = {
        Pattern.SUBSETS: Design(Pattern.SUBSETS, slots, fraction),
        Pattern.PARITY: parity,
        Pattern.BALANCED: Design(Pattern.BALANCED, slots),
    }
    if goal.pattern:
        return designs[goal.pattern]
    period = max(math.comb(slots, rounded(slots * fraction)) for rounded in (math.floor, math.ceil))
    if period <= max(1, _FULL_PERIOD * lookahead):
        return designs[Pattern.SUBSETS]
    if (
        _LEAST_PARITY_RATIO <= fraction * parity.group_size <= _MOST_PARITY_RATIO
        and parity.group_size ** (parity.groups - 1) <= lookahead
        and _parity_gain(parity) > _PARITY_MARGIN * _balanced_gain(slots, fraction, lookahead)
    ):
        return parity
    return designs[Pattern.SUBSETS if period <= _USEFUL_PERIOD * lookahead else Pattern.BALANCED]


def _best_parity(slots: int, fraction: float, lookahead: float) -> Design:
    size = max(2, round(1 / max(fraction, 1 / MAX_SLOTS)))
    counts = [groups for groups in range(3, -(-slots // size) + 1) if size ** (groups - 1) <= lookahead]
    designs = (Design(Pattern.PARITY, slots, groups=groups, group_size=size) for groups in [2, *counts])
    return max(designs, key=_parity_gain)


def _parity_gain(design: Design) -> float:
    """Slots that repeat take turns, and a turn is as long for a few of them as for all."""
    turns = -(-design.slots // (design.groups * design.group_size))
    return design.slots / (design.group_size * turns)


def _balanced_gain(slots: int, fraction: float, lookahead: float) -> float:
    """A fit to the simulator: bounded both by the holders, and by the logarithm of the queue's length."""
    pending = max(2, slots * lookahead * (1 - fraction))
    return 1 + 1 / math.hypot(1 / (slots * fraction), 1 / (_RIDERS_PER_LOG * math.log(pending, 1 / fraction)))
