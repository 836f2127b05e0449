"""Lets caches follow demand: learns what is sent and watched, keeps that, and publishes new plans."""

import asyncio
import logging
import math
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Annotated

import numpy as np
from msgspec import Meta

from ...shared import (
    ContentId,
    Fraction,
    LeastRecentlySent,
    Plan,
    Policy,
    Span,
    StateFolder,
    UserError,
    Versioned,
    Video,
    now,
)
from .._counters import ServerCounters
from .._origin import Member, Origin
from ._demand import Demand, stretch_edges
from ._grouping import allocate, load_of
from ._load_model import LoadModel

log = logging.getLogger(__name__)

DEFAULT_REPLAN_S = 600.0

_FORMAT_VERSION = 1
_FILE = "demand.json"
_SAVE_EVERY_S = 60.0
# A client counts as busy for this long after it reports a read.
_BUSY_FOR_S = 3.0
# The mean number of busy clients is taken over about this many symbols read.
_BUSY_MEMORY_SYMBOLS = 200_000
# Moving caches costs the link too, so a new plan must save this much of the load.
WORTH_MOVING = 0.05
# Digests and whole blocks take the rest of a --cache-size.
USABLE_SHARE = 0.97
# A plan that overruns the caches by more than this is replaced, whatever the new one saves.
_TOLERATED_SIZE = 1.01

Amount = Annotated[float, Meta(ge=0, le=1e15)]


class _Learnt(Versioned, frozen=True):
    """The content of demand.json, which docs/state.md describes."""

    saved_at: Amount
    recent: list[ContentId]
    views: dict[ContentId, list[Amount]]
    busy_clients: Amount
    fraction: Fraction
    fractions: dict[ContentId, list[Fraction]]


def store_demand(folder: StateFolder, demand: Demand, busy_clients: float) -> None:
    """Write demand into a state folder, as if a server had learnt it."""
    folder.write(_FILE, _Learnt(_FORMAT_VERSION, time.time(), [], demand.views, busy_clients, 0, {}))


@dataclass(frozen=True)
class PolicyGoal:
    policy: Policy
    fraction: float
    lookahead_symbols: float
    replan_s: float


