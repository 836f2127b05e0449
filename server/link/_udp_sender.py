"""The sockets that send each datagram once, to a multicast group or a broadcast address.

Unless an interface is named, a group is sent to on each interface through which a client is
connected. That needs no route, and leaves the host's other networks alone.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ...shared import (
    Address,
    Run,
    UserError,
    Warner,
    interface_index,
    interface_of,
    is_loopback,
    is_multicast,
    is_source_specific,
    reason,
)
from .._counters import ServerCounters
from ._interface_socket import ETHERNET_MTU, InterfaceSocket

# Sockets are made anew this often, and sooner after a failure. No event announces every change of a network.
_REOPEN_S, _RETRY_S = 10.0, 0.5
# Sockets that stay full this long are taken for dead, and are not waited for.
_BLOCKED_S = 1.0


@dataclass(eq=False)
class _Client:
    local_host: str
    mtu: int
    interface: int
    """Its index, or 0 where all clients share one socket."""


class UdpSender:
    """The `DatagramSender` of a real network. Hold `reaching` for each client, and `close` it at the end.

    `mtu` is the least that any client or interface takes. Making one raises UserError if a named interface or
    a broadcast address cannot be used. A later failure is logged and counted.
    """

    def __init__(
        self, link: Address, interface: str | None, mtu: int | None, ttl: int, counters: ServerCounters
    ) -> None:
        self.header_bytes = link.header_bytes
        """The size of the IP and UDP headers."""
        self.mtu = self._most_mtu = mtu or ETHERNET_MTU
        self.copies = 1
        """On how many networks each datagram is sent."""
        self.on_room: Callable[[], None] = lambda: None
        self.on_new_source: Callable[[], None] = lambda: None
        """Called when a source that `reaching` has given no longer holds."""
        self._link = link
        self._interface = interface
        self._ttl = ttl
        self._warn = Warner(every_s=600)
        self._sockets: dict[int, InterfaceSocket] = {}
        self._clients: list[_Client] = []
        self._used_keys: set[int] = set()
        self._sources: set[str] = set()
        """Those that clients have been told."""
        self._counters = counters
        self._had_room_at_s = 0.0
        self._opened_at_s, self._has_failed = time.monotonic(), False
        self._is_fixed = bool(interface) or not is_multicast(link.host)
        if self._is_fixed:
            sender = self._sockets[0] = self._new_socket(interface_index(interface))
            if mtu and mtu > sender.mtu:
                self.close()
                raise UserError(f"--mtu {mtu} is more than the link carries; give {sender.mtu} or less")
            self._adjust()

    @property
    def has_room(self) -> bool:
        """The fastest interface sets the pace."""
        is_full = min((sender.queued_bytes for sender in self._in_use()), default=0) > 0
        return not is_full or time.monotonic() > self._had_room_at_s + _BLOCKED_S

    def close(self) -> None:
        while self._sockets:
            self._sockets.popitem()[1].close()

    @contextmanager
    def reaching(self, local_host: str, mtu: int) -> Iterator[str | None]:
        self._clients.append(client := _Client(local_host, mtu, self._key(local_host)))
        self._open(client.interface)
        self._adjust()
        try:
            yield self._source(client.interface)
        finally:
            self._clients.remove(client)
            self._adjust()

    def send(self, runs: list[Run]) -> None:
        now_s = time.monotonic()
        if any(not sender.queued_bytes for sender in self._in_use()):
            self._had_room_at_s = now_s
        # Closing a socket drops its queue, so one that works is given time to empty that.
        is_idle, age_s = not any(sender.queued_bytes for sender in self._in_use()), now_s - self._opened_at_s
        if (self._has_failed and age_s > _RETRY_S) or (is_idle and age_s > _REOPEN_S):
            self._reopen()
        for sender in self._in_use():
            sender.send(runs)
            self._has_failed |= sender.is_stale

    def _source(self, key: int) -> str | None:
        if key not in self._sockets or not is_source_specific(self._link.host):
            return None
        self._sources.add(self._sockets[key].source)
        return self._sockets[key].source

    def _new_socket(self, interface: int) -> InterfaceSocket:
        sender = InterfaceSocket(self._link, interface, self._ttl)
        sender.on_error, sender.on_room = self._on_error, lambda: self.on_room()
        return sender

    def _on_error(self, error: OSError) -> None:
        self._warn(f"cannot send on the link: {reason(error)}; check the interface and firewall")
        self._counters.send_errors += 1
        self._has_failed = True

    def _key(self, local_host: str) -> int:
        return 0 if self._is_fixed else interface_of(local_host)

    def _open(self, key: int) -> None:
        if key not in self._sockets:
            try:
                index = interface_index(self._interface) if self._is_fixed else key
                self._sockets[key] = self._new_socket(index)
            except UserError as error:
                self._has_failed = True
                self._warn(f"{error}. Until that is mended, the clients on it go by unicast")

    def _reopen(self) -> None:
        """A socket keeps the interface, the address and the MTU that it was opened with."""
        self.close()
        self._opened_at_s, self._has_failed = time.monotonic(), False
        keys = {host: self._key(host) for host in {client.local_host for client in self._clients}}
        for client in self._clients:
            client.interface = keys[client.local_host]
        for key in {0} if self._is_fixed else set(keys.values()):
            self._open(key)
        self._adjust()
        sources = {sender.source for sender in self._sockets.values()}
        if is_source_specific(self._link.host) and self._clients and not sources <= self._sources:
            self._sources = set()
            self.on_new_source()

    def _in_use(self) -> list[InterfaceSocket]:
        return [sender for key, sender in self._sockets.items() if key in self._used_keys]

    def _adjust(self) -> None:
        self._used_keys = {0} if self._is_fixed else {client.interface for client in self._clients}
        mtus = [sender.mtu for sender in self._in_use()] + [client.mtu for client in self._clients]
        self.mtu = min([self._most_mtu, *mtus])
        remote = {client.interface for client in self._clients if not is_loopback(client.local_host)}
        self.copies = max(1, len(remote))
