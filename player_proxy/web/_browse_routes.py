"""What the library page asks for: a screenful at a time, so that a large library is quick too."""

import asyncio
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from aiohttp import web

from ...client import Client
from ._media_types import media_type
from ._shelves import CurrentShelves, Folder, Shelves
from ._subtitle_files import label_of
from ._titles import Title

_TILES_AT_ONCE = 60
# A browser has six connections to a host, so a poster that is slow in coming must give its own back.
_POSTER_PATIENCE_S = 20
_NO_SNIFFING = {"X-Content-Type-Options": "nosniff"}
_FRESH = {"Cache-Control": "no-store"} | _NO_SNIFFING
_LASTING = {"Cache-Control": "private, max-age=31536000, immutable"} | _NO_SNIFFING


class BrowseRoutes:
    """`/browse/` and `/posters/PATH`. They are the page's own, and may change with it.

    What is merely not there is answered with nothing and not with an error, which a browser would log.
    """

    def __init__(self, client: Client, shelves: CurrentShelves) -> None:
        self._client = client
        self._shelves = shelves

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/browse/state", self._state),
            web.get("/browse/tiles", self._tiles),
            web.get("/browse/title", self._title),
            web.get(r"/posters/{path:[\s\S]+}", self._poster),
        ]

    async def _state(self, request: web.Request) -> web.Response:
        catalog = self._client.catalog
        state = {
            "offline": self._client.is_offline,
            "revision": self._shelves.revision(),
            "files": len(catalog.by_path) if catalog else 0,
        }
        return web.json_response(state, headers=_FRESH)

    async def _tiles(self, request: web.Request) -> web.Response:
        """From `start` on: of a `folder`, or of all titles that match a `search` or are `held` whole."""
        query, shelves = request.query, await self._shelves.get()
        start_text = query.get("start", "0")
        if not (start_text.isdecimal() and len(start_text) < 10):
            raise web.HTTPBadRequest(text="start must be a whole number\n")
        folder = shelves.folders.get(query.get("folder", ""))

        def describe() -> dict[str, Any]:
            found: list[Title | Folder] = [*folder.folders, *folder.titles] if folder else []
            if "search" in query or "held" in query:
                titles = shelves.search(query.get("search", ""))
                found = [it for it in titles if "held" not in query or self._is_held(it)]
            tiles = [self._tile(shelves, it) for it in found[int(start_text) :][:_TILES_AT_ONCE]]
            return {"tiles": tiles, "count": len(found), "trail": _trail(folder)}

        return web.json_response(await asyncio.to_thread(describe), headers=_FRESH)

    async def _title(self, request: web.Request) -> web.Response:
        shelves = await self._shelves.get()
        if not (title := shelves.by_path.get(shelves.catalog.spelling(request.query.get("path", "")))):
            return web.json_response(None, headers=_FRESH)
        following, is_series = shelves.next_after(title)
        details = {
            "trail": _trail(shelves.folder_of(title)),
            "subtitles": [{"path": it, "label": label_of(it, title.path)} for it in title.subtitles],
            "next": following and self._tile(shelves, following),
            "is_series": is_series,
            "bytes": sum(it.size for it in title.files),
            "cached_bytes": sum(map(self._client.site.cache.held_bytes, title.files)),
        }
        return web.json_response(self._tile(shelves, title) | details, headers=_FRESH)

    async def _poster(self, request: web.Request) -> web.Response:
        shelves, path, webp = await self._shelves.get(), request.match_info["path"], None
        if shelves.has_poster_source(path):
            key = shelves.poster_key(path)
            with suppress(TimeoutError):
                async with asyncio.timeout(_POSTER_PATIENCE_S):
                    webp = await self._client.posters.get(key, path)
            if webp:
                headers = _LASTING if request.query.get("v") == key else _FRESH
                return web.Response(body=webp, content_type="image/webp", headers=headers)
        return web.Response(status=204, headers=_FRESH)

    def _tile(self, shelves: Shelves, shown: Title | Folder) -> dict[str, Any]:
        source = shelves.poster_source(shown)
        tile = {"path": shown.path, "poster": f"posters/{quote(source)}?v={shelves.poster_key(source)}"}
        if isinstance(shown, Folder):
            return tile | {"name": shown.name, "title_count": shown.title_count}
        return tile | {
            "name": shelves.name_of(shown),
            "place": " › ".join(it["name"] for it in _trail(shelves.folder_of(shown))),  # noqa: RUF001
            "type": media_type(shown.path),
            "duration_s": shown.duration_ms and shown.duration_ms / 1000,
            "is_held": self._is_held(shown),
        }

    def _is_held(self, title: Title) -> bool:
        return all(map(self._client.site.cache.has_whole, title.files))


def _trail(folder: Folder | None) -> list[dict[str, str]]:
    """The folders that lead to it from the top, and itself."""
    trail = []
    while folder and folder.parent:
        trail.append({"path": folder.path, "name": folder.name})
        folder = folder.parent
    return trail[::-1]