class CachePolicy:
    """Writes the plan under `--policy`, from what it has learnt in this run and earlier ones.

    Start from `plan`, feed it through `on_sent` and `on_viewed`, and keep `run` going as a task, which saves
    and replans. Making one raises UserError if the stored demand cannot be read; a failure to save is logged.
    """

    def __init__(
        self, goal: PolicyGoal, folder: StateFolder, origin: Origin, counters: ServerCounters
    ) -> None:
        learnt = goal.policy is not Policy.STATIC and folder.read(_FILE, _Learnt, _FORMAT_VERSION)
        learnt = learnt or _Learnt(_FORMAT_VERSION, time.time(), [], {}, 0, 0, {})
        self._goal = goal
        self._folder = folder
        self._origin = origin
        self._counters = counters
        self._demand, self._faded_at = Demand(learnt.views), learnt.saved_at
        self._recent = LeastRecentlySent[bytes]()
        for content_id in learnt.recent:
            self._recent.touch(content_id)
        self._busy_clients = learnt.busy_clients
        self._busy_weight = _BUSY_MEMORY_SYMBOLS if learnt.busy_clients else 0
        self._viewed_at_s: dict[str, float] = {}
        self._fractions = learnt.fractions if goal.policy.is_allocated else {}
        self._fraction = learnt.fraction if self._fractions else goal.fraction
        self._is_saved = True
        self._saving = threading.Lock()

    def on_sent(self, video: Video) -> None:
        self._recent.touch(video.content_id)
        self._is_saved = False

    def on_viewed(self, member: Member, video: Video, start: int, stop: int, now_s: float) -> None:
        if not self._goal.policy.is_allocated:
            return
        self._demand.add(video, start, stop)
        self._viewed_at_s[member.name], self._is_saved = now_s, False
        self._viewed_at_s = {
            name: at_s for name, at_s in self._viewed_at_s.items() if at_s > now_s - _BUSY_FOR_S
        }
        self._busy_weight = min(self._busy_weight + stop - start, _BUSY_MEMORY_SYMBOLS)
        step = min(1, (stop - start) / self._busy_weight)
        self._busy_clients += step * (len(self._viewed_at_s) - self._busy_clients)

    def recent(self) -> list[int]:
        """Video numbers, from the least recently sent."""
        numbers = {video.content_id: it.number for video, it in self._origin.catalog.listings.items()}
        return [numbers[content_id] for content_id in self._recent if content_id in numbers]

    def plan(self, version: int, videos: Sequence[Video]) -> Plan:
        spans = {it.content_id: _spans(it, row) for it in videos if (row := self._planned(it))}
        return Plan(version, self._fraction, spans, policy=self._goal.policy)

    async def run(self, publish: Callable[[Plan], None]) -> None:
        replan_s = self._goal.replan_s if self._goal.policy.is_allocated else math.inf
        replan_at_s = now() + replan_s
        try:
            while True:
                await asyncio.sleep(min(_SAVE_EVERY_S, max(0, replan_at_s - now())))
                if now() >= replan_at_s:
                    if changed := await self.replan():
                        self._counters.plans += 1
                        publish(self.plan(self._counters.plans + 1, changed))
                    replan_at_s = now() + replan_s
                if not self._is_saved:
                    await asyncio.to_thread(self._save, self._snapshot())
        finally:
            if not self._is_saved:
                self._save(self._snapshot())

    async def replan(self) -> list[Video]:
        """Allocate anew, if that is worth moving caches for. Returns the videos whose fractions changed."""
        videos = [video for video in self._origin.catalog.videos if video.size]
        if not videos or not self._origin.members:
            return []
        fraction = statistics.median_low(map(self._fraction_of, self._origin.members.values()))
        rows = await asyncio.to_thread(self._allocate, Demand(self._demand.views), videos, fraction)
        if rows is None:
            return []
        changed = [video for video, row in rows.items() if row != self._planned(video)]
        self._fraction, self._fractions = fraction, {video.content_id: row for video, row in rows.items()}
        self._is_saved = False
        return changed

    def _fraction_of(self, member: Member) -> float:
        limits = [] if member.fraction is None else [member.fraction]
        if member.cache_limit_bytes is not None:
            limits.append(min(1, USABLE_SHARE * member.cache_limit_bytes / self._origin.catalog.total_bytes))
        return min(limits, default=self._goal.fraction)

    def _planned(self, video: Video) -> list[float] | None:
        row = self._fractions.get(video.content_id)
        return row if row and len(row) == len(stretch_edges(video)) - 1 else None

    def _allocate(
        self, demand: Demand, videos: list[Video], fraction: float
    ) -> dict[Video, list[float]] | None:
        """A fraction for each stretch of each video, or None to keep the present plan. Blocks."""
        popularity, sizes = demand.expected(videos)
        slots = self._origin.design.slots if self._origin.design else None
        model = LoadModel(
            self._busy_clients or len(self._origin.members), slots, self._goal.lookahead_symbols
        )
        counts = [len(stretch_edges(video)) - 1 for video in videos]
        old = np.concatenate(
            [
                self._planned(video) or [self._fraction] * count
                for video, count in zip(videos, counts, strict=True)
            ]
        )
        new = allocate(self._goal.policy, popularity, sizes, fraction, model, slots)
        old_load, new_load = (load_of(popularity, sizes, it, model) for it in (old, new))
        still_fits = old @ sizes <= _TOLERATED_SIZE * fraction * sizes.sum()
        if still_fits and new_load >= (1 - WORTH_MOVING) * old_load:
            return None
        rows = np.split(new, np.cumsum(counts)[:-1])
        return {video: row.tolist() for video, row in zip(videos, rows, strict=True)}

    def _snapshot(self) -> _Learnt:
        self._demand.fade(time.time() - self._faded_at)
        self._faded_at, self._is_saved = time.time(), True
        listed = {video.content_id for video in self._origin.catalog.listings}
        return _Learnt(
            _FORMAT_VERSION,
            self._faded_at,
            # An empty library may be a disk that is not mounted.
            [content_id for content_id in self._recent if content_id in listed or not listed],
            Demand(self._demand.views).views,
            self._busy_clients,
            self._fraction,
            self._fractions,
        )

    def _save(self, learnt: _Learnt) -> None:
        try:
            with self._saving:
                self._folder.write(_FILE, learnt)
        except UserError as error:
            log.warning("%s", error)


def _spans(video: Video, fractions: list[float]) -> list[Span]:
    edges, spans, at = stretch_edges(video), [], 0
    for fraction, run in groupby(fractions):
        first, at = at, at + len(list(run))
        spans.append(Span(edges[first], edges[at], fraction))
    return spans
