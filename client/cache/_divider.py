"""Divides a site's disk between its share and its kept part.

The server's plan and the site's limits give a planned share. The kept part may then claim more than that
leaves, and the share becomes one smaller fraction of every video.
"""

import asyncio
import math
import shutil
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ...shared import Plan, Policy, Video, VideoCatalog
from .._config import ClientConfig
from ._budget import Budget, Division, Stock
from ._cache import Cache
from ._disk_room import DiskRoom
from ._share import Fitter, Share

# Of a title that is held whole: what it takes on disk, and how much of its mean share is sure to be there.
_DISK_PER_BYTE, _SURE_SHARE = 1.02, 0.85
# A channel's bit rate varies, and each new division looks at the whole library.
_SLACK = 1.15


class OwnShare(NamedTuple):
    fraction: float
    whole_bytes: float
    """Of the titles that the share is to leave room for."""


class KeptPart(Protocol):
    """The rest of the cache, which does all the dropping."""

    async def on_division(self, catalog: VideoCatalog, plan: Plan, division: Division) -> OwnShare | None:
        """None if the planned share is to stand."""

    def set_room(self, files_bytes: float, beside_share_bytes: float) -> None: ...

    def is_worth_filling(self, video: Video) -> bool: ...

    async def make_room(self, needed_bytes: int) -> None: ...


class Divider:
    """Give it its `kept_part` first. Its methods raise OSError."""

    kept_part: KeptPart

    def __init__(self, cache: Cache, config: ClientConfig, room: DiskRoom) -> None:
        self.set_aside: Callable[[int], int] = lambda spare_bytes: 0
        """Called in a thread with the room that the share leaves. It says how much of that posters take."""
        self._catch_up_bytes = 0.0
        self._cache = cache
        self._config = config
        self._room = room

    def reserve(self, catch_up_bytes: float) -> bool:
        """Have the share leave room for the channels. Says whether the disk must be divided anew."""
        if self._config.cache_size_bytes is None:
            return False
        if must_change := not catch_up_bytes <= self._catch_up_bytes <= _SLACK**2 * catch_up_bytes:
            self._catch_up_bytes = _SLACK * catch_up_bytes
        return must_change

    async def free_bytes(self) -> int:
        return (await asyncio.to_thread(shutil.disk_usage, self._cache.folder)).free

    async def as_planned(self, fitter: Fitter, plan: Plan, videos: list[Video], evicts: bool) -> Division:
        holdings = [held for held in self._cache.holdings.values() if not held.is_segment]
        surplus_bytes = sum(held.size.disk_bytes - held.share_bytes for held in holdings if held.has_surplus)
        stock = Stock(
            holdings,
            self._cache.fraction,
            await self.free_bytes() + int(surplus_bytes) + self._cache.segment_bytes,
        )
        budget = Budget(
            self._config.fraction,
            self._config.cache_size_bytes,
            self._room.limit_bytes,
            evicts,
            self._catch_up_bytes,
        )
        return await asyncio.to_thread(budget.divide, fitter, plan, videos, stock)

    async def with_kept_part(
        self, fitter: Fitter, plan: Plan, catalog: VideoCatalog, planned: Division
    ) -> Share:
        """The share that the site is to hold."""
        posters_bytes = await asyncio.to_thread(self.set_aside, planned.spare_bytes)
        share, spare_bytes = planned.share, planned.spare_bytes - posters_bytes
        limit_bytes, is_tight = planned.limit_bytes - posters_bytes, planned.cache_bytes < math.inf
        if own := await self.kept_part.on_division(catalog, plan, planned._replace(spare_bytes=spare_bytes)):
            even = Plan(plan.version, own.fraction, openings=plan.openings)
            room_bytes = limit_bytes - own.whole_bytes * (_DISK_PER_BYTE - _SURE_SHARE * own.fraction)
            share = await asyncio.to_thread(
                fitter.fit, even, [*share.spans], own.fraction, room_bytes if is_tight else math.inf
            )
            spare_bytes += int((planned.share.fraction - share.fraction) * catalog.total_bytes)
        if is_tight and plan.policy is not Policy.LRS:
            limit_bytes -= (await asyncio.to_thread(fitter.files_and_overhead_bytes, share))[1]
        self.kept_part.set_room(limit_bytes, spare_bytes)
        return share
