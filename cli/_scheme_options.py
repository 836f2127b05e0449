"""The options for the scheme. They stand apart, so that a client need not import the server's modules."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..server import DEFAULT_TAU, BuiltInRule, PlacementKind, ServerConfig, check_rule_name, choose_scheme
from ..shared import MAX_SLOTS, Address, Pattern, UserError
from ._options import seconds_option


def placement_option(default: str) -> Any:
    return typer.Option(help=f"How caches choose their symbols. [default: {default}]")


def _parse_rule_name(text: str) -> str:
    """A misspelt name is a mistake in the command line. A user's rule is imported only later."""
    try:
        check_rule_name(text)
    except UserError as error:
        raise typer.BadParameter(str(error)) from error
    return text


Merge = Annotated[
    str | None,
    typer.Option(
        parser=_parse_rule_name,
        autocompletion=lambda: list(map(str, BuiltInRule)),
        metavar="RULE",
        help=f"How requests are merged into packets: {', '.join(BuiltInRule)}, "
        "or MODULE:NAME for a rule of your own. [default: sites-first]",
    ),
]
Tau = Annotated[
    int | None,
    typer.Option(min=0, metavar="N", help=f"The most misfit that tau-fit accepts. [default: {DEFAULT_TAU}]"),
]
SimulatedPlacement = Annotated[PlacementKind | None, placement_option("designed, with a slot for each site")]
Slots = Annotated[
    int | None,
    typer.Option(min=1, max=MAX_SLOTS, metavar="K", help="How many sites to design the caches for."),
]
PatternChoice = Annotated[
    Pattern | None,
    typer.Option(help="The pattern of a designed placement. [default: by slots, fraction and look-ahead]"),
]
Opening = Annotated[
    float | None,
    seconds_option(
        "--opening",
        "Hold this much of each video's start whole, and its index. "
        "[default: 4, or 5% if less; twice that on a far and lossy link]",
        high=3600,
    ),
]


def simulated_server(
    sites: int,
    merge: str | None,
    tau: int | None,
    placement: PlacementKind,
    slots: int | None,
    pattern: Pattern | None,
) -> ServerConfig:
    """A simulator's settings for the scheme. No library is read and no socket is opened."""
    scheme = choose_scheme(merge, tau, placement, slots, pattern, default_slots=min(sites, MAX_SLOTS))
    nowhere = Address("127.0.0.1", 0)
    return ServerConfig(Path(), nowhere, merge=merge, tau=tau, slots=scheme.slots, pattern=pattern)
