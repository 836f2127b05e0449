"""The starts benchmark: how often a viewer runs dry soon after its start, on the worst satellite.

That is rare, so it takes many trials to see. Each is cut off once the viewers have their look-ahead.
"""

import asyncio
import math
from dataclasses import replace
from pathlib import Path

from ....shared import Progress
from ..._plotting import Figure, gather
from ..._stages import by_the_clock
from ..._workers import run_all
from ...media._clips import make_noise
from .._report import Report, Row
from ._trial import Outcome, on_a_wire, try_xorcast
from ._weathers import LOSSY_SATELLITE

_TRIALS_AT_ONCE = 6
# Roughly, for the progress bar: the fill of a trial takes this share of a video's length.
_FILLING_SHARE = 0.6


async def bench_starts(folder: Path, quick: bool, progress: Progress) -> Report:
    seeds, sites, length_s, cut_off_s = (1, 1, 12.0, 6.0) if quick else (24, 4, 90.0, 18.0)
    videos = [
        await asyncio.to_thread(make_noise, folder / f"videos/{at}.avi", length_s, at) for at in range(4)
    ]
    weather = replace(LOSSY_SATELLITE, sites=sites, cut_off_s=cut_off_s)
    jobs = [(folder, weather, seed, try_xorcast, videos, length_s) for seed in range(seeds)]
    rounds = math.ceil(len(jobs) / _TRIALS_AT_ONCE)
    async with by_the_clock(progress, rounds * (cut_off_s + _FILLING_SHARE * length_s)):
        outcomes = await run_all(on_a_wire, jobs, processes=_TRIALS_AT_ONCE)
    row = _row(sites, outcomes)
    points = [("", "xorcast", "default flags", row["stalls"])]
    title = f"Stalls in the first {cut_off_s:g} s of {seeds * sites} viewings, on a satellite that loses 10%"
    return Report("Starts", [row], Figure(title, "", "", gather(points), "stalls", ""))


def _row(sites: int, outcomes: list[Outcome]) -> Row:
    return {
        "viewings": sites * len(outcomes),
        "slowest_start_s": round(max(it.start_s for it in outcomes), 1),
        "stalls": sum(it.stalls for it in outcomes),
        "longest_stall_s": round(max(it.stalled_s for it in outcomes), 1),
    }
