"""Gets a poster from the site's disk, or else asks the server for it and keeps it."""

import asyncio
from collections.abc import Callable

from ..shared import MAX_ASKED_POSTERS, AskPoster, Poster, VideoCatalog
from .cache._poster_store import PosterStore


class Posters:
    """Keep `run` going as a task, and say when there is a server with `connect`."""

    def __init__(self, store: PosterStore) -> None:
        self._store = store
        self._server: tuple[VideoCatalog, Callable[[AskPoster], None]] | None = None
        self._awaited: dict[str, asyncio.Future[bytes | None]] = {}
        """By key, from when it is asked for until it is on disk."""
        self._keys: dict[AskPoster, str] = {}
        self._arrived = asyncio.Queue[tuple[str, bytes | None]]()

    def connect(self, catalog: VideoCatalog, send: Callable[[AskPoster], None]) -> None:
        self._server = catalog, send

    def disconnect(self) -> None:
        self._server = None
        for ask in [*self._keys]:
            self.on_poster(Poster(ask, None))

    def on_poster(self, poster: Poster) -> None:
        if key := self._keys.pop(poster.asked, None):
            self._arrived.put_nowait((key, poster.webp))

    async def get(self, key: str, path: str) -> bytes | None:
        """A WebP of the file at `path`; empty if it has none, and None if it cannot be had just now.

        `key` is 32 hex digits that change with the content. To give up before one's turn costs nothing.
        """
        while key not in self._awaited:
            if (stored := await asyncio.to_thread(self._store.get, key)) is not None:
                return stored
            if not (self._server and (video := self._server[0].find(path))):
                return None
            catalog, send = self._server
            ask = AskPoster(catalog.numbers[video], path)
            if key in self._awaited:
                break
            if len(self._awaited) >= MAX_ASKED_POSTERS or ask in self._keys:
                await asyncio.wait(self._awaited.values(), return_when=asyncio.FIRST_COMPLETED)
            else:
                self._keys[ask], self._awaited[key] = key, asyncio.Future()
                send(ask)
        return await asyncio.shield(self._awaited[key])

    async def run(self) -> None:
        while True:
            key, webp = await self._arrived.get()
            if webp is not None:
                await asyncio.to_thread(self._store.put, key, webp)
            self._awaited.pop(key).set_result(webp)
