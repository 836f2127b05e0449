"""Drives viewings in real time."""

import asyncio
from collections.abc import Awaitable, Callable

from ...client import AWAY_AFTER_S, Client
from ...shared import Alarm, Video, next_tick_s, now
from ._pace import Pace
from ._playheads import Playhead
from ._timeline import FileTimeline
from ._viewing import BATCH_EVERY_S, Start, VideoUnavailableError, Viewing
from ._viewings import PlayerRequest, Viewings

# Players have seconds in hand, and fewer writes take less time.
_LEAST_SLEEP_S = 0.2

SERVER_IS_AWAY = f"the server has been away for {AWAY_AFTER_S:g} s, and this site has only part of the title"

Write = Callable[[bytes], Awaitable[None]]


async def deliver(
    client: Client, viewings: Viewings, viewing: Viewing, request: PlayerRequest, write: Write
) -> None:
    """Raises VideoUnavailableError if the server can no longer give the bytes."""
    alarm = Alarm()
    viewing.playhead.listeners.add(alarm.ring)
    try:
        with viewings.responding(viewing, request, alarm.ring) as cursor:
            while cursor.reader.unread:
                data = viewing.take(cursor, now_s := now())
                client.flush()
                if data:
                    await write(data)
                    await asyncio.sleep(0)  # A write that fits the socket does not yield to other viewers.
                elif client.is_away and client.site.claims.lacks_next(cursor.reader):
                    raise VideoUnavailableError(SERVER_IS_AWAY)
                else:
                    await alarm.sleep_until(max(viewing.plan_at_s, now_s + _LEAST_SLEEP_S))
    finally:
        viewing.playhead.listeners.discard(alarm.ring)
        client.flush()


async def keep_polling(client: Client, viewings: Viewings) -> None:
    while True:
        await asyncio.sleep(next_tick_s(now(), BATCH_EVERY_S) - now())
        viewings.poll()
        client.flush()


async def read_whole(client: Client, video: Video) -> bytes:
    pieces: list[bytes] = []

    async def keep(data: bytes) -> None:
        pieces.append(data)

    timeline = FileTimeline(video, None)
    viewing = Viewing(client.site.claims, timeline, Pace.UNLIMITED, Playhead(), 0, Start(0, now()))
    request = PlayerRequest(None, 0, timeline.whole, range(video.size))
    await deliver(client, Viewings(now), viewing, request, keep)
    return b"".join(pieces)
