"""The task that carries out a site's `Choice`: it learns from reads, keeps, wishes, and fetches pins.

An error of the disk is never raised. Nothing more is then kept or asked for until the next try, so viewers
play on from memory, with a shorter look-ahead.
"""

import asyncio
import errno
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from ...shared import (
    Alarm,
    BitSet,
    Outlook,
    Plan,
    Room,
    StreamClass,
    Titles,
    Video,
    VideoCatalog,
    Warner,
    Welcome,
    next_tick_s,
    now,
    reason,
)
from ..cache._budget import MOST_SPARE_BYTES, Division
from ..cache._cache import Cache
from ..cache._divider import OwnShare
from ..cache._filler import Filler
from ..cache._masks import Chunk, by_chunk
from ..requests._claims import Claims
from ._choice_file import pack_choice, read_choice
from ._kept_part import KeptPart

_EVERY_S = 2.0
_RETRY_S = 30.0
# Digests, and files that end part-way through a block, take the rest of the room.
_VIDEO_SHARE = 0.99
_PINS = "pins"


class Keeper:
    """Making one blocks. Keep `run` going beside the filler's for as long as a control link lasts."""

    def __init__(self, folder: Path, cache: Cache, claims: Claims, filler: Filler) -> None:
        self.choice = read_choice(folder)
        self.is_saved = True
        self.limit_bytes = 0
        self._part = KeptPart(cache, claims, filler, self.choice)
        self._cache, self._claims, self._filler = cache, claims, filler
        self._alarm = Alarm()
        self._is_stale = self._is_divided = self._are_pins_stale = self._is_tidying = False
        self._has_news = False
        self._watching: set[int] = set()
        self._beside_share_bytes = self._pinned_bytes = 0.0
        self._divided_for: tuple[float | None, list[int]] = None, []
        """The choice's fraction and pins, as the filler last had them."""
        self._retry_at_s = -math.inf
        self._told, self._told_lacking = Room(0, 0), dict[int, int]()
        self._warn = Warner(every_s=600)
        claims.on_read, claims.on_arrivals = self._on_read, self._alarm.ring
        filler.divider.kept_part, filler.on_surplus = self, self._alarm.ring

    @property
    def is_settled(self) -> bool:
        """It has dropped what it should, and has told the server of its disk."""
        return not (self._filler.to_tidy or self._is_tidying or self._is_stale) or now() < self._retry_at_s

    @property
    def waiting_bytes(self) -> int:
        """On disk, of symbols that no player has read yet."""
        unread = self._claims.received.unread.places
        return sum(
            len(places & self._cache.held(*chunk)) * chunk[0].symbol_size for chunk, places in unread.items()
        )

    def spare_bytes(self) -> float:
        """The room that the share and the pins leave."""
        return max(0, self._beside_share_bytes - self._pinned_bytes)

    def pack(self) -> bytes:
        self.is_saved = True
        return pack_choice(self.choice)

    def on_outlook(self, outlook: Outlook) -> None:
        choice = self.choice
        choice.set_outlook(outlook)
        self._has_news = True
        worth = (key for key, _ in outlook.views if choice.is_worth_filling(key))
        self._filler.reconsider(video for key in worth for video in choice.titles.files.get(key, ()))
        self._alarm.ring()

    def on_pins(self, keys: list[int]) -> None:
        self.is_saved &= keys == self.choice.pins
        self.choice.pins, self._are_pins_stale, self._told_lacking = keys, True, {}
        if self._is_divided:
            self._decide()
        self._alarm.ring()

    async def on_division(self, catalog: VideoCatalog, plan: Plan, division: Division) -> OwnShare | None:
        choice = self.choice
        if choice.titles.catalog.revision is not catalog.revision:
            choice.set_library(await asyncio.to_thread(_index, catalog.frozen()))
            self._are_pins_stale = True
        self.limit_bytes = division.limit_bytes
        limit_bytes = _VIDEO_SHARE * division.limit_bytes
        if division.is_disk_full:
            # That costs all else before it costs a pin.
            limit_bytes = max(
                limit_bytes, sum(video.size for video in self._part.pinned if self._cache.has_whole(video))
            )
        choice.set_disk(limit_bytes, _VIDEO_SHARE * division.spare_bytes, division.share.fraction)
        if choice.fraction is None:
            choice.follow(plan)
        self._is_divided = self._is_stale = True
        self._decide()
        self._divided_for = choice.fraction, choice.pinned
        return None if choice.fraction is None else OwnShare(choice.fraction, choice.whole_bytes)

    def set_room(self, files_bytes: float, beside_share_bytes: float) -> None:
        self._part.limit_bytes, self._beside_share_bytes = files_bytes, beside_share_bytes
        self._alarm.ring()

    def is_worth_filling(self, video: Video) -> bool:
        return self.choice.is_worth_filling(self.choice.titles.key_of.get(video, -1))

    async def make_room(self, needed_bytes: int) -> None:
        await self._part.make_room(needed_bytes)

    async def run(self, welcome: Welcome, send: Callable[[Room], None], flush: Callable[[], None]) -> None:
        self.choice.keeps, self.choice.may_wish = welcome.keeps, welcome.takes_wishes
        self._told, self._told_lacking = Room(0, 0), {}
        try:
            while True:
                if self._filler.is_divided and now() >= self._retry_at_s:
                    await self._try_step(send)
                    flush()
                await self._alarm.sleep_until(next_tick_s(now(), _EVERY_S))
        finally:
            self._close_riders(list(self._claims.riders.streams))

    async def write_last(self) -> None:
        """As the client stops. The server has gone, so nothing is dropped for it."""
        with suppress(OSError):
            if self._is_divided:
                await self._part.write_received(may_drop=False)

    async def _try_step(self, send: Callable[[Room], None]) -> None:
        try:
            await self._step(send)
        except OSError as error:
            self._retry_at_s, self._claims.disk_room_bytes = now() + _RETRY_S, 0
            self._close_riders(list(self._claims.riders.streams))
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                self._filler.on_full_disk()
            else:
                self._warn(f"cannot keep what comes on disk: {reason(error)}; the look-ahead shrinks")

    async def _step(self, send: Callable[[Room], None]) -> None:
        choice, filler, key_of = self.choice, self._filler, self.choice.titles.key_of
        if (
            self._watching != {key_of[video] for video in self._claims.readers if video in key_of}
            or self._has_news
        ):
            self._decide()
        if (choice.fraction, choice.pinned) != self._divided_for:
            filler.invalidate()
            return
        self._claims.disk_room_bytes = int(
            min(max(0, self.spare_bytes() - self._cache.segment_bytes), MOST_SPARE_BYTES)
        )
        self._is_stale, self._is_tidying = False, bool(filler.to_tidy)
        try:
            while videos := filler.take_to_tidy():
                await self._part.tidy(videos)
        finally:
            self._is_tidying = False
        if not choice.keeps:
            await self._part.tidy_look_aheads()
        await self._part.make_room(0)
        await self._part.write_received()
        self._report(send)
        self._ask()

    def _decide(self) -> None:
        choice, titles = self.choice, self.choice.titles
        self._watching = {titles.key_of[video] for video in self._claims.readers if video in titles.key_of}
        self._has_news = False
        choice.decide(self._watching)
        self._part.pinned = {video for key in choice.pinned for video in titles.files[key]}
        self._pinned_bytes = sum(titles.sizes[key] for key in choice.pinned)

    def _on_read(self, video: Video, offsets: range) -> None:
        titles = self.choice.titles
        if self.choice.keeps and (key := titles.key_of.get(video)) is not None:
            start, stop = (
                (titles.offset_of(video) + at) / titles.sizes[key] for at in (offsets.start, offsets.stop)
            )
            if self.choice.on_read(key, start, stop):
                self.is_saved, self._has_news = False, True

    def _report(self, send: Callable[[Room], None]) -> None:
        files, held_bytes = self.choice.titles.files, self._cache.held_bytes
        lacking = {
            key: sum(video.size - held_bytes(video) for video in files[key])
            for key in self.choice.pins
            if key in files
        }
        changed = [(key, size) for key, size in lacking.items() if size != self._told_lacking.get(key)]
        room = Room(self.limit_bytes, self._filler.share.fraction)
        if changed or room != self._told:
            self._told, self._told_lacking = room, lacking
            send(Room(room.limit_bytes, room.fraction, changed))

    def _ask(self) -> None:
        choice, riders, titles = self.choice, self._claims.riders, self.choice.titles
        self._close_riders([name for name in riders.streams if name != _PINS and name not in choice.wished])
        for key in choice.wished:
            if key not in riders.streams:
                riders.open(key, StreamClass.WISH, self._lacking(titles.files[key]))
        pins = riders.streams.get(_PINS)
        if self._are_pins_stale or pins is None or not pins.awaited:
            lacking = [key for key in choice.pinned if self._told_lacking.get(key)]
            riders.open(
                _PINS, StreamClass.PIN, self._lacking(video for key in lacking for video in titles.files[key])
            )
            self._are_pins_stale = False

    def _lacking(self, videos: Iterable[Video]) -> Iterator[tuple[Chunk, BitSet]]:
        for video in videos:
            for chunk, places in by_chunk(video, range(video.symbol_count)):
                if lacking := self._claims.lacking(chunk, places):
                    yield chunk, lacking

    def _close_riders(self, names: Iterable[Hashable]) -> None:
        for name in names:
            self._claims.riders.close(name)


def _index(catalog: VideoCatalog) -> Titles:
    """With the order of episodes worked out too, so that no viewer's read has to."""
    titles = Titles(catalog)
    titles.sort_episodes()
    return titles
