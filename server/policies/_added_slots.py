"""A design with a few more sites than it was made for. Those hold what their own seeds say.

A pattern for one more slot has little in common with the old one, so every site would fetch a third of its
cache again. An added site rides in fewer packets than it would then, and nothing else changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...shared import MAX_SLOTS, Design, RandomPlacement
from ..sites._site import Site

SEEDED = MAX_SLOTS
"""An added site's placement id is this much more than its seed."""

Numbers = NDArray[np.uint64]


@dataclass(frozen=True)
class WithAddedSlots:
    """A `Placement`."""

    design: Design

    def ranks(self, placement_ids: Sequence[int], content_id: bytes, numbers: Numbers) -> Numbers:
        ranks = self.design.ranks([at if at < SEEDED else 0 for at in placement_ids], content_id, numbers)
        for row, placement_id in enumerate(placement_ids):
            if placement_id >= SEEDED:
                (ranks[row],) = RandomPlacement().ranks([placement_id - SEEDED], content_id, numbers)
        return ranks

    def held(
        self, placement_ids: Sequence[int], content_id: bytes, numbers: Numbers, limits: Numbers
    ) -> NDArray[np.bool_]:
        return self.ranks(placement_ids, content_id, numbers) < limits


def slot_of(site: Site, design: Design | None) -> int | None:
    """None for a site that goes by its seed."""
    return site.holdings.placement_id if design and site.holdings.placement_id < SEEDED else None
