"""CPU-seconds for each gigabyte that is watched: of a server, of its clients, and of nginx."""

import asyncio
import resource
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import aiohttp

from ...shared import Address, Progress, UserError, bound_address, listening_socket
from .._children import Children
from .._local_group import QUICK_FILL_RATE, LocalGroup, client_name, get_stats
from .._plotting import Figure, gather
from .._stages import by_the_clock
from ..media._clips import make_noise
from ..players._viewer import Viewer, video_url
from ._nginx import plain_nginx
from ._report import Report, Row
from ._usage import cpu_s

_BIT_RATE_BPS = 5e6
# Making the titles and filling the caches take about this share of a title's length.
_PREPARATION = 0.4


class _Size(NamedTuple):
    sites: int
    title_s: float


async def bench_data_path(folder: Path, quick: bool, progress: Progress) -> Report:
    size = _Size(2, 8) if quick else _Size(8, 240)
    titles = [folder / f"videos/{number}.avi" for number in range(size.sites)]
    async with (
        by_the_clock(progress, (1 + _PREPARATION) * size.title_s),
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as http,
    ):
        for seed, title in enumerate(titles):
            await asyncio.to_thread(make_noise, title, size.title_s, seed, _BIT_RATE_BPS)
        nginx_s = await _nginx_cpu_s(http, folder, titles)
        with closing(Children(folder)) as children:
            spent_s, stats = await _xorcast_cpu_s(http, children, titles)
    watched_gb = sum(title.stat().st_size for title in titles) / 1e9
    rows: list[Row] = [
        {
            "process": process,
            "cpu_s_per_gb": round(seconds / watched_gb, 2),
            "times_nginx": round(seconds / nginx_s, 1),
            "symbol_size": None if process == "nginx" else stats["symbol_size"],
            "gain": round(stats["gain"], 2) if process == "server" else None,
        }
        for process, seconds in ({"nginx": nginx_s} | spent_s).items()
    ]
    bars = gather([("", "", row["process"], row["cpu_s_per_gb"]) for row in rows])
    title_of_plot = f"{size.sites} sites, each with a viewer at 5 Mb/s"
    figure = Figure(title_of_plot, "process", "", bars, "cpu_s_per_gb", "CPU-seconds for each GB watched")
    return Report("Data path", rows, figure)


async def _nginx_cpu_s(http: aiohttp.ClientSession, folder: Path, titles: list[Path]) -> float:
    """Its worker is a process of its own, so both are counted when they have ended."""
    with listening_socket(Address("127.0.0.1", 0)) as sock:
        address = bound_address(sock)
    before_s = _ended_children_cpu_s()
    async with plain_nginx(http, folder, folder, str(address)):
        await _watch(http, [f"http://{address}"] * len(titles), titles)
    return _ended_children_cpu_s() - before_s


def _ended_children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


async def _xorcast_cpu_s(
    http: aiohttp.ClientSession, children: Children, titles: list[Path]
) -> tuple[dict[str, float], Row]:
    """Of the server, and of all clients together, once the caches are filled. Also the server's /stats."""
    group = await LocalGroup.start(children, http, titles[0].parent, [f"--fill-rate={QUICK_FILL_RATE}"])
    urls = await group.add_clients([[]] * len(titles))
    names = {"server": ["server"], "client": [client_name(number) for number in range(len(titles))]}

    def used_s() -> dict[str, float]:
        return {kind: sum(cpu_s(children.pid(name)) for name in names[kind]) for kind in names}

    before_s = used_s()
    await _watch(http, urls, titles)
    spent_s = {kind: seconds - before_s[kind] for kind, seconds in used_s().items()}
    return spent_s, await get_stats(http, group.server_url)


async def _watch(http: aiohttp.ClientSession, site_urls: list[str], titles: list[Path]) -> None:
    viewers = [Viewer() for _ in titles]
    await asyncio.gather(
        *(
            viewer.watch(http, video_url(url, title.name), title)
            for viewer, url, title in zip(viewers, site_urls, titles, strict=True)
        )
    )
    if not all(viewer.verified and not viewer.stalls for viewer in viewers):
        raise UserError(
            "the run does not count, as a viewer stalled or failed; try again when the machine is idle"
        )
