"""The most viewers who play without a stall through one bottleneck, with half-size caches and even demand.

Viewers use plain addresses and take all that they are given. Beside xorcast's, a download runs too.
"""

import asyncio
import math
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path

from ...shared import USABLE_SHARE, Progress, UserError, now, running
from .._plotting import Figure, gather
from .._stages import by_the_clock
from .._workers import run_all
from ..media._clips import BIT_RATE_BPS, make_noise
from ._nginx import nginx_sites, slices_of, warm
from ._report import Report, Row
from ._sites import SYSTEMS, Bench, Viewing, in_namespaces

# A viewer who waits longer than this to start counts as stalled.
_SLOWEST_START_S = 15.0
# Viewers arrive evenly over this share of a video's length, and watch together for the rest.
_ARRIVING_SHARE = 1 / 6
# Roughly, for the progress bar: until a trial's sites are ready.
_STARTING_S = 6
# Just under the bottleneck, so that the queue is the server's and not the bottleneck's.
_PACED_SHARE = 0.98
# Unpaced, one download fills the bottleneck's queue and starves the next.
_NGINX_PACE_BPS = 1.12 * BIT_RATE_BPS


@dataclass(frozen=True)
class Setting:
    sites: int
    videos: list[Path]
    download: Path
    length_s: float
    bottleneck_bps: float


async def bench_capacity(folder: Path, quick: bool, progress: Progress) -> Report:
    sites, titles, length_s, bottleneck_bps = (2, 3, 8.0, 3e6) if quick else (8, 47, 90.0, 3.2e6)
    # The bisection's trials, and as long as one more to fill the caches.
    async with by_the_clock(
        progress, (1 + titles.bit_length()) * (length_s * (1 + _ARRIVING_SHARE) + _STARTING_S)
    ):
        videos = [
            await asyncio.to_thread(make_noise, folder / f"library/{at}.avi", length_s, at, BIT_RATE_BPS)
            for at in range(titles)
        ]
        # Long enough that the link alone could not bring what a site lacks of it within a trial.
        download_s = 2.5 * length_s * bottleneck_bps / BIT_RATE_BPS
        download = await asyncio.to_thread(make_noise, folder / "library/download.avi", download_s, titles)
        setting = Setting(sites, videos, download, length_s, bottleneck_bps)
        jobs = [(folder, _search, system, setting) for system in SYSTEMS]
        results = await run_all(in_namespaces, jobs, processes=len(jobs))
    rows: list[Row] = [
        {
            "system": system,
            "bottleneck_mbps": bottleneck_bps / 1e6,
            "viewers": max((count for count, has_held in trials.items() if has_held), default=0),
            "stalled_at": min((count for count, has_held in trials.items() if not has_held), default=None),
        }
        for system, trials in zip(SYSTEMS, results, strict=True)
    ]
    series = gather([("", "viewers", row["system"], row["viewers"]) for row in rows])
    title = f"{sites} sites behind {bottleneck_bps / 1e6:g} Mb/s"
    return Report("Capacity", rows, Figure(title, "system", "", series, "viewers", "Viewers without a stall"))


async def _search(bench: Bench, system: str, setting: Setting) -> dict[int, bool]:
    """Whether each number of viewers that was tried held. It bisects, up to a viewer for each video."""
    trials, held, stalled = dict[int, bool](), 0, len(setting.videos) + 1
    while stalled - held > 1:
        count = (held + stalled) // 2
        trials[count] = await _holds(bench, system, setting, count, is_first=not trials)
        held, stalled = (count, stalled) if trials[count] else (held, count)
    return trials


async def _holds(bench: Bench, system: str, setting: Setting, count: int, is_first: bool) -> bool:
    """Each viewer has a video of its own. nginx holds those of every other viewer, from the first."""
    library, sizes = setting.videos[0].parent, [it.stat().st_size for it in setting.videos]
    disk_bytes = math.ceil((sum(sizes) + setting.download.stat().st_size) / 2 / USABLE_SHARE)
    gap_s = setting.length_s * _ARRIVING_SHARE / count
    viewings = [
        Viewing(at % setting.sites, video, at * gap_s, setting.length_s, sizes[at])
        for at, video in enumerate(setting.videos[:count])
    ]
    bench.network.limit(None)
    bench.network.cut_batches(False)
    async with AsyncExitStack() as stack:
        if system == "nginx":
            services = nginx_sites(
                bench.network, bench.http, bench.folder, library, setting.sites, disk_bytes, _NGINX_PACE_BPS
            )
            urls = await stack.enter_async_context(services)
            for it in viewings[::2]:
                await warm(
                    bench.http, urls[it.site], ((it.video.name, at) for at in slices_of(it.stop_bytes))
                )
        else:
            options = [f"--slots={setting.sites}"]
            if is_first:  # Fills the caches, with no limit on the link.
                async with bench.xorcast_sites(library, setting.sites, disk_bytes, options):
                    pass
            # New clients each time, so that none still has the last trial's videos in memory.
            options.append(f"--link-rate={_PACED_SHARE * setting.bottleneck_bps:.0f}")
            urls = await stack.enter_async_context(
                bench.xorcast_sites(library, setting.sites, disk_bytes, options)
            )
        bench.network.cut_batches()
        bench.network.limit(setting.bottleneck_bps)
        (viewers, watching), began_at_s = bench.watch(system, urls, viewings, speed=None), now()
        downloads = [_download(bench, urls[0], setting.download)] if system == "xorcast" else []
        async with running(watching, *downloads):
            while now() < began_at_s + viewings[-1].from_s + setting.length_s:
                await asyncio.sleep(0.2)
                if any(it.stalls or (it.startup_s or 0) > _SLOWEST_START_S for it in viewers):
                    return False
        return not any(it.stalls or it.startup_s is None for it in viewers)


async def _download(bench: Bench, url: str, original: Path) -> None:
    headers = {"User-Agent": "Wget/1.21"}
    async with bench.http.get(
        f"{url}/videos/{original.name}", headers=headers, raise_for_status=True
    ) as response:
        with original.open("rb") as file:
            async for data in response.content.iter_any():
                if data != file.read(len(data)):
                    raise UserError("the run does not count: the download gave wrong bytes")
