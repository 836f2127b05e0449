"""One coding group of the compose profile `groups`: a server with its own port, link and state."""

import ipaddress
import os
from pathlib import Path

from ...server import default_link
from ...shared import Address, UserError, is_loopback, parse_listen

STATES = Path("/data/state/groups")
PORT_FILE = Path("/tmp/listen")
"""Tells the health check of docker-compose.yml where this server listens."""

# By IP version. A group's multicast address is this plus its number.
_BEFORE_FIRST_GROUP = {4: "239.255.78.0", 6: "ff15::7800"}


def group_options(number: int) -> tuple[Address, list[str]]:
    """Groups count from 1, and XORCAST_GROUP_LISTEN is where the first listens."""
    first = parse_listen(os.environ.get("XORCAST_GROUP_LISTEN") or "127.0.0.1:8801")
    try:
        version = ipaddress.ip_address(first.host).version
    except ValueError:
        raise UserError(f"XORCAST_GROUP_LISTEN names {first.host!r}; give an IP address and a port") from None
    listen = first._replace(port=first.port + number - 1)
    group = Address(str(ipaddress.ip_address(_BEFORE_FIRST_GROUP[version]) + number), listen.port)
    link = default_link(listen) if is_loopback(listen.host) else f"udp://{group}"
    return listen, [f"--listen={listen}", f"--link={link}", f"--state-dir={STATES / str(number)}"]
