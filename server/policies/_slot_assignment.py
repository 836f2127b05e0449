"""Gives each client its placement id: its own seed, or a slot that it keeps."""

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
# Past this, the clients that came first are forgotten.
_MAX_NAMES = 4096


class Assignment(Protocol):
    @property
    def placement(self) -> Placement: ...

    def assign(self, hello: Hello, taken: Collection[int]) -> int:
        """The client's placement id. `taken` has those of the other clients that are connected."""


class SeedAssignment:
    """Under random placement, each client brings its own seed."""

    placement = RandomPlacement()

    def assign(self, hello: Hello, taken: Collection[int]) -> int:
        if hello.seed in taken:
            log.warning(
                "two clients have seed %d and so gain nothing together; change one --seed", hello.seed
            )
        return hello.seed


class _Assigned(Versioned, frozen=True):
    goal: DesignGoal
    design: Design
    slots: dict[ClientName, Slot]


class SlotAssignment:
    """Under designed placement, gives a new client the least used slot, and remembers it in slots.json.

    The design is kept for as long as the goal is, so that a changing library does not refill caches. One
    made for the `former_goal` is kept too, so that an upgrade does not. Making one raises UserError if that
    file cannot be read or written.
    """

    def __init__(
        self,
        folder: StateFolder,
        goal: DesignGoal,
        symbols_per_s: float,
        former_goal: DesignGoal | None = None,
        is_load_even: bool = True,
    ) -> None:
        self._folder = folder
        assigned = folder.read(_FILE, _Assigned, _FORMAT_VERSION)
        if assigned is None or assigned.goal not in (goal, former_goal):
            slots = assigned.slots if assigned and assigned.design.slots == goal.slots else {}
            design = choose_design(goal, symbols_per_s, is_load_even)
            assigned = _Assigned(_FORMAT_VERSION, goal, design, slots)
            folder.write(_FILE, assigned)
        self._assigned = assigned

    @property
    def placement(self) -> Design:
        return self._assigned.design

    def assign(self, hello: Hello, taken: Collection[int]) -> int:
        slots, choices = self._assigned.slots, range(self.placement.slots)
        if slots.get(hello.name) in choices:
            return slots[hello.name]
        # The slot that the client remembers breaks ties, which restores the assignment if it was lost.
        connected, known = Counter(taken), Counter(slots.values())
        slot = min(choices, key=lambda slot: (connected[slot], known[slot], slot != hello.slot))
        self._assigned = replace(
            self._assigned, slots=dict([*slots.items(), (hello.name, slot)][-_MAX_NAMES:])
        )
        try:
            self._folder.write(_FILE, self._assigned)
        except UserError as error:
            log.warning("%s", error)
        return slot
