"""The merge rules by their names on the command line."""

from enum import StrEnum

from ...shared import UserError
from ._best_fit import BestFitQueue
from ._queue import Queue
from ._tau_fit import FIRST_FIT, PERFECT_FIT, TauFitQueue
from ._unmerged import UnmergedQueue

DEFAULT_TAU = 2


class BuiltInRule(StrEnum):
    BEST_FIT = "best-fit"
    TAU_FIT = "tau-fit"
    FIRST_FIT = "first-fit"
    PERFECT_FIT = "perfect-fit"
    NONE = "none"


def choose_rule(rule: BuiltInRule | None, tau: int | None) -> BuiltInRule:
    if tau is not None and rule not in (None, BuiltInRule.TAU_FIT):
        raise UserError(f"--tau has no meaning for --merge {rule}; drop it, or use --merge tau-fit")
    return rule or (BuiltInRule.BEST_FIT if tau is None else BuiltInRule.TAU_FIT)


def make_queue(rule: BuiltInRule, tau: int | None = None) -> Queue:
    if rule is BuiltInRule.BEST_FIT:
        return BestFitQueue()
    if rule is BuiltInRule.NONE:
        return UnmergedQueue()
    thresholds = {
        BuiltInRule.TAU_FIT: DEFAULT_TAU if tau is None else tau,
        BuiltInRule.FIRST_FIT: FIRST_FIT,
        BuiltInRule.PERFECT_FIT: PERFECT_FIT,
    }
    return TauFitQueue(thresholds[rule])
