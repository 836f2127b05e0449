"""Lets caches follow demand: learns what is sent and watched, keeps that, and publishes new plans."""

import asyncio
import logging
import math
import statistics
import threading
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace

from ...shared import (
    USABLE_SHARE,
    Amount,
    ContentId,
    Design,
    Fraction,
    LeastRecentlySent,
    Opening,
    Outlook,
    Plan,
    Policy,
    StateFolder,
    Titles,
    UserError,
    Versioned,
    Video,
    VideoCatalog,
    Warner,
    now,
)
from .._counters import ServerCounters
from ..sites._site import Site, Sites
from ._demand import Demand
from ._planning import Planning, Rows, write_plan
from .auto._crowd import Crowd, CrowdMeter
from .auto._past_viewings import PastViewings

log = logging.getLogger(__name__)

DEFAULT_REPLAN_S = 600.0

_FORMAT_VERSION = 1
_FILE = "demand.json"
_SAVE_EVERY_S = 60.0
# A client counts as busy for this long after it reports a read.
_BUSY_FOR_S = 3.0
# The mean number of busy clients is taken over about this many symbols read.
_BUSY_MEMORY_SYMBOLS = 200_000
_UNEQUAL = 2.0
# The crowd that a history suggests weighs as much as this much play time, so real viewers soon outweigh it.
_HISTORY_WATCHED_S = 10 * 3600.0


class _Learnt(Versioned, frozen=True):
    """The content of demand.json, which server/README.md describes."""

    saved_at: Amount
    recent: list[ContentId]
    views: dict[ContentId, list[Amount]]
    busy_clients: Amount
    fraction: Fraction
    fractions: dict[ContentId, list[Fraction]]
    planned_by: Policy | None = None
    viewers_by_site: Sequence[Amount] = ()
    watched_s: Amount = 0
    history: bytes | None = None


def store_demand(folder: StateFolder, demand: Demand, busy_clients: float) -> None:
    """Write demand into a state folder, as if a server had learnt it."""
    folder.write(_FILE, _Learnt(_FORMAT_VERSION, time.time(), [], demand.views, busy_clients, 0, {}))


@dataclass(frozen=True)
class PolicyGoal:
    policy: Policy
    fraction: float
    lookahead_s: float
    symbols_per_s: float
    replan_s: float


