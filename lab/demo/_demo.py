"""Runs the demo: starts its processes, has someone watch at each client, and adds up what happened."""

import asyncio
import re
import tempfile
import threading
import webbrowser
from contextlib import AsyncExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple

import aiohttp

from ...shared import Address, UserError, bound_address, listening_socket, now, reason, running
from ...terminal import console, run_until_stopped
from .._children import Children
from .._local_group import LocalGroup, Stats, client_name, get_stats
from .._together import together
from ..media._survey import choose_titles
from ..players._viewer import Viewer, total_stalls, video_url
from ._channel import CATCH_UP, CHANNEL_NAME, demo_channel
from ._display import Display
from ._library import BRIEF_CLIP_S, clip_length_s, fit_to_disk, make_library
from ._link_watch import POLL_EVERY_S, LinkWatch
from ._page import DemoPage, page_origins
from ._settings import DemoSettings
from ._site_player import SitePlayer
from ._vlc_windows import Window, has_screen, usable_vlc

_NOTICE_S = 0.25
_FILL_NEWS_EVERY_S = 5
# The server learns of needed bytes a moment late, and is given two seconds to catch up.
_CATCH_UP_POLLS, _CATCH_UP_POLL_S = 20, 0.1
_SERVER_FIGURES = (
    *("gain", "needed_bytes", "sent_bytes", "fill_bytes", "shared_link_gain", "shared_link_bytes"),
    *("packets", "coded_packets", "link", "merge", "placement", "pattern"),
)


class DemoResult(NamedTuple):
    figures: Stats
    """What `xorcast demo --json` prints."""
    problem: str | None
    """Why a built-in viewer did not get the original's bytes."""


def run_demo(settings: DemoSettings) -> DemoResult | None:
    """Blocks until the demo ends or is stopped. Gives None if that was before anyone watched.

    Raises UserError for bad settings, and if one of its processes ends.
    """
    demo = _Demo(settings)
    run_until_stopped(demo.run())
    return demo.result()


def _open_browser(url: str) -> None:
    if not webbrowser.open(url):
        console.print("No browser could be started, so open that address yourself")


