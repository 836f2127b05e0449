"""Posters: as WebP for the library page, and as JPEG for TVs and media centres, which seldom take WebP."""

import asyncio
from contextlib import suppress
from fractions import Fraction

from aiohttp import web

from ...client import Client
from ._responses import NO_CACHE, NO_STORE
from ._shelves import CurrentShelves, Shelves

# A browser has six connections to a host, so a poster that is slow in coming must give its own back.
_TIMEOUT_S = 20
_IMMUTABLE = NO_STORE | {"Cache-Control": "private, max-age=31536000, immutable"}
# The most that DLNA's profile JPEG_SM allows.
_LARGEST_JPEG = 640, 480


class PosterRoutes:
    """`/thumbs/PATH.jpg`, of a title or a folder; and the page's own `/posters/PATH`."""

    def __init__(self, client: Client, shelves: CurrentShelves) -> None:
        self._client = client
        self._shelves = shelves

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get(r"/posters/{path:[\s\S]+}", self._webp),
            web.get(r"/thumbs/{path:[\s\S]+}.jpg", self._jpeg),
        ]

    async def _webp(self, request: web.Request) -> web.Response:
        """No poster is no error, which a browser would log."""
        shelves, path = await self._shelves.get(), request.match_info["path"]
        if shelves.has_poster_source(path) and (webp := await self._fetch(shelves, path)):
            headers = _IMMUTABLE if request.query.get("v") == shelves.poster_key(path) else NO_STORE
            return web.Response(body=webp, content_type="image/webp", headers=headers)
        return web.Response(status=204, headers=NO_STORE)

    async def _jpeg(self, request: web.Request) -> web.Response:
        shelves, path = await self._shelves.get(), request.match_info["path"]
        shown = shelves.by_path.get(shelves.catalog.spelling(path)) or shelves.folders.get(path)
        webp = shown and await self._fetch(shelves, shelves.poster_source(shown))
        if not (webp and (jpeg := await asyncio.to_thread(_to_jpeg, webp))):
            raise web.HTTPNotFound(text="there is no poster of that just now\n", headers=NO_CACHE)
        return web.Response(body=jpeg, content_type="image/jpeg", headers=NO_CACHE)

    async def _fetch(self, shelves: Shelves, source: str) -> bytes | None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_TIMEOUT_S):
                return await self._client.posters.get(shelves.poster_key(source), source)
        return None


def _to_jpeg(webp: bytes) -> bytes:
    """Empty if the WebP is damaged. Blocks."""
    import av  # It takes tens of megabytes, which most sites never need.

    with suppress(av.FFmpegError, IndexError):
        decoder = av.VideoCodecContext.create("webp", "r")
        assert isinstance(decoder, av.VideoCodecContext)
        decoder.thread_count = 1
        frame = decoder.decode(av.Packet(webp))[0]
        scale = min(1, _LARGEST_JPEG[0] / frame.width, _LARGEST_JPEG[1] / frame.height)
        encoder = av.CodecContext.create("mjpeg", "w")
        encoder.width, encoder.height = round(frame.width * scale), round(frame.height * scale)
        encoder.pix_fmt, encoder.time_base, encoder.thread_count = "yuvj420p", Fraction(1), 1
        encoder.options = {"qmin": "3", "qmax": "3"}
        return b"".join(map(bytes, [*encoder.encode(frame), *encoder.encode(None)]))
    return b""
