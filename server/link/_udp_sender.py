"""The sockets that send each datagram once, to a multicast group or a broadcast address.

Unless an interface is named, a group is sent to on each interface through which a client is
connected. That needs no route, and leaves the host's other networks alone.
"""

import asyncio
import errno
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from ...shared import (
    MIN_MTU,
    Address,
    Run,
    UserError,
    Warner,
    group_request,
    interface_index,
    interface_of,
    is_loopback,
    is_multicast,
    path_mtu,
    reason,
)

UDP_SEGMENT = 103  # from the Linux headers

_ETHERNET_MTU = 1500
# What Linux takes in one send with UDP_SEGMENT: 64 datagrams, and less than 64 KiB with headers.
_MAX_SEGMENTS = 64
_MAX_SEND_BYTES = 65_000
# A socket that stays full this long counts as refusing, so that a dead interface does not stop the rest.
_BLOCKED_S = 1.0
_NO_SEGMENTATION = {errno.EIO, errno.EINVAL, errno.ENOPROTOOPT, errno.EOPNOTSUPP, errno.EMSGSIZE}


class _Client(NamedTuple):
    interface: int
    mtu: int
    is_local: bool


class UdpSender:
    """The `DatagramSender` of a real network. Hold `reaching` for each client, and `close` it at the end.

    `mtu` is the least that any client or interface takes. Making one raises UserError if a named interface or
    a broadcast address cannot be used. A later failure is logged and counted.
    """

    def __init__(self, link: Address, interface: str | None, mtu: int | None, ttl: int) -> None:
        self.header_bytes = link.header_bytes
        self.mtu = self._most_mtu = mtu or _ETHERNET_MTU
        self.copies = 1
        self._link = link
        self._ttl = ttl
        self._warn = Warner(every_s=600)
        self._sockets: dict[int, _InterfaceSocket] = {}
        self._in_use: list[_InterfaceSocket] = []
        self._clients: list[_Client] = []
        self._is_fixed = bool(interface) or not is_multicast(link.host)
        if self._is_fixed:
            sender = self._sockets[0] = _InterfaceSocket(link, interface_index(interface), ttl)
            if mtu and mtu > sender.mtu:
                self.close()
                raise UserError(f"--mtu {mtu} is more than the link carries; give {sender.mtu} or less")
            self._adjust()

    def close(self) -> None:
        for sender in self._sockets.values():
            sender.close()

    @contextmanager
    def reaching(self, local_host: str, mtu: int) -> Iterator[None]:
        client = _Client(0 if self._is_fixed else interface_of(local_host), mtu, is_loopback(local_host))
        if not self._is_fixed and client.interface not in self._sockets:
            try:
                self._sockets[client.interface] = _InterfaceSocket(self._link, client.interface, self._ttl)
            except UserError as error:
                self._warn(f"{error}. Clients that connect to {local_host} go by unicast")
        self._clients.append(client)
        self._adjust()
        try:
            yield
        finally:
            self._clients.remove(client)
            self._adjust()

    async def send(self, runs: list[Run]) -> int:
        """How many of them the kernel refused."""
        refused = set()
        for sender in self._in_use:
            for at, run in enumerate(runs):
                try:
                    await sender.send(run)
                except OSError as error:
                    self._warn(f"cannot send on the link: {reason(error)}; check the interface and firewall")
                    refused.add(at)
        return len(refused)

    def _adjust(self) -> None:
        interfaces = {0} if self._is_fixed else {client.interface for client in self._clients}
        self._in_use = [sender for interface, sender in self._sockets.items() if interface in interfaces]
        self.mtu = min([self._most_mtu, *(it.mtu for it in self._in_use), *(it.mtu for it in self._clients)])
        self.copies = max(1, len({client.interface for client in self._clients if not client.is_local}))


@cache
def _cut_every(size: int) -> tuple[tuple[int, int, bytes], ...]:
    return ((socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("@H", size)),)


class _InterfaceSocket:
    def __init__(self, link: Address, interface: int, ttl: int) -> None:
        self._batching = sys.platform == "linux"
        try:
            self._socket = socket.socket(link.family, socket.SOCK_DGRAM)
        except OSError as error:
            raise UserError(f"cannot send to {link}: {reason(error)}; give another --link") from error
        try:
            self._connect(link, interface, ttl)
            self.mtu = path_mtu(self._socket) or _ETHERNET_MTU
            if self.mtu < MIN_MTU:
                raise UserError(
                    f"the link's MTU of {self.mtu} is below {MIN_MTU}; raise it, or use --link tcp"
                )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._socket.close()

    async def send(self, run: Run) -> None:
        size, position = run.size, 0
        while position < len(run.data):
            batch_size = max(1, min(_MAX_SEGMENTS, _MAX_SEND_BYTES // size)) if self._batching else 1
            batch = run.data[position : position + batch_size * size]
            cut_every = _cut_every(size) if len(batch) > size else ()
            try:
                self._socket.sendmsg([batch], cut_every)
                position += len(batch)
            except BlockingIOError:
                await self._writable()
            except OSError as error:
                if not cut_every or error.errno not in _NO_SEGMENTATION:
                    raise
                self._batching = False

    async def _writable(self) -> None:
        loop, writable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_writer(self._socket.fileno(), writable.set)
        try:
            async with asyncio.timeout(_BLOCKED_S):
                await writable.wait()
        finally:
            loop.remove_writer(self._socket.fileno())

    def _connect(self, link: Address, interface: int, ttl: int) -> None:
        sock = self._socket
        try:
            sock.setblocking(False)
            if link.family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
                sock.connect((*link, 0, interface))
                return
            if is_multicast(link.host):
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, group_request(link, interface))
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            else:
                if interface and sys.platform == "linux":
                    sock.setsockopt(
                        socket.SOL_SOCKET, socket.SO_BINDTODEVICE, socket.if_indextoname(interface).encode()
                    )
                self._require_broadcast(link)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sock.connect(link)
        except OSError as error:
            raise UserError(
                f"cannot send to {link}: {reason(error)}; name an --interface, or use --link tcp"
            ) from error

    def _require_broadcast(self, link: Address) -> None:
        """Linux tells a broadcast address by refusing it to a socket without SO_BROADCAST."""
        if sys.platform == "linux":
            try:
                self._socket.connect(link)
            except PermissionError:
                return
            raise UserError(
                f"{link.host} is the address of one host, so clients cannot share it; "
                "give --link a multicast group or a broadcast address"
            )
