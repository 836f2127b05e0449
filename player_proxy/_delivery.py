"""Drives a viewing in real time."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from contextlib import closing

from ..client._client import Client
from ..shared._service import Alarm, now
from ..shared._symbols import Video
from ._clock import Clock
from ._playheads import Playhead
from ._viewing import Viewing

# Players have seconds in hand, and fewer writes take less time.
_LEAST_SLEEP_S = 0.2

Write = Callable[[bytes], Awaitable[None]]


async def deliver(
    client: Client, video: Video, wanted: range, clock: Clock | None, playhead: Playhead, write: Write
) -> None:
    """Raises VideoUnavailableError if the server can no longer give the bytes."""
    alarm, followed = Alarm(), playhead.report
    is_download = playhead.speed == math.inf
    viewing = Viewing(client.site, video, wanted, clock, client.lookahead_s, alarm.ring, is_download)
    playhead.listeners.add(alarm.ring)
    try:
        with closing(viewing):
            while not viewing.done:
                now_s = now()
                if playhead.report and playhead.report is not followed:
                    viewing.follow(followed := playhead.report, now_s)
                data = viewing.take(now_s)
                client.flush()
                if data:
                    await write(data)
                    await asyncio.sleep(0)  # A write that fits the socket does not yield to other viewers.
                else:
                    take_at_s = viewing.next_take_s(now_s)
                    await alarm.sleep_until(take_at_s and max(take_at_s, now_s + _LEAST_SLEEP_S))
    finally:
        playhead.listeners.discard(alarm.ring)
        client.flush()


async def read_whole(client: Client, video: Video) -> bytes:
    pieces: list[bytes] = []

    async def keep(data: bytes) -> None:
        pieces.append(data)

    await deliver(client, video, range(video.size), None, Playhead(), keep)
    return b"".join(pieces)
