"""Whoever watches at one site of the demo: a VLC window, or a built-in viewer that checks every byte.

It goes through the titles in turn, and can be stopped and started. The page's own video follows its position.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import aiohttp

from ...shared import now, running
from ...terminal import console
from .._children import Children
from .._scanning import index_media
from ..media._survey import titles_in_turn
from ..players._viewer import Viewer, video_url
from ._vlc_windows import Window

# Keeps a viewer from spinning through titles that have no duration.
_LEAST_PAUSE_S = 1
# VLC is given its titles on its command line.
_MOST_VLC_TITLES = 64
_LOOK_AT_VLC_S = 0.25
# VLC resizes its window once it has a picture. After these few times, the window is the user's to move.
_PLACINGS = 12


@dataclass
class SitePlayer:
    """Keep `run` going as a task."""

    name: str
    library: Path
    titles: list[str]
    turn: int
    """Of the title that it is at."""
    shown_url: str | None
    """The site's address for a browser on this machine."""
    find_url: Callable[[], Awaitable[str]] | None = None
    """Where the built-in viewer needs another address, this waits until the site is ready, and gives it."""
    is_playing: bool = True
    vlc: tuple[Children, str, Window] | None = None
    viewer: Viewer = field(default_factory=Viewer)
    _stopped_at_s: float = 0.0
    """The position in its title."""
    _began_at_s: float | None = None
    """While it plays, the time at which its title would have begun."""
    _switched: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def title(self) -> str:
        return self.titles[self.turn % len(self.titles)]

    @property
    def position_s(self) -> float:
        return self._stopped_at_s if self._began_at_s is None else now() - self._began_at_s

    def describe(self) -> dict[str, Any]:
        return {
            "label": self.name,
            "url": self.shown_url,
            "title": self.title,
            "turn": self.turn,
            "position_s": round(self.position_s, 2),
            "playing": self.is_playing,
        }

    def switch(self, is_playing: bool) -> None:
        if is_playing != self.is_playing:
            self.is_playing = is_playing
            self._switched.set()

    async def run(self, http: aiohttp.ClientSession, on_problem: Callable[["SitePlayer"], None]) -> None:
        """`on_problem` is called when its viewer has one."""
        while True:
            self._switched.clear()
            try:
                async with running(*[self._play(http, on_problem)] if self.is_playing else []):
                    await self._switched.wait()
            finally:
                self._stopped_at_s, self._began_at_s = self.position_s, None

    async def watch_title(self, http: aiohttp.ClientSession) -> float:
        """The rest of it, by the built-in viewer. Says for how long that then plays on."""
        url, file = video_url(await self._url(), self.title), self.library / self.title
        try:
            index, start = await asyncio.to_thread(index_media, file), 0
            if index and self._stopped_at_s:
                start = int(index.offsets[-1] * min(self._stopped_at_s / index.duration_s, 0.999))
            self._began_at_s = now() - self._stopped_at_s
            return await self.viewer.watch(http, url, file, start=start, index=index)
        except OSError as error:
            self.viewer.problem = str(error)
            return 0

    async def _play(self, http: aiohttp.ClientSession, on_problem: Callable[["SitePlayer"], None]) -> None:
        if self.vlc:
            await self._play_in_vlc(*self.vlc)
            console.print(f"VLC has quit at {self.name}, so a built-in viewer takes over")
            self.vlc, self._stopped_at_s = None, self.position_s
        while True:
            left_s = await self.watch_title(http)
            if self.viewer.problem:
                on_problem(self)
            await asyncio.sleep(max(left_s, _LEAST_PAUSE_S))
            self._go_to_next_title()

    async def _play_in_vlc(self, children: Children, program: str, window: Window) -> None:
        """Until it quits."""
        url, count = await self._url(), min(len(self.titles), _MOST_VLC_TITLES)
        titles = islice(titles_in_turn(self.titles, self.turn), count)
        first, *rest = (video_url(url, title) for title in titles)
        with suppress(OSError):
            children.start(
                name := f"vlc-{self.name}",
                [program, *window.options, first, f":start-time={self._stopped_at_s}", *rest],
            )
            try:
                async with running(self._follow_playlist()):
                    placings = 0
                    while children.is_running(name):
                        placings += placings < _PLACINGS and await asyncio.to_thread(window.place)
                        await asyncio.sleep(_LOOK_AT_VLC_S)
            finally:
                children.stop(name)

    async def _follow_playlist(self) -> None:
        while True:
            self._began_at_s = now() - self._stopped_at_s
            index = await asyncio.to_thread(index_media, self.library / self.title)
            await asyncio.sleep(max((index.duration_s if index else 0) - self.position_s, _LEAST_PAUSE_S))
            self._go_to_next_title()

    async def _url(self) -> str:
        return await self.find_url() if self.find_url else self.shown_url or ""

    def _go_to_next_title(self) -> None:
        self.turn, self._stopped_at_s, self._began_at_s = self.turn + 1, 0, None
