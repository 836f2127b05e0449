"""The route that players use."""

from contextlib import suppress

from aiohttp import web

from ...client import Client
from ...shared import MAX_MANIFEST_BYTES, Video, VideoCatalog, is_manifest
from ..pace._playheads import Playheads
from ..pace._viewing import VideoUnavailableError
from ..pace._viewings import Viewings
from ._manifest_store import ManifestStore
from ._responses import describe_response, fail_response
from ._streaming import Asked, Streamer


def require_catalog(client: Client) -> VideoCatalog:
    if client.catalog is None:
        text = "this client has not reached its server yet\n"
        raise web.HTTPServiceUnavailable(text=text, headers={"Retry-After": "1"})
    return client.catalog


def require_file(catalog: VideoCatalog, path: str) -> Video:
    if video := catalog.find(path):
        return video
    raise web.HTTPNotFound(text="the library has no such file; /playlist.m3u lists what it has\n")


class VideoRoutes:
    """`/videos/PATH`: settles the status and headers, and has the body streamed."""

    def __init__(self, client: Client, playheads: Playheads, viewings: Viewings) -> None:
        self.open_responses = 0
        self._client = client
        self._playheads = playheads
        self._manifests = ManifestStore(client)
        self._streamer = Streamer(client, viewings, self._manifests)

    def routes(self) -> list[web.RouteDef]:
        return [web.get(r"/videos/{path:[\s\S]+}", self.serve)]

    async def serve(self, request: web.Request) -> web.StreamResponse:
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
                    await self._streamer.stream(Asked(request, catalog, path, video, wanted, playhead, write))
        except VideoUnavailableError as error:
            return fail_response(response, path, error, self._client.is_away)
        finally:
            self.open_responses -= 1
        return response
