"""`xorcast server`. It prints one line on stdout, which ends with its URL."""

import gc
import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ..server import (
    DEFAULT_CATCH_UP_S,
    DEFAULT_FILL_RATE_BPS,
    DEFAULT_ORIGIN_CACHE_BYTES,
    DEFAULT_REPLAN_S,
    PastViewings,
    PlacementKind,
    ServerConfig,
    parse_channels,
    parse_hours,
    parse_location,
    run_server,
)
from ..shared import (
    DEFAULT_GRACE_S,
    MAX_MTU,
    MAX_SYMBOL_SIZE,
    MIN_MTU,
    MIN_SYMBOL_SIZE,
    Policy,
    parse_listen,
    read_token,
    running,
    stay_in_service,
)
from ..terminal import LogLevel, ProgressBar, run_until_stopped
from ._help import MAIN, option_groups
from ._options import (
    FollowLinks,
    Interface,
    Listen,
    ShownUrl,
    TokenFile,
    file_option,
    fraction_option,
    lookahead_option,
    parse_duration_s,
    rate_option,
    seconds_option,
    size_option,
)
from ._scheme_options import Merge, Opening, PatternChoice, Slots, Tau, placement_option
from ._settings import ONLY_READING, ConfigFile, LogLevelOption, Reloader
from ._state_options import USUAL_LISTEN

log = logging.getLogger(__name__)

_LEAST_CATCH_UP_S, _MOST_CATCH_UP_S = 30, 7 * 24 * 3600


def _parse_catch_up(text: str) -> float:
    length_s = parse_duration_s(f"{text}s" if text.isdecimal() else text)
    if length_s is None or not _LEAST_CATCH_UP_S <= length_s <= _MOST_CATCH_UP_S:
        raise typer.BadParameter(f"{text} is not a duration from 30s to 7d; give one such as 90m or 2h")
    return length_s


