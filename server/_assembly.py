"""Puts together the parts of a server that serves one library at one symbol size."""

import asyncio
import math
import tempfile
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..shared import (
    EXTENSION,
    PROTOCOL_VERSION,
    Policy,
    Progress,
    StateFolder,
    Welcome,
    now,
    running,
    to_the_end,
)
from ._config import ServerConfig
from ._counters import ServerCounters
from ._pacer import Pacers
from .channels._broadcaster import Broadcaster
from .coding.rules._merge_rules import make_queue
from .library._library import Library, LibraryOptions
from .link._detours import Detours
from .link._link import Link
from .link._udp_link import DatagramSender, UdpLink
from .monitoring._monitor import Monitor
from .older._dialects import Dialects
from .pins._pin_scheduler import PinScheduler
from .pipeline._fill_schedule import FillSchedule
from .pipeline._pipeline import Pipeline
from .pipeline._scheduler import Scheduler
from .policies._outlooks import keep_sites_informed
from .policies._policy import CachePolicy
from .policies._publisher import Publisher, advance
from .policies._request_log import RequestLog
from .policies._slot_assignment import Assignment, SeedAssignment, SlotAssignment
from .sites._site import Site
from .web._control import ControlHandler
from .web._first_sites import FirstSites
from .web._roster import Roster, new_seal
from .web._site_keys import SiteKeys

_SCAN_BEFORE_SERVING_S = 1.0


@dataclass
class Assembly:
    """What outlasts a change of symbol size. Without a `sender`, the link is TCP."""

    config: ServerConfig
    state: StateFolder
    link_name: str
    sender: DatagramSender | None
    request_log: RequestLog | None
    counters: ServerCounters
    progress: Progress

    async def open_library(self, stack: AsyncExitStack, symbol_size: int | None) -> Library:
        """A small library is scanned whole. Of a large one, enough to tell its bit rate."""
        config, store = self.config, self.state.path / "library.sqlite"
        symbol_s = config.design_goal.pattern_symbol_s if config.design_goal else math.inf
        options = LibraryOptions(
            config.settle_s,
            config.grace_s,
            config.origin_cache_bytes,
            symbol_s,
            may_be_empty=bool(config.channels),
            follows_links=config.follows_links,
        )
        if (location := config.library) is None:
            location = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="xorcast-no-library-")))
        library = await to_the_end(Library, location, symbol_size, store, options, self.counters)
        stack.callback(library.close)
        until_s = math.inf if config.waits_for_scan else now() + _SCAN_BEFORE_SERVING_S
        while library.scanner.is_first_scan and now() < until_s:
            await asyncio.sleep(min(library.scanner.pause_s, until_s - now()))
            library.catalog.apply(*await advance(library, _SCAN_BEFORE_SERVING_S / 4, self.progress))
        if library.scanner.is_first_scan and config.design_goal:
            await to_the_end(library.glance)
        return library

    async def start(self, stack: AsyncExitStack, library: Library) -> ControlHandler:
        """Its tasks run until the stack is closed."""
        config, counters, state = self.config, self.counters, self.state

        # The pipeline, from the sites' streams to the link.
        sites, pacers, seal = dict[int, Site](), Pacers(config.link_rate_bps), new_seal(config.token)
        link = Link(sites, pacers, counters)
        if self.sender:
            link = UdpLink(self.sender, seal, sites, pacers, counters)
        assignment, queue = self._assignment(library), make_queue(config.scheme.rule, config.scheme.tau)
        fills = FillSchedule(config.fill_rate_bps, config.gather_s)
        fills.hours = config.fill_hours
        catalog, placement = library.catalog, assignment.placement
        scheduler = Scheduler(
            sites, catalog, placement, queue, counters, pacers, fills, link.wire_bytes, config.eager
        )
        pipeline = Pipeline(scheduler, library, link, counters)

        # What caches are to hold, and what operators are shown.
        design = assignment.design
        goal = config.policy_goal(library.symbols_per_s)
        policy = CachePolicy(goal, state, catalog, sites, design, counters)
        publisher = Publisher(library, policy, scheduler, config.opening_s, counters)
        policy.is_library_whole = publisher.is_library_whole
        roster = Roster(config.token, SiteKeys(state), seal, assignment, pipeline)
        await roster.follow_keys()
        monitor = Monitor(pipeline, counters, state, roster.site_names)
        pipeline.on_sent = policy.on_sent if config.policy is Policy.LRS else None
        pipeline.on_viewed += policy.on_viewed, monitor.on_viewed
        if self.request_log:
            pipeline.on_viewed.append(partial(self.request_log.on_viewed, catalog))
            await stack.enter_async_context(running(self.request_log.run()))

        pins = PinScheduler(state, pipeline, monitor.site_names, config.policy is not Policy.LRS, counters)
        broadcaster = Broadcaster(
            config.channels, config.catch_up_s, state.path / "channels", pipeline, counters
        )
        await broadcaster.load()
        library.read_segment = broadcaster.catch_up.store.read
        pipeline.on_channel_viewed.append(monitor.on_viewed)
        first_sites, keeps = FirstSites(library), config.policy is Policy.AUTO
        monitor.sites_keep = keeps
        tasks = [publisher.run(config.history, self.progress), policy.run(publisher.publish_plan)]
        tasks += [part.run() for part in (assignment, roster, first_sites, monitor, broadcaster, pipeline)]
        tasks += pins.run(publisher.is_library_whole), publisher.suit_openings()
        if self.sender:
            tasks.append(Detours(sites, link, pacers, counters).run())
        if keeps:
            tasks.append(keep_sites_informed(policy, sites, config.replan_s, counters))
        await stack.enter_async_context(running(*tasks))
        welcome = Welcome(
            PROTOCOL_VERSION,
            seal.salt,
            client=0,
            link=self.link_name,
            symbol_size=library.symbol_size,
            lookahead_ms=round(config.sites_lookahead_s(library.symbols_per_s) * 1000),
            design=design,
            has_token=bool(config.token),
            extension=EXTENSION,
            numbering=library.numbering,
            grace_s=config.grace_s,
            keeps=keeps,
            takes_wishes=config.takes_wishes,
            catch_up_s=config.catch_up_s,
        )
        dialects = Dialects(
            link, publisher, pacers, config.single_lookahead_s, config.usual_lookahead_s, counters
        )
        return ControlHandler(
            pipeline,
            library,
            welcome,
            publisher,
            policy,
            roster,
            first_sites,
            dialects,
            monitor,
            pins,
            broadcaster,
            counters,
        )

    def _assignment(self, library: Library) -> Assignment:
        config = self.config
        if (goal := config.design_goal) is None:
            return SeedAssignment()
        rate, former_goal = library.symbols_per_s, config.former_design_goal
        return SlotAssignment(self.state, goal, rate, former_goal, not config.history, library.symbol_size)
