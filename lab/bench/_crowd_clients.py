"""Many light clients in one process. They speak the real protocol and time each symbol, but decode none.

Nor do they ask for repairs, so a symbol that is lost counts as late.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

import aiohttp
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from yarl import URL

from ...client import CatalogCopy, ClientCounters, ControlLink, Receiver, dial, receiving, report_every_s
from ...player_proxy import BATCH_EVERY_S
from ...server import LATE_S
from ...shared import (
    EXTENSION,
    PROTOCOL_VERSION,
    Catalog,
    Entries,
    Hello,
    RandomPlacement,
    Run,
    Video,
    now,
    parse_udp_link,
    running,
    unpack_body,
)
from .._light_site import LightSite, LightTitle, LightViewer


class _Client(NamedTuple):
    link: ControlLink
    site: LightSite
    titles: list[LightTitle]


class Crowd:
    """Await `start`, and then `visit` or ask for `punctuality` while its stack is open.

    Every viewer has a title of its own, so nothing is gained by sending one symbol to two.
    """

    def __init__(self, http: aiohttp.ClientSession, url: str) -> None:
        self.received = 0
        self.worst_lateness_s = 0.0
        self._http = http
        self._url = URL(url)
        self._viewers: dict[int, tuple[LightViewer, NDArray[np.bool_]]] = {}
        """By title number, each with which of its symbols have come on time."""

    async def start(self, stack: AsyncExitStack, clients: int, viewers: int, every_s: float) -> None:
        """All say what they hold before any watches, and their viewers then start one by one."""
        joined = [await stack.enter_async_context(self._joined(f"crowd{at}", at)) for at in range(clients)]
        seats = [(joined[at % clients], joined[0].titles[at]) for at in range(viewers)]
        # Worked out later, these would hold this process up, and the server would get the blame.
        for client, title in seats:
            await asyncio.to_thread(client.site.lacks, title)
        # All get the same datagrams, so one receiver stands for them.
        welcome = joined[0].link.welcome
        self._receiver = Receiver(welcome, None, ClientCounters(), now())
        stack.enter_context(receiving(parse_udp_link(welcome.link), 0, self._on_runs))
        for client in joined:
            await stack.enter_async_context(running(self._send_batches(client)))
            await asyncio.sleep(BATCH_EVERY_S / clients)
        lookahead_s = welcome.lookahead_ms / 1000
        began_s = now()
        for at, ((link, site, _), title) in enumerate(seats):
            await asyncio.sleep(began_s + at * every_s - now())
            viewer = site.watch(title, 0, lookahead_s, now())
            self._viewers[title.number] = viewer, np.zeros_like(viewer.lacks)
            await link.send(site.ask(now()))

    async def visit(self, name: str, stay_s: float) -> None:
        """One more site joins with a full cache, and leaves again."""
        async with self._joined(name, 0):
            await asyncio.sleep(stay_s)

    def punctuality(self) -> tuple[int, int]:
        """How many symbols have fallen due, and how many of those came on time."""
        due = on_time = 0
        for viewer, came in self._viewers.values():
            stop = viewer.symbols_needed_by(now() - LATE_S)
            due += int(viewer.lacks[:stop].sum())
            on_time += int(came[:stop].sum())
        return due, on_time

    @asynccontextmanager
    async def _joined(self, name: str, seed: int) -> AsyncIterator[_Client]:
        async with dial(
            self._http, self._url, Hello(PROTOCOL_VERSION, name, seed, extension=EXTENSION)
        ) as link:
            welcome, catalog = link.welcome, await _fetch_catalog(link)
            site = LightSite(
                welcome.design or RandomPlacement(),
                welcome.slot if welcome.design else seed,
                catalog.plan,
            )
            titles = [
                LightTitle(
                    it.number, Video(it.content_id, it.size, welcome.symbol_size), it.duration_ms / 1000
                )
                for it in sorted(catalog.videos)
                if it.duration_ms
            ]
            for title in titles:
                await link.send(site.holds(title))
            async with running(_answer_pings(link)):
                yield _Client(link, site, titles)

    async def _send_batches(self, client: _Client) -> None:
        """As a real client does: when a stream has changed, and otherwise only now and then."""
        report_at_s = now()
        while True:
            requests = client.site.ask(now_s := now())
            if requests.streams or now_s >= report_at_s:
                viewed, needed_bytes = client.site.read(now_s)
                await client.link.send(replace(requests, viewed=viewed, needed_bytes=needed_bytes))
                report_at_s = now_s + report_every_s(client.link.welcome.symbol_size)
            await asyncio.sleep(BATCH_EVERY_S)

    def _on_runs(self, runs: list[Run]) -> None:
        now_s = now()
        for body in self._receiver.on_runs(runs, lambda start: True, now_s):
            for part in unpack_body(body)[0]:
                viewer, came = self._viewers[part.video]
                lateness_s = now_s - viewer.deadline_s(part.number)
                came[part.number] = lateness_s <= LATE_S
                self.worst_lateness_s = max(self.worst_lateness_s, lateness_s)
                self.received += 1


async def _fetch_catalog(link: ControlLink) -> Catalog:
    copy = CatalogCopy()
    copy.on_notice(link.catalog)
    while ask := copy.ask():
        await link.send(ask)
        while not isinstance(answer := await link.receive(), Entries):
            pass
        copy.on_entries(answer)
    return copy.take_changes()


async def _answer_pings(link: ControlLink) -> None:
    while True:
        await link.receive()