@option_groups(
    {
        MAIN: "--listen --slots --fraction --link-rate --token-file --config",
        "Live channels": "--channel --catch-up",
        "The link": "--link --interface --ttl --mtu --eager",
        "What caches hold": "--policy --demand --replan --opening --fill-rate --fill-hours",
        "The coding scheme": "--lookahead --merge --tau --placement --pattern --symbol-size",
        "The library and the state": "--state-dir --follow-links --grace --origin-cache --request-log",
        "Serving": "--tls-cert --tls-key --shown-url --log-level",
    }
)
def server(
    context: typer.Context,
    library: Annotated[
        str | None,
        typer.Argument(
            envvar="XORCAST_LIBRARY",
            help="The videos: a folder, s3://bucket/prefix, or an http(s):// one. Optional with --channel.",
        ),
    ] = None,
    listen: Listen = USUAL_LISTEN,
    shown_url: ShownUrl = None,
    link: Annotated[
        str | None,
        typer.Option(
            metavar="udp://ADDRESS:PORT|tcp",
            help="A multicast group or a broadcast address; or tcp, which sends each client its own copy. "
            "[default: 127.255.255.255 when listening on loopback, else 239.255.77.1, with --listen's port]",
        ),
    ] = None,
    interface: Interface = None,
    link_rate: Annotated[
        float | None, rate_option("What the link carries, as in 50M. [default: unlimited]")
    ] = None,
    eager: Annotated[
        bool, typer.Option("--eager", help="Never leave the link idle: earlier delivery, and less gain.")
    ] = False,
    ttl: Annotated[
        int, typer.Option(min=1, max=255, metavar="N", help="Hops that multicast may travel.")
    ] = 1,
    symbol_size: Annotated[
        int | None,
        typer.Option(
            min=MIN_SYMBOL_SIZE,
            max=MAX_SYMBOL_SIZE,
            metavar="BYTES",
            help="The unit of caching. A change refills every cache.",
            show_default="as before, or else by the library's bit rates",
        ),
    ] = None,
    mtu: Annotated[
        int | None,
        typer.Option(
            min=MIN_MTU,
            max=MAX_MTU,
            metavar="BYTES",
            help="The largest IP packet. [default: the interface's, up to 1500]",
        ),
    ] = None,
    merge: Merge = None,
    tau: Tau = None,
    fraction: Annotated[
        float, fraction_option("How much of each video a client holds, unless it says.")
    ] = 0.5,
    placement: Annotated[PlacementKind | None, placement_option("designed with --slots, else random")] = None,
    slots: Slots = None,
    pattern: PatternChoice = None,
    opening: Opening = None,
    lookahead: Annotated[
        float | None,
        lookahead_option(
            "A client may have its own. [default: to the title's end; 600 under another --policy and for "
            "clients older than 0.2; 30 with --eager or another --merge]"
        ),
    ] = None,
    policy: Annotated[
        Policy,
        typer.Option(
            help="What caches hold. With auto, the most watched titles whole and some of every other."
        ),
    ] = Policy.AUTO,
    demand: Annotated[
        Path | None, file_option("Start from this trace of viewings, as xorcast plan reads it.")
    ] = None,
    replan: Annotated[
        float, seconds_option("--replan", "How often auto, hoca and heca look for a better plan.", low=1)
    ] = DEFAULT_REPLAN_S,
    request_log: Annotated[
        Path | None, file_option("Add a row of CSV for each viewing, for xorcast plan.")
    ] = None,
    state_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Where to keep state. [default: ~/.local/state/xorcast/server-PORT]"
        ),
    ] = None,
    follow_links: FollowLinks = False,
    grace: Annotated[
        float,
        seconds_option("--grace", "How long the server and the caches keep a title that vanishes.", high=1e8),
    ] = DEFAULT_GRACE_S,
    origin_cache: Annotated[
        int | None, size_option("Disk in --state-dir for blocks of a remote library. [default: 8GB]")
    ] = None,
    fill_rate: Annotated[
        float | None, rate_option("The most that filling caches may take. [default: 50M]")
    ] = None,
    fill_hours: Annotated[
        str | None,
        typer.Option(metavar="HH:MM-HH:MM", help="Fill caches only then, by local time. [default: always]"),
    ] = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=URL", help="Carry this live HLS playlist. Repeat it for more."),
    ] = None,
    catch_up: Annotated[
        float | None,
        typer.Option(
            parser=_parse_catch_up, metavar="DURATION", help="How far back channels reach. [default: 2h]"
        ),
    ] = None,
    token_file: TokenFile = None,
    tls_cert: Annotated[Path | None, file_option("Serve https:// with this PEM certificate.")] = None,
    tls_key: Annotated[Path | None, file_option("Its private key, if that is a file of its own.")] = None,
    config_file: ConfigFile = None,
    log_level: LogLevelOption = LogLevel.INFO,
) -> ServerConfig | None:
    """Serve a folder of videos over a coded shared link.

    Example: xorcast server ~/Videos
    Example: xorcast server ~/Videos --listen 0.0.0.0:8700 --token-file token --slots 8
    """
    if library is None and not channel:
        raise typer.BadParameter("give a LIBRARY, such as ~/Videos, or a --channel", param_hint="LIBRARY")
    config = ServerConfig(
        library=None if library is None else parse_location(library),
        channels=parse_channels(channel or []),
        catch_up_s=catch_up or DEFAULT_CATCH_UP_S,
        grace_s=grace,
        follows_links=follow_links,
        origin_cache_bytes=origin_cache or DEFAULT_ORIGIN_CACHE_BYTES,
        waits_for_scan=False,
        listen=parse_listen(listen),
        link=link,
        interface=interface,
        link_rate_bps=link_rate,
        symbol_size=symbol_size,
        mtu=mtu,
        merge=merge,
        tau=tau,
        fraction=fraction,
        placement=placement,
        slots=slots,
        pattern=pattern,
        opening_s=opening,
        lookahead_s=lookahead,
        policy=policy,
        history=_read_demand(demand) if demand else None,
        replan_s=replan,
        request_log=request_log,
        state_dir=state_dir,
        eager=eager,
        ttl=ttl,
        fill_rate_bps=fill_rate or DEFAULT_FILL_RATE_BPS,
        fill_hours=parse_hours(fill_hours) if fill_hours else None,
        token=read_token(token_file),
        tls_cert=tls_cert,
        tls_key=tls_key,
    )
    if context.obj is ONLY_READING:
        return config
    reloader = Reloader(context, config.token, ["link-rate", "fill-rate", "fill-hours", "channel"])

    async def serve(bar: ProgressBar) -> None:
        async with run_server(config, bar.update) as served, running(reloader.run(served.adjust)):
            gc.freeze()  # Or each full collection would hold packets up to walk all that was imported.
            files = len(served.catalog.by_path)
            placed = served.design or PlacementKind.RANDOM
            so_far = " so far" if served.is_scanning() else ""
            channels = f" and {len(config.channels)} channel(s)" if config.channels else ""
            print(
                f"Serving {files} file(s){so_far}{channels} (merge: {served.rule}, placement: {placed}) "
                f"over {served.link} at {shown_url or served.url}",
                flush=True,
            )
            await stay_in_service()

    with closing(ProgressBar("Scanning the library", say=log.info)) as bar:
        run_until_stopped(serve(bar), reloader.on_hangup)
    return None


def _read_demand(trace: Path) -> PastViewings:
    from ..lab import read_history  # Only this option needs the lab.

    return read_history(trace)
