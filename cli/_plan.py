"""`xorcast plan`."""

import json
import statistics
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ..lab import (
    Advice,
    Prediction,
    ProgressBar,
    Scenario,
    advise,
    busy_share,
    print_table,
    read_trace,
    show_amount,
    survey_library,
)
from ..server import USABLE_SHARE
from ..shared import DEFAULT_LOOKAHEAD_S, Policy, UserError
from ._options import (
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

_USUAL_TITLES, _USUAL_DURATION_S, _USUAL_RATE_BPS, _USUAL_SKEW, _USUAL_BUSY = 100, 3600, 3e6, 0.8, 0.4
_MAX_TITLES = 200_000


def plan(
    clients: Annotated[int, typer.Option(min=1, max=10**6, metavar="K", help="How many sites.")] = 8,
    cache_size: Annotated[int | None, size_option("The cache at each site, as in 20GB.")] = None,
    fraction: Annotated[
        float | None, fraction_option("The cache, as a share of the library. [default: 0.5]")
    ] = None,
    library: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Take the titles, their size and bit rate from here.")
    ] = None,
    titles: Annotated[
        int | None, typer.Option(min=1, max=_MAX_TITLES, metavar="N", help="How many titles. [default: 100]")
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
    watched: Annotated[float, number_option(0.1, 1, "The mean share of a title that a viewer sees.")] = 1.0,
    viewers: Annotated[
        int | None,
        typer.Option(min=1, max=10**8, metavar="N", help="At the peak, in all. [default: one a site]"),
    ] = None,
    busy: Annotated[
        float | None, number_option(0.001, 1, "Mean viewers over the peak's. [default: the trace's, or 0.4]")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Say whether xorcast would save more than an ordinary cache, and with which flags.

    Example: xorcast plan --clients 12 --library ~/Videos --cache-size 200GB --skew 0.8 --watched 0.6
    """
    _refuse_both("--cache-size", cache_size, "--fraction", fraction)
    _refuse_both("--trace", trace, "--skew", skew)
    _refuse_both("--library", library, "--titles", titles)
    demand = read_trace(trace) if trace else None
    if library:
        titles, library_bytes, rates_bps = survey_library(library)
        if not (rates_bps or bit_rate):
            raise UserError(f"no file in {library} has a duration; give --bit-rate")
        bit_rate = bit_rate or statistics.median(rates_bps)
        duration = duration or 8 * library_bytes / titles / bit_rate
    titles = max(titles or 0, demand.title_count) if demand else titles or _USUAL_TITLES
    if titles > _MAX_TITLES or (demand and len(demand.titles) < 2):
        raise UserError(
            f"the planner needs two viewings or more, of {_MAX_TITLES:,} titles at most; check its input"
        )
    duration, bit_rate = duration or _USUAL_DURATION_S, bit_rate or _USUAL_RATE_BPS
    if cache_size:
        fraction = min(1, USABLE_SHARE * 8 * cache_size / (titles * duration * bit_rate))
    scenario = Scenario(
        clients,
        viewers or clients,
        titles,
        duration,
        bit_rate,
        0.5 if fraction is None else fraction,
        _USUAL_SKEW if skew is None else skew,
        watched,
        busy or (demand and busy_share(demand)) or _USUAL_BUSY,
        lookahead,
        trace=demand,
    )
    with closing(ProgressBar("Simulating", counts_bytes=False)) as bar:
        advice = advise(scenario, seed, bar.update)
    (_print_json if as_json else _print_text)(scenario, advice, _flags(scenario, advice, cache_size))


def _refuse_both(name: str, value: object, other_name: str, other_value: object) -> None:
    if value is not None and other_value is not None:
        raise UserError(f"{name} and {other_name} say the same thing; give one of them")


def _flags(scenario: Scenario, advice: Advice, cache_size: int | None) -> dict[str, str]:
    best = advice.best
    if best.policy is Policy.LRS:
        cache_size = cache_size or max(100_000, round(scenario.fraction * scenario.library_bytes))
    return {
        "server": best.flags(scenario),
        "client": f"--cache-size {f'{cache_size / 1e6:.6f}'.rstrip('0').rstrip('.')}MB" if cache_size else "",
    }


def _rows(advice: Advice) -> dict[str, Prediction]:
    return {"none": advice.no_cache, "lru": advice.lru} | {it.policy: it.prediction for it in advice.options}


def _verdict(advice: Advice) -> str:
    best, lru = advice.best.prediction, advice.lru
    if not advice.is_worth_it:
        return "An ordinary cache is as good here: xorcast would not save a tenth of its load."
    text = f"xorcast is worth it. It saves {1 - best.cost_bps / lru.cost_bps:.0%} of the LRU cache's load"
    hours = 8 * best.first_fill_bytes / (lru.cost_bps - best.cost_bps) / 3600
    repaid = f"{hours:.0f} hours" if hours < 72 else f"{hours / 24:,.0f} days"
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


def _print_text(scenario: Scenario, advice: Advice, flags: dict[str, str]) -> None:
    demand = "the trace's demand" if scenario.trace else f"Zipf {scenario.skew:g} demand"
    print(
        f"Library: {scenario.titles:,} titles, {show_amount(scenario.library_bytes, 'B')} at "
        f"{show_amount(scenario.bit_rate_bps, 'b/s')}. Each of {scenario.clients:,} sites holds "
        f"{scenario.fraction:.1%}.\nViewers: {scenario.viewers:,} at the peak and {scenario.busy:.0%} of "
        f"that on average, with {demand}. They see {scenario.watched:.0%} of a title.\n"
    )
    names = {"none": "no cache", "lru": "LRU cache"}
    print_table(
        ["", "Peak", "Mean", "First fill", "Fill a day"],
        [
            [
                names.get(name, f"xorcast {name}"),
                *(show_amount(value, "b/s") for value in (it.peak_bps, it.mean_bps)),
                *(
                    show_amount(value, "B") if value else ""
                    for value in (it.first_fill_bytes, it.daily_fill_bytes)
                ),
            ]
            for name, it in _rows(advice).items()
        ],
    )
    print(f"\n{_verdict(advice)}")
    if advice.groups > 1:
        print(f"Split the sites into {advice.groups} coding groups, each with a server of its own.")
    print(f"\n  xorcast server LIBRARY {flags['server']}")
    print(f"  xorcast client SERVER_URL {flags['client']}".rstrip())
