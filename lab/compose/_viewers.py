"""Built-in viewers at the clients of docker-compose.yml, and the live gain in its log."""

import asyncio
from contextlib import suppress

import aiohttp

from ...shared import now, read_token, running
from .._local_group import Stats
from .._terminal import console
from ..demo._display import Display
from ..media._survey import choose_titles, titles_in_turn
from ..players._viewer import Viewer, total_stalls, video_url
from ._layout import (
    CONNECT_S,
    SERVER_HOST,
    client_count,
    client_host,
    client_numbers,
    client_url,
    count_setting,
    dashboard_url,
    internal_url,
    library,
    token_file,
)
from ._link import answer_trials

_REFRESH_S = 1.0
_REPORT_EVERY_S = 10.0


async def run_viewers() -> None:
    clients = client_count()
    viewers = [Viewer() for _ in range(min(clients, count_setting("XORCAST_VIEWERS", clients, least=0)))]
    async with (
        running(answer_trials()),
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(sock_connect=CONNECT_S)) as http,
    ):
        console.print("Waiting for the caches to fill")
        for number in range(1, clients + 1):
            await _until_ready(http, number)
        console.print(addresses := _addresses(clients))
        watches = (_watch(http, viewer, number, clients) for number, viewer in enumerate(viewers, 1))
        async with running(*watches):
            # Each report repeats the addresses, so that the log always ends with them.
            await _show(http, viewers, Display(_REPORT_EVERY_S, addresses))


def _addresses(clients: int) -> str:
    urls = [url for number in range(1, clients + 1) if (url := client_url(number))]
    if unreached := clients - len(urls):
        urls.append(f"(widen XORCAST_PORTS to reach {unreached} more)")
    return f"Watch, in a browser or as /playlist.m3u in VLC: {' '.join(urls)}\nDashboard: {dashboard_url()}"


async def _until_ready(http: aiohttp.ClientSession, number: int) -> str:
    while True:
        if host := client_host(number):
            with suppress(aiohttp.ClientError, TimeoutError):
                async with http.get(f"{internal_url(host)}/readyz", raise_for_status=True):
                    return internal_url(host)
        await asyncio.sleep(_REFRESH_S / 2)


async def _watch(http: aiohttp.ClientSession, viewer: Viewer, number: int, clients: int) -> None:
    titles = await asyncio.to_thread(choose_titles, library(), clients)
    for title in titles_in_turn(titles, number - 1):
        url = await _until_ready(http, number)
        try:
            left_s = await viewer.watch(http, video_url(url, title), library() / title)
        except OSError as error:
            left_s, viewer.problem = 0, str(error)
        if viewer.problem:
            console.print(f"The viewer at client {number} starts again: {viewer.problem}")
            viewer.problem = None
        await asyncio.sleep(max(left_s, _REFRESH_S))


async def _show(http: aiohttp.ClientSession, viewers: list[Viewer], display: Display) -> None:
    began_at_s = now()
    headers = {"Authorization": f"Bearer {read_token(token_file())}"}
    while True:
        await asyncio.sleep(_REFRESH_S)
        with suppress(aiohttp.ClientError, TimeoutError):
            async with http.get(
                f"{internal_url(SERVER_HOST)}/stats", headers=headers, raise_for_status=True
            ) as response:
                display.update(now() - began_at_s, _renumbered(await response.json()), total_stalls(viewers))


def _renumbered(stats: Stats) -> Stats:
    """The server numbers clients as they connect, but here they go by the numbers of their ports."""
    by_name = client_numbers()
    numbers = {client["client"]: by_name.get(client["name"], "?") for client in stats["clients"]}
    for packet in stats["recent_packets"]:
        for part in packet["parts"]:
            part["clients"] = [numbers.get(client, "?") for client in part["clients"]]
    return stats
