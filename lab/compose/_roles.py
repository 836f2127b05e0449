"""What each container of docker-compose.yml runs.

The engine restarts a container that ends, and a wrong setting would fill the log with one line over and over.
So a role that fails stays, says why once, and tries again in silence: a folder may yet be filled.
"""

import asyncio
import os
import secrets
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress

import aiohttp

from ...shared import UserError
from ...terminal import run_until_stopped
from .._local_group import QUICK_FILL_RATE
from .._scanning import require_files
from ..demo._library import clip_length_s, make_library
from ..demo._page import page_origins
from ._gateway import run_gateway
from ._group import PORT_FILE, STATES, group_options
from ._layout import (
    CACHES,
    CLIPS,
    CONNECT_S,
    PORT,
    SERVER_HOST,
    claim_number,
    client_count,
    client_url,
    dashboard_url,
    internal_url,
    library,
    page_port,
    site_name,
    token_file,
)
from ._link import choose_link
from ._viewers import run_viewers

RunCommand = Callable[[Sequence[str]], object]
"""Runs a command line of xorcast in this process, and raises UserError where that fails."""

_POLL_S = 0.2
_RETRY_S = 5.0


def run_role(name: str, run_command: RunCommand, complain: Callable[[UserError], None]) -> None:
    """Blocks until the container is stopped."""
    roles: dict[str, Callable[[], object]] = {
        "server": lambda: _server(run_command),
        "client": lambda: _client(run_command),
        "group": lambda: _group(run_command),
        "gateway": lambda: run_until_stopped(run_gateway()),
        "viewers": lambda: run_until_stopped(run_viewers()),
    }
    last_complaint = None
    while True:
        try:
            roles[name]()
            return
        except UserError as error:
            if str(error) != last_complaint:
                complain(error)
            last_complaint = str(error)
        if run_until_stopped(asyncio.sleep(_RETRY_S, result=True)) is None:
            return


def _make_token() -> None:
    """Several servers may start at once, and the first one's token stands."""
    if (file := token_file()) and not file.exists():
        with tempfile.NamedTemporaryFile("w", dir=file.parent) as draft, suppress(FileExistsError):
            print(secrets.token_hex(), file=draft, flush=True)
            file.hardlink_to(draft.name)


def _check_videos() -> None:
    """The server's own message would name only the container's path, which the user has never seen."""
    try:
        require_files(library(), warn=lambda text: None)
    except UserError as error:
        given = os.environ.get("XORCAST_VIDEOS")
        if not given:
            raise UserError("XORCAST_VIDEOS is not set; give the path of a folder of videos") from error
        raise UserError(f"XORCAST_VIDEOS: {str(error).replace(str(library()), given, 1)}") from error


def _group(run_command: RunCommand) -> None:
    _check_videos()
    _make_token()
    with claim_number(STATES) as number:
        listen, options = group_options(number)
        PORT_FILE.write_text(f"{listen.host} {listen.port}")
        run_command(_command_line("server", str(library()), *options))


def _server(run_command: RunCommand) -> None:
    clients = client_count()
    _make_token()
    options = [f"--slots={clients}", f"--shown-url={dashboard_url()}"]
    if library() == CLIPS:
        if run_until_stopped(make_library(CLIPS, clients, clip_length_s(clients))) is None:
            return
        options.append(f"--fill-rate={os.environ.get('XORCAST_FILL_RATE') or QUICK_FILL_RATE}")
        # Under the default policy, sites would soon hold the few clips whole, and need no link.
        options.append(f"--policy={os.environ.get('XORCAST_POLICY') or 'static'}")
    _check_videos()
    if link := run_until_stopped(choose_link()):
        run_command(_command_line("server", str(library()), f"--link={link}", *options))


def _client(run_command: RunCommand) -> None:
    server_url = internal_url(SERVER_HOST)
    if run_until_stopped(_server_has_started(server_url)) is None:
        return
    with claim_number(CACHES) as number:
        shown_url = client_url(number) or "no port of the host; widen XORCAST_PORTS"
        options = f"--cache-dir={CACHES / str(number)}", f"--shown-url={shown_url}"
        for_page = f"--name={site_name(number)}", f"--allow-origin={page_origins(page_port())}"
        run_command(_command_line("client", server_url, *for_page, *options))


async def _server_has_started(url: str) -> bool:
    """Waits while it makes clips, which is no fault. If it is down, the client will say so."""
    while (file := token_file()) and not file.exists():  # noqa: ASYNC110
        await asyncio.sleep(_POLL_S)
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(sock_connect=CONNECT_S)) as http:
        while True:
            try:
                async with http.get(f"{url}/healthz", raise_for_status=True):
                    return True
            except aiohttp.ClientConnectorDNSError:
                return False
            except aiohttp.ClientError:
                await asyncio.sleep(_POLL_S)


def _command_line(command: str, *arguments: str) -> list[str]:
    token_options = [f"--token-file={file}"] if (file := token_file()) else []
    return [command, f"--listen=0.0.0.0:{PORT}", *token_options, *arguments]
