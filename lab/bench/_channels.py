"""One live channel beside nginx as a gateway: sites at the live edge, and sites that catch up."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...client import ClientConfig
from ...shared import Address, Policy, Progress, now, running
from .._children import Children
from .._local_group import clients_in_process
from .._plotting import Figure, gather
from .._stages import by_the_clock
from .._together import together
from .._workers import run_all
from ..media._channel import PLAYLIST, SEGMENT_S, Packager, noise_segment
from ..players._channel_viewer import ChannelViewer
from ._network import ORIGIN_HOST
from ._nginx import nginx_gateway, nginx_origin
from ._report import Report, Row
from ._sites import SYSTEMS, Bench, in_namespaces

_CASES = _IDLE, _LIVE, _CATCH_UP = "nobody watches", "8 sites watch live", "4 sites catch up"
_RATE_BPS = 2e6
_LIVE_SITES, _CATCH_UP_SITES = 8, 4
# The broadcast that fills the catch-up runs this much faster than real time.
_BROADCAST_SPEED = 5
# A site has the last 32 MiB that it watched in memory, and that must not pass for its share.
_IN_MEMORY_SEGMENTS = 75
# Sites write what they have overheard, and tell the server.
_SETTLING_S = 4
_MEASURING_POLL_S = 0.1
_segment = partial(noise_segment, rate_bps=_RATE_BPS)


class _Size(NamedTuple):
    """In segments."""

    idle: int
    watched: int
    unwatched: int
    """Of the broadcast's end, in the catch-up."""

    @property
    def broadcast(self) -> int:
        return _CATCH_UP_SITES * self.watched + self.unwatched


async def bench_channels(folder: Path, quick: bool, progress: Progress) -> Report:
    size = _Size(1, 6, 0) if quick else _Size(30, 90, _IN_MEMORY_SEGMENTS)
    jobs = [(folder, job, system, size) for job in (_live, _catch_up) for system in SYSTEMS]
    async with by_the_clock(progress, SEGMENT_S * (size.broadcast / _BROADCAST_SPEED + size.watched)):
        rows = [row for own in await run_all(in_namespaces, jobs, processes=len(jobs)) for row in own]
    rows.sort(key=lambda row: _CASES.index(row["case"]))
    bars = gather(
        [("", row["system"], row["case"], row["per_watched"]) for row in rows if row["per_watched"]]
    )
    figure = Figure("One channel at 2 Mb/s", "case", "", bars, "per_watched", "Link bytes per byte watched")
    return Report("Channels", rows, figure)


@asynccontextmanager
async def _sites(bench: Bench, system: str, count: int) -> AsyncIterator[tuple[Packager, list[str]]]:
    """Gives the source, and the channel's address at each site."""
    packager = Packager(bench.folder / "source", _segment)
    source = f"http://{ORIGIN_HOST}/{PLAYLIST}"
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(running(packager.run()))
        await stack.enter_async_context(
            nginx_origin(bench.http, bench.folder, bench.folder / "source", bench.network.at_origin)
        )
        if system == "nginx":
            urls = [
                f"{await stack.enter_async_context(nginx_gateway(bench.http, bench.folder))}/{PLAYLIST}"
            ] * count
        else:
            children = stack.enter_context(closing(Children(bench.folder)))
            # Under the default policy these sites would have room for all of the catch-up, and need no link.
            options = f"--channel=tv={source}", f"--slots={count}", f"--policy={Policy.STATIC}"
            (bench.folder / "library").mkdir()
            server_url = (await bench.start_server(children, bench.folder / "library", options)).server_url
            any_port, token = Address("127.0.0.1", 0), bench.token_file.read_text()
            configs = [
                ClientConfig(server_url, any_port, bench.folder / str(at), token=token) for at in range(count)
            ]
            clients = await stack.enter_async_context(clients_in_process(configs, children.check))
            urls = [f"{url}/channels/tv.m3u8" for url in clients]
        bench.network.cut_batches()
        yield packager, urls


async def _live(bench: Bench, system: str, size: _Size) -> list[Row]:
    async with _sites(bench, system, _LIVE_SITES) as (packager, urls):
        before_bytes = bench.network.sent_bytes()
        await asyncio.sleep(size.idle * SEGMENT_S)
        idle = _row(
            _IDLE,
            system,
            bench.network.sent_bytes() - before_bytes,
            size.idle * SEGMENT_S * _RATE_BPS / 8,
            [],
        )
        before_bytes, began_at_s, delays_s = bench.network.sent_bytes(), now(), list[float]()

        def on_segment(index: int) -> None:
            if (listed_at_s := packager.listed_at_s.get(index, 0)) > began_at_s:
                delays_s.append(now() - listed_at_s)

        # Behind nginx each look at the playlist crosses the link, so there viewers look only as players do.
        poll_every_s = _MEASURING_POLL_S if system == "xorcast" else SEGMENT_S / 2
        viewers = [ChannelViewer(_segment, 1, poll_every_s, on_segment) for _ in urls]
        await together(
            viewer.watch(bench.http, url, size.watched) for viewer, url in zip(viewers, urls, strict=True)
        )
        channel_bytes = sum(
            len(_segment(index)) for index in {at for viewer in viewers for at in viewer.indexes}
        )
        live = _row(_LIVE, system, bench.network.sent_bytes() - before_bytes, channel_bytes, viewers)
        return [idle, live | {"worst_delay_s": round(max(delays_s), 2)}]


async def _catch_up(bench: Bench, system: str, size: _Size) -> list[Row]:
    async with _sites(bench, system, _CATCH_UP_SITES) as (packager, urls):
        # A gateway keeps nothing, so to it every place in the catch-up is alike.
        viewers, apart = [ChannelViewer(_segment) for _ in urls], size.watched * (system == "xorcast")
        if system == "xorcast":
            packager.speed = _BROADCAST_SPEED
            await ChannelViewer(_segment, _BROADCAST_SPEED).watch(
                bench.http, urls[0], size.broadcast, first=0
            )
            packager.speed = 1
            await _until_nobody_is_live(bench)
        before_bytes = bench.network.sent_bytes()
        await together(
            viewer.watch(bench.http, url, size.watched, at * apart)
            for at, (viewer, url) in enumerate(zip(viewers, urls, strict=True))
        )
        return [_row(_CATCH_UP, system, bench.network.sent_bytes() - before_bytes, None, viewers)]


async def _until_nobody_is_live(bench: Bench) -> None:
    sent_bytes = 0
    while bench.network.sent_bytes() > sent_bytes + SEGMENT_S * _RATE_BPS / 8 / 2:
        sent_bytes = bench.network.sent_bytes()
        await asyncio.sleep(_SETTLING_S)


def _row(
    case: str, system: str, link_bytes: int, channel_bytes: float | None, viewers: list[ChannelViewer]
) -> Row:
    watched_bytes = sum(viewer.received_bytes for viewer in viewers)
    return {
        "case": case,
        "system": system,
        "link_mb": round(link_bytes / 1e6, 2),
        "per_watched": round(link_bytes / watched_bytes, 3) if viewers else None,
        "times_the_channel": round(link_bytes / channel_bytes, 4) if channel_bytes else None,
        "worst_delay_s": None,
        "stalls": sum(viewer.stalls for viewer in viewers),
    }
