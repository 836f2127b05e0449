"""Answers those of a site's questions that take a disk, so that its other messages need not wait."""

import asyncio
import math
from typing import NoReturn

from ...shared import (
    MAX_ASKED_POSTERS,
    AskHashes,
    AskIndex,
    AskPoster,
    Hashes,
    Index,
    Poster,
    ProtocolError,
    Video,
    chunk_hash,
    now,
)
from .._counters import ServerCounters
from .._pacer import Pacers
from ..library._library import Library
from ..sites._outbox import Outbox

# Past this the site's messages are no longer read, until some are answered.
_MOST_QUESTIONS = 4096


class Answerer:
    """Keep `answer_questions` and `send_posters` going as tasks. A video that has gone gets an empty answer.

    All sites share the `poster_turn`, so that a full link carries about one poster a second in all.
    """

    def __init__(
        self,
        library: Library,
        outbox: Outbox,
        pacers: Pacers,
        poster_turn: asyncio.Lock,
        counters: ServerCounters,
    ) -> None:
        self._library = library
        self._outbox = outbox
        self._pacers = pacers
        self._poster_turn = poster_turn
        self._counters = counters
        self._questions = asyncio.Queue[AskIndex | AskHashes](_MOST_QUESTIONS)
        self._posters = asyncio.Queue[AskPoster]()

    async def ask(self, ask: AskIndex | AskHashes | AskPoster) -> None:
        """Raises ProtocolError past the limit on posters."""
        if not isinstance(ask, AskPoster):
            await self._questions.put(ask)
        elif self._posters.qsize() < MAX_ASKED_POSTERS:
            self._posters.put_nowait(ask)
        else:
            raise ProtocolError(f"a client may wait for at most {MAX_ASKED_POSTERS} posters")

    async def answer_questions(self) -> NoReturn:
        while True:
            ask = await self._questions.get()
            video = self._library.catalog.by_number.get(ask.video)
            if isinstance(ask, AskIndex):
                index = await asyncio.to_thread(self._library.time_index, video) if video else None
                self._counters.control_bytes += self._outbox.send(Index(ask.video, index))
            else:
                hashes = await asyncio.to_thread(self._hashes, video, ask) if video else b""
                self._counters.fill_bytes += self._outbox.send(Hashes(ask, hashes))

    async def send_posters(self) -> NoReturn:
        """With what the link has to spare."""
        pacers = self._pacers
        while True:
            ask = await self._posters.get()
            video = self._library.catalog.by_number.get(ask.video)
            webp = await asyncio.wrap_future(self._library.posters.start(ask.path, video)) if video else None
            async with self._poster_turn:
                await asyncio.sleep(max(0, pacers.fill.free_at_s - now(), pacers.link.free_at_s - now()))
                sent_bytes = self._outbox.send(Poster(ask, webp), deadline_s=math.inf)
                pacers.charge(0, sent_bytes, now())
                pacers.fill.charge(sent_bytes, now())
                self._counters.fill_bytes += sent_bytes

    def _hashes(self, video: Video, ask: AskHashes) -> bytes:
        if not ask.count:
            return self._library.hashes(video, ask.chunk)
        chunks = range(ask.chunk, min(ask.chunk + ask.count, video.chunk_count))
        return b"".join(chunk_hash(self._library.hashes(video, chunk)) for chunk in chunks)
