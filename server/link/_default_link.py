"""The shared link of a server that is given no --link."""

import socket
import sys

from ...shared import TCP_LINK, Address, is_loopback

LOOPBACK_BROADCAST = "127.255.255.255"


def default_link(listen: Address) -> str:
    """The link's port is the HTTP port's number, so that two servers on one host do not meet."""
    if not is_loopback(listen.host):
        group = "ff15::7701" if listen.family == socket.AF_INET6 else "239.255.77.1"
        return f"udp://{Address(group, listen.port)}"
    return f"udp://{LOOPBACK_BROADCAST}:{listen.port}" if sys.platform == "linux" else TCP_LINK
