"""The evening benchmark: the three systems side by side, each on a link of its own, and their table."""

import asyncio
import shutil
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ....shared import MAX_SLOTS, Progress, UserError
from ..._plotting import Figure, gather
from ..._stages import by_the_clock
from ..._workers import run_all
from ...sim.evening._audience import draw_audience
from ...sim.week._made_up import make_up_trace
from ...traces._trace import Trace
from .._report import Report, Row
from .._sites import Bench, in_namespaces
from ._playing import Played, play
from ._setting import FULL, QUICK, Scale, Setting, make_setting, typical_seed
from ._systems import LRU, SITES, XORCAST
from ._week import FULL_WEEK, QUICK_REGIONS, QUICK_WEEK, REGIONS, make_week_setting

_POLL_S = 0.1
# Roughly, for the progress bar.
_STARTING_S = 10


class Measured(NamedTuple):
    fill_bytes: int
    played: Played


async def bench_evening(folder: Path, quick: bool, progress: Progress, trace: Trace | None = None) -> Report:
    """Without a trace, the week is a made-up one with local tastes."""
    scale, week_scale = (QUICK, QUICK_WEEK) if quick else (FULL, FULL_WEEK)
    seed = typical_seed(scale)
    _require_room(folder, scale, seed)
    trace = trace or make_up_trace(QUICK_REGIONS if quick else REGIONS, seed=0)
    if trace.client_count > MAX_SLOTS:
        raise UserError(
            f"--trace names {trace.client_count:,} clients; give one of at most {MAX_SLOTS} sites"
        )
    evening = replace(week_scale.evening, clients=trace.client_count, viewers=2 * trace.client_count)
    parts = {
        "An evening": partial(make_setting, scale=scale, seed=seed),
        "A week": partial(make_week_setting, scale=week_scale._replace(evening=evening), trace=trace),
    }
    rows, points = list[Row](), list[tuple[str, str, float, float]]()
    # Filling the caches takes about as long as the playing.
    async with by_the_clock(progress, 2 * (scale.evening.end_s + evening.end_s + _STARTING_S)):
        for name, make in parts.items():
            with tempfile.TemporaryDirectory(dir=folder) as own:
                setting = await asyncio.to_thread(make, Path(own, "library"))
                measured = await measure_all(Path(own), setting)
            rows += [row | {"run": name} for row in tabulate(measured, setting.watched_bytes)]
            panel = f"{name}: {setting.watched_bytes / 1e6:,.0f} MB watched"
            for system, (_, played) in measured.items():
                points += [(panel, system, at_s, sent_bytes / 1e6) for at_s, sent_bytes in played.readings]
    title = f"Beside nginx, at {scale.evening.clients} sites (seed {seed})"
    figure = Figure(
        title, "time_s", "Seconds", gather(points), "mb", "MB on the link so far", has_markers=False
    )
    return Report("Evening", rows, figure)


async def measure_all(folder: Path, setting: Setting) -> dict[str, Measured]:
    jobs = [(folder, _measure, system, setting) for system in SITES]
    return dict(zip(SITES, await run_all(in_namespaces, jobs, processes=len(jobs)), strict=True))


def tabulate(measured: dict[str, Measured], watched_bytes: float) -> list[Row]:
    """A row for each system. It says after how many such evenings xorcast has sent less, fill included."""
    ours = measured[XORCAST]

    def evenings_to_repay(debt_bytes: int, theirs: Played) -> float | None:
        saved_bytes = theirs.link_bytes - ours.played.link_bytes
        return round(max(0, debt_bytes) / saved_bytes, 1) if saved_bytes > 0 else None

    return [
        {
            "system": system,
            "read_mb": round(played.read_bytes / 1e6, 1),
            "link_mb": round(played.link_bytes / 1e6, 2),
            "per_watched": round(played.link_bytes / watched_bytes, 3),
            "ratio": round(played.link_bytes / ours.played.link_bytes, 2),
            "stalls": played.stalls,
            "counted_stalls": played.counted_stalls,
            "fill_mb": round(fill_bytes / 1e6),
            "repaid_after": evenings_to_repay(ours.fill_bytes - fill_bytes, played),
            "if_its_fill_is_free": evenings_to_repay(ours.fill_bytes, played),
        }
        for system, (fill_bytes, played) in measured.items()
    ]


def _require_room(folder: Path, scale: Scale, seed: int) -> None:
    library_bytes = sum(it.size_bytes for it in draw_audience(scale.evening, seed).titles)
    # Two caches for each site, and the one copy of the preload.
    needed_bytes = library_bytes + (2 * scale.evening.clients + 1) * scale.lru_bytes(library_bytes)
    if (free_bytes := shutil.disk_usage(folder).free) < needed_bytes:
        raise UserError(
            f"the evening needs {needed_bytes / 1e9:.1f} GB in {folder.parent}, which has "
            f"{free_bytes / 1e9:.1f} GB free; set TMPDIR to a larger disk"
        )


async def _measure(bench: Bench, system: str, setting: Setting) -> Measured:
    async with SITES[system](bench, setting) as urls:
        # A real LRU cache is warmed by viewings that it would have served anyway.
        fill_bytes = 0 if system == LRU else bench.network.sent_bytes()
        bench.network.cut_batches()
        await _until_all_are_ready(bench.folder.parent, system)
        return Measured(fill_bytes, await play(bench, urls, setting))


async def _until_all_are_ready(folder: Path, system: str) -> None:
    """Filling takes every core, and would stall another system's viewers."""
    marks = {it: folder / f"{it}.ready" for it in SITES}
    marks[system].touch()
    while True:
        if all(it.exists() for it in marks.values()):
            return
        await asyncio.sleep(_POLL_S)
