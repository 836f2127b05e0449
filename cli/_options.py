"""Options that several commands share, and values as people type them."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..shared import MAX_LOOKAHEAD_S, MIN_RATE_BPS

_RATE = re.compile(r"([0-9]+(?:\.[0-9]+)?)\s*([kmg]?)(?:bit(?:/s)?|bps|b/s)?", re.IGNORECASE)
_MULTIPLIERS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}
_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]+)?)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)
# Anything less is a number whose unit was forgotten.
_MIN_SIZE_BYTES = 100_000
_SIZE_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_DURATION = re.compile(r"([0-9]{1,6}(?:\.[0-9]+)?) ?(s|m|min|h|d)")
_UNIT_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 24 * 3600}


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
    match, rate_bps = _RATE.fullmatch(text.strip()), 0.0
    # A capital B means bytes, and taking it for bits would be wrong by a factor of eight.
    if match and not re.search("B[p/]", text):
        number, prefix = match.groups()
        rate_bps = float(number) * _MULTIPLIERS[prefix.lower()]
    if rate_bps < MIN_RATE_BPS:
        raise typer.BadParameter(f"{text} is not a rate of 10k or more; give bits a second, as in 50M")
    return rate_bps


def parse_size(text: str) -> int:
    match, size_bytes = _SIZE.fullmatch(text.strip()), 0
    if match:
        number, prefix, binary = match.groups(default="")
        size_bytes = int(float(number) * (1024 if binary else 1000) ** _SIZE_POWERS[prefix.lower()])
    if not _MIN_SIZE_BYTES <= size_bytes < 1 << 63:
        raise typer.BadParameter(f"{text} is not a size of 100kB or more; give one such as 20GB or 500MiB")
    return size_bytes


def parse_duration_s(text: str) -> float | None:
    """Of one such as 90m. None for anything else."""
    return float(found[1]) * _UNIT_S[found[2]] if (found := _DURATION.fullmatch(text.strip())) else None


def rate_option(meaning: str) -> Any:
    return typer.Option(parser=parse_rate, metavar="RATE", help=meaning)


def size_option(meaning: str) -> Any:
    return typer.Option(parser=parse_size, metavar="SIZE", help=meaning)


def number_option(low: float, high: float, meaning: str) -> Any:
    example = min(high, max(low, 0.5))
    return typer.Option(parser=number_between(low, high, f"{example:g}"), metavar="X", help=meaning)


def file_option(meaning: str) -> Any:
    return typer.Option(metavar="FILE", help=meaning)


def fraction_option(meaning: str) -> Any:
    return typer.Option(parser=number_between(0, 1, "0.5"), metavar="P", help=meaning)


def seconds_option(name: str, meaning: str, low: float = 0, high: float = 1e6) -> Any:
    return typer.Option(name, parser=number_between(low, high, "30"), metavar="SECONDS", help=meaning)


def lookahead_option(note: str = "") -> Any:
    meaning = "Seconds of video to ask for before they are due; more gives more gain."
    return seconds_option("--lookahead", f"{meaning} {note}".strip(), high=MAX_LOOKAHEAD_S)


Listen = Annotated[
    str, typer.Option(metavar="HOST:PORT", help="Where to serve HTTP; port 0 picks a free one.")
]
ShownUrl = Annotated[
    str | None,
    typer.Option(metavar="URL", help="The address to print, behind a port mapping. [default: --listen's]"),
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
FollowLinks = Annotated[
    bool, typer.Option("--follow-links", help="Also follow links that lead out of the library.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result on stdout as one JSON object.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same result.")]
TraceFile = Annotated[Path | None, file_option("Real demand: CSV, ratings, or an access or request log.")]
