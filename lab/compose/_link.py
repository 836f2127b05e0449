"""Finds a kind of shared link that crosses the container network.

Where the host filters bridged traffic, Docker's rules for an internal network drop all that is
addressed outside its IPv4 subnet, and so IPv4 multicast. Link-local IPv6 multicast then usually
passes, and the subnet's broadcast always does. The server tries each, and the viewers answer.
"""

import asyncio
import ipaddress
import socket
from contextlib import ExitStack, closing, suppress
from functools import partial

import ifaddr

from ...client import receiving
from ...server import ServerCounters, UdpSender
from ...shared import Address, Run, UserError, now
from ._layout import INTERFACE, PORT, SERVER_HOST, rooted

_TRIAL_PORT = PORT + 1
_ANSWER_PORT = PORT + 2
_ROUND_S = 0.1
_GIVE_UP_S = 20.0
# Rounds with an answer, after which each kind will do. A new IPv6 address takes two seconds to work.
_PATIENCE = 1, 3, 40


def _hosts() -> list[str]:
    """Best first."""
    addresses = (it for adapter in ifaddr.get_adapters() if adapter.name == INTERFACE for it in adapter.ips)
    subnet = next(
        ipaddress.ip_interface(f"{it.ip}/{it.network_prefix}").network for it in addresses if it.is_IPv4
    )
    return ["239.255.77.1", "ff12::7701", str(subnet.broadcast_address)]


async def choose_link() -> str:
    """The best link on which the viewers' container answers, or the last if it never does."""
    hosts, give_up_at_s = _hosts(), now() + _GIVE_UP_S
    answers: set[bytes] = set()
    rounds = 0

    def note_answers(runs: list[Run]) -> None:
        for run in runs:
            answers.update(run.datagrams)

    with receiving(Address("0.0.0.0", _ANSWER_PORT), 0, note_answers):
        while now() < give_up_at_s:
            for host in hosts:
                with (
                    suppress(UserError),
                    closing(
                        UdpSender(Address(host, _TRIAL_PORT), INTERFACE, None, 1, ServerCounters())
                    ) as sender,
                ):
                    sender.send([Run(b"?", 1)])
            await asyncio.sleep(_ROUND_S)
            rounds += bool(answers)
            for host, patience in zip(hosts, _PATIENCE, strict=True):
                if host.encode() in answers and rounds >= patience:
                    return f"udp://{Address(host, PORT)}"
    return f"udp://{Address(hosts[-1], PORT)}"


async def answer_trials() -> None:
    """Tells the server each address on which a trial datagram came."""

    def answer(host: str, runs: list[Run]) -> None:
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.sendto(host.encode(), (rooted(SERVER_HOST), _ANSWER_PORT))

    with ExitStack() as stack:
        for host in _hosts():
            with suppress(OSError):
                link = Address(host, _TRIAL_PORT)
                stack.enter_context(receiving(link, socket.if_nametoindex(INTERFACE), partial(answer, host)))
        await asyncio.Future()
