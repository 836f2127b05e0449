"""Bytes on the link under nginx and under xorcast, with the same disk, videos and viewings."""

import asyncio
import math
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...server import STRETCHES, Demand, claim_state, store_demand
from ...shared import USABLE_SHARE, Policy, Progress
from .._plotting import Figure, gather
from .._scanning import scanned_library
from .._stages import by_the_clock
from .._workers import run_all
from ..media._clips import BIT_RATE_BPS, make_noise
from ..planner._planner import advise
from ..planner._scenario import Scenario
from ._nginx import Slice, SliceCache, nginx_sites, slices_of, warm
from ._report import Report, Row
from ._sites import READ_AHEAD_S, SYSTEMS, Bench, Viewing, in_namespaces

# Made-up earlier viewings, which teach the server its demand and warm nginx's caches.
_HISTORY_VIEWINGS = 300
# For a cache of nginx's, this many for each title is enough to have filled it.
_WARMING_VIEWINGS_PER_TITLE = 4
# Odd, so that one of them is the median.
_HISTORIES = 21


class _Workload(NamedTuple):
    videos: list[Path]
    watching_sites: int
    skew: float
    watched: float
    fractions: tuple[float, ...] = (0.1, 0.25, 0.5)


@dataclass(frozen=True)
class Case:
    """One row of the table, which both systems play."""

    demand: str
    scenario: Scenario
    videos: list[Path]
    duration_s: float

    @property
    def sizes(self) -> list[int]:
        return [video.stat().st_size for video in self.videos]

    @property
    def disk_bytes(self) -> int:
        """Room for xorcast to hold the fraction, with its digests. nginx may fill all of it."""
        return math.ceil(self.scenario.fraction * sum(self.sizes) / USABLE_SHARE)

    def viewings(self) -> list[Viewing]:
        """One after another at each site that watches."""
        scenario, sizes, found = self.scenario, self.sizes, []
        count = math.ceil(scenario.viewers * self.duration_s / (scenario.duration_s * scenario.watched))
        ends_s = [0.0] * scenario.viewers
        for title, stretches in scenario.viewings(0, count).pairs():
            site = ends_s.index(min(ends_s))
            length_s = min(scenario.duration_s * stretches / STRETCHES, self.duration_s - ends_s[site])
            if length_s > 1:
                stop = round(sizes[title] * min(1, (length_s + READ_AHEAD_S) / scenario.duration_s))
                found.append(Viewing(site, self.videos[title], ends_s[site], length_s, stop))
                ends_s[site] += length_s
        return found


async def bench_link(folder: Path, quick: bool, progress: Progress) -> Report:
    cases = await asyncio.to_thread(_cases, folder, quick)
    jobs = [(folder, _measure, system, case) for case in cases for system in SYSTEMS]
    # The cases warm up in turn, each for about half of a title's length.
    async with by_the_clock(progress, cases[0].duration_s + len(cases) * cases[0].scenario.duration_s / 2):
        results = await run_all(in_namespaces, jobs, processes=len(jobs))
    rows = [
        {
            "demand": case.demand,
            "fraction": case.scenario.fraction,
            "policy": ours["policy"],
            "nginx_mb": round(theirs["bytes"] / 1e6, 2),
            "xorcast_mb": round(ours["bytes"] / 1e6, 2),
            "ratio": round(theirs["bytes"] / ours["bytes"], 2),
            "nginx_fill_mb": round(theirs["fill_bytes"] / 1e6),
            "xorcast_fill_mb": round(ours["fill_bytes"] / 1e6),
            "stalls": theirs["stalls"] + ours["stalls"],
        }
        for case, theirs, ours in zip(cases, results[::2], results[1::2], strict=True)
    ]
    points = [
        ("", name, f"{row['demand']}\n{row['fraction']}", row[f"{name}_mb"])
        for name in SYSTEMS
        for row in rows
    ]
    title = f"{cases[0].scenario.clients} sites for {cases[0].duration_s:g} s, with warm caches"
    return Report(
        "Link",
        rows,
        Figure(title, "case", "Demand and cache fraction", gather(points), "mb", "MB on the link"),
    )


