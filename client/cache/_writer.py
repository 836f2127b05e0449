"""Changes the cache's files, one at a time, and tells the server before anything that it counts on goes."""

import asyncio
from collections.abc import Callable, Iterable, Mapping

from ...shared import EMPTY, BitSet, Video, is_shortage, to_the_end
from .._counters import ClientCounters
from .._round_trip import RoundTrip
from ._cache import Cache
from ._files import Record
from ._masks import Chunk
from ._reporter import Reporter

# Packets that count on a symbol may leave until the server has been told that it is to go.
_IN_FLIGHT_S = 0.1


class Writer:
    """For one connection. Raises OSError."""

    def __init__(
        self, cache: Cache, reporter: Reporter, round_trip: RoundTrip, counters: ClientCounters
    ) -> None:
        self._cache = cache
        self._reporter = reporter
        self._round_trip = round_trip
        self._counters = counters

    async def fill(self, chunk: Chunk, share: BitSet, arrivals: dict[int, Record]) -> None:
        """Add the arrivals that are in the share to the chunk's main file."""
        cache, new = self._cache, {place: record for place, record in arrivals.items() if place in share}
        async with cache.writing:
            held = stored = cache.held(*chunk)

            def write() -> None:
                nonlocal stored
                stored = cache.files.add(chunk, new)

            self._reporter.note([chunk[0]])
            try:
                await to_the_end(write)
            finally:
                cache.set_stored(chunk, stored & (held | BitSet.of(new)))
            self._counters.damaged_symbols += len(held.without(stored))

    async def keep(self, arrivals: Mapping[Chunk, dict[int, Record]]) -> None:
        """Add symbols beside the share. The server is told of each chunk that becomes whole."""
        cache, written = self._cache, list[Chunk]()

        def write() -> None:
            for chunk, records in arrivals.items():
                cache.files.append(chunk, records)
                written.append(chunk)

        async with cache.writing:
            try:
                await to_the_end(write)
            finally:
                for chunk in written:
                    cache.add_extras(chunk, BitSet.of(arrivals[chunk]))
        self._reporter.note(chunk[0] for chunk in written if cache.has_all_of(chunk))

    async def trim(self, shares: Mapping[Chunk, BitSet], is_needed: Callable[[Chunk], bool]) -> None:
        """Cut each chunk down to its share, unless a viewer has come to need it meanwhile."""
        videos = list(dict.fromkeys(video for video, _ in shares))
        try:
            self._reporter.leaving = shares.keys()
            self._reporter.tell(videos)
            await asyncio.sleep(self._round_trip.time_s + _IN_FLIGHT_S if shares else 0)
            for chunk, share in shares.items():
                async with self._cache.writing:
                    if not is_needed(chunk):
                        await self._cut_down(chunk, share)
        finally:
            self._reporter.leaving = ()
            self._reporter.note(videos)

    async def evict(self, videos: Iterable[Video]) -> None:
        """Delete all that is held of them."""
        for video in (videos := list(videos)):
            self._reporter.withdraw(video)
        await asyncio.sleep(self._round_trip.time_s + _IN_FLIGHT_S if videos else 0)
        for video in videos:
            self._counters.evictions += 1
            async with self._cache.writing:
                self._cache.forget(video)
                await to_the_end(self._cache.files.delete, video.content_id.hex())

    async def _cut_down(self, chunk: Chunk, share: BitSet) -> None:
        cache = self._cache
        stored = cache.held(*chunk)
        kept = stored & share

        def write() -> None:
            nonlocal stored
            try:
                stored = cache.files.cut_down(chunk, kept)
            except OSError as error:
                if is_shortage(error):
                    raise
                stored = cache.files.cut_down(chunk, EMPTY)  # On a full disk, a file shrinks only by going.

        # What is to go stops counting first, or a read that missed it would take that for damage.
        cache.set_stored(chunk, kept, is_share_whole=True)
        try:
            await to_the_end(write)
        finally:
            cache.set_stored(chunk, stored, is_share_whole=stored == kept)
        cache.drop_extras(chunk)
        if stored != kept:
            cache.on_damage(chunk[0])
