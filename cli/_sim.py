"""`xorcast sim`: models that drive the server's own queue and placements."""

import json
from collections.abc import Callable, Coroutine
from contextlib import closing
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ..lab import (
    MAX_SIMULATED_FRACTION,
    WINDOW_PER_VIEWER,
    Figure,
    allocation_by_chunk,
    choose_load,
    gain_by_clients,
    gain_by_window,
    live_gain,
    online_by_memory,
    online_on_trace,
    prepare_folder,
    rate_by_arrivals,
    rate_by_memory,
    read_trace,
    save_figure,
    simulate,
)
from ..server import (
    DEFAULT_TAU,
    BuiltInRule,
    PlacementKind,
    choose_scheme,
    designed_limit,
    random_limit,
)
from ..shared import MAX_SLOTS, Progress, UserError
from ..terminal import ProgressBar, console, run_until_stopped
from ._help import MAIN, Command, Group, option_groups
from ._options import Json, Seed, TraceFile, number_between
from ._scheme_options import Merge, PatternChoice, Slots, Tau, placement_option
from ._sim_evening import evening
from ._sim_policies import online, retention
from ._sim_week import week

sim = typer.Typer(
    cls=Group,
    rich_markup_mode=None,
    help="""Play an evening or a trace, run the three papers' models, or draw their figures.

    Example: xorcast sim evening --clients 12 --viewers 36 --fraction 0.5
    """,
)
sim.command(cls=Command)(evening)
sim.command(cls=Command)(week)


@sim.command(cls=Command)
@option_groups(
    {
        MAIN: "--clients --fraction --window",
        "The load": "--watching --rate-spread --lookahead-symbols",
        "The coding scheme": "--merge --tau --placement --slots --pattern",
    }
)
def gain(
    clients: Annotated[int, typer.Option(min=1, max=10_000, metavar="K", help="How many caches.")] = 4,
    fraction: Annotated[
        float,
        typer.Option(
            parser=number_between(0, MAX_SIMULATED_FRACTION, "0.5"),
            metavar="P",
            help="How much each one holds.",
        ),
    ] = 0.5,
    window: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10**7,
            metavar="L",
            help=f"A request is sent before L more arrive. [default: {WINDOW_PER_VIEWER} for each viewer]",
        ),
    ] = None,
    lookahead_symbols: Annotated[
        int | None,
        typer.Option(
            min=1, max=10**6, metavar="N", help="The window, as symbols of video at the middle bit rate."
        ),
    ] = None,
    merge: Merge = None,
    tau: Tau = None,
    placement: Annotated[PlacementKind | None, placement_option("random")] = None,
    slots: Slots = None,
    pattern: PatternChoice = None,
    watching: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many clients are not idle. [default: all]")
    ] = None,
    rate_spread: Annotated[
        float,
        typer.Option(parser=number_between(1, 1000, "4"), metavar="X", help="Highest bit rate over lowest."),
    ] = 1.0,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Give the steady-state gain of clients that each watch a different video, without overhead.

    Example: xorcast sim gain --clients 10 --fraction 0.5 --window 500 --placement designed
    """
    load = choose_load(clients, fraction, window, watching, rate_spread, lookahead_symbols)
    scheme = choose_scheme(merge, tau, placement, slots, pattern, default_slots=min(clients, MAX_SLOTS))
    design = load.design(scheme)
    with closing(ProgressBar("Simulating", counts_bytes=False)) as bar:
        found = simulate(load, scheme, seed, progress=bar.update)
    limits = {
        "random_limit": random_limit(load.watching, fraction),
        "designed_limit": designed_limit(load.watching, fraction),
    }
    if not as_json:
        print(
            f"Gain {found:.2f} (merge: {scheme.rule}, placement: {design or 'random'}, window: {load.window})"
        )
        print(
            "With unlimited delay and equal bit rates: {:.2f} random, {:.2f} designed (Kp + 1)".format(
                *limits.values()
            )
        )
        return
    settings = {
        "clients": clients,
        "watching": load.watching,
        "fraction": fraction,
        "window": load.window,
        "rate_spread": rate_spread,
        "merge": str(scheme.rule),
        "tau": DEFAULT_TAU if tau is None and scheme.rule is BuiltInRule.TAU_FIT else tau,
        "placement": PlacementKind.DESIGNED if design else PlacementKind.RANDOM,
        "pattern": design.pattern if design else None,
        "slots": scheme.slots,
        "seed": seed,
    }
    print(json.dumps({"gain": found} | limits | settings))


sim.command(cls=Command)(online)
sim.command(cls=Command)(retention)


class FigureName(StrEnum):
    WINDOW = "2"
    CLIENTS = "3"
    LIVE = "7"
    ONLINE = "online-2"
    TRACE = "online-4"
    ALLOCATION = "retention-3"
    RETENTION = "retention-4"
    ARRIVALS = "retention-5"


@sim.command(cls=Command)
def figures(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the plots and their CSV files.")],
    only: Annotated[
        list[FigureName] | None,
        typer.Option(metavar="NAME", help=f"Draw just this figure; repeatable: {', '.join(FigureName)}."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Few points and short runs, to try it out.")] = False,
    trace: TraceFile = None,
    seed: Seed = 0,
) -> None:
    """Draw the papers' figures. Those with a bare number are Niesen and Maddah-Ali's, with our schemes added.

    Fig. 7 is a live run of two minutes on this machine.

    Example: xorcast sim figures --out plots --only 2 --quick
    """
    makers: dict[FigureName, Callable[[bool, int, Progress], Coroutine[None, None, Figure]]] = {
        FigureName.WINDOW: gain_by_window,
        FigureName.CLIENTS: gain_by_clients,
        FigureName.LIVE: live_gain,
        FigureName.ONLINE: online_by_memory,
        FigureName.ALLOCATION: allocation_by_chunk,
        FigureName.RETENTION: rate_by_memory,
        FigureName.ARRIVALS: rate_by_arrivals,
    }
    if trace:
        makers[FigureName.TRACE] = partial(online_on_trace, read_trace(trace))
    elif FigureName.TRACE in (only or ()):
        raise UserError(f"Fig. {FigureName.TRACE} is of real demand; give --trace")
    prepare_folder(out)
    for name in dict.fromkeys(only or makers):
        console.print(f"Drawing Fig. {name}")
        with closing(ProgressBar(f"Fig. {name}", counts_bytes=False)) as bar:
            figure = run_until_stopped(makers[name](quick, seed, bar.update))
        if figure is None:
            raise typer.Exit(130)
        print(*save_figure(figure, out / (f"fig{name}" if name.isdigit() else name)), sep="\n", flush=True)
