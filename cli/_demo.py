"""`xorcast demo`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ..lab import DEMO_PORT, DemoSettings, Stats, run_demo, show_gain
from ..server import PlacementKind, choose_scheme
from ..shared import TCP_LINK, UserError, parse_udp_link
from ..terminal import console
from ._help import MAIN, option_groups
from ._options import FollowLinks, Json, fraction_option, lookahead_option, seconds_option
from ._scheme_options import Merge, Opening, PatternChoice, Slots, Tau, placement_option


@option_groups(
    {
        MAIN: "--clients --library --live --port --headless --duration",
        "The coding scheme": "--fraction --lookahead --opening --merge --tau --placement --slots --pattern",
    }
)
def demo(
    clients: Annotated[int, typer.Option(min=1, max=64, metavar="K", help="How many clients to start.")] = 4,
    library: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder of videos. [default: clips made on the spot]")
    ] = None,
    follow_links: FollowLinks = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="The page's port on 127.0.0.1.")
    ] = DEMO_PORT,
    live: Annotated[bool, typer.Option("--live", help="Add a live channel, made on the spot.")] = False,
    headless: Annotated[
        bool, typer.Option("--headless", help="Open no page and no player, and stop after one video each.")
    ] = False,
    duration: Annotated[
        float | None, seconds_option("--duration", "Stop after watching this long.", low=1)
    ] = None,
    as_json: Json = False,
    fraction: Annotated[float, fraction_option("How much of each video a client holds.")] = 0.5,
    merge: Merge = None,
    tau: Tau = None,
    placement: Annotated[PlacementKind | None, placement_option("designed, a slot for each client")] = None,
    slots: Slots = None,
    pattern: PatternChoice = None,
    opening: Opening = None,
    lookahead: Annotated[float | None, lookahead_option("[default: the server's]")] = None,
    link: Annotated[
        str | None, typer.Option(metavar="udp://ADDRESS:PORT|tcp", help="As for the server.")
    ] = None,
) -> None:
    """Run a server and several clients on this machine, and show the live coding gain.

    Example: xorcast demo --clients 8 --headless --duration 30 --json
    """
    if link and link != TCP_LINK:
        parse_udp_link(link)  # The server would refuse it only after the clips have been made.
    settings = DemoSettings(
        clients=clients,
        library=library,
        follows_links=follow_links,
        is_headless=headless or as_json,
        duration_s=duration,
        has_channel=live,
        port=port,
        fraction=fraction,
        scheme=choose_scheme(merge, tau, placement or PlacementKind.DESIGNED, slots, pattern, clients),
        opening_s=opening,
        lookahead_s=lookahead,
        link=link,
    )
    result = run_demo(settings)
    if result is None:
        raise typer.Exit(130)
    console.print(_summary(result.figures))
    if as_json:
        print(json.dumps(result.figures))
    if result.problem:
        raise UserError(result.problem)


def _summary(figures: Stats) -> str:
    text = (
        f"Gain {show_gain(figures['gain'])}: players needed {figures['needed_bytes'] / 1e6:.1f} MB "
        f"that their caches lacked, and the server sent {figures['sent_bytes'] / 1e6:.1f} MB. "
        f"Filling the caches took {figures['fill_bytes'] / 1e6:.1f} MB beforehand."
    )
    if figures["link"] == "tcp":
        text += f" A shared link would have gained {show_gain(figures['shared_link_gain'])}."
    if figures["verified"]:
        text += f" Every byte matched the original, with {figures['stalls']} stall(s)."
    return text
