"""The route that players use."""

import asyncio
import logging
from contextlib import suppress

from aiohttp import web

from ...client import Client
from ...shared import MAX_MANIFEST_BYTES, Symbol, TimeIndex, Video, VideoCatalog, is_manifest, now
from ..pace._delivery import Write, deliver
from ..pace._pace import Pace, is_download, pace_of_file, pace_of_segments
from ..pace._playheads import Playhead, Playheads, manifests_above, player_of
from ..pace._timeline import FileTimeline
from ..pace._viewing import Start, VideoUnavailableError, Viewing
from ..pace._viewings import PlayerRequest, Viewings
from ._manifest_store import ManifestStore
from ._responses import describe_response

log = logging.getLogger(__name__)

# Players look for an index or the duration at the end of a file, up to 250 kB from it.
_TAIL_BYTES = 256 << 10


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
    def __init__(self, client: Client, playheads: Playheads, viewings: Viewings) -> None:
        self.open_responses = 0
        self._client = client
        self._playheads = playheads
        self._viewings = viewings
        self._manifests = ManifestStore(client)

    def routes(self) -> list[web.RouteDef]:
        return [web.get(r"/videos/{path:[\s\S]+}", self._video)]

    async def _video(self, request: web.Request) -> web.StreamResponse:
        catalog = require_catalog(self._client)
        path = catalog.spelling(request.match_info["path"])
        video, playhead = require_file(catalog, path), self._playheads.of_request(request, catalog, path)
        response, whole = None, None

        async def write(data: bytes) -> None:
            assert response is not None
            await response.prepare(request)
            await response.write(data)

        self.open_responses += 1
        try:
            if is_manifest(path) and request.method == "GET" and video.size <= MAX_MANIFEST_BYTES:
                self._playheads.on_manifest(request, catalog, path, playhead)
                video, whole = await self._manifests.fetch(path, video)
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
        _, agent = player = player_of(request)
        segments = None if is_download(agent, playhead) else await self._manifests.timeline_of(catalog, path)
        number = segments.part_numbers[path] if segments else 0
        if segments:
            # FFmpeg asks for a segment early, and can do nothing else until it has the headers.
            await write(b"")
        key, offset = (player, request.query_string, segments or video), wanted.start
        if viewing := self._viewings.continued(key, number, offset):
            timeline = viewing.timeline
        elif segments:
            timeline, pace = segments, pace_of_segments(agent, playhead, _is_adaptive(catalog, path))
        else:
            wanted, index = await self._await_index(video, wanted, write)
            timeline, pace = FileTimeline(video, index), pace_of_file(agent, playhead, index)
            if path in catalog.named_by and pace is not Pace.DOWNLOAD:
                pace = Pace.UNLIMITED  # Players read through a DASH rendition that is one file.
        if (part := timeline.part(number)) is None or part.video != video:
            raise VideoUnavailableError("the file has just been replaced; open it again")
        if viewing is None:
            start = Start(part.time_s(offset), now(), self._viewings.was_seen(video))
            viewing = Viewing(
                self._client.site.claims, timeline, pace, playhead, self._client.lookahead_s, start
            )
        if wanted:
            await deliver(
                self._client, self._viewings, viewing, PlayerRequest(key, number, part, wanted), write
            )

    async def _await_index(self, video: Video, wanted: range, write: Write) -> tuple[range, TimeIndex | None]:
        """It is a round trip away, so a cached opening goes out meanwhile. Gives what is still wanted."""
        site = self._client.site
        if wanted.start >= video.size - _TAIL_BYTES or site.cache.has_whole(video):
            return wanted, None
        coming = asyncio.create_task(self._client.time_index(video))
        try:
            await asyncio.sleep(0)
            while wanted and not coming.done():
                symbol = Symbol(video, wanted.start // video.symbol_size)
                if not (
                    data := site.claims.read(video, wanted[: symbol.offset + symbol.size - wanted.start])
                ):
                    break
                await write(data)
                await asyncio.sleep(0)
                wanted = wanted[len(data) :]
            return wanted, await coming if wanted else None
        finally:
            coming.cancel()


def _is_adaptive(catalog: VideoCatalog, path: str) -> bool:
    return any(catalog.manifests[manifest].is_adaptive for manifest in manifests_above(catalog, path))
