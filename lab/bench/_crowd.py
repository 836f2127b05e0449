"""One server process under a crowd: are symbols on time, is its memory flat, and what does a join cost?"""

import asyncio
import math
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import aiohttp

from ...player_proxy import LEAD_S
from ...server import DEFAULT_LOOKAHEAD_S, DesignGoal, ServerConfig, TitleRate, suitable_symbol_size
from ...shared import Progress, now, running
from .._children import Children
from .._local_group import LocalGroup, Stats, get_stats
from .._plotting import Figure, gather
from ._crowd_clients import Crowd
from ._empty_titles import make_empty_titles
from ._report import Report, Row
from ._usage import cpu_s, resident_bytes

_BIT_RATE_BPS = 5e6
# Far more often than real viewers arrive, and yet the server has time to look each one's stream over.
_START_EVERY_S = 0.15
_SAMPLES = 60
# At each of these samples, one more site joins. It leaves two samples later.
_JOINS_AT = 20, 35, 50
# While it is there, the server is asked for a page this often.
_PROBE_EVERY_S = 0.02
# Titles outlast the run and its look-ahead by this much.
_SPARE_S = 10


class _Size(NamedTuple):
    clients: int
    viewers: int
    duration_s: float
    lookahead_s: float = DEFAULT_LOOKAHEAD_S
    settling: float = 0.2
    """This share of the run is left out of its rates, while what is sent ahead of the viewers builds up."""

    @property
    def starts_over_s(self) -> float:
        """Viewers start one by one over this time, before the run."""
        return self.viewers * _START_EVERY_S

    @property
    def title_s(self) -> int:
        return math.ceil(self.starts_over_s + self.duration_s + self.lookahead_s + _SPARE_S)

    @property
    def symbol_size(self) -> int:
        """As a new server would choose."""
        goal = DesignGoal(self.clients, ServerConfig.fraction, self.lookahead_s)
        title = TitleRate(self.title_s * _BIT_RATE_BPS / 8, _BIT_RATE_BPS / 8)
        return suitable_symbol_size([title], goal.pattern_symbol_s)

    @property
    def name(self) -> str:
        return f"{self.viewers} viewers at {self.clients} sites"


# The load of 16 sites that start together swings with their pattern's period, which is 288 s. So that
# is how much of their run is counted.
_FULL_SIZES = _Size(64, 400, 300, settling=0.5), _Size(16, 16, 360)
_QUICK_SIZES = _Size(6, 12, 6, 20), _Size(4, 4, 3, 20)


async def bench_crowd(folder: Path, quick: bool, progress: Progress) -> Report:
    sizes = _QUICK_SIZES if quick else _FULL_SIZES

    def advance(run: int, share: float) -> None:
        done_s = sum(it.duration_s for it in sizes[:run]) + share * sizes[run].duration_s
        progress(round(done_s * 1000), round(sum(it.duration_s for it in sizes) * 1000))

    rows, points = [], []
    for at, size in enumerate(sizes):
        row, samples = await _run(folder / str(at), size, partial(advance, at))
        rows.append(row)
        points += [("", size.name, it["time_s"] - samples[0]["time_s"], it["mb"]) for it in samples]
    labels = "time_s", "Seconds", gather(points), "mb", "Resident memory, in MB"
    return Report("Crowd", rows, Figure("One server, with viewers at 5 Mb/s", *labels, has_markers=False))


async def _run(folder: Path, size: _Size, advance: Callable[[float], None]) -> tuple[Row, list[Stats]]:
    viewers, sample_s = size.viewers, size.duration_s / _SAMPLES
    title_s, symbol_size = size.title_s, size.symbol_size
    names = map(str, range(viewers))
    make_empty_titles(folder / "library", folder / "state", names, title_s, _BIT_RATE_BPS, symbol_size)
    samples, answers_s = list[Stats](), list[float]()
    async with AsyncExitStack() as stack:
        children = stack.enter_context(closing(Children(folder)))
        http = await stack.enter_async_context(aiohttp.ClientSession())
        options = f"--slots={size.clients}", f"--lookahead={size.lookahead_s}"
        url = (await LocalGroup.start(children, http, folder / "library", options)).server_url
        crowd, pid = Crowd(http, url), children.pid("server")
        await crowd.start(stack, size.clients, viewers, _START_EVERY_S)
        began_s = now()

        async def visit() -> None:
            for at in _JOINS_AT:
                await asyncio.sleep(began_s + at * sample_s - now())
                async with running(_time_answers(http, url, answers_s)):
                    await crowd.visit(f"visitor{at}", 2 * sample_s)
                    await asyncio.sleep(sample_s)

        async with running(visit()):
            for at in range(_SAMPLES + 1):
                await asyncio.sleep(began_s + at * sample_s - now())
                own = {"time_s": now(), "cpu_s": cpu_s(pid), "mb": resident_bytes(pid) / 1e6}
                samples.append(await get_stats(http, url) | own | {"received": crowd.received})
                advance(at / _SAMPLES)
        symbols, on_time = crowd.punctuality()
    first, last = samples[round(size.settling * _SAMPLES)], samples[-1]
    keys = "time_s", "cpu_s", "received", "needed_bytes", "sent_bytes"
    moved = {key: last[key] - first[key] for key in keys}
    # Light players never wait, so a server that had fallen behind would be credited with bytes it never sent.
    has_kept_up = max(it["lateness_s"] for it in last["clients"]) < LEAD_S
    row = {
        "clients": size.clients,
        "viewers": viewers,
        "seconds": size.duration_s,
        "symbol_size": symbol_size,
        "symbols": symbols,
        "on_time": round(on_time / symbols, 5),
        "worst_lateness_s": round(crowd.worst_lateness_s, 3),
        "join_hold_s": round(max(answers_s), 3),
        "gain": round(moved["needed_bytes"] / moved["sent_bytes"], 2) if has_kept_up else None,
        # This also counts what has come ahead and is yet to be read, of which a short run has much.
        "delivered_gain": round(moved["received"] * symbol_size / moved["sent_bytes"], 2),
        "symbols_per_s": round(moved["received"] / moved["time_s"]),
        "link_mbps": round(8e-6 * moved["sent_bytes"] / moved["time_s"], 1),
        "cores": round(moved["cpu_s"] / moved["time_s"], 2),
        "settled_mb": round(first["mb"]),
        "final_mb": round(last["mb"]),
        "peak_mb": round(max(sample["mb"] for sample in samples)),
    }
    return row, samples


async def _time_answers(http: aiohttp.ClientSession, url: str, answers_s: list[float]) -> None:
    """A page that is not there costs the server next to nothing, so it takes as long as that is held up."""
    while True:
        asked_s = now()
        async with http.get(f"{url}/missing") as response:
            await response.read()
        answers_s.append(now() - asked_s)
        await asyncio.sleep(_PROBE_EVERY_S)
