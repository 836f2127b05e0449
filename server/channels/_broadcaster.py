"""Tells sites of the channels' segments, and sends each new one to those that watch its rendition live.

- Sites do not ask for a live segment. The server opens a short viewer's stream for each of them, so the
  segment crosses the link once, with deadlines and repairs, and every other site can overhear it.
- A site hears of a segment at once if it has the channel open, or if any site watches that rendition live.
  Otherwise it hears in a batch, so a channel that nobody watches costs next to nothing.
- A client that has sent no `Tune`, as older ones never do, hears nothing.
"""

import asyncio
import logging
from pathlib import Path
from typing import Any

from ...shared import (
    AT_ONCE,
    CHUNK_SYMBOLS,
    Alarm,
    BitSet,
    LiveSegment,
    Rendition,
    Requests,
    Segments,
    StreamChange,
    Stretch,
    Tune,
    now,
    pack_mask,
)
from .._counters import ServerCounters
from .._limits import BusyError
from ..pipeline._pipeline import Pipeline
from ..sites._site import Site
from ._catch_up import CatchUp
from ._feed import Feed
from ._follower import Arrival

log = logging.getLogger(__name__)

_BATCH_EVERY_S = 20.0
# A segment's deadlines are spread over this time, or so that it takes half of the link, within its length.
_LEAST_SPREAD_S, _SHARE_OF_LINK = 0.75, 0.5
# Of what comes all at once after an outage, older segments are left for players to ask for.
_MOST_BEHIND_S = 10.0


class Broadcaster:
    """`load` it, keep `run` going as a task, and pass on each site's `Tune`."""

    def __init__(
        self,
        urls: dict[str, str],
        catch_up_s: float,
        folder: Path,
        pipeline: Pipeline,
        counters: ServerCounters,
    ) -> None:
        self.catch_up = CatchUp(folder, catch_up_s, pipeline.scheduler)
        self._urls, self._feeds = urls, list[Feed]()
        self._alarm = Alarm()
        self._pipeline = pipeline
        self._counters = counters
        self._delays_s: dict[str, float] = {}
        """From the source's listing of its latest segment until that was due at sites."""

    async def load(self) -> None:
        """Raises UserError."""
        await self.catch_up.load(list(self._urls))

    def carry(self, urls: dict[str, str]) -> None:
        """A channel that is left out keeps its catch-up until that is old, in case it comes back."""
        self._urls = urls
        self._alarm.ring()

    async def run(self) -> None:
        followed: dict[tuple[str, str], tuple[Feed, asyncio.Task[None]]] = {}
        async with asyncio.TaskGroup() as group:
            while True:
                for name, url in followed.keys() - self._urls.items():
                    followed.pop((name, url))[1].cancel()
                    log.info("no longer carrying the channel %r", name)
                for name, url in self._urls.items() - followed.keys():
                    feed = Feed(name, url, self.catch_up.fingerprints, self._on_arrival)
                    followed[name, url] = feed, group.create_task(feed.run())
                    log.info("carrying the channel %r", name)
                self._feeds = [followed[named][0] for named in self._urls.items()]
                await self.catch_up.expire()
                self._tell_all()
                await self._alarm.sleep_until(now() + _BATCH_EVERY_S)

    def on_tune(self, site: Site, tune: Tune) -> None:
        before, site.tune = site.tune, Tune(tune.open, tune.live)
        if before is None:
            site.last_segments = {key: number for key, number in tune.known if key in self.catch_up.windows}
        self._tell(site, is_answer=before is None or not set(tune.open) <= set(before.open))
        if not set(tune.live) <= set(before.live if before else ()):
            # Its viewer starts a few segments back, and the others are to overhear those too.
            self._tell_all()

    def describe(self) -> list[dict[str, Any]]:
        """For /stats."""
        return [self._describe(feed) for feed in self._feeds]

    async def _on_arrival(self, rendition: Rendition, arrival: Arrival) -> None:
        link_s = self._pipeline.scheduler.pacers.link.duration_s(len(arrival.data))
        spread_s = min(max(_LEAST_SPREAD_S, link_s / _SHARE_OF_LINK), arrival.entry.duration_s)
        segment = await self.catch_up.add(rendition, arrival, spread_s - arrival.behind_s)
        self._delays_s[rendition.channel] = now() - arrival.seen_at_s + spread_s
        tuned = [(site, site.tune) for site in self._pipeline.sites.values() if site.tune]
        watching = [site for site, tune in tuned if rendition in tune.live]
        for site, tune in tuned:
            if watching or rendition.channel in tune.open:
                self._tell(site)
        if watching and arrival.behind_s <= _MOST_BEHIND_S:
            self._send(segment, watching, spread_s)
        await self.catch_up.expire()

    def _send(self, segment: LiveSegment, sites: list[Site], spread_s: float) -> None:
        scheduler = self._pipeline.scheduler
        count, stretches = segment.video(scheduler.catalog.symbol_size).symbol_count, []
        for chunk, first in enumerate(range(0, count, CHUNK_SYMBOLS)):
            places = BitSet.between(0, min(CHUNK_SYMBOLS, count - first))
            steps = [(place, round(1000 * spread_s * (first + place) / count)) for place in places]
            stretches.append(Stretch(segment.number, chunk, pack_mask(places), steps))
        requests = Requests(streams=[StreamChange(add=stretches, needed=AT_ONCE)])
        for site in sites:
            try:
                scheduler.on_requests(site, requests, now())
            except BusyError:
                site.outbox.hang_up()
        self._pipeline.wake_if_sooner()

    def _tell_all(self) -> None:
        for site in self._pipeline.sites.values():
            if site.tune:
                self._tell(site)

    def _tell(self, site: Site, is_answer: bool = False) -> None:
        """All that it has yet to hear."""
        news, channels = [], [feed.channel for feed in self._feeds]
        names = {channel.name for channel in channels}
        for rendition, window in self.catch_up.windows.items():
            told_number = site.last_segments.get(rendition, 0)
            if rendition.channel not in names:
                site.last_segments.pop(rendition, None)
            elif window.last_number != told_number or site.channels is None:
                news.append(window.news_after(rendition, told_number))
                site.last_segments[rendition] = window.last_number
        if news or is_answer or channels != site.channels:
            message = Segments(
                self.catch_up.clock_ms(), news, None if channels == site.channels else channels
            )
            self._counters.control_bytes += site.outbox.send(message)
            site.channels = channels

    def _describe(self, feed: Feed) -> dict[str, Any]:
        name, windows = feed.channel.name, self.catch_up.windows
        own = [window.segments for rendition, window in windows.items() if rendition.channel == name]
        live, behind = list[Site](), list[Site]()
        for site in self._pipeline.sites.values():
            if site.tune and name in site.tune.open:
                (live if any(watched.channel == name for watched in site.tune.live) else behind).append(site)
        state = "on air" if live else "idle" if name in self._delays_s else "starting"
        lateness_s = max((site.lateness_s for site in live), default=0)
        lengths_ms = (
            segments[-1].start_ms + segments[-1].duration_ms - segments[0].start_ms for segments in own
        )
        return {
            "name": name,
            "state": "in trouble" if feed.problem else state,
            "problem": feed.problem and f"Its source {feed.problem}.",
            "renditions": len(own),
            "live_sites": [site.label or site.name for site in live],
            "catch_up_sites": [site.label or site.name for site in behind],
            "delay_s": round(self._delays_s[name] + lateness_s, 2) if name in self._delays_s else None,
            "catch_up_s": max(lengths_ms, default=0) / 1000,
            "catch_up_bytes": sum(segment.size for segments in own for segment in segments),
        }
