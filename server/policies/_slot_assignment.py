"""Gives each client its seat in the placement: its own seed, or a slot that it keeps."""

import logging
from collections import Counter
from collections.abc import Collection
from typing import Protocol

from msgspec.structs import replace

from ...shared import (
    ClientName,
    Design,
    Hello,
    Placement,
    RandomPlacement,
    Slot,
    StateFolder,
    UserError,
    Versioned,
)
from ._design_choice import DesignGoal, choose_design

log = logging.getLogger(__name__)

_FORMAT_VERSION = 1
_FILE = "slots.json"
_MAX_NAMES = 4096


class Seating(Protocol):
    @property
    def placement(self) -> Placement: ...

    def seat(self, hello: Hello, taken: Collection[int]) -> int:
        """`taken` has the seats of the other clients that are connected."""


class SeedSeating:
    placement = RandomPlacement()

    def seat(self, hello: Hello, taken: Collection[int]) -> int:
        if hello.seed in taken:
            log.warning(
                "two clients have seed %d and so gain nothing together; change one --seed", hello.seed
            )
        return hello.seed


class _Roll(Versioned, frozen=True):
    goal: DesignGoal
    design: Design
    slots: dict[ClientName, Slot]


class SlotSeating:
    """The design is kept for as long as the goal is, so that a changing library does not refill caches."""

    def __init__(self, folder: StateFolder, goal: DesignGoal, symbols_per_s: float) -> None:
        self._folder = folder
        roll = folder.read(_FILE, _Roll, _FORMAT_VERSION)
        if roll is None or roll.goal != goal:
            slots = roll.slots if roll and roll.design.slots == goal.slots else {}
            roll = _Roll(_FORMAT_VERSION, goal, choose_design(goal, symbols_per_s), slots)
            folder.write(_FILE, roll)
        self._roll = roll

    @property
    def placement(self) -> Design:
        return self._roll.design

    def seat(self, hello: Hello, taken: Collection[int]) -> int:
        slots, choices = self._roll.slots, range(self.placement.slots)
        if slots.get(hello.name) in choices:
            return slots[hello.name]
        # The slot that the client remembers breaks ties, which restores the roll if it was lost.
        connected, known = Counter(taken), Counter(slots.values())
        slot = min(choices, key=lambda slot: (connected[slot], known[slot], slot != hello.slot))
        self._roll = replace(self._roll, slots=dict([*slots.items(), (hello.name, slot)][-_MAX_NAMES:]))
        try:
            self._folder.write(_FILE, self._roll)
        except UserError as error:
            log.warning("%s", error)
        return slot
