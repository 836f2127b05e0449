"""The scheme: a merge rule and a placement. The server, the demo and the simulator all choose it here."""

from dataclasses import dataclass

from ..shared import Pattern, UserError
from .coding.rules._merge_rules import BuiltInRule, Rule, choose_rule
from .coding.rules._rule_protocol import MergeRule
from .policies._design_choice import PlacementKind, is_designed

# What rides early costs the link nothing, so a stream reaches as far as is worth a client's disk.
DEFAULT_LOOKAHEAD_S = 600.0
# The longest look-ahead. With 64 sites, so many symbols take the server half a megabyte for each viewer.
WHOLE_TITLE_S, WHOLE_TITLE_SYMBOLS = 3 * 3600.0, 65_536
# Under the rules that keep an object for each symbol, and for the oldest clients, which have no spool.
SHORT_LOOKAHEAD_S = 30.0


@dataclass(frozen=True)
class Scheme:
    """Options that agree with each other. `choose_scheme` makes one from what a user gave."""

    rule: Rule
    tau: int | None = None
    slots: int | None = None
    """None for random placement."""
    pattern: Pattern | None = None
    """None leaves it to `choose_design`."""

    @property
    def default_lookahead_s(self) -> float:
        return DEFAULT_LOOKAHEAD_S if self.rule is BuiltInRule.SITES_FIRST else SHORT_LOOKAHEAD_S


def choose_scheme(
    merge: str | MergeRule | None = None,
    tau: int | None = None,
    placement: PlacementKind | None = None,
    slots: int | None = None,
    pattern: Pattern | None = None,
    default_slots: int | None = None,
) -> Scheme:
    """None stands for an option that was not given. Raises `UserError` if the others disagree."""
    rule = choose_rule(merge, tau)
    if not is_designed(placement, slots, pattern):
        return Scheme(rule, tau)
    slots = slots or default_slots
    if slots is None:
        raise UserError("a designed placement needs to know how many clients to expect; give --slots")
    return Scheme(rule, tau, slots, pattern)
