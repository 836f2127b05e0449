"""Brings the cache into line with the plan, and tells the server what it really holds."""

import asyncio
import errno
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

from ...shared import (
    CHUNK_SYMBOLS,
    Alarm,
    Fill,
    Holds,
    Placement,
    Plan,
    Progress,
    RandomPlacement,
    Symbol,
    Video,
    VideoCatalog,
    Warner,
    now,
    reason,
)
from .._counters import ClientCounters
from ._cache import Cache
from ._evictor import Evictor
from ._fill_buffer import Chunk, FillBuffer
from ._masks import chunk_members
from ._reporter import Reporter
from ._share import Share

log = logging.getLogger(__name__)

_RETRY_S = 5.0
# Packets that count on a symbol may leave until the server has heard that it is to go.
_IN_FLIGHT_S = 0.1
_KEPT_WHEN_FULL = 0.9
_REGROW_EVERY_S = 600.0


@dataclass
class FillOrder:
    """What one control link says to hold, and the way to answer it."""

    placement: Placement
    placement_id: int
    catalog: VideoCatalog
    plan: Plan
    fill_buffer: FillBuffer
    send: Callable[[Holds | Fill], None]
    round_trip_s: float
    evictor: Evictor | None
    """Under LRS."""


class Filler:
    def __init__(
        self,
        cache: Cache,
        fraction: float | None,
        size_bytes: int | None,
        progress: Progress,
        counters: ClientCounters,
    ) -> None:
        self.alarm = Alarm()
        self.share = Share(RandomPlacement(), 0)
        self._cache = cache
        self._fraction = fraction
        self._size_bytes = math.inf if size_bytes is None else size_bytes
        self._room_bytes = self._regrow_at_s = math.inf
        self._progress = progress
        self._counters = counters
        self._is_stale = True
        self._is_filled = False
        self._warn = Warner(every_s=600)
        self._done_bytes = self._total_bytes = 0

    @property
    def is_filled(self) -> bool:
        return self._is_filled and not self._is_stale

    def rethink(self) -> None:
        """The catalog or the plan has changed."""
        self._is_stale, self._is_filled = True, False
        self.alarm.ring()

    async def run(self, order: FillOrder) -> None:
        self._order, self._cache.on_damage = order, self._mend
        if (self.share.placement, self.share.placement_id) != (order.placement, order.placement_id):
            self.share = Share(order.placement, order.placement_id)
        self._reporter = Reporter(self._cache, order.catalog, order.send)
        while True:
            try:
                await self._work()
            except OSError as error:
                self.rethink()
                if error.errno in (errno.ENOSPC, errno.EDQUOT) and self.share.fraction:
                    self._shrink()
                else:
                    self._warn(
                        f"cannot fill the cache: {reason(error)}; playback goes on, and it will try again"
                    )
                    await asyncio.sleep(_RETRY_S)

    async def _work(self) -> None:
        order, fill_buffer = self._order, self._order.fill_buffer
        if now() >= self._regrow_at_s:
            self._regrow()
        while self._is_stale:
            self._is_stale = False
            await self._aim()
        for (video, chunk), mask in fill_buffer.asks(now()):
            order.send(Fill(order.catalog.numbers[video], chunk, mask.to_bytes(CHUNK_SYMBOLS // 8, "little")))
        if self._reporter.due_s() <= now() or (fill_buffer.is_done and not self._is_filled):
            self._reporter.report(self.share, now())
        if ripe := fill_buffer.ripe(now()):
            await self._take_in(*ripe)
            return
        if (fill_buffer.is_done or order.evictor) and not self._is_filled:
            self._is_filled = True
            if self._done_bytes:
                self._progress(self._total_bytes, self._total_bytes)
        await self.alarm.sleep_until(
            min(fill_buffer.next_poll_s(), self._reporter.due_s(), self._regrow_at_s)
        )

    async def _aim(self) -> None:
        """Makes room before anything new is taken in, so that the size limit holds at every moment."""
        cache, plan, videos, before = self._cache, self._order.plan, self._order.catalog.videos, self.share
        self._order.fill_buffer.aim({})
        # An empty library is more likely a disk that the server has yet to mount.
        if videos:
            cache.adopt(videos, await asyncio.to_thread(cache.survey, videos))
        evictor, limit_bytes = self._order.evictor, min(self._size_bytes, self._room_bytes)
        if (fraction := self._fraction) is None:
            fraction = plan.fraction if evictor or self._size_bytes == math.inf else 1
        self.share = share = await asyncio.to_thread(
            before.under, plan, videos, fraction, math.inf if evictor else limit_bytes
        )
        self._reporter.note(video for video in videos if share.spans[video] != before.spans.get(video))
        self._reporter.report(share, now())
        if surplus := cache.surplus(share.masks):
            await asyncio.sleep(self._order.round_trip_s + _IN_FLIGHT_S)
        for chunk in surplus:
            try:
                await self._rewrite(chunk, {})
            except OSError:
                cache.commit(*chunk, 0)  # On a full disk, a file can shrink only by going first.
        if evictor:
            await self._evict(evictor.fit(limit_bytes))
        self._order.fill_buffer.aim(share.masks, may_ask=not evictor)
        lacking_bytes = (
            (mask & ~cache.held(video, chunk)).bit_count() * video.symbol_size
            for video, masks in share.masks.items()
            for chunk, mask in enumerate(masks)
        )
        self._done_bytes, self._total_bytes = 0, sum(lacking_bytes)

    async def _take_in(self, chunk: Chunk, records: dict[Symbol, bytes]) -> None:
        try:
            if chunk[0] in self.share.masks and await self._make_room(chunk, records):
                await self._rewrite(chunk, records)
                self._counters.fill_bytes += sum(symbol.size for symbol in records)
        finally:
            self._order.fill_buffer.written(chunk, list(records))
        if self._order.evictor:
            self._order.evictor.settle(chunk[0])
        elif not self._is_filled:
            self._done_bytes = min(
                self._done_bytes + len(records) * chunk[0].symbol_size, self._total_bytes - 1
            )
            self._progress(self._done_bytes, self._total_bytes)

    async def _make_room(self, chunk: Chunk, records: dict[Symbol, bytes]) -> bool:
        if self._order.evictor is None:
            return True
        mask = self._cache.held(*chunk) | sum(1 << symbol.number % CHUNK_SYMBOLS for symbol in records)
        evicted = self._order.evictor.admit(chunk[0], mask)
        await self._evict(evicted or [])
        return evicted is not None

    async def _evict(self, videos: list[Video]) -> None:
        for video in videos:
            self._reporter.withdraw(video)
        await asyncio.sleep(self._order.round_trip_s + _IN_FLIGHT_S if videos else 0)
        for video in videos:
            self._counters.evictions += 1
            for chunk, mask in enumerate(self._cache.stored_masks(video)):
                if mask:
                    self._cache.commit(video, chunk, 0)
                    await asyncio.sleep(0)

    async def _rewrite(self, chunk: Chunk, arrivals: dict[Symbol, bytes]) -> None:
        cache, (video, number) = self._cache, chunk
        wanted, held = chunk_members(video, number, self.share.masks[video][number]), cache.held(*chunk)

        def draft() -> int:
            records = {
                symbol: record
                for symbol in wanted
                if (
                    record := arrivals.get(symbol)
                    or (held >> symbol.number % CHUNK_SYMBOLS & 1 and cache.record(symbol))
                )
            }
            if mask := sum(1 << symbol.number % CHUNK_SYMBOLS for symbol in records):
                cache.draft(video, number, mask, list(records.values()))
            return mask

        self._reporter.note([video])
        cache.commit(video, number, await asyncio.to_thread(draft))

    def _shrink(self) -> None:
        self._room_bytes = _KEPT_WHEN_FULL * min(self._cache.stored_bytes(), self._room_bytes)
        self._regrow_at_s = now() + _REGROW_EVERY_S
        self._counters.cache_shrinks += 1
        log.warning(
            "the disk is full, so the cache shrinks to %.1f MB; playback goes on", self._room_bytes / 1e6
        )

    def _regrow(self) -> None:
        self._regrow_at_s = now() + _REGROW_EVERY_S
        room_bytes = _KEPT_WHEN_FULL * (self._cache.stored_bytes() + self._cache.free_bytes())
        if room_bytes * _KEPT_WHEN_FULL > self._room_bytes:
            self._room_bytes = room_bytes
            self.rethink()

    def _mend(self, video: Video) -> None:
        self._reporter.note([video])
        self._order.fill_buffer.review(video)
        self.alarm.ring()
