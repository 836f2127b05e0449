"""From demand to a plan, with no clock and no state. The server, the planner and simulators all come here."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ...shared import Design, Opening, Outlook, Plan, Policy, Span, Titles, Video, clip
from ._allocation import Floats
from ._demand import Demand, stretch_edges
from ._grouping import allocate, load_of
from ._load_model import LoadModel
from .auto._crowd import Crowd
from .auto._crowd_load import CrowdLoad
from .auto._outlook import make_outlook
from .auto._split import Splitter

# Moving caches costs the link too, so under HoCA and HeCA a new plan must save this much of the load.
WORTH_MOVING = 0.05
# A plan that overruns the caches by more than this is replaced, whatever the new one saves.
_TOLERATED_SIZE = 1.01
# Caches that are larger than the plan's by more than this no longer keep to it.
_TOLERATED_ROOM = 1.1

Rows = dict[bytes, list[float]]
"""By content id, the fraction of each stretch."""


@dataclass(frozen=True)
class Planning:
    """Gives each stretch a fraction, from its `popularity` and its size, under a policy that learns demand.

    `fraction` is the caches' size, and there is no `design` under random placement. Its methods block.
    """

    policy: Policy
    fraction: float
    sites: int
    crowd: Crowd
    design: Design | None
    lookahead_symbols: float

    def settle(self, popularity: Floats, sizes: Floats) -> Floats:
        """The plan with the least load. Only the proportions of `popularity` matter."""
        if self.policy is Policy.AUTO:
            return self._splitter(popularity, sizes).settle()
        return allocate(self.policy, popularity, sizes, self.fraction, self._paper_model(), self._slots)

    def revise(self, popularity: Floats, sizes: Floats, old: Floats) -> Floats | None:
        """A plan that is worth moving caches for, if any. `popularity` is in views, as `Demand` has them."""
        old_fraction = float(old @ sizes / sizes.sum())
        overruns = old_fraction > _TOLERATED_SIZE * self.fraction
        if self.policy is Policy.AUTO:
            must_change = overruns or self.fraction > _TOLERATED_ROOM * old_fraction
            return self._splitter(popularity, sizes).revise(old, self.sites, must_change)
        new = self.settle(popularity, sizes)
        old_load, new_load = (load_of(popularity, sizes, plan, self._paper_model()) for plan in (old, new))
        return new if overruns or new_load < (1 - WORTH_MOVING) * old_load else None

    def expected(self, demand: Demand, videos: Sequence[Video]) -> tuple[Floats, Floats]:
        """The popularity and the size of each stretch."""
        return demand.evident(videos) if self.policy is Policy.AUTO else demand.expected(videos)

    def revised_rows(self, demand: Demand, videos: Sequence[Video], rows: Rows, usual: float) -> Rows | None:
        """None to keep the present plan, under which a video without a row has the `usual` fraction."""
        old = [row_of(video, rows) or [usual] * (len(stretch_edges(video)) - 1) for video in videos]
        new = self.revise(*self.expected(demand, videos), np.concatenate(old))
        return None if new is None else self.rows(videos, new)

    def rows(self, videos: Sequence[Video], fractions: Floats) -> Rows:
        """The plan, video by video. Auto's even plan has no rows, as it is static's."""
        if self.policy is Policy.AUTO and (fractions == self.fraction).all():
            return {}
        rows = np.split(fractions, np.cumsum([len(stretch_edges(video)) - 1 for video in videos])[:-1])
        return {video.content_id: row.tolist() for video, row in zip(videos, rows, strict=True)}

    def outlook(self, titles: Titles, demand: Demand) -> Outlook:
        return make_outlook(titles, demand, self.sites, self._crowd_model())

    @property
    def _slots(self) -> int | None:
        return self.design.slots if self.design else None

    def _paper_model(self) -> LoadModel:
        return LoadModel(self.crowd.busy_sites, self._slots, self.lookahead_symbols)

    def _splitter(self, popularity: Floats, sizes: Floats) -> Splitter:
        return Splitter(popularity, sizes, self.fraction, self._crowd_model())

    def _crowd_model(self) -> CrowdLoad:
        return CrowdLoad(self.crowd, self.design, self.lookahead_symbols)


def write_plan(policy: Policy, even: Plan, videos: Sequence[Video], rows: Rows) -> Plan:
    """The `even` plan, with spans of their own for those of the videos that have a row."""
    by_video = {}
    for video in videos:
        if row := row_of(video, rows):
            # The papers' allocations are left as they are, with no opening held apart.
            openings = even.openings if policy is Policy.AUTO else {}
            by_video[video.content_id] = _spans(video, row, openings)
    return Plan(even.version, even.fraction, by_video, even.openings, policy.on_the_wire)


def row_of(video: Video, rows: Rows) -> list[float] | None:
    """None also for a row that was made at another symbol size."""
    row = rows.get(video.content_id)
    return row if row and len(row) == len(stretch_edges(video)) - 1 else None


def _spans(video: Video, row: list[float], openings: dict[bytes, Opening]) -> list[Span]:
    edges, spans, at = stretch_edges(video), list[Span](), 0
    for fraction, run in groupby(row):
        first, at = at, at + len(list(run))
        throughout = Plan(0, fraction, openings=openings if fraction < 1 else {}).spans(video)
        spans += clip(throughout, edges[first], edges[at])
    return spans
