"""The task that keeps a site's part of the catch-up. It fetches nothing: it takes what passes on the link.

- A site keeps its share of each segment, by the same placement as for the library.
- A site that keeps what it watches takes more, up to whole segments, if half of its spare room holds that.
- With too little room, it takes less of each segment, and the oldest go first.
- An error of the disk is never raised. What could not be written is merely not held.
"""

import errno
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ...shared import (
    CATCH_UP_GRACE_S,
    Alarm,
    BitSet,
    RandomPlacement,
    Rendition,
    Span,
    Symbol,
    Video,
    Warner,
    now,
    reason,
)
from .._counters import ClientCounters
from ..cache._cache import Cache
from ..cache._files import Record
from ..cache._fill_buffer import FillBuffer
from ..cache._filler import Filler, FillOrder
from ..cache._masks import Chunk, Masks
from ..cache._reporter import Aim, Reporter
from ..cache._share import Share
from ..cache._sizes import file_bytes
from ..cache._writer import Writer
from ._guide import Guide

# Digests, folders and whole blocks, and a bit rate that varies.
_DISK_PER_BYTE = 1.1
_SHARE_OF_SPARE = 0.5
_RATE_FROM_SEGMENTS = 16


class Recorder:
    """Keep `run` going for as long as a control link lasts. `put` the segments' symbols that it `wants`."""

    def __init__(
        self, guide: Guide, cache: Cache, filler: Filler, own_fraction: float | None, counters: ClientCounters
    ) -> None:
        self._alarm = Alarm()
        self.spare_bytes: Callable[[], float] = lambda: 0
        """The room that the library's share and the pins leave."""
        self._guide = guide
        self._cache = cache
        self._filler = filler
        self._own_fraction = own_fraction
        self._counters = counters
        self._buffer: FillBuffer | None = None
        """None until the disk is known to have nothing of segments that have gone."""
        self._shares: dict[Video, Masks] = {}
        self._sizes: dict[Video, int] = {}
        """On disk, from the segment that was written first."""
        self._heard_at_s: dict[Rendition, float] = {}
        self._gone: list[Video] = []
        self._warn = Warner(every_s=600)

    def on_news(self, gone: list[Video]) -> None:
        """The guide has heard from the server."""
        self._gone += gone
        self._alarm.ring()

    def wants(self, symbol: Symbol) -> bool:
        if self._buffer is None:
            return False
        if (video := symbol.video) not in self._shares:
            self._heard_at_s[self._guide.catalog.segments[video].rendition] = now()
            spans = {video: [Span(0, video.symbol_count, self._fraction())]}
            self._shares[video] = replace(self._placed, spans=spans).masks(video)
            self._buffer.add_targets({video: self._shares[video]}, {})
        return self._buffer.wants(symbol)

    def put(self, symbol: Symbol, record: Record, now_s: float) -> None:
        if self._buffer and self._buffer.put(symbol, record, now_s):
            self._alarm.ring()

    async def run(self, order: FillOrder) -> None:
        cache, catalog = self._cache, order.catalog
        self._order, self._placed, self._shares = order, Share(order.placement, order.placement_id), {}
        self._reporter = Reporter(cache, catalog, catalog.segments, _all_of, order.send, order.has_room)
        self._writer = Writer(cache, self._reporter, order.round_trip, self._counters)
        cache.segments, cache.on_segment_change = catalog.segments, self._on_change
        while not self._guide.is_current:
            await self._alarm.sleep_until(None)
        try:
            await self._take_stock()
            self._buffer = FillBuffer(cache, order.round_trip)
            while True:
                await self._step(self._buffer)
        finally:
            self._buffer = None

    async def _take_stock(self) -> None:
        cache, segments = self._cache, self._order.catalog.segments
        self._sizes, cache.segment_bytes, self._gone = {}, 0, []
        for video in [video for video, held in cache.holdings.items() if held.is_segment]:
            if video not in segments:
                await self._filler.maintenance.drop(video)
        with suppress(OSError):  # After a crash, the ledger lacks the latest.
            await self._filler.maintenance.survey(
                [video for video in segments if video not in cache.holdings]
            )
        for video, (rendition, _) in segments.items():
            if holding := cache.holdings.get(video):
                holding.is_segment, holding.unlisted_at = True, None
                self._heard_at_s.setdefault(rendition, now())
                self._measure(video)
        self._reporter.note(self._sizes)

    async def _step(self, buffer: FillBuffer) -> None:
        if self._reporter.due_s() <= now():
            self._reporter.report(now())
        if self._gone:
            buffer.drop_target(video := self._gone.pop())
            self._shares.pop(video, None)
            self._reporter.withdraw(video)
            if self._cache.may_hold(video) or video in self._cache.holdings:
                await self._filler.maintenance.drop(video)
            self._measure(video)
        elif gathered := buffer.next_to_write(now()):
            chunk, records = gathered
            try:
                await self._store(chunk, records)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    self._filler.on_full_disk()
                self._warn(f"cannot keep the catch-up: {reason(error)}; playback goes on")
            buffer.written(chunk, BitSet.of(records))
        else:
            if self._filler.divider.reserve(self._share_fraction() * self._whole_bytes()):
                self._filler.invalidate()
            await self._alarm.sleep_until(min(buffer.next_poll_s(), self._reporter.due_s()))

    async def _store(self, chunk: Chunk, records: dict[int, Record]) -> None:
        video, needed_bytes = chunk[0], file_bytes(chunk[0], len(records))
        if video not in self._shares or needed_bytes > (room_bytes := self.spare_bytes()):
            return
        while self._sizes and self._cache.segment_bytes + needed_bytes > room_bytes:
            await self._writer.evict([oldest := next(iter(self._sizes))])
            self._measure(oldest)
        if self._filler.is_divided:
            await self._filler.divider.kept_part.make_room(needed_bytes)
        await self._writer.fill(chunk, self._shares[video][chunk[1]], records)
        self._measure(video)
        self._filler.alarm.ring()  # It saves the ledger.

    def _measure(self, video: Video) -> None:
        self._cache.segment_bytes -= self._sizes.pop(video, 0)
        if holding := self._cache.holdings.get(video):
            self._sizes[video] = holding.size.disk_bytes
            self._cache.segment_bytes += self._sizes[video]

    def _on_change(self, video: Video) -> None:
        self._measure(video)
        self._reporter.note([video])
        self._alarm.ring()

    def _whole_bytes(self) -> float:
        """What a full catch-up of the renditions that cross the link would take of the disk."""
        guide, bytes_per_ms = self._guide, 0.0
        for rendition, heard_at_s in self._heard_at_s.items():
            if rendition in guide.windows and now() < heard_at_s + guide.catch_up_s:
                latest = guide.windows[rendition].segments[-_RATE_FROM_SEGMENTS:]
                bytes_per_ms += sum(part.size for part in latest) / sum(part.duration_ms for part in latest)
        return _DISK_PER_BYTE * 1000 * bytes_per_ms * (guide.catch_up_s + CATCH_UP_GRACE_S)

    def _share_fraction(self) -> float:
        return self._order.plan.fraction if self._own_fraction is None else self._own_fraction

    def _fraction(self) -> float:
        spare, share = self.spare_bytes() / max(1, self._whole_bytes()), self._share_fraction()
        return min(1, spare, max(share, _SHARE_OF_SPARE * spare * self._order.keeps))


def _all_of(video: Video) -> Aim:
    """The server is told just which symbols a segment lacks, so each may have a fraction of its own."""
    spans = [Span(0, video.symbol_count, 1)]
    return spans, Share(RandomPlacement(), 0, 1, {video: spans}).masks(video)
