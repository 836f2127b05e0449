"""`xorcast sim week`."""

import json
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median
from typing import Annotated

import typer

from ..lab import MAX_TITLES, Week, prepare_folder, read_trace, run_week, save_figure
from ..server import PlacementKind, ServerConfig
from ..shared import MIN_SYMBOL_SIZE, Policy
from ..terminal import ProgressBar
from ._help import MAIN, option_groups
from ._options import (
    Json,
    Seed,
    file_option,
    lookahead_option,
    number_between,
    number_option,
    rate_option,
    seconds_option,
)
from ._printing import print_table, show_amount
from ._scheme_options import Merge, PatternChoice, SimulatedPlacement, Slots, Tau, simulated_server

_USUAL_RATE_BPS = 5e6


@option_groups(
    {
        MAIN: "--trace --fraction --count-days --out",
        "The library": "--titles --duration --bit-rate --new-titles",
        "The coding scheme": "--policy --lookahead --merge --tau --placement --slots --pattern --symbol-size",
    }
)
def week(
    trace: Annotated[Path, file_option("Viewings, each with its time, site and title.")],
    fraction: Annotated[
        list[float] | None,
        typer.Option(
            parser=number_between(0, 1, "0.5"),
            metavar="P",
            help="A site's disk, as a share of the library. Repeat it for unequal disks. [default: 0.5]",
        ),
    ] = None,
    count_days: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Count the last N days; the earlier ones only teach. [default: all]"
        ),
    ] = None,
    titles: Annotated[
        int | None,
        typer.Option(
            min=1, max=MAX_TITLES, metavar="N", help="Titles in the library. [default: the trace's]"
        ),
    ] = None,
    duration: Annotated[float, seconds_option("--duration", "Of a title.", low=10, high=36_000)] = 2700,
    bit_rate: Annotated[float | None, rate_option("Of a title. [default: 5M]")] = None,
    new_titles: Annotated[
        float, number_option(0, 1, "The part of the library that new files replace each day.")
    ] = 0,
    merge: Merge = None,
    tau: Tau = None,
    placement: SimulatedPlacement = None,
    slots: Slots = None,
    pattern: PatternChoice = None,
    policy: Annotated[Policy, typer.Option(help="What caches hold.")] = ServerConfig.policy,
    lookahead: Annotated[float | None, lookahead_option("[default: as a server's]")] = None,
    symbol_size: Annotated[
        int | None,
        typer.Option(
            min=MIN_SYMBOL_SIZE,
            metavar="BYTES",
            help="The unit of caching. [default: the server's, or coarser if the run would take long]",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw the bytes on the link, into this folder.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Replay a trace site by site in virtual time, beside LRU and the best ordinary cache.

    Example: xorcast sim week --trace viewings.csv --titles 1000 --fraction 0.25 --count-days 3
    """
    viewings, fractions = read_trace(trace), tuple(fraction or [ServerConfig.fraction])
    rate_bps = bit_rate or _USUAL_RATE_BPS
    setting = Week(
        viewings, titles or viewings.title_count, duration, rate_bps, fractions, count_days, new_titles
    )
    placement = placement or PlacementKind.DESIGNED
    config = replace(
        simulated_server(setting.sites, merge, tau, placement, slots, pattern),
        symbol_size=symbol_size,
        lookahead_s=lookahead,
        fraction=median(fractions),
        policy=policy,
    )
    if out:
        prepare_folder(out)
    with closing(ProgressBar("Simulating", counts_bytes=False)) as bar:
        result = run_week(setting, config, seed, bar.update)
    drawn = save_figure(result.plot(), out / "week") if out else []
    figures, design, scheme = result.figures(), result.design, config.scheme
    if as_json:
        chosen = {
            "sites": setting.sites,
            "titles": setting.titles,
            "share_fractions": result.share_fractions,
            "merge": str(scheme.rule),
            "pattern": design.pattern if design else None,
            "slots": scheme.slots,
            "policy": policy,
            "symbol_size": result.symbol_size,
            "seed": seed,
        }
        print(json.dumps(asdict(figures) | chosen))
        return
    shares = {
        "LRU": figures.lru_per_watched,
        "Preloaded with the top titles": figures.preloaded_per_watched,
        "The best ordinary cache": figures.best_ordinary_per_watched,
        "xorcast, with its fills": figures.link_per_watched + figures.fill_per_watched,
    }
    print_table(
        ["", "Link bytes per byte watched", "In all"],
        [
            [name, f"{share:.3f}", show_amount(share * figures.watched_bytes, "B")]
            for name, share in shares.items()
        ],
    )
    print(
        "\nWhat any cache held when the counted days began is not counted.",
        f"Merge: {scheme.rule}, placement: {design or placement}, policy: {policy}.",
        f"The middle site ends with a share of {median(result.share_fractions):.3f}. "
        f"A symbol is {show_amount(result.symbol_size, 'B')}.",
        *drawn,
        sep="\n",
    )
