"""Built-in viewers at the clients of docker-compose.yml, the demo's page, and the live gain in the log."""

import asyncio
from contextlib import suppress
from functools import partial

import aiohttp

from ...shared import Address, listening_socket, now, read_token, running
from ...terminal import console
from ..demo._display import Display
from ..demo._link_watch import POLL_EVERY_S, LinkWatch
from ..demo._page import DemoPage
from ..demo._site_player import SitePlayer
from ..media._survey import choose_titles
from ..players._viewer import total_stalls
from ._layout import (
    CONNECT_S,
    PORT,
    SERVER_HOST,
    client_count,
    client_host,
    client_url,
    count_setting,
    dashboard_url,
    internal_url,
    library,
    page_port,
    site_name,
    token_file,
)
from ._link import answer_trials

_REPORT_EVERY_S = 10.0


async def run_viewers() -> None:
    numbers, page = range(1, client_count() + 1), DemoPage("Making clips, and filling the caches")
    viewers = count_setting("XORCAST_VIEWERS", len(numbers), least=0)
    with listening_socket(Address("0.0.0.0", PORT)) as sock:
        async with (
            running(answer_trials()),
            page.served_on(sock),
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(sock_connect=CONNECT_S)) as http,
        ):
            console.print(f"Waiting for the caches to fill. Open http://127.0.0.1:{page_port()}/")
            for number in numbers:
                await _until_ready(http, number)
            titles = await asyncio.to_thread(choose_titles, library(), len(numbers))
            watch = await _begin_watching(http, numbers, titles)
            for number in numbers:
                addresses = client_url(number), partial(_until_ready, http, number)
                player = SitePlayer(site_name(number), library(), titles, number - 1, *addresses)
                player.is_playing = number <= viewers
                page.players.append(player)
            page.watch, page.dashboard_url = watch, dashboard_url()
            console.print(footer := _addresses(numbers))
            async with running(*(player.run(http, _start_again) for player in page.players)):
                # Each report repeats the addresses, so that the log always ends with them.
                await _show(watch, page.players, Display(_REPORT_EVERY_S, footer))


def _addresses(numbers: range) -> str:
    urls = [url for number in numbers if (url := client_url(number))]
    if unreached := len(numbers) - len(urls):
        urls.append(f"(widen XORCAST_PORTS to reach {unreached} more)")
    return (
        f"The demo's page: http://127.0.0.1:{page_port()}/\n"
        f"Watch, in a browser or as /playlist.m3u in VLC: {' '.join(urls)}\nDashboard: {dashboard_url()}"
    )


async def _until_ready(http: aiohttp.ClientSession, number: int) -> str:
    while True:
        if host := client_host(number):
            with suppress(aiohttp.ClientError, TimeoutError):
                async with http.get(f"{internal_url(host)}/readyz", raise_for_status=True):
                    return internal_url(host)
        await asyncio.sleep(POLL_EVERY_S / 2)


async def _begin_watching(http: aiohttp.ClientSession, numbers: range, titles: list[str]) -> LinkWatch:
    headers = {"Authorization": f"Bearer {read_token(token_file())}"}
    watch = LinkWatch(http, internal_url(SERVER_HOST), list(map(site_name, numbers)), headers)
    while True:
        with suppress(aiohttp.ClientError, TimeoutError):
            await watch.begin(library(), titles)
            return watch
        await asyncio.sleep(POLL_EVERY_S)


def _start_again(player: SitePlayer) -> None:
    console.print(f"The viewer at {player.name} goes on to the next title: {player.viewer.problem}")
    player.viewer.problem = None


async def _show(watch: LinkWatch, players: list[SitePlayer], display: Display) -> None:
    began_at_s = now()
    while True:
        await asyncio.sleep(POLL_EVERY_S)
        with suppress(aiohttp.ClientError, TimeoutError):
            await watch.poll()
            display.update(now() - began_at_s, watch, total_stalls([player.viewer for player in players]))