class _Demo:
    """Await `run` once. `result` stands even if that was cancelled."""

    def __init__(self, settings: DemoSettings) -> None:
        self._settings = settings
        self._page = DemoPage()
        self._page_port: int | None = None
        self._players: list[SitePlayer] = []
        self._final_stats: Stats | None = None
        self._elapsed_s = 0.0

    @property
    def _viewers(self) -> list[Viewer]:
        """The built-in ones that have been at work."""
        return [player.viewer for player in self._players if not player.vlc]

    async def run(self) -> None:
        async with AsyncExitStack() as stack:
            scratch = tempfile.TemporaryDirectory(prefix="xorcast-demo-", ignore_cleanup_errors=True)
            folder = Path(stack.enter_context(scratch))
            self._children = stack.enter_context(closing(Children(folder)))
            self._http = await stack.enter_async_context(
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout())
            )
            try:
                await self._find_titles(folder)
                if not self._settings.is_headless:
                    await self._open_page(stack)
                has_channel = self._settings.has_channel
                await self._start_group(
                    await stack.enter_async_context(demo_channel(folder)) if has_channel else None
                )
                await self._watch()
                await self._take_final_stats()
            except aiohttp.ClientError as error:
                # A process that has ended is the better explanation, and takes a moment to be seen.
                await asyncio.sleep(_NOTICE_S)
                self._children.check()
                raise UserError(f"the demo lost touch with one of its processes: {reason(error)}") from error

    def result(self) -> DemoResult | None:
        if self._final_stats is None:
            return None
        viewers = self._viewers
        startups_s = [viewer.startup_s for viewer in viewers if viewer.startup_s is not None]
        figures = {key: self._final_stats[key] for key in _SERVER_FIGURES} | {
            "verified": all(viewer.verified for viewer in viewers) if viewers else None,
            "verified_bytes": sum(viewer.received_bytes for viewer in viewers),
            "videos_finished": sum(viewer.finished for viewer in viewers),
            "stalls": total_stalls(viewers),
            "slowest_start_s": max(startups_s, default=None),
            "clients": self._settings.clients,
            "duration_s": round(self._elapsed_s, 2),
        }
        if all(viewer.verified for viewer in viewers):
            return DemoResult(figures, None)
        problems = (viewer.problem for viewer in viewers if viewer.problem)
        return DemoResult(figures, next(problems, "a viewer received nothing; try --link tcp"))

    async def _find_titles(self, folder: Path) -> None:
        clients, library = self._settings.clients, self._settings.library
        if library is None:
            self._library = folder / "clips"
            self._library.mkdir()
            length_s = fit_to_disk(folder, clients, clip_length_s(clients, self._watched_s()))
            self._titles = await make_library(self._library, clients, length_s)
        else:
            self._library = library.absolute()
            self._titles = await asyncio.to_thread(
                choose_titles, library, clients, self._settings.follows_links
            )

    def _watched_s(self) -> float | None:
        """How much of a clip will be read, where that is known. VLC reads far ahead of what it shows."""
        if self._settings.stops_after_one_title:
            return BRIEF_CLIP_S
        return self._settings.duration_s if self._settings.is_headless else None

    async def _open_page(self, stack: AsyncExitStack) -> None:
        try:
            sock = listening_socket(Address("127.0.0.1", self._settings.port))
        except UserError:
            console.print(f"Port {self._settings.port} is in use or not allowed, so the page takes another")
            sock = listening_socket(Address("127.0.0.1", 0))
        await stack.enter_async_context(self._page.served_on(stack.enter_context(sock)))
        self._page_port = bound_address(sock).port
        console.print(f"Open {(url := f'http://127.0.0.1:{self._page_port}/')}")
        if not has_screen():
            console.print("There is no screen here, so no browser and no VLC window opens by itself")
        else:
            # Some browsers are waited for until they are closed.
            threading.Thread(target=_open_browser, args=[url], daemon=True).start()

    async def _start_group(self, channel_url: str | None) -> None:
        settings, names = self._settings, [f"Site {at + 1}" for at in range(self._settings.clients)]
        self._page.news = f"Starting a server and {len(names)} site(s), and filling their caches"
        console.print(self._page.news)
        options = settings.server_options()
        if channel_url:
            options += f"--channel={CHANNEL_NAME}={channel_url}", f"--catch-up={CATCH_UP}"
        group = await LocalGroup.start(self._children, self._http, self._library, options)
        self._server_url = group.server_url
        for_page = [f"--allow-origin={page_origins(self._page_port)}"] if self._page_port else []
        async with running(self._relay_fill_news()):
            self._client_urls = await group.add_clients(
                [[f"--seed={seed}", f"--name={name}", *for_page] for seed, name in enumerate(names)]
            )
        stats = await get_stats(self._http, self._server_url)
        scheme = f"{stats['merge']}, {stats['pattern'] or stats['placement']} placement"
        console.print(f"Dashboard {self._server_url}/ ({scheme})")
        vlc = None if settings.is_headless else usable_vlc()
        for at, (name, url) in enumerate(zip(names, self._client_urls, strict=True)):
            player = SitePlayer(name, self._library, self._titles, at, url)
            player.vlc = (self._children, vlc, Window(at, len(names), name)) if vlc else None
            self._players.append(player)
            console.print(f"{name:<7} {url}/  watching {video_url(url, player.title)}")
        if channel_url:
            address = f"{self._client_urls[0]}/channels/{CHANNEL_NAME}.m3u8"
            console.print(
                f"A live channel is on each site's page, and at {address}; add ?behind=60 to be late"
            )

    async def _relay_fill_news(self) -> None:
        """The first site's progress stands for all."""
        while True:
            await asyncio.sleep(_FILL_NEWS_EVERY_S)
            if news := re.search("Filling the cache.*", self._children.last_line(client_name(0))):
                self._page.news = news[0]
                console.print(news[0])

    async def _watch(self) -> None:
        page, players = self._page, self._players
        watch = LinkWatch(self._http, self._server_url, [player.name for player in players])
        await watch.begin(self._library, self._titles, self._settings.opening_s)
        page.players, page.watch, page.dashboard_url = players, watch, f"{self._server_url}/"
        again = f" The page is at http://127.0.0.1:{self._page_port}/" if self._page_port else ""
        console.print(f"Any player can open these addresses. Ctrl-C stops.{again}")
        with suppress(asyncio.CancelledError, TimeoutError):
            async with running(self._show(watch)), asyncio.timeout(self._settings.duration_s):
                if self._settings.stops_after_one_title:
                    await together(player.watch_title(self._http) for player in players)
                else:
                    has_failed = asyncio.Event()
                    async with running(*(it.run(self._http, lambda _: has_failed.set()) for it in players)):
                        await has_failed.wait()

    async def _show(self, watch: LinkWatch) -> None:
        started_at_s = now()
        with closing(Display()) as display:
            try:
                while True:
                    await asyncio.sleep(POLL_EVERY_S)
                    self._children.check()
                    await watch.poll()
                    display.update(now() - started_at_s, watch, total_stalls(self._viewers))
            finally:
                self._elapsed_s = now() - started_at_s

    async def _take_final_stats(self) -> None:
        """The server's, once it has counted all that the clients say they needed."""
        needed_bytes = sum([(await get_stats(self._http, url))["needed_bytes"] for url in self._client_urls])
        for _ in range(_CATCH_UP_POLLS):
            self._final_stats = await get_stats(self._http, self._server_url)
            if self._final_stats["needed_bytes"] >= needed_bytes:
                return
            await asyncio.sleep(_CATCH_UP_POLL_S)
