"""Follows what sites report and what the server sends, and keeps the history of both."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Callable, Collection
from typing import Any

import msgspec
from aiohttp import web

from ...shared import StateFolder, Video, Warner, now, reason, replace_file, to_the_end
from .._counters import ServerCounters
from ..pipeline._pipeline import Pipeline
from ..sites._site import Site
from ._history import DAY_S, FILE, SUMS, Point, load_history
from ._sites import KnownSites
from ._titles import Places

_SAMPLE_EVERY_S = 2.0
_RECENT_S = 600
# Packets leave in bursts, so the link's rate is the mean of this many samples.
_RATE_SAMPLES = 5
# What a crash may lose. More often would wear a memory card for little.
_SAVE_EVERY_S = 300.0
_TOP_TITLES = 10


class Monitor:
    """Tell it what sites do, and keep `run` going as a task."""

    def __init__(
        self,
        pipeline: Pipeline,
        counters: ServerCounters,
        state: StateFolder,
        keyed_names: Callable[[], Collection[str]],
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.link_bps = 0
        self.sites_keep = False
        """Whether the policy has them keep what they watch."""
        self._history = load_history(state)
        self._sites = KnownSites(pipeline.sites, self._history)
        self._places = Places(pipeline.scheduler.catalog)
        self._recent: deque[Point] = deque(maxlen=round(_RECENT_S / _SAMPLE_EVERY_S))
        self._totals = dict.fromkeys(SUMS, 0)
        self._pipeline = pipeline
        self._counters = counters
        self._file = state.path / FILE
        self._keyed_names = keyed_names
        self._clock = clock
        self._warn = Warner(every_s=3600)

    def on_joined(self, site: Site) -> None:
        self._sites.joined(site, self._clock())

    def on_left(self, site: Site) -> None:
        self._sites.left(site, self._clock())

    def site_names(self) -> Collection[str]:
        return self._sites.known.keys()

    def on_viewed(self, site: Site, video: Video, symbols: range, _: float) -> None:
        read, now_s = video.offsets(symbols), self._clock()
        title, rendition, offset = self._places.of(video)
        activity, cache = self._sites.activity[site.name], self._sites.known[site.name].cache
        cache.size_bytes = self._disk_bytes(site, cache.size_bytes)
        fetched_bytes = cache.read(rendition, offset + read.start, offset + read.stop)
        self._counters.ordinary_cache_bytes += fetched_bytes
        self._counters.watched_bytes += len(read)
        activity.watched_bytes += len(read)
        activity.read_at_s = now_s
        if title:
            activity.title, hour = title, self._history.hour(now_s)
            hour.watched_bytes[title] = hour.watched_bytes.get(title, 0) + len(read)
            hour.limit()

    def on_stalls(self, site: Site, stalls: int, stalled_ms: int) -> None:
        if stalls or stalled_ms:
            activity, hour = self._sites.activity[site.name], self._history.hour(now_s := self._clock())
            activity.stalled_at_s = now_s
            for total in activity, self._counters:
                total.stalls += stalls
                total.stalled_ms += stalled_ms
            hour.stalls[site.name] = hour.stalls.get(site.name, 0) + stalls
            hour.stalled_ms[site.name] = hour.stalled_ms.get(site.name, 0) + stalled_ms

    async def run(self) -> None:
        sampled_at_s = saved_at_s = now()
        try:
            while True:
                await asyncio.sleep(_SAMPLE_EVERY_S)
                self.sample(now() - sampled_at_s, self._pipeline.recent_gain.value(now()))
                if (sampled_at_s := now()) > saved_at_s + _SAVE_EVERY_S:
                    saved_at_s = sampled_at_s
                    await to_the_end(self._write, msgspec.json.encode(self._history))
        finally:
            self.sample(now() - sampled_at_s)
            self.save()

    def sample(self, span_s: float, gain: float | None = None) -> None:
        """Add a point for the `span_s` since the last."""
        now_s, sites = self._clock(), self._sites
        sites.look(self._keyed_names(), now_s)
        before, self._totals = self._totals, {name: getattr(self._counters, name) for name in SUMS}
        point = Point(round(now_s, 2), round(span_s, 3), gain=gain and round(gain, 2))
        for name, total in self._totals.items():
            setattr(point, name, total - before[name])
        self._recent.append(point)
        last = list(self._recent)[-_RATE_SAMPLES:]
        last_s = max(_SAMPLE_EVERY_S, sum(sample.span_s for sample in last))
        sent_bytes = sum(sample.sent_bytes + sample.fill_bytes for sample in last)
        point.link_bps = self.link_bps = round(8 * sent_bytes / last_s)
        point.connected_sites = sum(bool(activity.connections) for activity in sites.activity.values())
        point.playing_sites = sum(sites.is_playing(name, now_s) for name in sites.known)
        self._history.add(point)

    def save(self) -> None:
        self._write(msgspec.json.encode(self._history))

    def sites(self) -> list[dict[str, Any]]:
        return self._sites.describe(self._clock())

    def report(self, span_s: int) -> dict[str, Any]:
        """The body of /history. Only `points` goes by the span."""
        now_s, minutes, watched_bytes = self._clock(), self._history.minutes, Counter[str]()
        for hour in self._history.hours.values():
            watched_bytes.update(hour.watched_bytes)
        points = [minute for minute in minutes if minute.at_s > now_s - span_s]
        if span_s <= _RECENT_S and self._recent:
            # Of the time before a restart, there are only minutes.
            points = [point for point in points if point.at_s < self._recent[0].at_s - self._recent[0].span_s]
            points += [point for point in self._recent if now_s - span_s < point.at_s <= now_s + 1]
        day = Point(now_s, 0)
        for name in "span_s", *SUMS:
            setattr(day, name, sum(getattr(minute, name) for minute in minutes))
        day.link_bps = max((minute.link_bps for minute in minutes), default=0)
        top_titles = watched_bytes.most_common(_TOP_TITLES)
        return {
            "now_s": now_s,
            "points": points,
            "day": {name: getattr(day, name) for name in ("span_s", *SUMS, "link_bps")},
            "titles": [{"title": title, "watched_bytes": size} for title, size in top_titles],
        }

    async def serve_history(self, request: web.Request) -> web.Response:
        text = request.query.get("span_s", str(DAY_S))
        if not (text.isascii() and text.isdigit() and len(text) < 9 and 0 < int(text) <= DAY_S):
            raise web.HTTPBadRequest(text=f"span_s must be a whole number of seconds from 1 to {DAY_S}\n")
        response = web.json_response(body=msgspec.json.encode(self.report(int(text))))
        response.enable_compression()
        return response

    async def serve_days(self, request: web.Request) -> web.Response:
        response = web.json_response(body=msgspec.json.encode(dict(sorted(self._history.days.items()))))
        response.enable_compression()
        return response

    def _disk_bytes(self, site: Site, before_bytes: int) -> int:
        """With no --cache-size, a site that keeps nothing has no use for more than its share."""
        if site.cache_limit_bytes is not None:
            return site.cache_limit_bytes
        if site.room and self.sites_keep:
            return site.room.limit_bytes
        if site.room:
            return round(site.room.fraction * self._pipeline.scheduler.catalog.total_bytes)
        # One that has just dialled has yet to say all that it holds.
        return max(before_bytes, site.holdings.held_bytes)

    def _write(self, data: bytes) -> None:
        try:
            replace_file(self._file, data)
        except OSError as error:
            self._warn(
                f"cannot write {self._file}: {reason(error)}; a restart will lose the dashboard's history"
            )
