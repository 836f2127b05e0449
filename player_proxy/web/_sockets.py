"""What the proxy does to its TCP sockets, so that the pace can see and keep up with a player.

On a seek forward, FFmpeg (and so mpv) makes no new request if the target lies within the size of its
socket's receive buffer: it reads through all that lies between. Linux grows that buffer to megabytes
when data comes in bursts. So such a player is sent to smoothly, which as a rule keeps it under 700 kB,
and the pace is told how large it has become.
"""

import socket
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

# Bytes that wait in the kernel hide that a player is full, and are lost when it seeks.
_UNSENT_BYTES = 128 << 10
# Loopback's own segments of 64 kB are bursts in themselves. Ethernet's are smaller than this anyway.
_SEGMENT_BYTES = 4000

# From the Linux headers: the option, and where `struct tcp_info` has the window that the peer offers.
_SO_MAX_PACING_RATE = 47
_PEER_WINDOW = struct.Struct("228xI")
_NO_LIMIT = (1 << 32) - 1
# A player may hang up at any moment, and uvloop's socket then raises ValueError.
_CLOSED_ERRORS = OSError, ValueError

# At four times this rate, the buffer grew to over 1 MB in half of the trials.
_MIN_PACING_BYTES_PER_S = 2_500_000
_TIMES_PLAY_RATE = 8
# An MP4's header takes 600 bytes for each second of film, and should come within 0.4 s.
_HEADER_BYTES_PER_S_OF_FILM = 600 / 0.4
# Kernels offer from a half to nearly all of the buffer as the window.
_BUFFER_PER_WINDOW = 1.5
_USUAL_BUFFER_BYTES = 2 << 20


def tune_listener(sock: socket.socket) -> None:
    """Its connections inherit the options. A system that lacks one does without."""
    with suppress(AttributeError, OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
    with suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT_BYTES)


@contextmanager
def sending_smoothly(sock: socket.socket | None, size: int, duration_s: float) -> Iterator[Callable[[], int]]:
    """For a file of that size and duration. Gives a function that tells the size of the peer's buffer."""
    if sock is None or sys.platform != "linux":
        yield lambda: _USUAL_BUFFER_BYTES
        return
    largest_window = 0

    def buffer_bytes() -> int:
        """The window shrinks while the player is full, so the largest counts."""
        nonlocal largest_window
        try:
            info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _PEER_WINDOW.size)
            largest_window = max(largest_window, *_PEER_WINDOW.unpack(info))
        except struct.error:  # An old kernel does not tell the window.
            return _USUAL_BUFFER_BYTES
        except _CLOSED_ERRORS:
            pass
        return round(_BUFFER_PER_WINDOW * largest_window)

    rates = _TIMES_PLAY_RATE * size / duration_s, _HEADER_BYTES_PER_S_OF_FILM * duration_s
    _limit_rate(sock, round(max(_MIN_PACING_BYTES_PER_S, *rates)))
    try:
        yield buffer_bytes
    finally:
        _limit_rate(sock, _NO_LIMIT)


def _limit_rate(sock: socket.socket, bytes_per_s: int) -> None:
    with suppress(*_CLOSED_ERRORS):
        sock.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, struct.pack("I", min(bytes_per_s, _NO_LIMIT)))