def _cases(folder: Path, quick: bool) -> list[Case]:
    sites, titles, length_s, duration_s = (3, 6, 10.0, 10.0) if quick else (8, 20, 90.0, 180.0)
    spread = np.random.default_rng(0).permutation(np.geomspace(0.5, 2, titles))
    steady, mixed = (
        [
            make_noise(folder / name / f"{at}.avi", length_s, at, BIT_RATE_BPS * it)
            for at, it in enumerate(factors)
        ]
        for name, factors in (("steady", [1.0] * titles), ("mixed", spread.tolist()))
    )
    demands = {
        "even": _Workload(steady, sites, skew=0.0, watched=1.0),
        "Zipf": _Workload(steady, sites, skew=0.8, watched=0.5),
        "mixed": _Workload(mixed, sites * 5 // 8, skew=0.0, watched=1.0),
        "alone": _Workload(steady, 1, skew=0.0, watched=1.0, fractions=(0.5,)),
    }
    cases = []
    for name, (videos, watching, skew, watched, fractions) in demands.items():
        rate_bps = 8 * sum(it.stat().st_size for it in videos) / titles / length_s
        for fraction in fractions:
            scenario = Scenario(sites, watching, titles, length_s, rate_bps, fraction, skew, watched)
            cases.append(Case(name, scenario, videos, duration_s))
    if quick:
        return [it for it in cases if (it.demand, it.scenario.fraction) in (("even", 0.5), ("Zipf", 0.25))]
    return cases


async def _measure(bench: Bench, system: str, case: Case) -> Row:
    library, sites, policy = case.videos[0].parent, case.scenario.clients, None
    async with AsyncExitStack() as stack:
        with bench.taking_turns(system):
            if system == "nginx":
                services = nginx_sites(
                    bench.network, bench.http, bench.folder, library, sites, case.disk_bytes
                )
                urls = await stack.enter_async_context(services)
                for url, slices in zip(urls, _typical_contents(case), strict=True):
                    await warm(bench.http, url, slices)
            else:
                # LRS has no fill, and would take a day of viewings to warm.
                best = advise(case.scenario, policies=[Policy.STATIC, Policy.HOCA, Policy.HECA]).best
                policy, flags = best.policy, best.flags(case.scenario).split()
                _teach(bench.folder / "state", case)
                urls = await stack.enter_async_context(
                    bench.xorcast_sites(library, sites, case.disk_bytes, flags)
                )
        bench.network.cut_batches()
        fill_bytes = bench.network.sent_bytes()
        viewers, watching = bench.watch(system, urls, case.viewings())
        await watching
        sent_bytes = bench.network.sent_bytes() - fill_bytes
    return {
        "bytes": sent_bytes,
        "fill_bytes": fill_bytes,
        "stalls": sum(it.stalls for it in viewers),
        "policy": policy,
    }


def _history(case: Case, seed: int) -> list[tuple[int, float]]:
    """Earlier viewings of the same kind: each title, and how much of it was read."""
    viewings = case.scenario.viewings(seed, _HISTORY_VIEWINGS)
    return [(title, stretches / STRETCHES) for title, stretches in viewings.pairs()]


def _teach(state: Path, case: Case) -> None:
    """Leaves the state of a server that has seen a history."""
    demand = Demand({})
    with closing(scanned_library(case.videos[0].parent, case.scenario.symbol_size)) as library:
        for title, share in _history(case, seed=1):
            video = library.catalog.by_path[case.videos[title].name]
            demand.add(video, 0, round(video.symbol_count * share))
    with claim_state(state, 0) as folder:
        store_demand(folder, demand, case.scenario.viewers)


def _typical_contents(case: Case) -> list[list[Slice]]:
    """What each site's cache holds after a history. Of several, the one with middling luck."""
    sizes, viewings = {it.name: it.stat().st_size for it in case.videos}, case.viewings()
    outcomes = []
    for draw in range(_HISTORIES):
        caches = [SliceCache(case.disk_bytes, sizes) for _ in range(case.scenario.clients)]
        for site, cache in enumerate(caches):
            # Seed 0 gives the measured viewings, and seed 1 the server's history.
            history = _history(case, seed=2 + draw * len(caches) + site)
            for title, share in history[: _WARMING_VIEWINGS_PER_TITLE * len(sizes)]:
                name = case.videos[title].name
                read_share = min(1, share + READ_AHEAD_S / case.scenario.duration_s)
                cache.read(name, slices_of(round(sizes[name] * read_share)))
        contents = [cache.contents() for cache in caches]
        missed_bytes = sum(caches[it.site].read(it.video.name, slices_of(it.stop_bytes)) for it in viewings)
        outcomes.append((missed_bytes, contents))
    return sorted(outcomes)[_HISTORIES // 2][1]
