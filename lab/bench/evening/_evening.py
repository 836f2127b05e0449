"""The evening benchmark: the three systems side by side, each on a link of its own, and their table."""

import asyncio
import shutil
from pathlib import Path
from typing import NamedTuple

from ....shared import Progress, UserError
from ..._plotting import Figure, gather
from ..._stages import by_the_clock
from ..._workers import run_all
from ...sim.evening._audience import draw_audience
from .._report import Report, Row
from .._sites import Bench, in_namespaces
from ._playing import Played, play
from ._setting import FULL, QUICK, Scale, Setting, make_setting, typical_seed
from ._systems import LRU, SITES, XORCAST

_POLL_S = 0.1
# Roughly, for the progress bar.
_STARTING_S = 10


class Measured(NamedTuple):
    fill_bytes: int
    played: Played


async def bench_evening(folder: Path, quick: bool, progress: Progress) -> Report:
    scale = QUICK if quick else FULL
    seed = typical_seed(scale)
    _require_room(folder, scale, seed)
    # Filling the caches takes about as long as the evening.
    async with by_the_clock(progress, 2 * scale.evening.end_s + _STARTING_S):
        setting = await asyncio.to_thread(make_setting, folder / "library", scale, seed)
        jobs = [(folder, _measure, system, setting) for system in SITES]
        results = await run_all(in_namespaces, jobs, processes=len(jobs))
    measured = dict(zip(SITES, results, strict=True))
    points = [
        ("", system, at_s, sent_bytes / 1e6)
        for system, it in measured.items()
        for at_s, sent_bytes in it.played.readings
    ]
    evening, watched_mb = scale.evening, setting.watched_bytes / 1e6
    title = f"{evening.viewers} viewers at {evening.clients} sites watch {watched_mb:,.0f} MB (seed {seed})"
    x_label, y_label = "Seconds into the evening", "MB on the link so far"
    figure = Figure(title, "time_s", x_label, gather(points), "mb", y_label, has_markers=False)
    return Report("Evening", tabulate(measured, setting.watched_bytes), figure)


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
