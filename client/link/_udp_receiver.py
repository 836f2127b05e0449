"""The socket that listens to the shared link."""

import asyncio
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from ...shared import PACKET_PREFIX_BYTES, Address, Run, group_request, is_multicast, source_request

UDP_GRO, _MCAST_JOIN_SOURCE_GROUP = 104, 46  # from the Linux headers
# Asked of the kernel, which grants no more than net.core.rmem_max.
BUFFER_BYTES = 4 << 20
# Then the loop gets a turn, so that a busy link does not starve the players.
_READS_PER_WAKE = 192
_REST_S = 0.005
# Several times what a gigabit link brings during a rest, with the kernel's overhead.
_RESTING_BUFFER_BYTES = 4 << 20
_ANCILLARY_BYTES = socket.CMSG_SPACE(4)
_MAX_RUN_BYTES = 65_536


@contextmanager
def receiving(
    link: Address, interface: int, on_runs: Callable[[list[Run]], None], source: str | None = None
) -> Iterator[socket.socket]:
    """Join the link, and call `on_runs` with what arrives while the block lasts. Raises OSError.

    With a `source`, the group is joined for that sender alone.
    """
    with socket.socket(link.family, socket.SOCK_DGRAM) as sock:
        _join(sock, link, interface, source)
        with closing(_Reader(sock, on_runs)):
            yield sock


class _Reader:
    """Where datagrams come singly it rests after a read, so that a burst of them takes only a few wakes."""

    def __init__(self, sock: socket.socket, on_runs: Callable[[list[Run]], None]) -> None:
        self._sock = sock
        self._on_runs = on_runs
        self._loop = asyncio.get_running_loop()
        buffer_bytes = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._rest_s = _REST_S if buffer_bytes >= _RESTING_BUFFER_BYTES else 0
        self._timer: asyncio.Handle | None = None
        self._listen()

    def close(self) -> None:
        self._loop.remove_reader(self._sock.fileno())
        if self._timer:
            self._timer.cancel()

    def _read(self) -> None:
        runs = _drain(self._sock)
        if self._rest_s and 0 < len(runs) < _READS_PER_WAKE and runs[-1].count == 1:
            self._loop.remove_reader(self._sock.fileno())
            self._timer = self._loop.call_later(self._rest_s, self._listen)
        if runs:
            self._on_runs(_joined(runs))

    def _listen(self) -> None:
        self._loop.add_reader(self._sock.fileno(), self._read)


def _join(sock: socket.socket, link: Address, interface: int, source: str | None) -> None:
    sock.setblocking(False)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
    if sys.platform == "linux":
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
    if link.family == socket.AF_INET6:
        sock.bind((*link, 0, interface))
        level, any_source = socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP
    else:
        sock.bind(link)
        level, any_source = socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP
    if source and sys.platform == "linux":
        sock.setsockopt(level, _MCAST_JOIN_SOURCE_GROUP, source_request(link, source, interface))
    elif is_multicast(link.host):
        sock.setsockopt(level, any_source, group_request(link, interface))


def _drain(sock: socket.socket) -> list[Run]:
    runs = []
    try:
        for _ in range(_READS_PER_WAKE):
            data, ancillary, _, _ = sock.recvmsg(_MAX_RUN_BYTES, _ANCILLARY_BYTES)
            # With UDP_GRO the kernel notes the size of the datagrams in a run.
            size = int.from_bytes(ancillary[0][2], sys.byteorder) if ancillary else len(data) or 1
            runs.append(Run(data, size))
    except OSError:
        pass
    return runs


def _joined(runs: list[Run]) -> list[Run]:
    """Puts a packet's datagrams together where the kernel has not, so that one for others is passed over."""
    joined: list[Run] = []
    for run in runs:
        last = joined[-1] if joined else None
        if (
            last
            and run.data.startswith(last.data[:PACKET_PREFIX_BYTES])
            and not len(last.data) % last.size
            and (run.size == last.size or 0 < len(run.data) == run.size < last.size)
        ):
            joined[-1] = Run(last.data + run.data, last.size)
        else:
            joined.append(run)
    return joined
