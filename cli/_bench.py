"""`xorcast bench`."""

import json
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ..lab import Benchmark, Report, Suite
from ..terminal import ProgressBar, console
from ._options import Json, file_option
from ._printing import print_table


def bench(
    only: Annotated[
        list[Benchmark] | None,
        typer.Option(metavar="NAME", help=f"Run just this one; repeatable: {', '.join(Benchmark)}."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Small sizes, only to see that it runs.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the plots and bench.json here.")
    ] = None,
    trace: Annotated[
        Path | None, file_option("For evening: the week to play. [default: a made-up one]")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure xorcast beside nginx, and the speed of its queue and data path. It takes about two hours.

    evening, link, capacity, channels, weather, starts and library need root and nginx; players needs nginx,
    and the players and tools that it runs; pace needs VLC, and page Chromium.

    Example: xorcast bench --only queue --quick --out results
    """
    suite = Suite(only or Benchmark, quick, out, trace)
    suite.prepare()
    for name in suite.chosen:
        console.print(f"Running {name}")
        with closing(ProgressBar(name, counts_bytes=False)) as bar:
            report = suite.run(name, bar.update)
        if report is None:
            raise typer.Exit(130)
        if not as_json:
            _print(report)
        suite.record(name, report)
    if as_json:
        print(json.dumps(suite.results))


def _print(report: Report) -> None:
    print(f"\n{report.title}")
    header = [key.replace("_", " ") for key in report.rows[0]]
    print_table(header, [[_cell(value) for value in row.values()] for row in report.rows])


def _cell(value: object) -> str:
    if value is None:
        return ""
    return f"{value:,}" if isinstance(value, int) else str(value)
