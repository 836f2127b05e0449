"""Works out the site's share and fetches it, a few videos at a time, so that its size holds nothing up.

A first fill takes the whole share. At a site that keeps what it watches, a later one must be worth its bytes:
until then a new title's share is only overheard, and a share that has become too small stays so.
"""

import asyncio
import errno
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from ...shared import (
    EMPTY,
    Alarm,
    BitSet,
    Holds,
    Placement,
    Plan,
    Progress,
    RandomPlacement,
    Video,
    VideoCatalog,
    Warner,
    lesser,
    mean_symbols,
    now,
    reason,
)
from .._config import ClientConfig
from .._counters import ClientCounters
from .._round_trip import RoundTrip
from ._cache import Cache
from ._disk_room import DiskRoom
from ._divider import Divider
from ._drive import AskForHashes, Drive
from ._evictor import Evictor
from ._files import Record
from ._fill_buffer import FillBuffer
from ._maintenance import Maintenance, take_batch
from ._masks import Chunk, Masks
from ._reporter import Aim, Reporter
from ._share import Fitter, Share
from ._sizes import file_bytes
from ._writer import Writer

# The wait doubles with each failure, since each try may cost the link.
_RETRY_S, _LONGEST_RETRY_S = 5.0, 600.0
# A share that grows by more than this, or a library by more than itself, is filled as at first.
_MUCH_LARGER = 1.1


@dataclass
class FillOrder:
    """What one control link says to hold, and the way to answer it."""

    placement: Placement
    placement_id: int
    catalog: VideoCatalog
    plan: Plan
    grace_s: float
    fill_buffer: FillBuffer
    send: Callable[[Holds], None]
    ask: Callable[[Chunk, BitSet], None]
    has_room: Callable[[], bool]
    """Whether the control link is idle."""
    ask_for_hashes: AskForHashes
    round_trip: RoundTrip
    keeps: bool
    is_whole: bool = False
    """The catalog has all of the library. Until then, nothing is dropped or fetched."""
    evictor: Evictor | None = None
    """Only under LRS."""


