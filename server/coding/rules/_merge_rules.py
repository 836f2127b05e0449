"""The merge rules by their names on the command line, and the queue that each needs."""

from enum import StrEnum

from ....shared import UserError
from ._best_fit import BestFitQueue
from ._custom_queue import CustomQueue
from ._custom_rule import CustomRule, check_rule, import_rule
from ._queue import Queue
from ._rule_protocol import MergeRule
from ._tau_fit import FIRST_FIT, PERFECT_FIT, TauFitQueue
from ._unmerged import UnmergedQueue

# A compromise: a higher τ merges sooner, which suits a short queue; a lower one waits for better fits.
DEFAULT_TAU = 2


class BuiltInRule(StrEnum):
    BEST_FIT = "best-fit"
    TAU_FIT = "tau-fit"
    FIRST_FIT = "first-fit"
    PERFECT_FIT = "perfect-fit"
    NONE = "none"
    SITES_FIRST = "sites-first"


Rule = BuiltInRule | CustomRule
"""A rule that is ready for use. `str` gives its name."""


def check_rule_name(name: str) -> None:
    """Raises `UserError` unless it is a built-in rule's, or has the colon of `module:name`."""
    built_in = [rule.value for rule in BuiltInRule]
    if name not in built_in and ":" not in name:
        raise UserError(f"{name!r} is not one of {', '.join(map(repr, built_in))}")


def choose_rule(merge: str | MergeRule | None, tau: int | None) -> Rule:
    """`merge` is a built-in rule's name, `module:name`, or a user's rule itself. Raises `UserError`."""
    if merge is None:
        return BuiltInRule.SITES_FIRST if tau is None else BuiltInRule.TAU_FIT
    rule = _named_rule(merge) if isinstance(merge, str) else check_rule(merge)
    if tau is not None and rule is not BuiltInRule.TAU_FIT:
        raise UserError(f"--tau has no meaning for --merge {rule}; drop it, or use --merge tau-fit")
    return rule


def make_queue(rule: Rule, tau: int | None = None, strict: bool = False) -> Queue | None:
    """None for sites-first, which works on the streams themselves.

    If `strict`, the failure of a user's rule raises `MergeRuleError`, and is not just logged.
    """
    match rule:
        case CustomRule():
            return CustomQueue(rule, strict)
        case BuiltInRule.SITES_FIRST:
            return None
        case BuiltInRule.BEST_FIT:
            return BestFitQueue()
        case BuiltInRule.TAU_FIT:
            return TauFitQueue(DEFAULT_TAU if tau is None else tau)
        case BuiltInRule.FIRST_FIT:
            return TauFitQueue(FIRST_FIT)
        case BuiltInRule.PERFECT_FIT:
            return TauFitQueue(PERFECT_FIT)
        case BuiltInRule.NONE:
            return UnmergedQueue()


def _named_rule(name: str) -> Rule:
    check_rule_name(name)
    return import_rule(name) if ":" in name else BuiltInRule(name)
