"""Plays a week's viewings in order, through the product's own policy and each site's own choice.

The earlier days only teach: sites learn, keep and drop, but no packet is made and no wish comes true. From
the last of those days on, the server's own queue sends every packet. Nothing here is told of a viewing before
its time.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from itertools import count
from statistics import median_low

from blake3 import blake3

from ....server import (
    Crowd,
    CrowdLoad,
    CrowdMeter,
    Demand,
    PlannedPacket,
    Planning,
    ServerConfig,
    choose_design,
    write_plan,
)
from ....shared import CONTENT_ID_BYTES, Plan, Policy, Progress, RandomPlacement, Titles, Video, VideoCatalog
from ..._light_site import LightTitle, LightViewer
from .._group import VirtualGroup, listing_of
from ._site import KeepingSite
from ._week import DAY_S, Replacement, Viewing, Week

# Only the number of symbols in a title matters. At this size, packets are planned in the longest bursts.
_NOMINAL_SYMBOL_BYTES = 33_000
_METER_EVERY_S = 120.0
# A plan takes a fifth of a second, so there are fewer than a server makes.
_REPLAN_WHILE_TEACHING_S, _REPLAN_WHILE_SENDING_S = 12 * 3600.0, 3600.0


class Replay:
    """`run` it once. `sent` and `filled` then have the times at which bytes left, in titles.

    Titles have `symbols` each. The policy plans for the server's real `symbols_per_s`.
    """

    def __init__(self, week: Week, config: ServerConfig, symbols: int, symbols_per_s: float) -> None:
        self.sent: list[tuple[float, float]] = []
        self.filled: list[tuple[float, float]] = []
        self._week, self._config, self._symbols = week, config, symbols
        self._real_symbols = symbols_per_s * week.duration_s
        self._keeps, self._now_s = config.policy is Policy.AUTO, 0.0
        self._lookahead_symbols = min(config.usual_lookahead_s, week.duration_s) * symbols_per_s
        self.lookahead_s, goal = config.sites_lookahead_s(symbols_per_s), config.design_goal
        self.design = choose_design(goal, symbols / week.duration_s, is_load_even=False) if goal else None
        self._placement = self.design or RandomPlacement()
        self.sites = [
            KeepingSite(
                self._placement,
                site % self.design.slots if self.design else site,
                week.fraction_at(site),
                self._keeps,
            )
            for site in range(week.sites)
        ]
        for site in self.sites:
            site.choice.may_wish = config.takes_wishes
        self._plan = Plan(1, median_low(site.planned_fraction for site in self.sites))
        self._demand, self._meter = Demand({}), CrowdMeter((), 0)
        self._unfilled: set[int] = set()
        """The keys of new titles that have yet to be watched to their end."""
        self._rows: dict[bytes, list[float]] = {}
        self._planned_at_s = self._metered_at_s = 0.0
        self._catalog, self._paths, self._numbers = VideoCatalog(_NOMINAL_SYMBOL_BYTES), week.paths(), count()
        self._titles = [self._new_title(path) for path in self._paths]
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._turns = count()
        self._group: VirtualGroup | None = None
        """From when packets are sent."""
        self._index_library()
        self._fill(self._by_key)

    def run(self, viewings: list[Viewing], replacements: list[Replacement], progress: Progress) -> None:
        sending_from_s = self._week.counted_from_s - DAY_S * self._config.takes_wishes
        counted = sum(viewing.start_s > sending_from_s for viewing in viewings)
        # A counted viewing takes about as long as this many others.
        work, done = 150 * counted + len(viewings), 0
        for replacement in replacements:
            self._at(replacement.at_s, partial(self._replace, replacement.titles))
        for viewing in viewings:
            self._run_until(viewing.start_s)
            if self._group is None and viewing.start_s > sending_from_s:
                self._start_sending()
            self._start(viewing)
            progress(done := done + (151 if self._group else 1), work)
        self._run_until(viewings[-1].start_s + self._week.duration_s)

    def coarseness(self, fraction: float) -> float:
        """The load with the server's real symbols, over that with these."""
        crowd = self._meter.crowd or Crowd.evenly(1, 1)
        reach = min(1, self.lookahead_s / self._week.duration_s)
        real, coarse = (
            CrowdLoad(crowd, self.design, reach * symbols).load(0, fraction)
            for symbols in (self._real_symbols, self._symbols)
        )
        return real / coarse if coarse else 1.0

    def _at(self, time_s: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (time_s, next(self._turns), action))

    def _run_until(self, until_s: float) -> None:
        while self._events and self._events[0][0] <= until_s:
            time_s, _, action = heapq.heappop(self._events)
            self._move_to(time_s)
            action()
        self._move_to(until_s)

    def _move_to(self, time_s: float) -> None:
        if group := self._group:
            before = group.link_bytes
            group.run_until(time_s)
            self.sent.append((time_s, (group.link_bytes - before) / _NOMINAL_SYMBOL_BYTES / self._symbols))
        self._now_s = time_s
        if time_s >= self._metered_at_s + _METER_EVERY_S:
            self._metered_at_s = time_s
            for number, site in enumerate(self.sites):
                self._meter.add(str(number), site.watching.total() * _METER_EVERY_S, time_s)
        every_s = max(
            self._config.replan_s, _REPLAN_WHILE_SENDING_S if self._group else _REPLAN_WHILE_TEACHING_S
        )
        if self._config.policy.learns_demand and time_s >= self._planned_at_s + every_s:
            self._replan()

    def _start_sending(self) -> None:
        self._group = VirtualGroup(self._config, self._placement, self._catalog, self.sites)
        self._group.now_s, self._group.on_packet = self._now_s, self._on_packet
        for number, site in enumerate(self.sites):
            site.changed.update(self._by_key)
            self._tell_server(number)

    def _on_packet(self, packet: PlannedPacket) -> None:
        for request in packet.requests:
            self.sites[request.client].receive(
                self._index.key_of[request.symbol.video], request.symbol.number
            )

    def _start(self, viewing: Viewing) -> None:
        title, site = self._titles[viewing.title], self.sites[viewing.site]
        key, viewer, read = self._index.key_of[title.video], None, 0.0
        site.watching[key] += 1
        if self._group:
            self._decide(viewing.site)
            viewer = self._group.watch(viewing.site, title, 0, self.lookahead_s)
            if self._keeps and (settled := site.choice.settling_share(key)) < viewing.share:
                read = settled
                self._at(
                    self._now_s + read * title.duration_s, partial(self._read, viewing.site, key, 0, read)
                )
        self._at(
            self._now_s + viewing.share * title.duration_s, partial(self._end, viewing, key, read, viewer)
        )

    def _read(self, site: int, key: int, start: float, stop: float) -> None:
        if self._keeps:
            self.sites[site].choice.on_read(key, start, stop)
        self._decide(site)

    def _end(self, viewing: Viewing, key: int, read: float, viewer: LightViewer | None) -> None:
        symbols = round(viewing.share * self._symbols)
        if self._group and viewer:
            self._group.stop(viewing.site, viewer)
        self._demand.add(self._by_key[key].video, 0, symbols)
        self.sites[viewing.site].on_watched(key, symbols)
        if key in self._unfilled:
            # Nobody held these symbols, so each went in a packet of its own, and every site could read it.
            for number, site in enumerate(self.sites):
                site.take_share(key, symbols)
                self._tell_server(number)
            if symbols == self._symbols:
                self._unfilled.remove(key)
        self._read(viewing.site, key, read, viewing.share)

    def _decide(self, site: int) -> None:
        self.sites[site].make_room()
        self._tell_server(site)

    def _tell_server(self, number: int) -> None:
        site = self.sites[number]
        if self._group:
            self._group.report(number, map(site.holds_of, site.changed & self._by_key.keys()))
            self._group.send(number, site.wishes())
        site.changed.clear()

    def _replan(self) -> None:
        self._demand.fade(self._now_s - self._planned_at_s)
        self._planned_at_s, sites = self._now_s, len(self.sites)
        crowd = self._meter.crowd or Crowd.evenly(sites, sites)
        planning = Planning(
            self._config.policy, self._plan.fraction, sites, crowd, self.design, self._lookahead_symbols
        )
        if self._keeps:
            outlook = planning.outlook(self._index, self._demand)
            for site in self.sites:
                site.choice.set_outlook(outlook)
            self._fill([key for key, _ in outlook.views if self.sites[0].choice.is_worth_filling(key)])
        if any(site.choice.fraction is None for site in self.sites):
            videos = self._catalog.videos
            if (
                rows := planning.revised_rows(self._demand, videos, self._rows, self._plan.fraction)
            ) is not None:
                self._rows = rows
                self._plan = write_plan(planning.policy, Plan(1, planning.fraction), videos, rows)
                for site in self.sites:
                    site.follow(self._plan)
                self._fill([key for key in self._by_key if key not in self._unfilled], only_followers=True)

    def _fill(self, keys: Iterable[int], only_followers: bool = False) -> None:
        """A symbol goes once to all the sites that lack it."""
        sites = [site for site in self.sites if not only_followers or site.choice.fraction is None]
        filled = sum(min(1, sum(site.take_share(key) for site in sites) / self._symbols) for key in keys)
        if self._group:
            self.filled.append((self._now_s, filled))
            for number in range(len(self.sites)):
                self._tell_server(number)

    def _replace(self, titles: list[int]) -> None:
        """One that is being watched stays."""
        watched, new = sum((site.watching for site in self.sites), Counter[int]()), []
        for at in titles:
            if self._index.key_of[(old := self._titles[at]).video] not in watched:
                self._catalog.apply([listing_of(old)._replace(paths=[])])
                self._titles[at] = self._new_title(self._paths[at])
                new.append(self._titles[at].video)
        self._index_library()
        keys = [self._index.key_of[video] for video in new]
        if self._keeps:
            self._unfilled.update(keys)
        else:
            self._fill(keys)
        for number in range(len(self.sites)):
            self._decide(number)

    def _new_title(self, path: str) -> LightTitle:
        number = next(self._numbers)
        content_id = blake3(str(number).encode()).digest(CONTENT_ID_BYTES)
        video = Video(content_id, self._symbols * _NOMINAL_SYMBOL_BYTES, _NOMINAL_SYMBOL_BYTES)
        title = LightTitle(number, video, self._week.duration_s)
        self._catalog.apply([listing_of(title, path)])
        return title

    def _index_library(self) -> None:
        self._index = Titles(self._catalog)
        self._index.sort_episodes()
        self._by_key = {self._index.key_of[title.video]: title for title in self._titles}
        for site in self.sites:
            site.set_library(self._index, self._by_key, self._plan)
