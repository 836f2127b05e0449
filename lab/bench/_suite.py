"""The benchmarks by name: what each needs of the machine, and where its results go."""

import json
import logging
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Coroutine, Iterable
from enum import StrEnum
from functools import partial
from pathlib import Path

from ...shared import Progress, UserError
from ...terminal import run_until_stopped
from .._plotting import prepare_folder, save_figure
from .._programs import find_program
from ..players._browser import require_playwright
from ..traces._trace import read_trace
from ._capacity import bench_capacity
from ._channels import bench_channels
from ._crowd import bench_crowd
from ._data_path import bench_data_path
from ._link import bench_link
from ._network import require_namespaces
from ._pace import bench_pace
from ._page import bench_page
from ._players import bench_players, require_players
from ._queue import bench_queue
from ._report import Report
from ._usage import machine_ticks
from .evening._evening import bench_evening
from .library._library import bench_library
from .weather._starts import bench_starts
from .weather._weather import bench_weather
from .weather._wire import PROGRAMS as WEATHER_PROGRAMS

log = logging.getLogger(__name__)

# With more of the CPU stolen than this, times and stalls tell more of the host than of xorcast.
_TOO_MUCH_STOLEN = 0.1


class Benchmark(StrEnum):
    EVENING = "evening"
    LINK = "link"
    CAPACITY = "capacity"
    CHANNELS = "channels"
    WEATHER = "weather"
    STARTS = "starts"
    LIBRARY = "library"
    QUEUE = "queue"
    DATA_PATH = "data-path"
    CROWD = "crowd"
    PLAYERS = "players"
    PACE = "pace"
    PAGE = "page"


_RUNNERS: dict[Benchmark, Callable[[Path, bool, Progress], Coroutine[None, None, Report]]] = {
    Benchmark.EVENING: bench_evening,
    Benchmark.LINK: bench_link,
    Benchmark.CAPACITY: bench_capacity,
    Benchmark.CHANNELS: bench_channels,
    Benchmark.WEATHER: bench_weather,
    Benchmark.STARTS: bench_starts,
    Benchmark.LIBRARY: bench_library,
    Benchmark.QUEUE: bench_queue,
    Benchmark.DATA_PATH: bench_data_path,
    Benchmark.CROWD: bench_crowd,
    Benchmark.PLAYERS: bench_players,
    Benchmark.PACE: bench_pace,
    Benchmark.PAGE: bench_page,
}

_ON_A_WIRE = {Benchmark.WEATHER, Benchmark.STARTS}
_IN_NAMESPACES = {
    Benchmark.EVENING,
    Benchmark.LINK,
    Benchmark.CAPACITY,
    Benchmark.CHANNELS,
    Benchmark.LIBRARY,
    *_ON_A_WIRE,
}


class Suite:
    """Some benchmarks and their results. Call `prepare`, and then `run` and `record` for each of `chosen`.

    Each raises UserError: for what the machine lacks, a run that does not count, or a failed write.
    """

    def __init__(
        self, chosen: Iterable[Benchmark], quick: bool, out: Path | None, trace: Path | None = None
    ) -> None:
        self.chosen = list(dict.fromkeys(chosen))
        machine = {"cores": os.cpu_count(), "kernel": platform.release(), "python": platform.python_version()}
        self._stolen: dict[str, float] = {}
        self.results: dict[str, object] = {"machine": machine, "quick": quick, "stolen_cpu": self._stolen}
        self._quick = quick
        self._out = out
        self._runners = _RUNNERS | (
            {Benchmark.EVENING: partial(bench_evening, trace=read_trace(trace))} if trace else {}
        )

    def prepare(self) -> None:
        """Fails now, and not an hour into the run."""
        if _IN_NAMESPACES.intersection(self.chosen):
            require_namespaces(WEATHER_PROGRAMS if _ON_A_WIRE.intersection(self.chosen) else {})
        elif sys.platform != "linux":
            raise UserError("the benchmarks read Linux's own counters; run them on Linux")
        if Benchmark.PLAYERS in self.chosen:
            require_players(self._quick)
        if Benchmark.PACE in self.chosen:
            find_program("vlc")
        if Benchmark.PAGE in self.chosen:
            require_playwright()
            find_program("chromium")
        if self._out:
            prepare_folder(self._out)

    def run(self, name: Benchmark, progress: Progress) -> Report | None:
        """Blocks. Gives None if a signal stopped it."""
        before = machine_ticks()
        with tempfile.TemporaryDirectory(prefix="xorcast-bench-", ignore_cleanup_errors=True) as folder:
            report = run_until_stopped(self._runners[name](Path(folder), self._quick, progress))
        stolen, total = (after - earlier for after, earlier in zip(machine_ticks(), before, strict=True))
        share = self._stolen[name] = round(stolen / max(total, 1), 2)
        if share > _TOO_MUCH_STOLEN:
            log.warning(
                "this machine's host took %.0f%% of its CPU meanwhile, so trust no time or stall", 100 * share
            )
        return report

    def record(self, name: Benchmark, report: Report) -> None:
        self.results[name] = report.rows
        if self._out:
            save_figure(report.figure, self._out / f"bench-{name}")
            (self._out / "bench.json").write_text(json.dumps(self.results, indent=2) + "\n")
