"""`xorcast bench`."""

import json
import os
import platform
import sys
import tempfile
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ..lab import (
    ProgressBar,
    Report,
    bench_capacity,
    bench_crowd,
    bench_data_path,
    bench_link,
    bench_pace,
    bench_players,
    bench_queue,
    console,
    find_program,
    prepare_folder,
    print_table,
    require_namespaces,
    require_players,
    run_until_stopped,
    save_figure,
)
from ..shared import UserError
from ._options import Json


class Benchmark(StrEnum):
    LINK = "link"
    CAPACITY = "capacity"
    QUEUE = "queue"
    DATA_PATH = "data-path"
    CROWD = "crowd"
    PLAYERS = "players"
    PACE = "pace"


_RUNNERS = {
    Benchmark.LINK: bench_link,
    Benchmark.CAPACITY: bench_capacity,
    Benchmark.QUEUE: bench_queue,
    Benchmark.DATA_PATH: bench_data_path,
    Benchmark.CROWD: bench_crowd,
    Benchmark.PLAYERS: bench_players,
    Benchmark.PACE: bench_pace,
}


def bench(
    only: Annotated[list[Benchmark] | None, typer.Option(help="Run just this one; repeatable.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Small sizes, only to see that it runs.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the plots and bench.json here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure xorcast beside nginx, and the speed of its queue and data path. It takes about an hour.

    link and capacity need root and nginx; players needs nginx, and the players and tools that it runs;
    pace needs VLC. Example: xorcast bench --only queue --out results
    """
    chosen = list(dict.fromkeys(only or Benchmark))
    if {Benchmark.LINK, Benchmark.CAPACITY} & set(chosen):
        require_namespaces()
    elif sys.platform != "linux":
        raise UserError("the benchmarks read Linux's own counters; run them on Linux")
    if Benchmark.PLAYERS in chosen:
        require_players(quick)
    if Benchmark.PACE in chosen:
        find_program("vlc")
    if out:
        prepare_folder(out)
    machine = {"cores": os.cpu_count(), "kernel": platform.release(), "python": platform.python_version()}
    results: dict[str, object] = {"machine": machine, "quick": quick}
    for name in chosen:
        console.print(f"Running {name}")
        with (
            tempfile.TemporaryDirectory(prefix="xorcast-bench-", ignore_cleanup_errors=True) as folder,
            closing(ProgressBar(name, counts_bytes=False)) as bar,
        ):
            report = run_until_stopped(_RUNNERS[name](Path(folder), quick, bar.update))
        if report is None:
            raise typer.Exit(130)
        results[name] = report.rows
        if not as_json:
            _print(report)
        if out:
            save_figure(report.figure, out / f"bench-{name}")
            (out / "bench.json").write_text(json.dumps(results, indent=2) + "\n")
    if as_json:
        print(json.dumps(results))


def _print(report: Report) -> None:
    print(f"\n{report.title}")
    cells = [
        ["" if it is None else f"{it:,}" if isinstance(it, int) else str(it) for it in row.values()]
        for row in report.rows
    ]
    print_table([key.replace("_", " ") for key in report.rows[0]], cells)
