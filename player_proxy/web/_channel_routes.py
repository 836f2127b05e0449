"""The routes under /channels/: playlists that the site writes itself, and the source's own segments."""

import math
from contextlib import suppress
from urllib.parse import quote

from aiohttp import web

from ...client import Client
from ...shared import Channel, Rendition, Window, now
from ..pace._channel_delivery import SegmentRequest, deliver_segment
from ..pace._playheads import player_of
from ..pace._viewing import VideoUnavailableError
from ..pace._viewings import Viewings
from ._channel_playlists import master_playlist, media_playlist
from ._media_types import media_type
from ._responses import NO_CACHE, describe_response, fail_response

_FOLDER = "/channels/{name}/{rendition:[0-9]{1,2}}"


def channel_path(name: str) -> str:
    """From the site's root, escaped."""
    return f"channels/{quote(name)}.m3u8"


def behind_query(request: web.Request) -> str:
    """Passes the request's delay on to the addresses in its answer."""
    return f"?behind={behind_s:g}" if (behind_s := _behind_s(request)) else ""


class ChannelRoutes:
    def __init__(self, client: Client, viewings: Viewings) -> None:
        self._client = client
        self._guide = client.site.guide
        self._viewings = viewings

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/channels/{name}.m3u8", self._channel),
            web.get(_FOLDER + ".m3u8", self._rendition),
            web.get(_FOLDER + "/{number:[0-9]{1,16}}.{suffix}", self._segment),
            web.get(_FOLDER + "/init-{init:(?:[0-9a-f]{2})+}.mp4", self._init),
            web.get(_FOLDER + "/{key:[0-9a-f]{32}}.key", self._key),
        ]

    async def _open(self, request: web.Request) -> Channel:
        if channel := await self._client.open_channel(request.match_info["name"]):
            return channel
        if not self._guide.is_current:
            raise _unavailable("this client has not reached its server yet")
        raise web.HTTPNotFound(text="there is no such channel; /channels.m3u lists them\n")

    async def _channel(self, request: web.Request) -> web.Response:
        channel = await self._open(request)
        if channel.master:
            return _playlist(master_playlist(channel, behind_query(request)))
        return self._media_playlist(
            Rendition(channel.name, 0), _behind_s(request), f"{quote(channel.name)}/0"
        )

    async def _rendition(self, request: web.Request) -> web.Response:
        _, rendition, _ = await self._window(request)
        return self._media_playlist(rendition, _behind_s(request), str(rendition.number))

    def _media_playlist(self, rendition: Rendition, behind_s: float, folder: str) -> web.Response:
        guide = self._guide
        if segments := guide.shown(rendition, now(), behind_s):
            return _playlist(media_playlist(segments, guide.windows[rendition].inits, folder))
        if shown := guide.shown(rendition, now()):
            reach_s = guide.shown_up_to_ms(now()) / 1000 - shown[0].due_ms / 1000
            raise web.HTTPNotFound(text=f"the channel reaches back only {reach_s:.0f} s\n", headers=NO_CACHE)
        raise _unavailable("nothing has come from the channel's source; the server's dashboard says why")

    async def _window(self, request: web.Request) -> tuple[Channel, Rendition, Window]:
        channel = await self._open(request)
        rendition = Rendition(channel.name, int(request.match_info["rendition"]))
        return channel, rendition, self._guide.windows.get(rendition, Window())

    async def _init(self, request: web.Request) -> web.Response:
        *_, window = await self._window(request)
        if (init := window.inits.get(bytes.fromhex(request.match_info["init"]))) is None:
            raise _gone()
        return web.Response(body=init.data, content_type="video/mp4", headers=NO_CACHE)

    async def _key(self, request: web.Request) -> web.Response:
        return web.Response(body=bytes.fromhex(request.match_info["key"]), headers=NO_CACHE)

    async def _segment(self, request: web.Request) -> web.StreamResponse:
        channel, rendition, window = await self._window(request)
        segment = window.find(int(request.match_info["number"]))
        if segment is None or segment.suffix != request.match_info["suffix"]:
            raise _gone()
        response, wanted = describe_response(
            request, request.path, segment.video(self._guide.catalog.symbol_size)
        )

        async def write(data: bytes) -> None:
            await response.prepare(request)
            await response.write(data)

        asked = SegmentRequest(player := player_of(request), player[1], channel, rendition, segment, wanted)
        try:
            with suppress(ConnectionError):
                if request.method == "GET":
                    await deliver_segment(self._client, self._viewings, asked, write)
        except VideoUnavailableError as error:
            return fail_response(response, request.path, error, self._client.is_away)
        return response


def _behind_s(request: web.Request) -> float:
    with suppress(ValueError):
        if 0 <= (behind_s := float(request.query.get("behind", "0"))) < math.inf:
            return behind_s
    raise web.HTTPBadRequest(text="behind must be a number of seconds, 0 or more\n")


def _playlist(text: str) -> web.Response:
    return web.Response(text=text, content_type=media_type(".m3u8"), headers=NO_CACHE)


def _gone() -> web.HTTPException:
    return web.HTTPNotFound(text="the channel's catch-up has no such segment\n", headers=NO_CACHE)


def _unavailable(why: str) -> web.HTTPException:
    return web.HTTPServiceUnavailable(text=f"{why}\n", headers={"Retry-After": "1"})
