"""The cache's upkeep: its ledger, the survey of its files, and the videos that have left the catalog."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterable

from ...shared import Video, VideoCatalog, Warner, now, reason, replace_file, to_the_end
from ._cache import Cache
from ._ledger import LEDGER_FILE, pack_ledger

# The ledger is written this often while it changes, and a large one less often: it spares flash memory.
_SAVE_EVERY_S, _SAVED_BYTES_PER_S = 30.0, 100_000
# A first fill changes it far faster.
_SAVE_WHILE_FILLING_S = 5.0
# The background survey rests this many times as long as it has worked.
_REST = 1.0
# Some 50 ms of work in a thread.
_BATCH_CHUNKS, _BATCH_VIDEOS = 1024, 64


def take_batch(videos: deque[Video]) -> list[Video]:
    batch, chunks = list[Video](), 0
    while videos and chunks < _BATCH_CHUNKS and len(batch) < _BATCH_VIDEOS:
        batch.append(videos.popleft())
        chunks += batch[-1].chunk_count
    return batch


class Maintenance:
    """Raises OSError."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._surveyed: set[Video] = set()
        self._to_survey = deque(cache.holdings)
        self._survey_at_s = self._save_at_s = -math.inf
        self._warn = Warner(every_s=600)

    @property
    def survey_at_s(self) -> float:
        return self._survey_at_s if self._to_survey else math.inf

    @property
    def save_at_s(self) -> float:
        return self._save_at_s if self._cache.has_changed else math.inf

    async def survey(self, videos: Iterable[Video]) -> list[Video]:
        """Those that have not been since the start. Gives the ones whose files were not as was thought."""
        cache = self._cache
        videos = [video for video in videos if video not in self._surveyed and cache.may_hold(video)]
        if not videos:
            return []
        async with cache.writing:
            found = await asyncio.to_thread(lambda: [*map(cache.files.survey, videos)])
        self._surveyed.update(videos)
        return [video for video, survey in zip(videos, found, strict=True) if cache.adopt(video, survey)]

    async def survey_more(self) -> list[Video]:
        began_at_s = now()
        changed = await self.survey(take_batch(self._to_survey))
        self._survey_at_s = now() + _REST * (now() - began_at_s)
        return changed

    async def sort_out(self, catalog: VideoCatalog, grace_s: float) -> float:
        """Delete what has been unlisted for `grace_s`, and say how long it is until the next has."""
        cache, listed = self._cache, {video.content_id for video in catalog.listings}
        for name in [name for name in cache.unknown_folders if bytes.fromhex(name) not in listed]:
            if video := await asyncio.to_thread(cache.files.identify, name):
                await self.survey([video])
            else:
                await asyncio.to_thread(cache.files.delete, name)
                cache.unknown_folders.discard(name)
        left_s, at = math.inf, time.time()
        for video, holding in list(cache.holdings.items()):
            since = None if video in catalog.listings or holding.is_segment else holding.unlisted_at or at
            cache.has_changed |= since != holding.unlisted_at
            holding.unlisted_at = since
            # An empty library is more likely a disk that the server has yet to mount.
            if since is None or not listed:
                continue
            # Under another symbol size, the same folder is needed.
            if at >= since + grace_s or video.content_id in listed or not holding.symbols:
                await self.drop(video)
            else:
                left_s = min(left_s, since + grace_s - at)
        return left_s

    async def drop(self, video: Video) -> None:
        async with self._cache.writing:
            self._cache.forget(video)
            self._surveyed.discard(video)
            await asyncio.to_thread(self._cache.files.delete, video.content_id.hex())

    async def save(self) -> None:
        """A failure is only logged. The files that the ledger tells of reach the disk before it does."""
        cache = self._cache
        data = pack_ledger(
            cache.placement, cache.fraction, list(cache.holdings.values()), cache.filled_fraction
        )
        written, cache.written, cache.has_changed = cache.written, set(), False
        every_s = _SAVE_WHILE_FILLING_S if cache.filled_fraction is None else _SAVE_EVERY_S
        self._save_at_s = now() + max(every_s, len(data) / _SAVED_BYTES_PER_S)

        def write() -> None:
            cache.files.sync(written)
            replace_file(cache.folder / LEDGER_FILE, data)

        try:
            await to_the_end(write)
        except OSError as error:
            self._warn(f"cannot write in {cache.folder}: {reason(error)}; playback goes on")
