"""`xorcast client`. It prints one line on stdout, which ends with its URL."""

import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ..client import ClientConfig
from ..player_proxy import parse_origin, run_client
from ..shared import MAX_SEED, parse_listen, printable, read_token, running, stay_in_service
from ..terminal import LogLevel, ProgressBar, run_until_stopped
from ._help import MAIN, option_groups
from ._options import (
    Interface,
    Listen,
    ServerUrl,
    ShownUrl,
    TlsCa,
    TokenFile,
    fraction_option,
    lookahead_option,
    seconds_option,
    size_option,
)
from ._settings import ONLY_READING, ConfigFile, LogLevelOption, Reloader

log = logging.getLogger(__name__)


@option_groups(
    {
        MAIN: "--cache-size --cache-dir --listen --token-file --name --config",
        "The cache": "--fraction --import --seed",
        "Reaching the server": "--interface --tls-ca --wait --lookahead",
        "Serving players": "--dlna --allow-origin --shown-url --log-level",
    }
)
def client(
    context: typer.Context,
    server_url: ServerUrl,
    listen: Listen = "127.0.0.1:8701",
    shown_url: ShownUrl = None,
    interface: Interface = None,
    cache_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to keep the cache. [default: ~/.cache/xorcast/client-PORT]"),
    ] = None,
    fraction: Annotated[
        float | None, fraction_option("How much of each video to hold. [default: the server's]")
    ] = None,
    cache_size: Annotated[
        int | None, size_option("Hold as much as fits in this, as in 20GB, and never more.")
    ] = None,
    import_dir: Annotated[
        Path | None,
        typer.Option(
            "--import",
            envvar="XORCAST_IMPORT",
            metavar="DIR",
            help="Fill the cache from this copy of the library, and fetch only what it lacks.",
        ),
    ] = None,
    name: Annotated[
        str | None, typer.Option(metavar="TEXT", help="What the dashboard calls this site, if it has no key.")
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=MAX_SEED,
            metavar="N",
            help="Picks the symbols under random placement; each client needs its own. "
            "[default: random, and kept]",
        ),
    ] = None,
    lookahead: Annotated[float | None, lookahead_option("[default: the server's]")] = None,
    wait: Annotated[
        float | None,
        seconds_option("--wait", "Give up on an unreachable server after this long. [default: never]"),
    ] = None,
    token_file: TokenFile = None,
    tls_ca: TlsCa = None,
    allow_origin: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ORIGIN", help="Let web pages from here use this client; * for all. Repeatable."
        ),
    ] = None,
    dlna: Annotated[
        bool, typer.Option("--dlna", help="Let TVs and players find this site by DLNA. Needs --listen.")
    ] = False,
    config_file: ConfigFile = None,
    log_level: LogLevelOption = LogLevel.INFO,
) -> ClientConfig | None:
    """Cache part of a server's videos, and serve all of them to players.

    It prints the address to open in a browser.

    Example: xorcast client http://127.0.0.1:8700 --cache-size 20GB
    """
    config = ClientConfig(
        server_url=server_url,
        listen=parse_listen(listen),
        cache_dir=cache_dir,
        interface=interface,
        fraction=fraction,
        seed=seed,
        lookahead_s=lookahead,
        wait_s=wait,
        cache_size_bytes=cache_size,
        import_dir=import_dir,
        name=name and printable(name)[:64],
        token=read_token(token_file),
        tls_ca=tls_ca,
        allowed_origins=tuple(
            parse_origin(it) for text in allow_origin or () for it in text.split(",") if it
        ),
        dlna=dlna,
    )
    if context.obj is ONLY_READING:
        return config
    reloader = Reloader(context, config.token)

    async def serve(bar: ProgressBar) -> None:
        async with run_client(config, bar.update) as proxy, running(reloader.run()):
            print(
                f"Browsers find the library, and VLC /playlist.m3u, at {shown_url or proxy.url}", flush=True
            )
            await stay_in_service()

    with closing(ProgressBar("Filling the cache", say=log.info)) as bar:
        run_until_stopped(serve(bar), reloader.on_hangup)
    return None
