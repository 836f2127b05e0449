"""`xorcast sim evening`."""

import json
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

from ..lab import Evening, prepare_folder, run_evening, save_figure, simulated_symbol_size
from ..server import MAX_CLIENTS, PlacementKind, ServerConfig
from ..shared import MAX_SYMBOL_SIZE, MIN_SYMBOL_SIZE, Policy
from ..terminal import ProgressBar
from ._help import MAIN, option_groups
from ._options import (
    Json,
    Seed,
    fraction_option,
    lookahead_option,
    number_between,
    number_option,
    rate_option,
    seconds_option,
)
from ._printing import print_table, show_amount
from ._scheme_options import Merge, PatternChoice, SimulatedPlacement, Slots, Tau, simulated_server


@option_groups(
    {
        MAIN: "--clients --viewers --fraction --out",
        "Titles and demand": "--titles --duration --bit-rate --rate-spread --skew --one-viewer-a-site",
        "The coding scheme": "--policy --lookahead --merge --tau --placement --slots --pattern --symbol-size",
    }
)
def evening(
    clients: Annotated[
        int, typer.Option(min=1, max=MAX_CLIENTS, metavar="K", help="How many sites.")
    ] = Evening.clients,
    viewers: Annotated[
        int, typer.Option(min=1, max=10_000, metavar="N", help="How many watch at once, on average.")
    ] = Evening.viewers,
    one_viewer_a_site: Annotated[
        bool, typer.Option("--one-viewer-a-site", help="Seat each viewer at a site where nobody watches.")
    ] = False,
    titles: Annotated[
        int, typer.Option(min=1, max=20_000, metavar="N", help="Titles in the library.")
    ] = Evening.titles,
    duration: Annotated[
        float, seconds_option("--duration", "Of a title. The evening scales with it.", low=10, high=36_000)
    ] = Evening.duration_s,
    bit_rate: Annotated[float | None, rate_option("Of the middle title. [default: 5M]")] = None,
    rate_spread: Annotated[
        float,
        typer.Option(parser=number_between(1, 1000, "3"), metavar="X", help="Highest bit rate over lowest."),
    ] = Evening.rate_spread,
    skew: Annotated[float, number_option(0, 5, "Zipf's exponent over the titles.")] = Evening.skew,
    fraction: Annotated[
        float, fraction_option("How much of the library a site holds.")
    ] = ServerConfig.fraction,
    merge: Merge = None,
    tau: Tau = None,
    placement: SimulatedPlacement = None,
    slots: Slots = None,
    pattern: PatternChoice = None,
    policy: Annotated[
        Policy, typer.Option(help="What caches hold, once popularity has been learnt.")
    ] = ServerConfig.policy,
    lookahead: Annotated[float | None, lookahead_option("[default: 600, or 30 with another --merge]")] = None,
    symbol_size: Annotated[
        int | None,
        typer.Option(
            min=MIN_SYMBOL_SIZE,
            max=MAX_SYMBOL_SIZE,
            metavar="BYTES",
            help="The unit of caching. [default: the server's, or coarser if the run would take long]",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw the load over the evening, into this folder.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Play an operator's evening in virtual time, beside LRU and a cache preloaded with the top titles.

    Example: xorcast sim evening --clients 12 --viewers 36 --fraction 0.5
    """
    setting = Evening(
        clients=clients,
        viewers=viewers,
        titles=titles,
        duration_s=duration,
        bit_rate_bps=bit_rate or Evening.bit_rate_bps,
        rate_spread=rate_spread,
        skew=skew,
        one_viewer_a_site=one_viewer_a_site,
    )
    placement = placement or PlacementKind.DESIGNED
    config = replace(
        simulated_server(clients, merge, tau, placement, slots, pattern),
        symbol_size=(symbol_size := symbol_size or simulated_symbol_size(setting)),
        lookahead_s=lookahead,
        fraction=fraction,
        policy=policy,
    )
    if out:
        prepare_folder(out)
    with closing(ProgressBar("Simulating", counts_bytes=False)) as bar:
        result = run_evening(setting, config, seed, bar.update)
    drawn = save_figure(result.plot(), out / "evening") if out else []
    figures, design, scheme = result.figures(), result.design, config.scheme
    if as_json:
        chosen = {
            "fraction": fraction,
            "merge": str(scheme.rule),
            "tau": tau,
            "placement": placement,
            "pattern": design.pattern if design else None,
            "slots": scheme.slots,
            "policy": policy,
            "whole_titles": result.whole_titles,
            "lookahead_s": config.usual_lookahead_s,
            "symbol_size": symbol_size,
            "seed": seed,
        }
        print(json.dumps(asdict(figures) | asdict(setting) | chosen))
        return
    shares = {
        "LRU": figures.lru_per_watched,
        "Preloaded with the top titles": figures.best_uncoded_per_watched,
        "xorcast": figures.link_per_watched,
    }
    print_table(
        ["", "Link bytes per byte watched", "Mean load"],
        [[name, f"{it:.3f}", show_amount(it * figures.watched_bps, "b/s")] for name, it in shares.items()],
    )
    print(f"\nMerge: {scheme.rule}, placement: {design or placement}, policy: {policy}.")
    print(
        f"{result.whole_titles:,} of {titles:,} titles are held whole. The look-ahead is "
        f"{config.usual_lookahead_s:g} s, and a symbol is {show_amount(symbol_size, 'B')}.",
        *drawn,
        sep="\n",
    )