class Filler:
    """The task that fetches the share.

    Keep `run` going for as long as a control link lasts. Call `invalidate` when the plan or the catalog
    changes, and ring `alarm` when the fill buffer has. An error of the disk is never raised: a full disk
    shrinks the cache, and anything else is logged and tried again.
    """

    def __init__(
        self, cache: Cache, config: ClientConfig, progress: Progress, counters: ClientCounters
    ) -> None:
        self.alarm = Alarm()
        self.share = Share(RandomPlacement(), 0)
        self.maintenance = Maintenance(cache)
        self.is_divided = False
        """Whether `share` is for this control link."""
        self.to_tidy = deque[Video]()
        """Videos that may have more than their share. `on_surplus` is called for them."""
        self.on_surplus: Callable[[], None] = lambda: None
        self._cache = cache
        self._config = config
        self._drive = Drive(config.import_dir) if config.import_dir else None
        self._progress = progress
        self._counters = counters
        self._aims: dict[Video, Masks] = {}
        """The shares that have been worked out, of videos that the cache does not hold all of."""
        self._to_fill = deque[Video]()
        self._imported: set[Video] = set()
        self._unreported: list[Video] = []
        self._room = DiskRoom(counters)
        self.divider = Divider(cache, config, self._room)
        self._review_at_s = math.inf
        """When to work out the share anew."""
        self._evicts_to_bytes: float | None = None
        self._failures = 0
        self._is_held_up = False
        """By an error, until the next try."""
        self._is_stale = True
        self._is_filled = False
        self._warn = Warner(every_s=600)
        self._done_bytes = self._total_bytes = 0

    @property
    def is_filled(self) -> bool:
        return self._is_filled and not self._is_stale

    def invalidate(self, unreported: Iterable[Video] = ()) -> None:
        """Have the share worked out anew. Name the videos of which the server may know nothing."""
        self._is_stale, self._is_filled = True, False
        self._unreported += unreported
        self.alarm.ring()

    def reconsider(self, videos: Iterable[Video]) -> None:
        """They have become worth filling."""
        if self.is_divided and any(
            video in self.share.spans and not self._has_share(video) for video in videos
        ):
            self.invalidate()

    def on_full_disk(self) -> None:
        self._room.shrink(self._cache.stored_bytes(), now())
        self.invalidate()

    def take_to_tidy(self) -> list[Video]:
        return take_batch(self.to_tidy)

    def gathered(self, chunk: Chunk) -> BitSet:
        """The symbols that it is about to write."""
        return self._order.fill_buffer.gathered(chunk)

    async def keep(self, arrivals: Mapping[Chunk, dict[int, Record]]) -> None:
        """Store symbols that have come for viewers, wishes and pins. Some may be of the share."""
        videos = {video for video, _ in arrivals}
        await self.maintenance.survey(video for video in videos if video not in self._cache.holdings)
        if arrivals:
            await self.writer.keep(arrivals)
        for chunk in arrivals:
            self._order.fill_buffer.review(chunk)
        for video in videos & self._aims.keys():
            self._settle(video)
        if videos:
            self.alarm.ring()

    async def run(self, order: FillOrder) -> None:
        cache, self._order, self._cache.on_damage = self._cache, order, self._on_damage
        cache.set_placement(f"{order.placement!r} {order.placement_id}".encode())
        self.share = Share(order.placement, order.placement_id, cache.fraction or 0)
        self._fitter = Fitter(order.placement, order.placement_id, cache.holdings.get)
        self._reporter = Reporter(
            cache, order.catalog, order.catalog.listings, self._aim_of, order.send, order.has_room
        )
        self.writer = Writer(cache, self._reporter, order.round_trip, self._counters)
        self._aims, self._imported = {}, set()
        self._pause()
        try:
            while True:
                try:
                    await self._step()
                except OSError as error:
                    await self._on_error(error)
        finally:
            self.is_divided = False

    async def _step(self) -> None:
        """Do what is due, and then one piece of work, or sleep."""
        order, maintenance, reporter = self._order, self.maintenance, self._reporter
        fill_buffer = order.fill_buffer
        if now() >= self._room.regrow_at_s and self._room.regrow(
            self._cache.stored_bytes() + await self.divider.free_bytes(), now()
        ):
            self.invalidate()
        if now() >= self._review_at_s:
            self._review_at_s = math.inf
            self.invalidate()
        reporter.note(self._unreported)
        self._unreported = []
        for chunk, places in fill_buffer.asks(now()):
            order.ask(chunk, places)
        if reporter.due_s() <= now():
            reporter.report(now())
        if self._is_stale and order.is_whole:
            self._is_stale = self._is_held_up = False
            await self._divide()
        elif order.evictor and self._evicts_to_bytes is not None:
            limit_bytes, self._evicts_to_bytes = self._evicts_to_bytes, None
            await self.writer.evict(order.evictor.fit(limit_bytes))
        elif gathered := fill_buffer.next_to_write(now()):
            await self._store(*gathered)
        elif maintenance.save_at_s <= now():
            await maintenance.save()
        elif self._to_fill:
            await self._fill(take_batch(self._to_fill))
        elif maintenance.survey_at_s <= now():
            self._redo(await maintenance.survey_more())
        else:
            await self._finish()
            chores_s = maintenance.survey_at_s, maintenance.save_at_s
            times_s = fill_buffer.next_poll_s(), reporter.due_s(), *chores_s
            await self.alarm.sleep_until(min(*times_s, self._room.regrow_at_s, self._review_at_s))

    async def _divide(self) -> None:
        order, cache, config = self._order, self._cache, self._config
        self._pause()
        plan, videos = order.plan, sorted(order.catalog.listings, key=order.catalog.numbers.__getitem__)
        self._review_at_s = now() + await self.maintenance.sort_out(order.catalog, order.grace_s)
        if config.cache_size_bytes is not None:
            await self.maintenance.survey(video for video in videos if video not in cache.holdings)
        planned = await self.divider.as_planned(self._fitter, plan, videos, bool(order.evictor))
        for video in planned.dropped:
            await self.maintenance.drop(video)
        self._evicts_to_bytes = planned.cache_bytes
        cache.set_fraction(planned.share.fraction)
        share = await self.divider.with_kept_part(self._fitter, plan, order.catalog, planned)
        self._adopt(share, videos, follows_plan=share is planned.share)

    def _adopt(self, share: Share, videos: list[Video], follows_plan: bool) -> None:
        order, cache, before = self._order, self._cache, self.share
        self.share, self.is_divided = share, True
        self._aims = {
            video: aim for video, aim in self._aims.items() if share.spans.get(video) == before.spans[video]
        }
        self._imported &= self._aims.keys()
        new = [video for video in videos if video not in cache.holdings]
        is_much_larger = (cache.fraction or 0) > _MUCH_LARGER * (cache.filled_fraction or 0)
        if (
            not order.keeps
            or is_much_larger
            or 2 * sum(video.size for video in new) > order.catalog.total_bytes
        ):
            cache.filled_fraction = None
        for video in new if cache.filled_fraction is not None else ():
            cache.holding(video).is_overheard = True

        def is_to_grow(video: Video) -> bool:
            is_planned = follows_plan and bool(order.plan.by_video.get(video.content_id))
            return cache.share_of(video) is None or is_planned or self._is_worth_filling(video)

        unsettled = [video for video in videos if not self._has_share(video) and is_to_grow(video)]
        self._to_fill = deque(unsettled)
        self.to_tidy = deque(
            video
            for video in videos
            if (held := cache.holdings.get(video))
            and (held.has_surplus or held.share not in (None, share.spans[video]))
        )
        lacking_bytes = (
            mean_symbols(share.spans[video]) * video.symbol_size - cache.held_bytes(video)
            for video in unsettled
        )
        self._done_bytes, self._total_bytes = 0, round(sum(max(0, size) for size in lacking_bytes))

    def _has_share(self, video: Video) -> bool:
        held, spans = self._cache.share_of(video), self.share.spans[video]
        return held == spans or (
            held is not None and mean_symbols(lesser(held, spans)) > mean_symbols(spans) - 1e-6
        )

    def _is_worth_filling(self, video: Video) -> bool:
        return self._cache.filled_fraction is None or self.divider.kept_part.is_worth_filling(video)

    async def _aim(self, videos: list[Video]) -> dict[Video, Masks]:
        await self.maintenance.survey(videos)
        if new := [video for video in videos if video not in self._aims]:
            self._aims |= await asyncio.to_thread(lambda: {video: self.share.masks(video) for video in new})
            self._reporter.note(video for video in new if self._cache.may_hold(video))
        return {video: self._aims[video] for video in videos if video in self._aims}

    async def _fill(self, videos: list[Video]) -> None:
        order, cache = self._order, self._cache
        aimed_at = await self._aim(videos)
        videos = [video for video in aimed_at if not self._settle(video)]
        if surplus := [video for video in aimed_at if cache.holdings[video].has_surplus]:
            self.to_tidy += surplus
            self.on_surplus()
        if videos and not await self.is_writable():
            raise OSError(errno.EROFS, "")
        if self._drive and not order.evictor:
            await self._import(self._drive, [video for video in videos if video not in self._imported])
        aims = {
            video: self._aims[video] for video in videos if video in self._aims and not self._settle(video)
        }
        to_fetch = {} if order.evictor else dict(aims)
        for video in to_fetch:
            if cache.holdings[video].is_overheard and not self._is_worth_filling(video):
                # Its opening is fetched all the same, so that it starts without a wait.
                whole = [span for span in self.share.spans[video] if span.fraction == 1]
                to_fetch[video] = replace(self.share, spans={video: whole}).masks(video)
        order.fill_buffer.add_targets(aims, to_fetch)

    async def _import(self, drive: Drive, videos: list[Video]) -> None:
        catalog, ask = self._order.catalog, self._order.ask_for_hashes
        for video, expected in (await drive.expect(videos, catalog, ask)).items():
            lacking = partial(self._lacking, video)
            async for chunk, records in drive.records(video, expected, lacking, catalog, ask):
                await self._write((video, chunk), records)
                self._counters.imported_bytes += sum(len(record.data) for record in records.values())
                self._advance(len(records) * video.symbol_size)
        self._imported.update(videos)

    async def _store(self, chunk: Chunk, records: dict[int, Record]) -> None:
        video, evictor = chunk[0], self._order.evictor
        try:
            if video in self._aims and await self._make_room(chunk, records):
                await self._write(chunk, records)
                self._counters.fill_bytes += sum(len(record.data) for record in records.values())
                self._failures = 0
        finally:
            self._order.fill_buffer.written(chunk, BitSet.of(records))
        if evictor:
            evictor.settle(video)
        elif video in self._aims:
            self._settle(video)
            self._advance(len(records) * video.symbol_size)

    async def _write(self, chunk: Chunk, records: dict[int, Record]) -> None:
        await self.divider.kept_part.make_room(file_bytes(chunk[0], len(records)))
        if aim := self._aims.get(chunk[0]):
            await self.writer.fill(chunk, aim[chunk[1]], records)

    async def _make_room(self, chunk: Chunk, records: dict[int, Record]) -> bool:
        """False if the records cannot be stored, as their video already fills the cache."""
        if self._order.evictor is None:
            return True
        evicted = self._order.evictor.admit(chunk[0], self._cache.held(*chunk) | BitSet.of(records))
        await self.writer.evict(evicted or [])
        return evicted is not None

    async def _finish(self) -> None:
        """The cache counts as filled once the server has been told, and the ledger is on disk."""
        is_done = self._order.fill_buffer.is_done or self._order.evictor
        if self._is_filled or self._is_stale or self._is_held_up or not is_done:
            return
        self._reporter.hurry(now())
        if self._reporter.due_s() == math.inf:
            if self._cache.filled_fraction is None and self.is_divided:
                self._cache.filled_fraction, self._cache.has_changed = self._cache.fraction, True
            if self._cache.has_changed:
                await self.maintenance.save()
            self._is_filled = not (self._is_stale or self._to_fill)
            if self._done_bytes:
                self._progress(self._total_bytes, self._total_bytes)

    def _settle(self, video: Video) -> bool:
        """Says whether the cache holds all of the video's share. Under LRS that never lasts."""
        if not self._cache.settle(video, self.share.spans[video], self._aims[video]) or self._order.evictor:
            return False
        self._order.fill_buffer.drop_target(video)
        del self._aims[video]
        return True

    def _aim_of(self, video: Video) -> Aim | None:
        return (self.share.spans[video], self._aims[video]) if video in self._aims else None

    def _lacking(self, video: Video, chunk: int) -> BitSet:
        return (
            self._aims[video][chunk].without(self._cache.held(video, chunk)) if video in self._aims else EMPTY
        )

    def _advance(self, stored_bytes: int) -> None:
        # Stays short of the total, which `_finish` reports.
        if not self._is_filled and self._total_bytes > 1:
            self._done_bytes = min(self._done_bytes + stored_bytes, self._total_bytes - 1)
            self._progress(self._done_bytes, self._total_bytes)

    async def is_writable(self) -> bool:
        return await asyncio.to_thread(os.access, self._cache.folder, os.W_OK)

    def _pause(self) -> None:
        self._order.fill_buffer.drop_targets()
        self._to_fill = deque()

    def _redo(self, videos: list[Video]) -> None:
        """Their files are not what they were taken to be."""
        videos = [video for video in videos if video in self.share.spans and video not in self._to_fill]
        self._to_fill.extendleft(videos)
        self._is_filled &= not videos

    def _on_damage(self, video: Video) -> None:
        self._unreported.append(video)
        self._redo([video])
        self.alarm.ring()

    async def _on_error(self, error: OSError) -> None:
        self._pause()
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        holdings = self._cache.holdings.items()
        unlisted = [video for video, holding in holdings if is_full and holding.unlisted_at]
        for video in unlisted:
            await self.maintenance.drop(video)
        if unlisted or (is_full and self.share.fraction):
            if not unlisted:
                self.on_full_disk()
            self.invalidate()
            return
        self._warn(f"cannot fill the cache: {reason(error)}; playback goes on, and it will try again")
        self._review_at_s = now() + min(_RETRY_S * 2**self._failures, _LONGEST_RETRY_S)
        self._is_filled, self._is_held_up, self._failures = False, True, min(self._failures + 1, 20)
