"""`xorcast plan`."""

import json
import sys
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ..lab import (
    MAX_TITLES,
    Advice,
    Deployment,
    Prediction,
    Scenario,
    advise,
    load_by_cache_size,
    prepare_folder,
    save_figure,
)
from ..server import DEFAULT_LOOKAHEAD_S
from ..shared import UserError
from ..terminal import ProgressBar, console
from ._help import MAIN, option_groups
from ._options import (
    FollowLinks,
    Json,
    Seed,
    TraceFile,
    fraction_option,
    lookahead_option,
    number_option,
    rate_option,
    seconds_option,
    size_option,
)
from ._printing import print_table, show_amount

_SHOWN_IN_DAYS_FROM_HOURS = 72


@option_groups(
    {
        MAIN: "--clients --viewers --cache-size --library --out",
        "The library, without --library": "--titles --duration --bit-rate",
        "Demand": "--trace --skew --watched --busy --one-viewer-a-site",
        "The scheme": "--fraction --lookahead",
    }
)
def plan(
    clients: Annotated[
        int | None,
        typer.Option(min=1, max=10**6, metavar="K", help="How many sites. [default: the trace's, or 8]"),
    ] = None,
    cache_size: Annotated[
        list[int] | None, size_option("The cache at each site, as in 20GB. Repeat it for unequal disks.")
    ] = None,
    fraction: Annotated[
        list[float] | None, fraction_option("The same, as a share of the library. [default: 0.5]")
    ] = None,
    library: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Take the titles, their size and bit rate from here.")
    ] = None,
    follow_links: FollowLinks = False,
    titles: Annotated[
        int | None, typer.Option(min=1, max=MAX_TITLES, metavar="N", help="How many titles. [default: 100]")
    ] = None,
    duration: Annotated[
        float | None, seconds_option("--duration", "Of a title. [default: 3600]", low=10)
    ] = None,
    bit_rate: Annotated[float | None, rate_option("Of a title. [default: 3M]")] = None,
    lookahead: Annotated[float, lookahead_option()] = DEFAULT_LOOKAHEAD_S,
    trace: TraceFile = None,
    skew: Annotated[
        float | None, number_option(0, 5, "Zipf's exponent; 0 is even demand. [default: 0.8]")
    ] = None,
    watched: Annotated[
        float | None,
        number_option(0.1, 1, "The mean share of a title that a viewer sees. [default: the trace's, or 1]"),
    ] = None,
    viewers: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10**8,
            metavar="N",
            help="At the peak, at random sites. [default: the trace's, or one a site]",
        ),
    ] = None,
    one_viewer_a_site: Annotated[
        bool, typer.Option("--one-viewer-a-site", help="No site has two of the --viewers, as with seats.")
    ] = False,
    busy: Annotated[
        float | None, number_option(0.001, 1, "Mean viewers over the peak's. [default: the trace's, or 0.4]")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw the load against cache size, into this folder.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Say whether xorcast would save more than an ordinary cache, and with which flags.

    Example: xorcast plan --clients 12 --viewers 36 --titles 1000 --cache-size 500GB
    Example: xorcast plan --clients 12 --library ~/Videos --cache-size 200GB --out plots
    """
    _refuse_both("--cache-size", cache_size, "--fraction", fraction)
    _refuse_both("--trace", trace, "--skew", skew)
    _refuse_both("--library", library, "--titles", titles)
    deployment = Deployment(
        clients=clients,
        viewers=viewers,
        one_viewer_a_site=one_viewer_a_site,
        cache_sizes_bytes=cache_size or [],
        fractions=fraction or [],
        library=library,
        follows_links=follow_links,
        titles=titles,
        duration_s=duration,
        bit_rate_bps=bit_rate,
        lookahead_s=lookahead,
        trace=trace,
        skew=skew,
        watched=watched,
        busy=busy,
    )
    if out:
        prepare_folder(out)
    scenario = deployment.scenario()
    with closing(ProgressBar("Simulating", counts_bytes=False)) as bar:
        advice = advise(scenario, seed, bar.update)
    flags = {
        "server": advice.best.flags(scenario),
        "client": advice.best.client_flags(scenario, cache_size[0] if cache_size else None),
    }
    if follow_links:
        flags["server"] += " --follow-links"
    if scenario.fractions:
        flags["client"] = "--cache-size SIZE"
    (_print_json if as_json else _print_text)(scenario, advice, flags)
    if out:
        sys.stdout.flush()
        with closing(ProgressBar("Drawing", counts_bytes=False)) as bar:
            figure = load_by_cache_size(scenario, advice, seed, bar.update)
        console.print("Drew {} and wrote its numbers to {}".format(*save_figure(figure, out / "plan")))


def _refuse_both(name: str, value: object, other_name: str, other_value: object) -> None:
    if value is not None and other_value is not None:
        raise UserError(f"{name} and {other_name} say the same thing; give one of them")


def _rows(advice: Advice) -> dict[str, Prediction]:
    ordinary = {
        "none": advice.no_cache,
        "lru": advice.lru,
        "preloaded": advice.preloaded,
        "best_ordinary": advice.best_ordinary,
    }
    return ordinary | {it.policy: it.prediction for it in advice.options}


def _verdict(advice: Advice) -> str:
    if not advice.is_worth_it:
        kind = ", if preloaded with the most popular titles," if advice.needs_preload else ""
        return f"An ordinary cache{kind} is as good here: xorcast would not save a tenth of its load."
    of_best, of_lru = map(advice.saved_share, (advice.best_ordinary, advice.lru))
    text = f"xorcast is worth it. It saves {of_best:.0%} of the best ordinary cache's load"
    text += f" and {of_lru:.0%} of the LRU cache's"
    hours = advice.hours_to_repay_fill
    repaid = f"{hours:.0f} hours" if hours < _SHOWN_IN_DAYS_FROM_HOURS else f"{hours / 24:,.0f} days"
    return f"{text}, which repays the first fill in {repaid}." if hours >= 1 else f"{text}."


def _print_json(scenario: Scenario, advice: Advice, flags: dict[str, str]) -> None:
    result = {
        "loads": {name: asdict(it) for name, it in _rows(advice).items()},
        "policy": advice.best.policy,
        "worth_it": advice.is_worth_it,
        "verdict": _verdict(advice),
        "flags": flags,
        "groups": advice.groups,
        "scenario": {name: value for name, value in vars(scenario).items() if name != "trace"},
    }
    print(json.dumps(result))


def _cells(prediction: Prediction) -> list[str]:
    loads = [show_amount(it, "b/s") for it in (prediction.peak_bps, prediction.mean_bps)]
    fills = prediction.first_fill_bytes, prediction.daily_fill_bytes
    return loads + [show_amount(it, "B") if it else "" for it in fills]


def _print_text(scenario: Scenario, advice: Advice, flags: dict[str, str]) -> None:
    demand = "the trace's demand" if scenario.trace else f"Zipf {scenario.skew:g} demand"
    shares = ", ".join(f"{fraction:.1%}" for fraction in scenario.fractions or [scenario.fraction])
    print(
        f"Library: {scenario.titles:,} titles, {show_amount(scenario.library_bytes, 'B')} at "
        f"{show_amount(scenario.bit_rate_bps, 'b/s')}. Each of {scenario.clients:,} sites holds "
        f"{shares}.\nViewers: {scenario.viewers:,} at the peak and {scenario.busy:.0%} of "
        f"that on average, with {demand}. They see {scenario.watched:.0%} of a title.\n"
    )
    names = {
        "none": "no cache",
        "lru": "LRU cache",
        "preloaded": "preloaded cache",
        "best_ordinary": "best ordinary cache",
    }
    rows = [[names.get(name, f"xorcast {name}"), *_cells(it)] for name, it in _rows(advice).items()]
    print_table(["", "Peak", "Mean", "First fill", "Fill a day"], rows)
    print(f"\n{_verdict(advice)}")
    if advice.groups > 1:
        print(f"Split the sites into {advice.groups} coding groups, each with a server of its own.")
    if not advice.is_worth_it:
        print("To run it all the same:")
    print(f"\n  xorcast server LIBRARY {flags['server']}")
    print(f"  xorcast client SERVER_URL {flags['client']}".rstrip())
