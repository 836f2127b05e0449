"""Announces the site by SSDP on the networks of its players.

- Those are the IPv4 networks that `--listen` covers, less the shared link's. That one is `--interface`, or
  else the one that reaches the server. So no site shows up at another, and the link carries nothing for it.
- A search is answered only if it comes from such a network.
- Addresses come and go, so they are looked at again every few seconds.
"""

import asyncio
import socket
from contextlib import AsyncExitStack, suppress
from ipaddress import IPv4Interface, ip_address

import ifaddr
from async_upnp_client.server import SsdpAdvertisementAnnouncer, SsdpSearchResponder
from async_upnp_client.utils import CaseInsensitiveDict

from ...client import Client
from ...shared import Address, UserError, Warner, interface_of, is_loopback, reason
from ._device import Device

_LOOK_EVERY_S = 5.0


def check_listen(address: Address) -> None:
    if address.family != socket.AF_INET or is_loopback(address.host):
        raise UserError(
            f"--dlna needs an IPv4 address that TVs can reach, and {address} is none; "
            f"give one such as --listen 0.0.0.0:{address.port}"
        )


class _Responder(SsdpSearchResponder):
    """The library's own listens on every interface, and takes any number for the time to answer in."""

    def __init__(self, device: Device, own: IPv4Interface) -> None:
        super().__init__(device, (str(own.ip), 0))
        self._network = own.network

    def _on_data(self, request_line: str, headers: CaseInsensitiveDict) -> None:
        is_near = ip_address(headers.get_lower("_remote_addr")[0]) in self._network
        if is_near and not headers.get_lower("mx", "").strip().startswith("-"):
            super()._on_data(request_line, headers)

    def close(self) -> None:
        for transport in filter(None, (self._transport, self._response_transport)):
            transport.close()


async def keep_announcing(client: Client, listen: Address) -> None:
    warn, link, announced = Warner(every_s=600), client.config.interface, set[IPv4Interface]()
    async with AsyncExitStack() as stack:
        while True:
            if not client.config.interface:
                link = await asyncio.to_thread(_interface_towards, client.server_host) or link
            if (wanted := _players_addresses(listen, link)) != announced:
                await stack.aclose()
                announced = wanted
                for own in wanted:
                    try:
                        await _announce(stack, Device(client, f"http://{own.ip}:{listen.port}"), own)
                    except OSError as error:
                        warn(f"cannot announce by DLNA on {own.ip}: {reason(error)}")
            if not wanted:
                warn(
                    f"DLNA announces nowhere: --listen covers no network but the shared link's ({link}); "
                    "give players a network of their own, or use WebDAV"
                    if link
                    else "DLNA announces nothing until it knows the shared link; give --interface"
                )
            await asyncio.sleep(_LOOK_EVERY_S)


async def _announce(stack: AsyncExitStack, device: Device, own: IPv4Interface) -> None:
    responder, announcer = _Responder(device, own), SsdpAdvertisementAnnouncer(device, (str(own.ip), 0))
    stack.callback(responder.close)
    await responder.async_start()
    await announcer.async_start()
    stack.push_async_callback(announcer.async_stop)


def _interface_towards(host: str) -> str | None:
    """Connecting a UDP socket only asks the routing table. Blocks."""
    with suppress(OSError, UnicodeError):
        family, kind, _, _, address = socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as sock:
            sock.connect(address)
            return socket.if_indextoname(interface_of(sock.getsockname()[0]))
    return None


def _players_addresses(listen: Address, link: str | None) -> set[IPv4Interface]:
    """While the link is unknown, any interface may be the link, unless --listen has named the players'."""
    is_any = ip_address(listen.host).is_unspecified and link is not None
    return {
        IPv4Interface((entry.ip, entry.network_prefix))
        for adapter in ifaddr.get_adapters()
        for entry in adapter.ips
        if isinstance(entry.ip, str) and not is_loopback(entry.ip) and adapter.name.partition(":")[0] != link
        if is_any or entry.ip == listen.host
    }
