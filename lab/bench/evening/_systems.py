"""The three systems as earlier evenings would have left them. Each gives its sites' URLs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from pathlib import Path

from ....server import DEFAULT_LOOKAHEAD_S, DEFAULT_REPLAN_S
from ....shared import now
from ..._children import Children
from ..._local_group import client_name
from ..._together import together
from ...players._viewer import video_url
from .._nginx import LOADER_DELAY_S, nginx_sites, preload, warm
from .._sites import Bench
from ._history import lru_contents, teach_sites, write_request_log
from ._setting import Setting

LRU, PRELOADED, XORCAST = "nginx, LRU", "nginx, preloaded", "xorcast"

# Every client opens every packet of the fill, and two cores have time for no more.
_FILL_RATE = "50M"


@asynccontextmanager
async def _lru_sites(bench: Bench, setting: Setting) -> AsyncIterator[list[str]]:
    sites, disk_bytes = setting.scale.evening.clients, setting.scale.lru_bytes(sum(setting.sizes))
    async with nginx_sites(
        bench.network, bench.http, bench.folder, setting.library, sites, disk_bytes
    ) as urls:
        loaded_at_s = now() + LOADER_DELAY_S
        contents = await asyncio.to_thread(lru_contents, setting)
        # The loader would shuffle a warm cache, so that popular slices went first. A quick run ends sooner.
        if not setting.scale.is_quick:
            await asyncio.sleep(loaded_at_s - now())
        for url, slices in zip(urls, contents, strict=True):
            await warm(bench.http, url, slices)
        yield urls


@asynccontextmanager
async def _preloaded_sites(bench: Bench, setting: Setting) -> AsyncIterator[list[str]]:
    scale, sites, held = setting.scale, setting.scale.evening.clients, bench.folder / "preloaded"
    names = [setting.videos[title].name for title in scale.preloaded(setting.sizes)]
    async with nginx_sites(
        bench.network, bench.http, bench.folder, setting.library, sites, scale.memory_bytes, preloaded=held
    ) as urls:
        await preload(bench.http, held, names, sites)
        yield urls


@asynccontextmanager
async def _xorcast_sites(bench: Bench, setting: Setting) -> AsyncIterator[list[str]]:
    scale, demand = setting.scale, bench.folder / "requests.csv"
    await asyncio.to_thread(write_request_log, setting, demand)
    server_options = [
        f"--slots={scale.evening.clients}",
        f"--fraction={scale.fraction}",
        f"--replan={max(1, scale.shortened_s(DEFAULT_REPLAN_S))}",
        f"--fill-rate={_FILL_RATE}",
        f"--demand={demand}",
    ]
    kept: list[list[Path]] = [[]] * scale.evening.clients
    if setting.earlier:
        caches = [bench.folder / client_name(number) for number in range(scale.evening.clients)]
        kept = await asyncio.to_thread(teach_sites, setting, caches)
        server_options += [f"--symbol-size={scale.symbol_size}"] * bool(scale.symbol_size)
    else:
        server_options.append(f"--lookahead={scale.shortened_s(DEFAULT_LOOKAHEAD_S)}")
    client_options = (
        f"--token-file={bench.token_file}",
        f"--cache-size={scale.disk_bytes(sum(setting.sizes))}",
    )
    with closing(Children(bench.folder)) as children:
        group = await bench.start_server(children, setting.library, server_options)
        urls = await group.add_clients([client_options] * scale.evening.clients)
        await bench.until_filled(children, urls)
        await together(_fetch(bench, url, videos) for url, videos in zip(urls, kept, strict=True))
        await bench.until_filled(children, urls)
        yield urls
        children.check()


async def _fetch(bench: Bench, url: str, videos: list[Path]) -> None:
    """The site keeps them, as it would have from earlier viewings."""
    for video in videos:
        async with bench.http.get(
            video_url(url, video.name), params={"speed": "max"}, raise_for_status=True
        ) as response:
            await response.read()


SITES = {LRU: _lru_sites, PRELOADED: _preloaded_sites, XORCAST: _xorcast_sites}
