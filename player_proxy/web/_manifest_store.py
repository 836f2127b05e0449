"""Fetches and reads manifests, and finds the rendition that a segment belongs to."""

import asyncio
from collections import OrderedDict
from contextlib import suppress
from weakref import WeakValueDictionary

from ...client import Client
from ...shared import (
    Manifest,
    ManifestError,
    Video,
    VideoCatalog,
    Warner,
    check_size,
    describe_problem,
    read_manifest,
)
from ..pace._delivery import read_whole
from ..pace._timeline import SegmentTimeline
from ..pace._viewing import VideoUnavailableError

# Far more than the titles that one site watches at once.
_MAX_CACHED = 256
# The server notices a rewritten manifest within a second, but lets its new segments settle first.
_REPLACEMENT_WAIT_S = 6.0


_Renditions = dict[str, SegmentTimeline]
"""By the path of each of their files."""


class ManifestStore:
    """`fetch` a manifest for a player, and ask for the `timeline_of` any file. Each is parsed only once."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._warn = Warner(every_s=600)
        self._cached: OrderedDict[tuple[str, Video], _Renditions] = OrderedDict()
        self._locks = WeakValueDictionary[tuple[str, Video], asyncio.Lock]()

    async def fetch(self, path: str, video: Video) -> tuple[Video, bytes]:
        """The manifest, or the one that has just taken its place on the server."""
        try:
            data = await read_whole(self._client, video)
        except VideoUnavailableError:
            if (newer := await self._replacement(path, video)) is None:
                raise
            video, data = newer, await read_whole(self._client, newer)
        await self._renditions(path, video, data)
        return video, data

    async def timeline_of(self, catalog: VideoCatalog, path: str) -> SegmentTimeline | None:
        """A player may have had the manifest before this client started, so it is fetched if need be."""
        for manifest in catalog.named_by.get(path, ()):
            with suppress(VideoUnavailableError):
                video = catalog.by_path.get(manifest)
                if video and (timeline := (await self._renditions(manifest, video)).get(path)):
                    return timeline
        return None

    async def _replacement(self, path: str, video: Video) -> Video | None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_REPLACEMENT_WAIT_S):
                while (newer := self._client.find(path)) == video:
                    await self._client.next_change()
                return newer
        return None

    async def _renditions(self, path: str, video: Video, data: bytes | None = None) -> _Renditions:
        # Sound and picture may both get here at once, and must end up with the same timelines.
        async with self._locks.setdefault(key := (path, video), asyncio.Lock()):
            if key not in self._cached:
                manifest = await self._parse(path, video, data)
                self._cached[key] = await asyncio.to_thread(self._timelines_by_path, manifest)
        self._cached.move_to_end(key)
        if len(self._cached) > _MAX_CACHED:
            self._cached.popitem(last=False)
        return self._cached[key]

    async def _parse(self, path: str, video: Video, data: bytes | None) -> Manifest:
        try:
            check_size(video.size)
            data = await read_whole(self._client, video) if data is None else data
            return await asyncio.to_thread(read_manifest, path, data)
        except ManifestError as error:
            self._warn(describe_problem(path, error))
            return Manifest()

    def _timelines_by_path(self, manifest: Manifest) -> _Renditions:
        assert self._client.catalog is not None
        spelling = self._client.catalog.spelling
        timelines = []
        for track in manifest.tracks:
            segments = (segment._replace(path=spelling(segment.path)) for segment in track)
            timelines.append(SegmentTimeline(segments, self._client.find))
        return {path: timeline for timeline in reversed(timelines) for path in timeline.part_numbers}
