"""What the library page asks for: a screenful at a time, so that a large library is quick too."""

import asyncio
from typing import Any
from urllib.parse import quote

from aiohttp import web

from ...client import Client
from ._media_types import media_type
from ._responses import NO_STORE
from ._shelves import CurrentShelves, Folder, Shelves
from ._subtitle_files import label_of
from ._titles import Title
from ._tracks import TrackLists

_TILES_AT_ONCE = 60


class BrowseRoutes:
    """The routes under `/browse/`. They are the page's own, and may change with it.

    What is merely not there is answered with nothing and not with an error, which a browser would log.
    """

    def __init__(self, client: Client, shelves: CurrentShelves) -> None:
        self._client = client
        self._shelves = shelves
        self._track_lists = TrackLists()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/browse/state", self._state),
            web.get("/browse/tiles", self._tiles),
            web.get("/browse/title", self._title),
            web.get("/browse/tracks", self._tracks),
        ]

    async def _state(self, request: web.Request) -> web.Response:
        catalog = self._client.catalog
        state = {
            "offline": self._client.is_offline,
            "revision": self._shelves.revision(),
            "files": len(catalog.by_path) if catalog else 0,
            "channels": [*self._client.site.guide.channels],
        }
        return web.json_response(state, headers=NO_STORE)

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
                found = [title for title in titles if "held" not in query or self._is_held(title)]
            tiles = [self._tile(shelves, shown) for shown in found[int(start_text) :][:_TILES_AT_ONCE]]
            return {"tiles": tiles, "count": len(found), "trail": _breadcrumbs(folder)}

        return web.json_response(await asyncio.to_thread(describe), headers=NO_STORE)

    async def _title(self, request: web.Request) -> web.Response:
        shelves = await self._shelves.get()
        if not (title := shelves.by_path.get(shelves.catalog.spelling(request.query.get("path", "")))):
            return web.json_response(None, headers=NO_STORE)
        following, is_series = shelves.next_after(title)
        details = {
            "trail": _breadcrumbs(shelves.folder_of(title)),
            "subtitles": [{"path": path, "label": label_of(path, title.path)} for path in title.subtitles],
            "next": following and self._tile(shelves, following),
            "is_series": is_series,
            "bytes": sum(file.size for file in title.files),
            "cached_bytes": sum(map(self._client.site.cache.held_bytes, title.files)),
        }
        return web.json_response(self._tile(shelves, title) | details, headers=NO_STORE)

    async def _tracks(self, request: web.Request) -> web.Response:
        shelves, path = await self._shelves.get(), request.query.get("path", "")
        title = shelves.by_path.get(shelves.catalog.spelling(path))
        tracks = await self._track_lists.of(request, title) if title else []
        return web.json_response(tracks, headers=NO_STORE)

    def _tile(self, shelves: Shelves, shown: Title | Folder) -> dict[str, Any]:
        source = shelves.poster_source(shown)
        tile = {"path": shown.path, "poster": f"posters/{quote(source)}?v={shelves.poster_key(source)}"}
        if isinstance(shown, Folder):
            return tile | {"name": shown.name, "title_count": shown.title_count}
        return tile | {
            "name": shelves.name_of(shown),
            "place": " › ".join(folder["name"] for folder in _breadcrumbs(shelves.folder_of(shown))),  # noqa: RUF001
            "type": media_type(shown.path),
            "duration_s": shown.duration_ms and shown.duration_ms / 1000,
            "is_held": self._is_held(shown),
        }

    def _is_held(self, title: Title) -> bool:
        return all(map(self._client.site.cache.has_whole, title.files))


def _breadcrumbs(folder: Folder | None) -> list[dict[str, str]]:
    """The folders that lead to it from the top, and itself."""
    trail = []
    while folder and folder.parent:
        trail.append({"path": folder.path, "name": folder.name})
        folder = folder.parent
    return trail[::-1]
