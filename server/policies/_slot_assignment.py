"""Gives each client its placement id: its own seed, or a slot that it keeps."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from typing import Protocol

from msgspec import field
from msgspec.structs import replace

from ...shared import (
    MAX_SLOTS,
    ClientName,
    Design,
    Hello,
    Placement,
    RandomPlacement,
    Slot,
    StateFolder,
    UserError,
    Versioned,
    Warner,
    to_the_end,
)
from ._added_slots import SEEDED, WithAddedSlots
from ._design_choice import DesignGoal, choose_design

log = logging.getLogger(__name__)

_FORMAT_VERSION = 1
_FILE = "slots.json"
# Past this, the clients that came first are forgotten.
_MAX_NAMES = 4096
# Of a design's slots. With more, a new design gains enough to be worth its fill.
_MOST_GROWTH = 1.5


class Assignment(Protocol):
    @property
    def placement(self) -> Placement: ...

    @property
    def design(self) -> Design | None: ...

    def assign(self, hello: Hello, others: Mapping[str, int]) -> int:
        """The client's placement id. `others` has those of the other clients that are connected, by name."""

    def has_moved(self, name: str, placement_id: int) -> bool:
        """Whether a client that is connected must greet anew, to get another."""

    async def run(self) -> None:
        """Keeps on disk what has been assigned."""


class SeedAssignment:
    """Under random placement, each client brings its own seed."""

    placement, design = RandomPlacement(), None

    def assign(self, hello: Hello, others: Mapping[str, int]) -> int:
        if hello.seed in others.values():
            log.warning(
                "two clients have seed %d and so gain nothing together; change one --seed", hello.seed
            )
        return hello.seed

    def has_moved(self, name: str, placement_id: int) -> bool:
        return False

    async def run(self) -> None:
        pass


class _Assigned(Versioned, frozen=True):
    goal: DesignGoal
    design: Design
    slots: dict[ClientName, Slot]
    assigned_at: dict[ClientName, float] = field(default_factory=dict)
    seen_at: dict[ClientName, float] = field(default_factory=dict)
    """Whoever is connected when a slot is assigned counts as seen then."""
    symbol_size: int | None = None
    """For which the design was chosen."""


class SlotAssignment:
    """Under designed placement, gives a new client the least used slot, and remembers it in slots.json.

    The design is kept for as long as the goal is, so that a changing library does not refill caches. One
    made for the `former_goal` is kept too, so that an upgrade does not, and so is one that lacks only a few
    slots. Making one raises UserError if that file cannot be read or written.
    """

    def __init__(
        self,
        folder: StateFolder,
        goal: DesignGoal,
        symbols_per_s: float,
        former_goal: DesignGoal | None = None,
        is_load_even: bool = True,
        symbol_size: int | None = None,
    ) -> None:
        self._folder = folder
        assigned = folder.read(_FILE, _Assigned, _FORMAT_VERSION)
        if assigned and assigned.goal.slots < goal.slots <= assigned.design.slots * _MOST_GROWTH:
            grown = replace(assigned.goal, slots=goal.slots)
            if grown in (goal, former_goal):
                assigned = replace(assigned, goal=grown)
                folder.write(_FILE, assigned)
        is_for_goal = assigned and assigned.goal in (goal, former_goal)
        if assigned is None or not is_for_goal or assigned.symbol_size not in (None, symbol_size):
            slots = assigned.slots if assigned and assigned.design.slots == goal.slots else {}
            design = choose_design(goal, symbols_per_s, is_load_even)
            assigned = _Assigned(_FORMAT_VERSION, goal, design, slots, symbol_size=symbol_size)
            folder.write(_FILE, assigned)
        self._assigned = assigned
        self._has_changed = asyncio.Event()
        self._warn = Warner(every_s=3600)

    @property
    def design(self) -> Design:
        return self._assigned.design

    @property
    def placement(self) -> Placement:
        return WithAddedSlots(self.design) if self._assigned.goal.slots > self.design.slots else self.design

    def assign(self, hello: Hello, others: Mapping[str, int]) -> int:
        slots, choices, now = self._assigned.slots, range(self._assigned.goal.slots), time.time()
        last_assigned_at = max(self._assigned.assigned_at.values(), default=0)
        is_news = self._assigned.seen_at.get(hello.name, 0) < last_assigned_at
        connected = {name: slots.get(name, slot) for name, slot in others.items()}
        if slots.get(hello.name) not in choices:
            # The slot that the client remembers breaks ties, which restores the assignment if it was lost.
            taken, known = Counter(connected.values()), Counter(slots.values())
            least_used = min(choices, key=lambda slot: (taken[slot], known[slot], slot != hello.slot))
            self._give(hello.name, least_used, now)
            is_news = True
        connected[hello.name] = slots[hello.name]
        if self._part(hello.name, connected, now) or is_news:
            self._assigned.seen_at.update({name: now for name in connected if name in slots})
            self._has_changed.set()
        return slots[hello.name] if slots[hello.name] < self.design.slots else SEEDED + hello.seed

    def has_moved(self, name: str, placement_id: int) -> bool:
        slot = self._assigned.slots.get(name, placement_id)
        return (slot if slot < self.design.slots else SEEDED) != min(placement_id, SEEDED)

    async def run(self) -> None:
        try:
            while await self._has_changed.wait():
                self._has_changed.clear()
                await to_the_end(self._save, deepcopy(self._assigned))
        finally:
            if self._has_changed.is_set():
                self._save(self._assigned)

    def _save(self, assigned: _Assigned) -> None:
        try:
            self._folder.write(_FILE, assigned)
        except UserError as error:
            log.warning("%s", error)

    def _give(self, name: str, slot: int, now: float) -> None:
        assigned = self._assigned
        assigned.slots[name], assigned.assigned_at[name] = slot, now
        if len(assigned.slots) > _MAX_NAMES:
            oldest = next(iter(assigned.slots))
            for by_name in assigned.slots, assigned.assigned_at, assigned.seen_at:
                by_name.pop(oldest, None)

    def _part(self, name: str, connected: Mapping[str, int], now: float) -> bool:
        """Of two sites in one slot, move the newer to a slot that it may have had under an earlier name.

        That is one whose sites have not been seen since. A move costs a fill, so no other is made.
        """
        assigned, count = self._assigned, self._assigned.goal.slots
        sharing = [other for other, slot in connected.items() if slot == connected[name]]
        if len(sharing) == 1:
            return False
        if not (unused := set(range(count)) - set(connected.values())):
            self._warn(
                f"{len(connected)} sites share {count} slots, and two in one slot gain nothing from each "
                f"other; raise --slots to {min(len(connected), MAX_SLOTS)}"
                if count < MAX_SLOTS
                else f"{len(connected)} sites share {count} slots; give some of them a server of their own",
                key="slots",
            )
            return False
        newest = max(sharing, key=lambda other: assigned.assigned_at.get(other, 0))
        seen_at = dict.fromkeys(unused, 0.0)
        for owner, slot in assigned.slots.items():
            if slot in unused:
                seen_at[slot] = max(seen_at[slot], assigned.seen_at.get(owner, 0))
        if left := [slot for slot in sorted(unused) if seen_at[slot] < assigned.assigned_at.get(newest, 0)]:
            self._give(newest, left[0], now)
        else:
            self._warn(
                f"the sites {' and '.join(sharing)} share slot {connected[name]}, and gain nothing from each "
                "other; raise --slots, or if a site is gone for good, delete xorcast.json at one of them"
            )
        return bool(left)
