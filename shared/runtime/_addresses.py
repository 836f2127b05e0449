"""Addresses as operators type them, and the sockets behind them."""

import ipaddress
import socket
import struct
import sys
from contextlib import suppress
from typing import NamedTuple

import ifaddr
from yarl import URL

from ._errors import UserError

TCP_LINK = "tcp"

_IPV4_HEADER_BYTES = 20
_IPV6_HEADER_BYTES = 40
_UDP_HEADER_BYTES = 8
_TCP_THIN_LINEAR_TIMEOUTS, _TCP_RTO_MAX_MS = 16, 44  # from the Linux headers
_LONGEST_TIMEOUT_MS = 2000


class Address(NamedTuple):
    host: str
    port: int

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    @property
    def header_bytes(self) -> int:
        """The size of the IP and UDP headers on a datagram to this address."""
        ip_bytes = _IPV6_HEADER_BYTES if self.family == socket.AF_INET6 else _IPV4_HEADER_BYTES
        return ip_bytes + _UDP_HEADER_BYTES

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_listen(text: str) -> Address:
    host, _, port = text.rpartition(":")
    if not host or not _is_port(port):
        raise UserError(f"--listen {text!r} is not an address; give HOST:PORT, as in 127.0.0.1:8700")
    return Address(host.strip("[]"), int(port))


def parse_udp_link(text: str) -> Address:
    host, _, port = text.removeprefix("udp://").rpartition(":")
    try:
        address = ipaddress.IPv6Address(host[1:-1]) if host[:1] == "[" else ipaddress.IPv4Address(host)
    except ValueError:
        address = None
    is_shareable = address and (address.version == 4 or (address.is_multicast and "%" not in host))
    if not text.startswith("udp://") or not is_shareable or not _is_port(port) or int(port) == 0:
        raise UserError(
            f"--link {text!r} is not a link; give tcp, or udp://ADDRESS:PORT with a multicast group or "
            "a broadcast address, as in udp://239.255.77.1:8700 or udp://[ff15::7701]:8700"
        )
    return Address(str(address), int(port))


def parse_http_url(text: str) -> URL | None:
    """None if it is not the address of a web server. The scheme may be left out."""
    with suppress(ValueError):
        url = URL(text if "://" in text else f"http://{text}")
        if url.scheme in ("http", "https") and url.host and url.port and " " not in url.host:
            return url
    return None


def _is_port(text: str) -> bool:
    return text.isascii() and text.isdigit() and int(text) < 65_536


def is_multicast(host: str) -> bool:
    return ipaddress.ip_address(host).is_multicast


def is_source_specific(host: str) -> bool:
    """Whether it is in 232/8 or ff3x::/32, which are joined for one sender alone (RFC 4607)."""
    packed = ipaddress.ip_address(host).packed
    if len(packed) == 4:
        return packed[0] == 232
    return int.from_bytes(packed[:4]) & 0xFFF0FFFF == 0xFF300000


def is_loopback(host: str) -> bool:
    return _plain(host).is_loopback


def _plain(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """Without a zone, and as IPv4 where a dual-stack socket has dressed it as IPv6."""
    address = ipaddress.ip_address(host.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address


def interface_index(name: str | None) -> int:
    """0 leaves the choice to the kernel."""
    if name is None:
        return 0
    try:
        return socket.if_nametoindex(name)
    except OSError:
        known = ", ".join(known_name for _, known_name in socket.if_nameindex())
        raise UserError(f"there is no interface {name!r}; give --interface one of {known}") from None


def interface_of(local_host: str) -> int:
    """The index of the interface that has this address, or 0."""
    wanted = _plain(local_host)
    for adapter in ifaddr.get_adapters():
        addresses = [_plain(entry.ip if isinstance(entry.ip, str) else entry.ip[0]) for entry in adapter.ips]
        if any(address == wanted or (address.is_loopback and wanted.is_loopback) for address in addresses):
            return socket.if_nametoindex(adapter.name.partition(":")[0])
    return 0


def group_request(group: Address, interface: int) -> bytes:
    """A `struct ip_mreqn` or `struct ipv6_mreq`."""
    no_local_address = bytes(4) if group.family == socket.AF_INET else b""
    address = socket.inet_pton(group.family, group.host)
    return address + no_local_address + interface.to_bytes(4, sys.byteorder)


def source_request(group: Address, source: str, interface: int) -> bytes:
    """Linux's `struct group_source_req`. Raises OSError if the source is no address of the group's family."""

    def sockaddr(host: str) -> bytes:
        # A port comes before the address, and for IPv6 a flow label too.
        skipped = bytes(2 if group.family == socket.AF_INET else 6)
        address = struct.pack("@H", group.family) + skipped + socket.inet_pton(group.family, host)
        return address.ljust(128, b"\0")

    return struct.pack("@I0P", interface) + sockaddr(group.host) + sockaddr(source.partition("%")[0])


def retry_steadily(tcp: socket.socket, is_always_thin: bool) -> None:
    """Keep TCP's timeouts from doubling into many seconds on a link that carries little.

    Linux can hold the first six at their least. From 6.15 on it can cap them all, which would harm bulk.
    """
    if sys.platform != "linux":
        return
    with suppress(OSError):
        tcp.setsockopt(socket.IPPROTO_TCP, _TCP_THIN_LINEAR_TIMEOUTS, 1)
    if is_always_thin:
        with suppress(OSError):
            tcp.setsockopt(socket.IPPROTO_TCP, _TCP_RTO_MAX_MS, _LONGEST_TIMEOUT_MS)


def path_mtu(sock: socket.socket) -> int | None:
    """Of a connected socket, where the kernel says."""
    # IPV6_MTU and IP_MTU, from the Linux headers; the socket module of Python 3.11 lacks them.
    option = (socket.IPPROTO_IPV6, 24) if sock.family == socket.AF_INET6 else (socket.IPPROTO_IP, 14)
    try:
        return sock.getsockopt(*option) if sys.platform == "linux" else None
    except OSError:
        return None
