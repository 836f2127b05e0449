"""The gain simulator, as `xorcast sim gain` runs it."""

from dataclasses import dataclass

from ..lab import MAX_SIMULATED_FRACTION, choose_load, simulate
from ..server import MergeRule, choose_scheme, designed_limit, random_limit
from ..shared import MAX_SLOTS
from ._arguments import check_integer, check_number


@dataclass(frozen=True, kw_only=True)
class GainResult:
    """What `simulate_gain` found. The limits are for unlimited delay and equal bit rates."""

    gain: float
    """Requests served for each packet, in the steady state and without overhead."""
    random_limit: float
    """The most that random placement allows."""
    designed_limit: float
    """The most that a designed placement allows: watching × fraction + 1."""


def simulate_gain(
    *,
    clients: int = 4,
    fraction: float = 0.5,
    window: int | None = None,
    watching: int | None = None,
    slots: int | None = None,
    merge: str | MergeRule | None = None,
    seed: int = 0,
) -> GainResult:
    """Simulate clients that each watch a different video. Blocks for seconds, or longer with many clients.

    The arguments are the options of `xorcast sim gain`, and None gives an option's default. Raises
    `UserError` for a bad argument, and `MergeRuleError` at the first packet on which a user's rule fails.
    """
    check_integer("clients", clients, 1)
    check_number("fraction", fraction, 0, MAX_SIMULATED_FRACTION)
    check_integer("window", window, 1)
    check_integer("watching", watching, 1)
    check_integer("slots", slots, 1, MAX_SLOTS)
    check_integer("seed", seed, 0)
    load = choose_load(clients, fraction, window, watching)
    return GainResult(
        gain=simulate(load, choose_scheme(merge, slots=slots), seed),
        random_limit=random_limit(load.watching, fraction),
        designed_limit=designed_limit(load.watching, fraction),
    )
