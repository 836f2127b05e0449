"""The route that players use."""

import asyncio
import logging
import math
from contextlib import suppress

from aiohttp import web

from ..client._client import Client
from ..shared._catalog import VideoCatalog
from ..shared._playlist import MAX_PLAYLIST_BYTES, is_playlist
from ..shared._service import now
from ..shared._symbols import Video
from ._clock import PlaybackClock
from ._delivery import Write, deliver
from ._playheads import Playhead, Playheads
from ._playlist_store import PlaylistStore
from ._responses import describe_response
from ._segments import Segments
from ._viewing import VideoUnavailableError, is_tail_probe, take_held

log = logging.getLogger(__name__)

# A response that ends sooner is a player looking the file over, not playing it.
_PROBE_S = 2.0
_SEEN_FOR_S = 600.0


def require_catalog(client: Client) -> VideoCatalog:
    if client.catalog is None:
        raise web.HTTPServiceUnavailable(
            text="this client has not reached its server yet\n", headers={"Retry-After": "1"}
        )
    return client.catalog


def require_file(catalog: VideoCatalog, path: str) -> Video:
    if video := catalog.find(path):
        return video
    raise web.HTTPNotFound(text="the library has no such file; /playlist.m3u lists what it has\n")


class VideoRoutes:
    def __init__(self, client: Client, playheads: Playheads, segments: Segments) -> None:
        self.open_responses = 0
        self._client = client
        self._playheads = playheads
        self._segments = segments
        self._playlists = PlaylistStore(client)
        self._played_at_s: dict[Video, float] = {}

    def routes(self) -> list[web.RouteDef]:
        return [web.get(r"/videos/{path:[\s\S]+}", self._video)]

    async def _video(self, request: web.Request) -> web.StreamResponse:
        catalog = require_catalog(self._client)
        path = catalog.spelling(request.match_info["path"])
        video, playhead = require_file(catalog, path), self._playheads.of_request(request)
        response, whole = None, None

        async def write(data: bytes) -> None:
            assert response is not None
            await response.prepare(request)
            await response.write(data)

        self.open_responses += 1
        try:
            if is_playlist(path) and request.method == "GET" and video.size <= MAX_PLAYLIST_BYTES:
                self._segments.on_playlist(request, catalog, path, playhead)
                video, whole = await self._playlists.fetch(path, video)
            response, wanted = describe_response(request, path, video)
            with suppress(ConnectionError):
                if whole is not None:
                    await write(whole[wanted.start : wanted.stop])
                elif request.method == "GET" and wanted:
                    await self._stream(request, catalog, path, video, wanted, playhead, write)
        except VideoUnavailableError as error:
            log.warning("cannot serve %r: %s", path, error)
            if response is None or not response.prepared:
                raise web.HTTPBadGateway(text=f"{error}\n") from error
            # A body cut short of its Content-Length is the only way left to say that it failed.
            response.force_close()
        finally:
            self.open_responses -= 1
        return response

    async def _stream(
        self,
        request: web.Request,
        catalog: VideoCatalog,
        path: str,
        video: Video,
        wanted: range,
        playhead: Playhead,
        write: Write,
    ) -> None:
        playhead = self._segments.playhead(request, catalog, path, playhead)
        if track := await self._playlists.track_of(catalog, path):
            with self._segments.responding(request, catalog, track, path, video, wanted, playhead) as clock:
                if clock:
                    # FFmpeg asks for a segment early, and can do nothing else until it has the headers.
                    await write(b"")
                await deliver(self._client, video, wanted, clock, playhead, write)
        else:
            await self._stream_file(video, wanted, playhead, write)

    async def _stream_file(self, video: Video, wanted: range, playhead: Playhead, write: Write) -> None:
        opened_at_s = now()

        async def note_and_write(data: bytes) -> None:
            if now() > opened_at_s + _PROBE_S:
                self._played_at_s[video] = now()
            await write(data)

        starting = asyncio.create_task(self._start_clock(video, wanted, playhead.speed, opened_at_s))
        try:
            # The time index is a round trip away, and a cached opening need not wait for it.
            await asyncio.sleep(0)
            while not starting.done() and (data := take_held(self._client.site, video, wanted)):
                await write(data)
                await asyncio.sleep(0)
                wanted = wanted[len(data) :]
            clock = await starting if wanted else None
        finally:
            starting.cancel()
        await deliver(self._client, video, wanted, clock, playhead, note_and_write)

    async def _start_clock(
        self, video: Video, wanted: range, speed: float, now_s: float
    ) -> PlaybackClock | None:
        if speed == math.inf or is_tail_probe(video, wanted) or self._client.site.cache.has_whole(video):
            return None
        index = await self._client.time_index(video)
        seen_before = now_s < self._played_at_s.get(video, -math.inf) + _SEEN_FOR_S
        return PlaybackClock(index, wanted.start, speed, seen_before, now_s) if index else None
