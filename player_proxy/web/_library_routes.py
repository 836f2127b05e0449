"""The library as programs and VLC see it, and its subtitles."""

import asyncio
from typing import Any
from urllib.parse import quote

from aiohttp import web

from ...client import Client
from ...shared import Warner, printable
from ..pace._delivery import read_whole
from ..pace._viewing import VideoUnavailableError
from ._media_types import media_type
from ._public_address import public_root
from ._shelves import CurrentShelves
from ._subtitle_files import SUBTITLE_SUFFIXES
from ._subtitles import MAX_SUBTITLE_BYTES, SubtitleError, to_webvtt
from ._titles import Title
from ._videos import require_catalog, require_file

_FRESH = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}


class LibraryRoutes:
    """`/library.json`, `/playlist.m3u` and `/subtitles/PATH`."""

    def __init__(self, client: Client, shelves: CurrentShelves) -> None:
        self._client = client
        self._warn = Warner(every_s=600)
        self._shelves = shelves

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/library.json", self._library),
            web.get("/playlist.m3u", self._playlist),
            web.get(r"/subtitles/{path:[\s\S]+}", self._subtitles),
        ]

    async def _titles(self) -> list[Title]:
        """Without the server, only those that can be played."""
        titles = (await self._shelves.get()).titles
        if self._client.is_offline:
            return [it for it in titles if all(map(self._client.site.cache.has_whole, it.files))]
        return titles

    async def _library(self, request: web.Request) -> web.Response:
        titles = await self._titles()
        entries = await asyncio.to_thread(lambda: [self._describe(title) for title in titles])
        return web.json_response({"titles": entries, "offline": self._client.is_offline}, headers=_FRESH)

    def _describe(self, title: Title) -> dict[str, Any]:
        return {
            "path": title.path,
            "type": media_type(title.path),
            "duration_s": title.duration_ms and title.duration_ms / 1000,
            "bytes": sum(video.size for video in title.files),
            "cached_bytes": sum(map(self._client.site.cache.held_bytes, title.files)),
            "subtitles": title.subtitles,
        }

    async def _playlist(self, request: web.Request) -> web.Response:
        titles, lines = await self._titles(), ["#EXTM3U"]
        if (only := request.query.get("title")) is not None:
            titles = [title for title in titles if title.path == only]
            if not titles:
                raise web.HTTPNotFound(text="the library has no such title\n")
        root = f"{public_root(request)}videos/"
        for title in titles:
            seconds = round(title.duration_ms / 1000) if title.duration_ms else -1
            lines.append(f"#EXTINF:{seconds},{printable(title.path)}")
            lines.append(root + quote(title.path))
        return web.Response(text="\n".join(lines) + "\n", content_type="audio/x-mpegurl", headers=_FRESH)

    async def _subtitles(self, request: web.Request) -> web.Response:
        path = request.match_info["path"]
        file = require_file(require_catalog(self._client), path)
        try:
            if not path.lower().endswith(SUBTITLE_SUFFIXES) or file.size > MAX_SUBTITLE_BYTES:
                raise SubtitleError("it is not a file of subtitles")
            text, guess = await asyncio.to_thread(to_webvtt, await read_whole(self._client, file), path)
        except VideoUnavailableError as error:
            raise web.HTTPBadGateway(text=f"{error}\n") from error
        except SubtitleError as error:
            self._warn(problem := f"cannot show {path!r}: {error}")
            raise web.HTTPUnprocessableEntity(text=f"{problem}\n", headers=_FRESH) from error
        if guess:
            self._warn(
                f"{path!r} is not UTF-8, and is taken to be {guess}; save it as UTF-8 if that is wrong"
            )
        return web.Response(text=text, content_type="text/vtt", headers=_FRESH)