class CachePolicy:
    """Writes the plan under `--policy`, from what it has learnt in this run and earlier ones.

    Ask it for the `plan` of each video, and tell it `on_scanned`. Feed it through `on_sent` and `on_viewed`,
    and keep `run` going as a task, which saves and replans. Making one raises UserError if the stored demand
    cannot be read; a failure to save is logged.
    """

    def __init__(
        self,
        goal: PolicyGoal,
        folder: StateFolder,
        catalog: VideoCatalog,
        sites: Sites,
        design: Design | None,
        counters: ServerCounters,
    ) -> None:
        learnt = goal.policy is not Policy.STATIC and folder.read(_FILE, _Learnt, _FORMAT_VERSION)
        learnt = learnt or _Learnt(_FORMAT_VERSION, time.time(), [], {}, 0, 0, {})
        self.is_library_whole: Callable[[], bool] = lambda: True
        """While it is not, a new plan would only move caches there and back."""
        self._goal = goal
        self._folder = folder
        self._catalog = catalog
        self._sites = sites
        self._design = design
        self._counters = counters
        self._demand, self._faded_at = Demand(learnt.views), min(learnt.saved_at, time.time())
        self._recent = LeastRecentlySent[bytes]()
        for content_id in learnt.recent:
            self._recent.touch(content_id)
        self._busy_clients = learnt.busy_clients
        self._busy_weight = _BUSY_MEMORY_SYMBOLS if learnt.busy_clients else 0
        self._viewed_at_s = OrderedDict[str, float]()
        self._meter = CrowdMeter(learnt.viewers_by_site, learnt.watched_s)
        self._history = learnt.history
        # Another policy's plan may be long out of the caches: static leaves the file as it finds it.
        is_own = learnt.planned_by is Policy.AUTO if goal.policy is Policy.AUTO else goal.policy.is_allocated
        self._fractions = learnt.fractions if is_own else {}
        self._fraction = learnt.fraction if self._fractions else goal.fraction
        self._warn = Warner()
        self._is_saved = True
        self._saving = threading.Lock()

    @property
    def name(self) -> Policy:
        return self._goal.policy

    @property
    def is_even(self) -> bool:
        """Whether caches are to hold one fraction of every video."""
        return self._goal.policy in (Policy.STATIC, Policy.AUTO) and not self._fractions

    async def on_scanned(self, symbols_per_s: float, history: PastViewings | None) -> bool:
        """The whole library is known. Says whether a history that is new has changed the plan.

        Raises UserError if the history names nothing in the library. Viewings go on being counted meanwhile,
        so the threads are given copies.
        """
        self._goal = replace(self._goal, symbols_per_s=symbols_per_s)
        if history is None or history.digest == self._history:
            return False
        slots = self._design.slots if self._design else None
        views, crowd = await asyncio.to_thread(history.recall, self._catalog.frozen(), slots, symbols_per_s)
        self._fade()
        for video, count in views.items():
            self._demand.raise_to(video, count)
        if not self._meter.crowd:
            self._meter = CrowdMeter(crowd.viewers_by_site, _HISTORY_WATCHED_S)
        self._busy_clients = self._busy_clients or crowd.busy_sites
        if not self._fractions:
            planning = self._planning(self._goal.fraction, len(crowd.viewers_by_site))
            demand = Demand(self._demand.views)
            self._fractions = await asyncio.to_thread(self._settle, planning, demand, self._videos())
        self._history = history.digest
        await asyncio.to_thread(self._save, self._snapshot())
        return True

    def on_joined(self) -> None:
        """A site can ride only with symbols that the smallest cache in the packet holds."""
        if self._catalog.total_bytes:
            least, most = (pick(map(self._fraction_of, self._sites.values())) for pick in (min, max))
            if most > _UNEQUAL * least > 0:
                self._warn(
                    f"the sites' disks are unequal, from {least:.0%} to {most:.0%} of the library, and "
                    "gain less than equal ones would; xorcast plan takes a --cache-size for each",
                    key="unequal",
                )

    def on_sent(self, video: Video) -> None:
        self._recent.touch(video.content_id)
        self._is_saved = False

    def on_viewed(self, site: Site, video: Video, symbols: range, now_s: float) -> None:
        if not self._goal.policy.learns_demand:
            return
        self._demand.add(video, symbols.start, symbols.stop)
        self._meter.add(site.name, len(symbols) / self._goal.symbols_per_s, now_s)
        self._is_saved = False
        # The oldest report comes first, so that a report costs the same however many clients there are.
        self._viewed_at_s[site.name] = now_s
        self._viewed_at_s.move_to_end(site.name)
        while next(iter(self._viewed_at_s.values())) <= now_s - _BUSY_FOR_S:
            self._viewed_at_s.popitem(last=False)
        self._busy_weight = min(self._busy_weight + len(symbols), _BUSY_MEMORY_SYMBOLS)
        step = min(1, len(symbols) / self._busy_weight)
        self._busy_clients += step * (len(self._viewed_at_s) - self._busy_clients)

    def recent(self) -> list[int]:
        """Video numbers, from the least recently sent."""
        if self._goal.policy is not Policy.LRS:
            return []
        numbers = {listing.content_id: listing.number for listing in self._catalog.listings.values()}
        return [numbers[content_id] for content_id in self._recent if content_id in numbers]

    def plan(self, videos: Sequence[Video], openings: dict[bytes, Opening]) -> Plan:
        even = Plan(self._counters.plans + 1, self._fraction, openings=openings)
        return write_plan(self._goal.policy, even, videos, self._fractions)

    async def run(self, publish: Callable[[list[Video]], Awaitable[None]]) -> None:
        """`publish` is given the videos whose plan has changed."""
        replan_s = self._goal.replan_s if self._goal.policy.learns_demand else math.inf
        replan_at_s = now() + replan_s
        try:
            while True:
                await asyncio.sleep(min(_SAVE_EVERY_S, max(0, replan_at_s - now())))
                if now() >= replan_at_s:
                    if changed := await self.replan():
                        self._counters.plans += 1
                        await publish(changed)
                    replan_at_s = now() + replan_s
                if not self._is_saved:
                    await asyncio.to_thread(self._save, self._snapshot())
        finally:
            if not self._is_saved:
                self._save(self._snapshot())

    async def replan(self) -> list[Video]:
        """Allocate anew, if that is worth moving caches for. Returns the videos whose fractions changed."""
        videos, sites = self._videos(), self._sites
        if not (videos and sites and self.is_library_whole()) or (self.is_even and not self._demand.views):
            return []
        planning = self._planning(statistics.median_low(map(self._fraction_of, sites.values())), len(sites))
        self._fade()
        # Under the even plan, each client holds as much as its own cache takes.
        usual, demand = planning.fraction if self.is_even else self._fraction, Demand(self._demand.views)
        rows = await asyncio.to_thread(planning.revised_rows, demand, videos, self._fractions, usual)
        if rows is None:
            return []
        before = self._fractions
        changed = [video for video in videos if rows.get(video.content_id) != before.get(video.content_id)]
        self._fraction, self._fractions = planning.fraction if rows else self._goal.fraction, rows
        self._is_saved = False
        return changed

    async def outlook(self) -> Outlook:
        self._fade()
        planning, catalog = self._planning(self._fraction, len(self._sites)), self._catalog.frozen()
        demand = Demand(self._demand.views)
        return await asyncio.to_thread(lambda: planning.outlook(Titles(catalog), demand))

    def _videos(self) -> list[Video]:
        return [video for video in self._catalog.videos if video.size]

    def _fraction_of(self, site: Site) -> float:
        limits = [] if site.fraction is None else [site.fraction]
        if site.cache_limit_bytes is not None:
            limits.append(min(1, USABLE_SHARE * site.cache_limit_bytes / self._catalog.total_bytes))
        return min(limits, default=self._goal.fraction)

    def _planning(self, fraction: float, sites: int) -> Planning:
        goal, busy = self._goal, max(1, round(self._busy_clients or sites))
        crowd = (goal.policy is Policy.AUTO and self._meter.crowd) or Crowd.evenly(busy, busy)
        lookahead_symbols = goal.lookahead_s * goal.symbols_per_s
        return Planning(goal.policy, fraction, sites, crowd, self._design, lookahead_symbols)

    def _settle(self, planning: Planning, demand: Demand, videos: list[Video]) -> Rows:
        return planning.rows(videos, planning.settle(*planning.expected(demand, videos)))

    def _fade(self) -> None:
        self._demand.fade(time.time() - self._faded_at)
        self._faded_at = time.time()

    def _snapshot(self) -> _Learnt:
        self._fade()
        self._is_saved = True
        listed = {video.content_id for video in self._catalog.listings}
        return _Learnt(
            _FORMAT_VERSION,
            self._faded_at,
            [sent for sent in self._recent if sent in listed or not self.is_library_whole()],
            Demand(self._demand.views).views,
            self._busy_clients,
            self._fraction,
            self._fractions,
            self._goal.policy,
            self._meter.viewers_by_site,
            self._meter.watched_s,
            self._history,
        )

    def _save(self, learnt: _Learnt) -> None:
        try:
            with self._saving:
                self._folder.write(_FILE, learnt)
        except UserError as error:
            log.warning("%s", error)
