"""The library as programs and VLC see it, and its subtitles."""

import asyncio
from typing import Any
from urllib.parse import quote

from aiohttp import web

from ...client import Client
from ...shared import Warner, printable
from ..pace._delivery import read_whole
from ..pace._viewing import VideoUnavailableError
from ._channel_routes import behind_query, channel_path
from ._media_types import media_type
from ._public_address import public_root
from ._responses import NO_CACHE
from ._shelves import CurrentShelves
from ._subtitle_files import SUBTITLE_SUFFIXES
from ._subtitles import MAX_SUBTITLE_BYTES, SubtitleError, to_webvtt
from ._titles import Title
from ._videos import require_catalog, require_file


class LibraryRoutes:
    """`/library.json`, `/playlist.m3u`, `/channels.m3u` and `/subtitles/PATH`."""

    def __init__(self, client: Client, shelves: CurrentShelves) -> None:
        self._client = client
        self._warn = Warner(every_s=600)
        self._shelves = shelves

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/library.json", self._library),
            web.get("/playlist.m3u", self._playlist),
            web.get("/channels.m3u", self._channels),
            web.get(r"/subtitles/{path:[\s\S]+}", self._subtitles),
        ]

    async def _titles(self) -> list[Title]:
        """Without the server, only those that can be played."""
        titles = (await self._shelves.get()).titles
        if self._client.is_offline:
            return [title for title in titles if all(map(self._client.site.cache.has_whole, title.files))]
        return titles

    async def _library(self, request: web.Request) -> web.Response:
        titles = await self._titles()
        entries = await asyncio.to_thread(lambda: [self._describe(title) for title in titles])
        channels = [{"name": name, "url": channel_path(name)} for name in self._channel_names()]
        library = {"titles": entries, "channels": channels, "offline": self._client.is_offline}
        return web.json_response(library, headers=NO_CACHE)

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
        titles = await self._titles()
        lines = [] if "title" in request.query else self._channel_lines(request, self._channel_names())
        if (only := request.query.get("title")) is not None:
            titles = [title for title in titles if title.path == only]
            if not titles:
                raise web.HTTPNotFound(text="the library has no such title\n")
        root = f"{public_root(request)}videos/"
        for title in titles:
            seconds = round(title.duration_ms / 1000) if title.duration_ms else -1
            lines.append(f"#EXTINF:{seconds},{printable(title.path)}")
            lines.append(root + quote(title.path))
        return _m3u(lines)

    async def _channels(self, request: web.Request) -> web.Response:
        """Even without the server, since a media centre that saw none would forget them."""
        require_catalog(self._client)
        names = [name for name in self._client.site.guide.channels if request.query.get("name", name) == name]
        return _m3u(self._channel_lines(request, names))

    def _channel_names(self) -> list[str]:
        return [] if self._client.is_offline else [*self._client.site.guide.channels]

    def _channel_lines(self, request: web.Request, names: list[str]) -> list[str]:
        """With what the TV sections of Kodi and Jellyfin read. A name has no quote or comma."""
        lines, numbers = [], {name: at for at, name in enumerate(self._client.site.guide.channels, 1)}
        for name in names:
            attributes = f'tvg-id="{name}" tvg-name="{name}" tvg-chno="{numbers[name]}" group-title="Live"'
            address = public_root(request) + channel_path(name) + behind_query(request)
            lines += [f"#EXTINF:-1 {attributes},{name}", address]
        return lines

    async def _subtitles(self, request: web.Request) -> web.Response:
        path = request.match_info["path"]
        file = require_file(require_catalog(self._client), path)
        try:
            if not path.lower().endswith(SUBTITLE_SUFFIXES) or file.size > MAX_SUBTITLE_BYTES:
                raise SubtitleError("it is not a file of subtitles")
            text, code_page = await asyncio.to_thread(to_webvtt, await read_whole(self._client, file), path)
        except VideoUnavailableError as error:
            raise web.HTTPBadGateway(text=f"{error}\n") from error
        except SubtitleError as error:
            self._warn(problem := f"cannot show {path!r}: {error}")
            raise web.HTTPUnprocessableEntity(text=f"{problem}\n", headers=NO_CACHE) from error
        if code_page:
            self._warn(
                f"{path!r} is not UTF-8, and is taken to be {code_page}; save it as UTF-8 if that is wrong"
            )
        return web.Response(text=text, content_type="text/vtt", headers=NO_CACHE)


def _m3u(lines: list[str]) -> web.Response:
    return web.Response(
        text="\n".join(["#EXTM3U", *lines, ""]), content_type="audio/x-mpegurl", headers=NO_CACHE
    )
