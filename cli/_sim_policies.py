"""`xorcast sim online` and `xorcast sim retention`."""

import json
from contextlib import closing
from typing import Annotated

import typer

from ..lab import (
    Audience,
    Delivery,
    ProgressBar,
    changing_demand,
    check_audience_size,
    check_codec_size,
    compare_deliveries,
    compare_policies,
    dealt,
    measure_codec,
    print_table,
    queue_rates,
    read_trace,
    theorem_1_bounds,
)
from ..shared import UserError
from ._options import Json, Seed, TraceFile, number_option

_USUAL_FILES, _USUAL_STEPS = 1000, 10_000
_MAX_REQUESTS = 50_000_000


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
        int | None, typer.Option(min=1, metavar="T", help="[default: 10000, or all of a trace]")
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
    files = files or (max(memory, 1) if trace else _USUAL_FILES)
    if trace:
        if not (demand := dealt(read_trace(trace), clients)[:steps]):
            raise UserError(
                f"the trace {trace} has fewer viewings than the {clients} clients; lower --clients"
            )
    elif clients > files:
        raise UserError(f"each of {clients} clients asks for a different file; raise --files to that or more")
    elif clients * (steps or _USUAL_STEPS) > _MAX_REQUESTS:
        raise UserError(f"that is more than {_MAX_REQUESTS:,} requests; lower --steps")
    else:
        demand = changing_demand(files, clients, arrival, steps or _USUAL_STEPS, seed)
    warm_up = len(demand) // 3 * bool(trace) if warm_up is None else warm_up
    if warm_up >= len(demand):
        raise UserError(f"--warm-up {warm_up} leaves none of the {len(demand)} steps to count; lower it")
    with closing(ProgressBar("Simulating", counts_bytes=False)) as bar:
        found = compare_policies(demand, files, memory, alpha, warm_up, seed, bool(trace), bar.update)
        real = queue_rates(found, lookahead_symbols, seed, bar.update) if lookahead_symbols else None
    bounds = None if trace else theorem_1_bounds(memory, files, clients)
    if as_json:
        settings = {
            "files": files,
            "clients": clients,
            "memory": memory,
            "steps": len(demand),
            "warm_up": warm_up,
        }
        tuned = {"alpha": found.alpha, "held_files": found.held_files, "lookahead_symbols": lookahead_symbols}
        print(json.dumps({"rates": found.rates, "bounds": bounds, "queue_rates": real} | tuned | settings))
        return
    rows = found.rates | {
        f"coded-lrs on the real queue, {name} placement": it for name, it in (real or {}).items()
    }
    print_table(["", "Files sent in a step"], [[name, f"{rate:.2f}"] for name, rate in rows.items()])
    print(f"\nCoded caches hold a share of {found.held_files:,} files (alpha {found.alpha:g}).")
    if bounds:
        print(
            "By Theorem 1, the best online scheme lies between {lower:.2f} and {upper:.2f}.".format(**bounds)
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
    if memory > files:
        raise UserError(f"--memory {memory:g} is more than the {files} files; lower it")
    audiences = {
        name: Audience(files, chunks, arrivals, skew, retention_skew, name == "synchronous")
        for name in ("asynchronous", "synchronous")
    }
    for audience in audiences.values():
        (check_codec_size if codecs else check_audience_size)(audience)
    result: dict[str, dict[str, object]] = {"rates": {}, "fractions": {}, "codec_rates": {}}
    columns: dict[str, dict[str, float]] = {}
    with closing(ProgressBar("Allocating", counts_bytes=False)) as bar:
        for name, audience in audiences.items():
            bar.update(len(result["rates"]), len(audiences))
            columns[name], held = compare_deliveries(audience, memory)
            result["rates"][name] = columns[name]
            result["fractions"][name] = {
                key: it.reshape(files, chunks).round(4).tolist() for key, it in held.items()
            }
            if codecs:
                result["codec_rates"][name] = columns[f"{name} codec"] = {
                    key: measure_codec(audience, Delivery(key[:3]), it, seed)
                    for key, it in held.items()
                    if key != "uncoded"
                }
    if as_json:
        print(json.dumps(result))
        return
    print_table(
        ["Chunks sent in a slot", *columns],
        [
            [key, *(f"{it[key]:.2f}" if key in it else "" for it in columns.values())]
            for key in columns["synchronous"]
        ],
    )
    print(f"\nPopularity is Zipf {skew:g} over {files} files. Synchronous viewers come every {chunks} slots.")
