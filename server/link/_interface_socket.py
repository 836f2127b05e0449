"""A socket that sends datagrams to the shared link through one interface, in batches where the kernel can.

It never waits. What the kernel has no room for goes into a queue of its own, and past that queue's limit the
oldest datagrams are dropped. So an interface that cannot send slows no other.
"""

import asyncio
import errno
import socket
import struct
import sys
from collections import deque
from collections.abc import Callable
from functools import cache

from ...shared import MIN_MTU, Address, Run, UserError, group_request, is_multicast, path_mtu, reason

UDP_SEGMENT = 103  # from the Linux headers

ETHERNET_MTU = 1500
# What Linux takes in one send with UDP_SEGMENT: 64 datagrams, and less than 64 KiB with headers.
_MAX_SEGMENTS = 64
_MAX_SEND_BYTES = 65_000
_MOST_QUEUED_BYTES = 2 << 20
_NO_SEGMENTATION = {errno.EIO, errno.EINVAL, errno.ENOPROTOOPT, errno.EOPNOTSUPP, errno.EMSGSIZE}


@cache
def _cut_every(size: int) -> tuple[tuple[int, int, bytes], ...]:
    return ((socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("@H", size)),)


class InterfaceSocket:
    """Making one raises UserError. `on_error` is told of each run that is not sent."""

    def __init__(self, link: Address, interface: int, ttl: int) -> None:
        self.on_error: Callable[[OSError], None] = lambda error: None
        self.on_room: Callable[[], None] = lambda: None
        self.is_stale = False
        """It has been given datagrams that no longer fit the MTU."""
        self.queued_bytes = 0
        self._queue = deque[Run]()
        self._loop: asyncio.AbstractEventLoop | None = None
        """Set while it waits for the kernel to have room."""
        self._header_bytes = link.header_bytes
        self._batching = sys.platform == "linux"
        try:
            self._socket = socket.socket(link.family, socket.SOCK_DGRAM)
        except OSError as error:
            raise UserError(f"cannot send to {link}: {reason(error)}; give another --link") from error
        try:
            self._connect(link, interface, ttl)
            self.source: str = self._socket.getsockname()[0]
            self.mtu = path_mtu(self._socket) or ETHERNET_MTU
            if self.mtu < MIN_MTU:
                raise UserError(
                    f"the link's MTU of {self.mtu} is below {MIN_MTU}; raise it, or use --link tcp"
                )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._stop_waiting()
        self._socket.close()

    def send(self, runs: list[Run]) -> None:
        self._queue += runs
        self.queued_bytes += sum(len(run.data) for run in runs)
        if self._loop is None:
            self._flush()
        while self.queued_bytes > _MOST_QUEUED_BYTES:
            self._drop_first(OSError(errno.ENOBUFS, ""))

    def _flush(self) -> None:
        while self._queue:
            try:
                self._send_some(self._queue[0])
            except BlockingIOError:
                self._loop = asyncio.get_running_loop()
                self._loop.add_writer(self._socket.fileno(), self._on_writable)
                return
            except OSError as error:
                self._drop_first(error)

    def _send_some(self, first: Run) -> None:
        """Of the first run, as many datagrams as the kernel takes in one call."""
        count = max(1, min(_MAX_SEGMENTS, _MAX_SEND_BYTES // first.size)) if self._batching else 1
        batch = first.data[: count * first.size]
        cut_every = _cut_every(first.size) if len(batch) > first.size else ()
        try:
            self._socket.sendmsg([batch], cut_every)
        except OSError as error:
            if not cut_every or error.errno not in _NO_SEGMENTATION:
                raise
            self._batching = False
            self.is_stale = first.size + self._header_bytes > (path_mtu(self._socket) or self.mtu)
            return
        self.queued_bytes -= len(batch)
        self._queue.popleft()
        if rest := first.data[len(batch) :]:
            self._queue.appendleft(Run(rest, first.size))

    def _drop_first(self, error: OSError) -> None:
        self.queued_bytes -= len(self._queue.popleft().data)
        self.on_error(error)

    def _on_writable(self) -> None:
        self._stop_waiting()
        self._flush()
        if not self._queue:
            self.on_room()

    def _stop_waiting(self) -> None:
        if self._loop:
            self._loop.remove_writer(self._socket.fileno())
            self._loop = None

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
                    device = socket.if_indextoname(interface).encode()
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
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
