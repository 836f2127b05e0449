"""Merge rules as users might write them: one that works, and each way to go wrong."""

import sys
from dataclasses import replace
from itertools import islice, repeat


class Pairs:
    def merge(self, queue):
        yield queue.due
        for client in sorted(queue.due.held_by):
            for rider in islice(queue.pending(client), 50):
                if queue.due.client in rider.held_by:
                    yield rider
                    return


class Rule:
    def __init__(self, merge):
        self.merge = merge


def _earliest_of_others(queue):
    return [next(queue.pending(client)) for client in queue.busy_clients if client != queue.due.client]


def _with_false_holders(queue):
    everyone = frozenset(queue.busy_clients)
    return [replace(it, held_by=everyone) for it in (queue.due, *_earliest_of_others(queue))]


# Each with what is said of it.
BROKEN = {
    "raises": (Rule(lambda queue: 1 / 0), r"ZeroDivisionError: division by zero \(rules.py, line \d+\)"),
    "exits": (Rule(lambda queue: sys.exit(3)), "SystemExit: 3"),
    "returns nothing": (Rule(lambda queue: None), "not iterable"),
    "rubbish": (Rule(lambda queue: [queue.due, "rider"]), "has 'rider', which is not a request"),
    "never ends": (Rule(lambda queue: repeat(queue.due)), "is in it twice"),
    "late": (Rule(lambda queue: []), "lacks the due request of client .*, which would leave late"),
    "not pending": (Rule(lambda queue: [queue.due, replace(queue.due, client=99)]), "99 that is not pending"),
    "unknown symbol": (Rule(lambda queue: [replace(queue.due, symbol=[])]), "is not pending"),
    "undecodable": (Rule(lambda queue: [queue.due, *_earliest_of_others(queue)]), "cannot be decoded by"),
    "false holders": (Rule(_with_false_holders), "which lacks the symbol for client"),
}
