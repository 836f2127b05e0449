"""How much of its disk a site should give to whole titles, and by which ranking. The rest is its share.

A larger kept part serves more viewings for nothing, and leaves less to code the others against. `Taste` says
how much the former gains, and the server's outlook how much the latter loses.
"""

from typing import NamedTuple

import numpy as np

from ...shared import Count, Fraction
from ._taste import COMMON_RANKING, SIZES, Floats, Taste

# A site is taken to have watched this many titles more, chosen evenly.
_PRIOR_VIEWINGS = 2.0
# The logarithm of how much likelier its repeats must be under its own taste than by chance.
_LEAST_EVIDENCE = 1.5
# The server's plan keeps a pattern exact, so the site's own must beat it by more than the model's usual
# error.
_WORTH_LEAVING = 0.05
_WORTH_MOVING = 0.015
_FORTNIGHTS_TO_REPAY = 4
# Of what a wished-for title would have cost. It is from `xorcast sim week`.
_MOST_RIDDEN = 0.4


class Split(NamedTuple):
    ranking: Count
    size: Count
    """An index into `SIZES`."""
    taken: Fraction
    """How much of the limit the kept part may really have taken by now. Only a fill gives that back."""


class Disk(NamedTuple):
    """As shares of the library."""

    limit: float
    spare: float
    """What the planned share leaves of the limit."""
    planned_fraction: float
    """The share that the site holds if it keeps nothing, and the most that it ever holds."""
    reserved: float = 0.0
    """For pins and wishes."""
    head: float = 0.0
    """What the server's plan holds whole."""

    @property
    def free(self) -> float:
        """The largest kept part that costs the share nothing."""
        return min(self.limit, self.spare / max(1e-9, 1 - self.planned_fraction))

    def fractions(self, kept: Floats) -> Floats:
        """The share that each size of the kept part leaves: from the planned one, down to nothing."""
        whole = np.clip(kept + self.reserved, self.free, self.limit)
        if self.free == self.limit:
            return np.full(whole.shape, self.planned_fraction)
        left = (self.limit - whole) / (self.limit - self.free)
        return np.asarray(self.planned_fraction * left * (1 - self.free) / np.maximum(1e-9, 1 - whole))


class Prospects(NamedTuple):
    loads: Floats
    """The outlook's table."""
    coming: float
    """What the mean site will watch in a fortnight, as a share of the library."""


def choose_split(taste: Taste, disk: Disk, prospects: Prospects, present: Split | None) -> Split | None:
    """None for a site that has no reason yet to leave the server's plan.

    One that has left does not return.
    """
    kept = np.minimum(SIZES * disk.limit, 1 - 1e-9)
    fractions = disk.fractions(kept)
    served = (taste.served + _PRIOR_VIEWINGS * kept) / (taste.tested + _PRIOR_VIEWINGS)
    costs = _costs(taste, prospects, served, fractions)
    taken = present.taken if present else disk.head / disk.limit
    growth = np.maximum(0, fractions - disk.fractions(np.array(taken * disk.limit)))
    fill_costs = growth / max(1e-9, _FORTNIGHTS_TO_REPAY * prospects.coming)
    if present:
        to_beat = (1 - _WORTH_MOVING) * costs[present.ranking, present.size]
    else:
        even_cost = _costs(taste, prospects, np.zeros(1), np.array([disk.planned_fraction]))[0]
        # The plan's head goes by all sites' viewings. Only the free room is filled to this site's taste.
        free_cost = costs[:, kept <= disk.free].min(initial=even_cost)
        as_planned = COMMON_RANKING, kept <= disk.free + disk.head
        to_beat = (1 - _WORTH_LEAVING) * costs[as_planned].min(initial=free_cost)
        # Hits that the plan had too are no reason to leave it: a few viewings of favourites prove nothing.
        by_chance = np.maximum(kept, served[as_planned].max(initial=0))
        costs[_evidence(taste, by_chance) < _LEAST_EVIDENCE] = np.inf
    costs += fill_costs
    ranking, size = divmod(int(costs.argmin()), len(SIZES))
    if costs[ranking, size] >= to_beat:
        if present is None:
            return None
        ranking, size = int(costs[:, present.size].argmin()), present.size
    taken = max(taken, taste.seen_share / disk.limit)
    return Split(ranking, size, min(taken, float(SIZES[size])))


def _costs(taste: Taste, prospects: Prospects, served: Floats, fractions: Floats) -> Floats:
    """Link bytes for each byte watched."""
    loads = _interpolate(prospects.loads, served, fractions)
    # A wish needs the same holders as any rider, so it gains nothing where nothing can be coded.
    ridden = np.clip(2 * (1 - loads / np.maximum(1e-9, 1 - fractions)), 0, _MOST_RIDDEN)
    return np.asarray((1 - served) * loads * (1 - taste.wished_share * ridden))


def best_ranking(taste: Taste, disk: Disk) -> int:
    """For the room that the plan leaves anyway."""
    return int(taste.served[:, SIZES * disk.limit <= max(disk.free, SIZES[0] * disk.limit)][:, -1].argmax())


def _evidence(taste: Taste, by_chance: Floats) -> Floats:
    """The log-likelihood ratio of a binomial, where more was served than chance would have it."""
    served = np.clip(taste.served / np.maximum(taste.tested, 1e-9), by_chance, 1 - 1e-9)
    divergence = served * np.log(served / by_chance) + (1 - served) * np.log((1 - served) / (1 - by_chance))
    return np.asarray(taste.tested * divergence)


def _interpolate(loads: Floats, served: Floats, fractions: Floats) -> Floats:
    """In the outlook's table. The last axis of `served` goes with `fractions`."""
    columns = np.array([np.interp(fractions, np.linspace(0, 1, len(row)), row) for row in loads])
    place = served * (len(loads) - 1)
    below, across = np.minimum(place.astype(np.intp), len(loads) - 2), np.arange(len(fractions))
    return np.asarray(
        columns[below, across] + (place - below) * (columns[below + 1, across] - columns[below, across])
    )
