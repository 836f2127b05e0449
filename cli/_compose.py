"""What each container of docker-compose.yml runs: `python -m xorcast.cli._compose ROLE`.

The engine restarts a container that ends, and a wrong setting would fill the log with one line over and over.
So a role that fails stays, says why once, and tries again in silence: a folder may yet be filled.
"""

import asyncio
import os
import secrets
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import aiohttp

from ..lab import (
    CACHES,
    CLIPS,
    PORT,
    PORT_FILE,
    SERVER_HOST,
    STATES,
    choose_link,
    claim_number,
    client_url,
    clip_length_s,
    count_setting,
    dashboard_url,
    group_options,
    library,
    make_library,
    run_gateway,
    run_until_stopped,
    run_viewers,
    token_file,
)
from ..server import require_files
from ..shared import UserError
from ._main import fail, run_command

_POLL_S = 0.2
_RETRY_S = 5.0
# The made clips never leave the machine, and a newcomer is waiting.
_CLIP_FILL_RATE = "200M"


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


def _group() -> None:
    _check_videos()
    _make_token()
    with claim_number(STATES) as number:
        listen, options = group_options(number)
        PORT_FILE.write_text(f"{listen.host} {listen.port}")
        _serve("server", str(library()), *options)


def _server() -> None:
    clients = count_setting("XORCAST_CLIENTS", 4, least=1)
    _make_token()
    options = [f"--slots={clients}", f"--shown-url={dashboard_url()}"]
    if library() == CLIPS:
        if run_until_stopped(make_library(CLIPS, clients, clip_length_s(clients))) is None:
            return
        options.append(f"--fill-rate={os.environ.get('XORCAST_FILL_RATE') or _CLIP_FILL_RATE}")
    _check_videos()
    if link := run_until_stopped(choose_link()):
        _serve("server", str(library()), f"--link={link}", *options)


def _client() -> None:
    server_url = f"http://{SERVER_HOST}.:{PORT}"
    if run_until_stopped(_server_has_started(server_url)) is None:
        return
    with claim_number(CACHES) as number:
        shown_url = client_url(number) or "no port of the host; widen XORCAST_PORTS"
        _serve("client", server_url, f"--cache-dir={CACHES / str(number)}", f"--shown-url={shown_url}")


async def _server_has_started(url: str) -> bool:
    """Waits while it makes clips and scans, which is no fault. If it is down, the client will say so."""
    while (file := token_file()) and not file.exists():  # noqa: ASYNC110
        await asyncio.sleep(_POLL_S)
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(sock_connect=3)) as http:
        while True:
            try:
                async with http.get(f"{url}/healthz", raise_for_status=True):
                    return True
            except aiohttp.ClientConnectorDNSError:
                return False
            except aiohttp.ClientError:
                await asyncio.sleep(_POLL_S)


def _serve(command: str, *arguments: str) -> None:
    def refuse(message: str, status: int) -> NoReturn:
        raise UserError(message)

    token_options = [f"--token-file={file}"] if (file := token_file()) else []
    run_command([command, f"--listen=0.0.0.0:{PORT}", *token_options, *arguments], refuse)


_ROLES: dict[str, Callable[[], None]] = {
    "server": _server,
    "client": _client,
    "group": _group,
    "gateway": lambda: run_until_stopped(run_gateway()),
    "viewers": lambda: run_until_stopped(run_viewers()),
}


def _run(role: Callable[[], None]) -> None:
    said = None
    while True:
        try:
            return role()
        except UserError as error:
            if str(error) != said:
                fail(said := str(error), 1)
        if not run_until_stopped(asyncio.sleep(_RETRY_S, result=True)):
            return None


if __name__ == "__main__":
    _run(_ROLES[sys.argv[1]])
