"""Follows all of one channel's renditions, and says when its source is in trouble.

Each rendition fails and recovers by itself. While any is in trouble the master playlist is read again and
again, since its addresses may have changed. An outage gets one warning, however many renditions it strikes.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial

from yarl import URL

from ...shared import Channel, Rendition, Warner, running
from ._follower import MAX_PLAYLIST_BYTES, Arrival, Follower
from ._http_source import HttpSource
from ._playlists import Master, Piece, SourceError, read_master

log = logging.getLogger(__name__)

_RETRY_S = 1.0
# A source that comes and goes is warned of no more often than this.
_WARN_EVERY_S = 60.0
_MASTER = -1


class Feed:
    """Keep `run` going as a task."""

    def __init__(
        self,
        name: str,
        url: str,
        fingerprints: Callable[[Rendition], list[bytes]],
        on_arrival: Callable[[Rendition, Arrival], Awaitable[None]],
    ) -> None:
        self.channel = Channel(name)
        self._source = HttpSource(url)
        self._fingerprints = fingerprints
        self._on_arrival = on_arrival
        self._urls: list[URL] = []
        self._problems: dict[int, str] = {}
        """By the rendition's number."""
        self._has_arrived = False
        self._warn = Warner(_WARN_EVERY_S)

    @property
    def problem(self) -> str | None:
        return next(iter(self._problems.values()), None)

    async def run(self) -> None:
        async with self._source:
            while True:
                count = len(self._urls)
                async with running(*map(self._follow, range(count))):
                    while len(self._urls) == count:
                        if self._problems or not count:
                            await self._read_master()
                        if len(self._urls) == count:
                            await asyncio.sleep(_RETRY_S)
                self._problems = {at: text for at, text in self._problems.items() if at < len(self._urls)}

    async def _read_master(self) -> None:
        try:
            data, url = await self._source.get(Piece(self._source.url), "a playlist", MAX_PLAYLIST_BYTES)
            master = await asyncio.to_thread(read_master, data, url)
        except SourceError as error:
            self._note(_MASTER, str(error))
        else:
            self._urls, text = master or Master([self._source.url], "")
            self.channel = Channel(self.channel.name, text)
            self._note(_MASTER, None)

    async def _follow(self, number: int) -> None:
        rendition = Rendition(self.channel.name, number)
        follower = Follower(self._source, self._fingerprints(rendition), partial(self._hand_on, rendition))
        while number < len(self._urls):
            try:
                pause_s = await follower.poll(self._urls[number])
            except SourceError as error:
                pause_s = _RETRY_S
                self._note(number, str(error))
            else:
                self._note(number, None)
            await asyncio.sleep(pause_s)

    async def _hand_on(self, rendition: Rendition, arrival: Arrival) -> None:
        if arrival.is_break and self._has_arrived and not self._problems:
            self._warn_of("has restarted or skipped segments; players are told of the break")
        await self._on_arrival(rendition, arrival)
        self._has_arrived |= not arrival.behind_s

    def _note(self, number: int, problem: str | None) -> None:
        if problem and not self._problems:
            self._warn_of(f"{problem}. Trying again every second")
        if problem:
            self._problems[number] = problem
        elif self._problems.pop(number, None) and not self._problems:
            log.info("the channel %r is back", self.channel.name)

    def _warn_of(self, problem: str) -> None:
        self._warn(f"the source of the channel {self.channel.name!r} {problem}", key="source")
