"""`xorcast sim online` and `xorcast sim retention`."""

import json
from contextlib import closing
from dataclasses import asdict
from typing import Annotated

import typer

from ..lab import OnlineSettings, RetentionSettings, run_online, run_retention
from ..terminal import ProgressBar
from ._help import MAIN, option_groups
from ._options import Json, Seed, TraceFile, number_option
from ._printing import print_table


@option_groups(
    {
        MAIN: "--clients --files --memory",
        "Demand": "--arrival --trace --steps --warm-up",
        "The coded schemes": "--alpha --lookahead-symbols",
    }
)
def online(
    files: Annotated[
        int | None,
        typer.Option(min=1, max=10**7, metavar="N", help="Popular files. [default: 1000; with a trace, M]"),
    ] = None,
    clients: Annotated[int, typer.Option(min=1, max=1000, metavar="K", help="How many caches.")] = 30,
    memory: Annotated[
        int, typer.Option(min=0, max=10**7, metavar="M", help="Files that a cache holds.")
    ] = 250,
    arrival: Annotated[float, number_option(0, 1, "The chance that a step replaces a popular file.")] = 0.1,
    steps: Annotated[
        int | None,
        typer.Option(min=1, metavar="T", help="How many to play. [default: 10000, or all of a trace]"),
    ] = None,
    alpha: Annotated[
        float | None,
        number_option(1, 1e6, "Coded schemes hold a share of this times N files. [default: tuned]"),
    ] = None,
    warm_up: Annotated[
        int | None,
        typer.Option(min=0, metavar="T", help="Steps that are not counted. [default: 0; a third of a trace]"),
    ] = None,
    trace: TraceFile = None,
    lookahead_symbols: Annotated[
        int, typer.Option(min=0, max=10_000, metavar="N", help="For the real queue; 0 leaves that out.")
    ] = 260,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Compare LRU with uncoded LRS, coded LRS and coded random eviction, from cold caches.

    Example: xorcast sim online --files 1000 --clients 30 --memory 250 --arrival 0.1 --alpha 1.1
    """
    settings = OnlineSettings(
        files=files,
        clients=clients,
        memory=memory,
        arrival=arrival,
        steps=steps,
        alpha=alpha,
        warm_up=warm_up,
        trace=trace,
        lookahead_symbols=lookahead_symbols,
        seed=seed,
    )
    with closing(ProgressBar("Simulating", counts_bytes=False)) as bar:
        result = run_online(settings, bar.update)
    if as_json:
        print(json.dumps(asdict(result)))
        return
    rates = result.rates | {
        f"coded-lrs on the real queue, {name} placement": rate
        for name, rate in (result.queue_rates or {}).items()
    }
    print_table(["", "Files sent in a step"], [[name, f"{rate:.2f}"] for name, rate in rates.items()])
    print(f"\nCoded caches hold a share of {result.held_files:,} files (alpha {result.alpha:g}).")
    if result.bounds:
        lower, upper = result.bounds["lower"], result.bounds["upper"]
        print(f"By Theorem 1, the best online scheme lies between {lower:.2f} and {upper:.2f}.")


@option_groups(
    {
        MAIN: "--files --chunks --memory",
        "Demand": "--arrivals --skew --retention-skew",
    }
)
def retention(
    files: Annotated[int, typer.Option(min=1, max=200, metavar="N", help="Files in the library.")] = 10,
    chunks: Annotated[int, typer.Option(min=1, max=10, metavar="B", help="Chunks in a file.")] = 3,
    arrivals: Annotated[
        int, typer.Option(min=1, max=100, metavar="A", help="New viewers in each slot.")
    ] = 15,
    memory: Annotated[float, number_option(0, 200, "Files' worth that a cache holds.")] = 1.0,
    skew: Annotated[float, number_option(0, 5, "Zipf's exponent over the files.")] = 1.0,
    retention_skew: Annotated[
        float, number_option(0, 5, "Chunk j is watched by j to minus this power.")
    ] = 0.1,
    codecs: Annotated[
        bool, typer.Option("--codecs", help="Also encode and decode real bytes, on a small system.")
    ] = False,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Compare RAN, MAN and PCD under HoCA and HeCA with uncoded caching and the lower bound.

    The paper says ten files but indexes five; this is Zipf over all of them.
    Example: xorcast sim retention --memory 2 --skew 1 --retention-skew 0.1
    """
    settings = RetentionSettings(
        files=files,
        chunks=chunks,
        arrivals=arrivals,
        memory=memory,
        popularity_skew=skew,
        retention_skew=retention_skew,
        runs_codecs=codecs,
        seed=seed,
    )
    with closing(ProgressBar("Allocating", counts_bytes=False)) as bar:
        result = run_retention(settings, bar.update)
    if as_json:
        print(json.dumps(asdict(result)))
        return
    columns = {}
    for timing, rates in result.rates.items():
        columns[timing] = rates
        if codecs:
            columns[f"{timing} codec"] = result.codec_rates[timing]
    rows = [
        [scheme, *(f"{rates[scheme]:.2f}" if scheme in rates else "" for rates in columns.values())]
        for scheme in result.rates["synchronous"]
    ]
    print_table(["Chunks sent in a slot", *columns], rows)
    print(f"\nPopularity is Zipf {skew:g} over {files} files. Synchronous viewers come every {chunks} slots.")
