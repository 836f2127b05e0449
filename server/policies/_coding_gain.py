"""Quick estimates of the gain of the sites-first rule, by which patterns and plans are ranked."""

import math

from ...shared import Design

# Fitted to balanced placement with all slots busy: 4 to 64 slots, fractions of 1/8 to 3/4, and look-aheads
# of 30 to 5,250 symbols. The usual error is 4%, and the worst 10%.
_RIDERS_PER_LOG_LOOKAHEAD = 0.68
_RIDERS_PER_LOG_VIEWERS = 0.16
_SHARPNESS = 2.7


def gain_in_reach(unlimited_gain: float, viewers: float, fraction: float, lookahead_symbols: float) -> float:
    """What a look-ahead leaves of the gain that unlimited delay would allow.

    Each further rider must be held by all the others, which leaves `fraction` of its candidates. So the
    riders of a packet are bounded by a logarithm of the look-ahead, as well as by the holders.
    """
    if unlimited_gain <= 1 or not 0 < fraction < 1:
        return 1.0
    candidates = max(1.0, lookahead_symbols * (1 - fraction))
    reach = _RIDERS_PER_LOG_LOOKAHEAD * math.log(candidates) + _RIDERS_PER_LOG_VIEWERS * math.log1p(viewers)
    rider_bounds = unlimited_gain - 1, reach / -math.log(fraction)
    return 1 + math.pow(sum(bound**-_SHARPNESS for bound in rider_bounds), -1 / _SHARPNESS)


def parity_gain(design: Design) -> float:
    """With all slots busy. Slots that repeat take turns, and a turn is as long for a few as for all."""
    turns = math.ceil(design.slots / (design.groups * design.group_size))
    return design.slots / (design.group_size * turns)
