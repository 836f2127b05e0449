"""Options that several commands share, and values as people type them."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..server import DEFAULT_TAU, BuiltInRule
from ..shared import MAX_SLOTS, Pattern

_RATE = re.compile(r"([0-9]+(?:\.[0-9]+)?)\s*([kmg]?)(?:bit(?:/s)?|bps|b/s)?", re.IGNORECASE)
_MULTIPLIERS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}
_MIN_RATE_BPS = 10_000
_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]+)?)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)
_MIN_SIZE_BYTES = 100_000


def number_between(low: float, high: float, example: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise typer.BadParameter(
                f"{text} is not a number from {low:g} to {high:g}; give one such as {example}"
            )
        return value

    return parse


def parse_rate(text: str) -> float:
    match = _RATE.fullmatch(text.strip())
    # A capital B means bytes, and taking it for bits would be wrong by a factor of eight.
    rate_bps = (
        float(match[1]) * _MULTIPLIERS[match[2].lower()] if match and not re.search("B[p/]", text) else 0
    )
    if rate_bps < _MIN_RATE_BPS:
        raise typer.BadParameter(f"{text} is not a rate of 10k or more; give bits a second, as in 50M")
    return rate_bps


def parse_size(text: str) -> int:
    match, size_bytes = _SIZE.fullmatch(text.strip()), 0
    if match:
        power = " kmgt".index((match[2] or " ").lower())
        size_bytes = int(float(match[1]) * (1024 if match[3] else 1000) ** power)
    if not _MIN_SIZE_BYTES <= size_bytes < 1 << 63:
        raise typer.BadParameter(f"{text} is not a size of 100kB or more; give one such as 20GB or 500MiB")
    return size_bytes


def rate_option(meaning: str) -> Any:
    return typer.Option(parser=parse_rate, metavar="RATE", help=meaning)


def size_option(meaning: str) -> Any:
    return typer.Option(parser=parse_size, metavar="SIZE", help=meaning)


def number_option(low: float, high: float, meaning: str) -> Any:
    return typer.Option(
        parser=number_between(low, high, f"{min(high, max(low, 0.5)):g}"), metavar="X", help=meaning
    )


def file_option(meaning: str) -> Any:
    return typer.Option(metavar="FILE", help=meaning)


def fraction_option(meaning: str) -> Any:
    return typer.Option(parser=number_between(0, 1, "0.5"), metavar="P", help=meaning)


def seconds_option(name: str, meaning: str, low: float = 0, high: float = 1e6) -> Any:
    return typer.Option(name, parser=number_between(low, high, "30"), metavar="SECONDS", help=meaning)


def lookahead_option(note: str = "") -> Any:
    meaning = "Seconds of video to ask for before they are due; more gives more gain."
    return seconds_option("--lookahead", f"{meaning} {note}".strip(), high=3600)


def placement_option(default: str) -> Any:
    return typer.Option(help=f"How caches choose their symbols. [default: {default}]")


Merge = Annotated[
    BuiltInRule | None, typer.Option(help="How requests are merged into packets. [default: best-fit]")
]
Tau = Annotated[
    int | None,
    typer.Option(min=0, metavar="N", help=f"The most misfit that tau-fit accepts. [default: {DEFAULT_TAU}]"),
]
Slots = Annotated[
    int | None,
    typer.Option(
        min=1, max=MAX_SLOTS, metavar="K", help="How many different caches a designed placement has."
    ),
]
PatternChoice = Annotated[
    Pattern | None,
    typer.Option(help="The pattern of a designed placement. [default: by slots, fraction and look-ahead]"),
]
Opening = Annotated[
    float | None,
    seconds_option(
        "--opening",
        "Hold this much of each video's start whole, and its index. [default: 4, or 5% if less]",
        high=3600,
    ),
]
ServerUrl = Annotated[
    str, typer.Argument(envvar="XORCAST_SERVER_URL", help="The URL that the server prints.")
]
Interface = Annotated[
    str | None, typer.Option(metavar="NAME", help="The network interface of the shared link.")
]
TokenFile = Annotated[
    Path | None, file_option("Read the shared secret from here, in place of XORCAST_TOKEN.")
]
TlsCa = Annotated[
    Path | None, file_option("Trust this issuer for an https:// server. [default: the system's]")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result on stdout as one JSON object.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same result.")]
TraceFile = Annotated[Path | None, file_option("Real demand: CSV, ratings, or an access or request log.")]
