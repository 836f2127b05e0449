"""How the containers of docker-compose.yml find each other, and the settings that they share."""

import fcntl
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from ...server import dashboard_path
from ...shared import MAX_SLOTS, UserError, read_token
from ..demo._page import DEMO_PORT

PORT = 8700
INTERFACE = "eth0"
SERVER_HOST, VIEWERS_HOST = "server", "viewers"
CLIPS = Path("/data/clips")
CACHES = Path("/data/caches")
CONNECT_S = 3
"""A container that takes longer to accept a connection is taken to be down."""

_DEFAULT_CLIENTS = 4  # As in docker-compose.yml.
_VIDEOS = Path("/library")
_TOKEN_FILE = Path("/data/secret/token")


def library() -> Path:
    return _VIDEOS if os.environ.get("XORCAST_VIDEOS") else CLIPS


def token_file() -> Path | None:
    """None where the operator has given a token of their own."""
    return None if os.environ.get("XORCAST_TOKEN") else _TOKEN_FILE


def count_setting(name: str, default: int, least: int) -> int:
    text = os.environ.get(name, "").strip() or str(default)
    if not (text.isascii() and text.isdigit() and least <= int(text) <= MAX_SLOTS):
        raise UserError(f"{name} is {text!r}; give a number from {least} to {MAX_SLOTS}")
    return int(text)


def client_count() -> int:
    return count_setting("XORCAST_CLIENTS", _DEFAULT_CLIENTS, least=1)


def rooted(host: str) -> str:
    """The final dot keeps a stopped container's name from being looked for in search domains."""
    return f"{host}."


def internal_url(host: str) -> str:
    """As another container reaches it."""
    return f"http://{rooted(host)}:{PORT}"


def published_ports() -> range:
    """The server's, and then each client's."""
    match = re.fullmatch(r"([0-9]{1,5})-([0-9]{1,5})", text := os.environ.get("XORCAST_PORTS", ""))
    if match is None or int(match[1]) > int(match[2]):
        raise UserError(f"XORCAST_PORTS is {text!r}; give a range such as 8700-8716")
    return range(int(match[1]), int(match[2]) + 1)


def page_port() -> int:
    """Compose itself has refused anything but a port."""
    return int(os.environ.get("XORCAST_PAGE_PORT") or DEMO_PORT)


def site_name(number: int) -> str:
    return f"Site {number}"


def dashboard_url() -> str:
    """As the host reaches it. The token must have been made."""
    token = read_token(token_file())
    return f"http://127.0.0.1:{published_ports()[0]}{dashboard_path(token) if token else '/'}"


def client_url(number: int) -> str | None:
    """As the host reaches it, if a port is left for it."""
    ports = published_ports()
    return f"http://127.0.0.1:{ports[number]}" if number < len(ports) else None


@contextmanager
def claim_number(root: Path) -> Iterator[int]:
    """Replicas are alike, so each takes the first folder that no other has, and leaves its address there."""
    for number in count(1):
        folder = root / str(number)
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "container.lock").open("ab") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            (folder / "container.host").write_text(socket.gethostname())
            yield number
            return


def client_host(number: int) -> str | None:
    """The name of the container that has this number, if one is running."""
    folder = CACHES / str(number)
    with suppress(OSError):
        host = (folder / "container.host").read_text()
        # A container that came back under another number has left its name behind.
        newest = max(
            (file for file in CACHES.glob("*/container.host") if file.read_text() == host),
            key=lambda file: file.stat().st_mtime_ns,
            default=None,  # Another container has just taken the number.
        )
        return host if host and newest and newest.parent == folder else None
    return None
