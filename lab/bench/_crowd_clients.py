"""Many light clients in one process. They speak the real protocol and time each symbol, but decode none."""

import asyncio
from collections.abc import Iterator
from contextlib import AsyncExitStack
from itertools import cycle

import aiohttp
import numpy as np
from yarl import URL

from ...client import ClientCounters, ControlLink, Receiver, dial, receiving
from ...player_proxy import BATCH_EVERY_S, LEAD_S
from ...server import LATE_S
from ...shared import (
    PROTOCOL_VERSION,
    Hello,
    Holds,
    Listing,
    Requests,
    Run,
    Span,
    Want,
    now,
    parse_udp_link,
    rank_limit,
    running,
    unpack_body,
)


class Crowd:
    """Await `join`, and read the counts of symbols while its stack is open.

    Each client has a file of its own, and each of its viewers goes round and round a part of that.
    """

    def __init__(self, viewers_each: int, symbols_per_s: float) -> None:
        self.received = self.on_time = self.late = 0
        self.worst_lateness_s = 0.0
        self._viewers_each = viewers_each
        self._symbols_per_s = symbols_per_s
        self._deadlines_s: dict[tuple[int, int], float] = {}

    @property
    def overdue(self) -> int:
        return sum(now() > deadline_s + LATE_S for deadline_s in self._deadlines_s.values())

    async def join(self, stack: AsyncExitStack, http: aiohttp.ClientSession, url: str, clients: int) -> None:
        """All say what they hold before any watches, and their viewers then start over a look-ahead."""
        watchers = []
        for at in range(clients):
            link = await stack.enter_async_context(
                dial(http, URL(url), Hello(PROTOCOL_VERSION, f"crowd{at}", at))
            )
            if at == 0:  # All get the same datagrams, so one receiver stands for them.
                self._receiver = Receiver(link.welcome, None, 0, ClientCounters(), now())
                stack.enter_context(receiving(parse_udp_link(link.welcome.link), 0, self._on_runs))
            for it in link.catalog.videos:
                await link.send(Holds(it.number, [Span(0, it.size, link.catalog.plan.fraction)]))
            watchers.append((link, self._streams(link, link.catalog.videos[at])))
            await stack.enter_async_context(running(self._answer_pings(link)))
        await asyncio.sleep(BATCH_EVERY_S)
        for link, streams in watchers:
            await stack.enter_async_context(running(self._watch(link, streams)))
            await asyncio.sleep(link.welcome.lookahead_ms / 1000 / clients)

    def _streams(self, link: ControlLink, listing: Listing) -> list[Iterator[tuple[int, int] | None]]:
        """For each viewer, the video and number of each symbol in turn, or None for a cached one."""
        assert link.welcome.design is not None
        numbers = np.arange(listing.size // link.welcome.symbol_size, dtype=np.uint64)
        ranks = link.welcome.design.ranks([link.welcome.slot], listing.content_id, numbers)[0]
        limit = rank_limit(link.catalog.plan.fraction)
        symbols = [(listing.number, at) if rank >= limit else None for at, rank in enumerate(ranks.tolist())]
        length = len(symbols) // self._viewers_each
        return [cycle(symbols[at * length : (at + 1) * length]) for at in range(self._viewers_each)]

    async def _watch(self, link: ControlLink, streams: list[Iterator[tuple[int, int] | None]]) -> None:
        deadline_s = now() + LEAD_S
        while True:
            wants, now_s = [], now()
            while deadline_s < now_s + link.welcome.lookahead_ms / 1000:
                for symbol in filter(None, map(next, streams)):
                    if symbol in self._deadlines_s:  # The server is a whole round behind.
                        self.late += 1
                        continue
                    self._deadlines_s[symbol] = deadline_s
                    wants.append(Want(*symbol, max(0, int((deadline_s - now_s) * 1000))))
                deadline_s += 1 / self._symbols_per_s
            await link.send(Requests(wants))
            await asyncio.sleep(BATCH_EVERY_S)

    async def _answer_pings(self, link: ControlLink) -> None:
        while True:
            await link.receive()

    def _on_runs(self, runs: list[Run]) -> None:
        now_s = now()
        for datagram in (datagram for run in runs for datagram in run.datagrams):
            if body := self._receiver.on_datagram(datagram, now_s):
                for part in unpack_body(body)[0]:
                    lateness_s = now_s - self._deadlines_s.pop((part.video, part.number))
                    self.worst_lateness_s = max(self.worst_lateness_s, lateness_s)
                    self.received += 1
                    self.on_time += lateness_s <= LATE_S
                    self.late += lateness_s > LATE_S
