"""One server process under a crowd: are symbols on time, and does its memory stay flat?"""

import asyncio
from contextlib import AsyncExitStack, closing
from pathlib import Path

import aiohttp

from ...shared import DEFAULT_SYMBOL_SIZE, Progress, now
from .._children import Children
from .._local_group import LocalGroup, get_stats
from .._plotting import Figure, gather
from ..media._clips import BIT_RATE_BPS
from ._crowd_clients import Crowd
from ._report import Report
from ._usage import cpu_s, resident_bytes

_SAMPLES = 60
# The first tenth of the run is left out, while the server's queue and buffers grow.
_SETTLED_FROM = _SAMPLES // 10


async def bench_crowd(folder: Path, quick: bool, progress: Progress) -> Report:
    clients, viewers_each, duration_s, lookahead_s = (6, 2, 6, 4) if quick else (64, 10, 600, 30)
    (folder / "library").mkdir()
    for at in range(clients):
        # Only its first bytes take any disk. The server reads and checks the zeros like any others.
        with (folder / f"library/{at}").open("wb") as file:
            file.write(at.to_bytes(4))
            file.truncate(viewers_each * 2 * lookahead_s * BIT_RATE_BPS // 8)
    crowd, samples = Crowd(viewers_each, BIT_RATE_BPS / 8 / DEFAULT_SYMBOL_SIZE), []
    async with AsyncExitStack() as stack:
        children = stack.enter_context(closing(Children(folder)))
        http = await stack.enter_async_context(aiohttp.ClientSession())
        options = f"--slots={clients}", f"--lookahead={lookahead_s}"
        group = await LocalGroup.start(children, http, folder / "library", options)
        url, pid = group.server_url, children.pid("server")
        await crowd.join(stack, http, url, clients)
        for at in range(_SAMPLES + 1):
            own = {"time_s": now(), "cpu_s": cpu_s(pid), "mb": resident_bytes(pid) / 1e6}
            samples.append(await get_stats(http, url) | own | {"received": crowd.received})
            progress(at, _SAMPLES)
            if at < _SAMPLES:
                await asyncio.sleep(duration_s / _SAMPLES)
        on_time, symbols = crowd.on_time, crowd.on_time + crowd.late + crowd.overdue
    first, last = samples[_SETTLED_FROM], samples[-1]
    moved = {key: last[key] - first[key] for key in ("time_s", "cpu_s", "received", "sent_bytes")}
    row = {
        "clients": clients,
        "viewers": clients * viewers_each,
        "seconds": duration_s,
        "symbols": symbols,
        "on_time": round(on_time / symbols, 5),
        "worst_lateness_s": round(crowd.worst_lateness_s, 3),
        "gain": round(moved["received"] * DEFAULT_SYMBOL_SIZE / moved["sent_bytes"], 2),
        "symbols_per_s": round(moved["received"] / moved["time_s"]),
        "link_mbps": round(8e-6 * moved["sent_bytes"] / moved["time_s"], 1),
        "cores": round(moved["cpu_s"] / moved["time_s"], 2),
        "settled_mb": round(first["mb"]),
        "final_mb": round(last["mb"]),
    }
    series = gather([("", "server", it["time_s"] - samples[0]["time_s"], it["mb"]) for it in samples])
    title = f"{clients} clients with {clients * viewers_each} viewers"
    return Report(
        "Crowd",
        [row],
        Figure(title, "time_s", "Seconds", series, "mb", "Resident memory, in MB", has_markers=False),
    )
