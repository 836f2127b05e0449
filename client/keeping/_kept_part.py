"""The part of the disk that is not the share: it takes in what has come over the link, and makes room.

- What is wanted makes room for itself, at the cost of what is not. The rest is written only if there is room.
- What must be on disk also displaces what is merely wanted: pins, the share, and a long look-ahead.
- Pins, the share, and chunks that a viewer has claimed are never dropped.
- Under the papers' policies nothing is wanted, and what has been read is dropped at once.
"""

import asyncio
import errno
import math
import os
from collections.abc import Container, Iterable

from ...shared import CHUNK_SYMBOLS, BitSet, Video, lesser, mean_symbols
from ..cache._cache import Cache
from ..cache._filler import Filler
from ..cache._masks import Chunk
from ..cache._sizes import extras_bytes
from ..requests._claims import Claims
from ._choice import Choice


class KeptPart:
    """Its methods are for while the filler runs. They raise OSError."""

    def __init__(self, cache: Cache, claims: Claims, filler: Filler, choice: Choice) -> None:
        self.limit_bytes = 0.0
        """For all the files of symbols."""
        self.pinned: set[Video] = set()
        self._cache = cache
        self._claims = claims
        self._filler = filler
        self._choice = choice
        self._dropping = asyncio.Lock()
        self._waiting: set[Chunk] = set()

    async def write_received(self, may_drop: bool = True) -> None:
        received, cache, key_of = self._claims.received, self._cache, self._choice.titles.key_of
        musts, wanted, others = tiers = dict[Chunk, BitSet](), dict[Chunk, BitSet](), dict[Chunk, BitSet]()
        for chunk, places in list(received.unwritten.places.items()):
            self._claims.on_written(chunk, places & cache.held(*chunk))
            places = received.unwritten[chunk].without(self._filler.gathered(chunk))
            if chunk[0] in self.pinned or (received.is_crowded and received.claimed(chunk)):
                musts[chunk] = places
            elif self._choice.keeps and chunk[0] in key_of:
                (wanted if key_of[chunk[0]] in self._choice.wanted else others)[chunk] = places
        for tier in tiers:
            costs = {chunk: extras_bytes(chunk[0], len(places)) for chunk, places in tier.items() if places}
            if not costs:
                continue
            if may_drop and tier is not others:
                await self.make_room(sum(costs.values()), must=tier is musts)
            room_bytes, arrivals = self.limit_bytes - cache.disk_bytes, {}
            for chunk in costs:
                fitting = list(tier[chunk].without(cache.held(*chunk)))
                while fitting and extras_bytes(chunk[0], len(fitting)) > room_bytes:
                    fitting.pop()
                if records := received.records(chunk, BitSet.of(fitting)):
                    arrivals[chunk] = records
                    room_bytes -= extras_bytes(chunk[0], len(records))
            await self._filler.keep(arrivals)
            self._waiting.update(() if self._choice.keeps else arrivals)
            for chunk, records in arrivals.items():
                self._claims.on_written(chunk, BitSet.of(records))

    async def make_room(self, needed_bytes: int, must: bool = True) -> None:
        """As far as it can."""
        async with self._dropping:
            if self._cache.disk_bytes + needed_bytes <= self.limit_bytes:
                return
            choice, holdings = self._choice, self._cache.holdings
            surplus = {video: key for video, key in choice.titles.key_of.items() if self._has_surplus(video)}
            kept = {key for video, key in surplus.items() if holdings[video].has_surplus}
            victims = iter(choice.victims(kept, dict.fromkeys(surplus.values()), must))
            while (excess_bytes := self._cache.disk_bytes + needed_bytes - self.limit_bytes) > 0:
                # Several at a time, since the server must hear of each lot before it goes.
                videos, most_bytes = list[Video](), math.inf
                for key in victims:
                    if files := [video for video in choice.titles.files.get(key, ()) if video in surplus]:
                        videos += files
                        if key in choice.wanted:
                            most_bytes = self._cache.disk_bytes + needed_bytes - self.limit_bytes
                            break
                        if (excess_bytes := excess_bytes - sum(map(self._surplus_bytes, files))) <= 0:
                            break
                if not videos:
                    return
                await self._cut_down(videos, most_bytes)

    async def tidy(self, videos: Iterable[Video]) -> None:
        """Drop the surplus of those that the site has no reason to hold until the room is needed."""
        choice, unread = self._choice, self._claims.received.unread.places
        async with self._dropping:
            videos = [
                video
                for video in videos
                if self._has_surplus(video) and not choice.spares(choice.titles.key_of.get(video))
            ]
            # A viewer who has sought may yet come back to what is unread.
            await self._cut_down(videos, spared=unread.keys())

    async def tidy_look_aheads(self) -> None:
        """For a site that keeps nothing: drop what waited on disk for a viewer, and has been read."""
        unread = self._claims.received.unread.places
        if done := {
            chunk for chunk in self._waiting if not (chunk in unread or self._claims.is_claimed(chunk))
        }:
            self._waiting -= done
            await self.tidy({video for video, _ in done})

    def _has_surplus(self, video: Video) -> bool:
        if (holding := self._cache.holdings.get(video)) is None or video in self.pinned:
            return False
        if (spans := self._filler.share.spans.get(video)) is None:
            return False
        if holding.has_surplus or holding.share is None or holding.share == spans:
            return holding.has_surplus
        return mean_symbols(holding.share) > mean_symbols(lesser(holding.share, spans)) + 1e-6

    def _surplus_bytes(self, video: Video) -> float:
        return max(
            0,
            self._cache.held_bytes(video) - mean_symbols(self._filler.share.spans[video]) * video.symbol_size,
        )

    async def _cut_down(
        self, videos: list[Video], most_bytes: float = math.inf, spared: Container[Chunk] = ()
    ) -> None:
        """To their shares. With `most_bytes` it stops there, so that a wanted title loses only its end."""
        claims, cache, filler, share = self._claims, self._cache, self._filler, self._filler.share
        masks = (
            await asyncio.to_thread(lambda: {video: share.masks(video) for video in videos}) if videos else {}
        )
        if share is not filler.share:
            return
        chunks = dict[Chunk, BitSet]()
        for video in masks:
            holding = cache.holding(video)
            holding.share = holding.share and lesser(holding.share, share.spans[video])
            holding.has_surplus = True
            for chunk in ((video, number) for number in reversed(range(video.chunk_count))):
                surplus = cache.stored_masks(video)[chunk[1]].without(masks[video][chunk[1]])
                if surplus and most_bytes > 0 and not (claims.is_claimed(chunk) or chunk in spared):
                    chunks[chunk] = masks[video][chunk[1]]
                    most_bytes -= len(surplus) * video.symbol_size
        if chunks and not await filler.is_writable():
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        await filler.writer.trim(chunks, claims.is_claimed)
        for video in masks.keys() & cache.holdings.keys():
            stored = BitSet.unpack(cache.holdings[video].masks)
            cache.holdings[video].has_surplus = bool(stored.without(BitSet.unpack(masks[video].packed)))
        for chunk in chunks:
            claims.received.unread.remove(chunk, claims.lacking(chunk, BitSet.between(0, CHUNK_SYMBOLS)))
        filler.alarm.ring()
