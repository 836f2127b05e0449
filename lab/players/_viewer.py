"""A built-in viewer: reads a video as a player does, checks every byte, and counts stalls."""

import asyncio
import math
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import aiohttp

from ...shared import TimeIndex, now
from .._scanning import index_media

BUFFER_S = 1.0
"""What VLC gathers before it starts, and again after a stall."""


class Playout:
    """A player's position, worked out from when its bytes arrive.

    Call `on_bytes` with the offset reached as they do, and `advance` before reading `stalls`.
    """

    def __init__(
        self,
        index: TimeIndex | None,
        size: int,
        speed: float,
        now_s: float,
        buffer_s: float = BUFFER_S,
        start: int = 0,
    ) -> None:
        self._buffer_s = buffer_s
        self.stalls = 0
        self.stalled_s = 0.0
        self.startup_s: float | None = None
        self._index = index
        self._size = size
        self._speed = speed
        self._opened_at_s = self._updated_at_s = now_s
        self._position_s = self._buffered_s = index.time_s(start) if index and start else 0.0
        self._playing = self._complete = False

    def advance(self, now_s: float) -> None:
        if self._playing:
            self._position_s += (now_s - self._updated_at_s) * self._speed
            if self._position_s > self._buffered_s and not self._complete:
                self.stalled_s += (self._position_s - self._buffered_s) / self._speed
                self._position_s, self._playing = self._buffered_s, False
                self.stalls += 1
        elif self.startup_s is not None:
            self.stalled_s += now_s - self._updated_at_s
        self._updated_at_s = now_s

    def on_bytes(self, received: int, now_s: float) -> None:
        self.advance(now_s)
        self._complete = received >= self._size
        self._buffered_s = self._index.time_s(received) if self._index else 0.0
        if self._complete or self._buffered_s >= self._position_s + self._buffer_s * self._speed:
            self._playing = True
            if self.startup_s is None:
                self.startup_s = now_s - self._opened_at_s

    @property
    def in_hand_s(self) -> float:
        """Seconds of video that it has yet to play."""
        return max(0.0, self._buffered_s - self._position_s)

    def left_s(self) -> float:
        return self.in_hand_s / self._speed


@dataclass
class Viewer:
    """Await `watch` for each video. A wrong byte or a failed request is not raised, but left in `problem`.

    Its figures add up over all that it watches, and stand if it is cancelled.
    """

    buffer_s: float = BUFFER_S
    range_bytes: int | None = None
    """It asks for this much at a time, in place of the whole video."""
    ahead_s: float = math.inf
    """It asks for the next range only once it has no more than this left to play."""
    user_agent: str | None = None
    """Tells it from other viewers at the same address."""
    received_bytes: int = 0
    stalls: int = 0
    stalled_s: float = 0.0
    """Added when a video ends, or is broken off."""
    finished: int = 0
    startup_s: float | None = None
    problem: str | None = None

    @property
    def verified(self) -> bool:
        return self.problem is None and (self.received_bytes > 0 or self.finished > 0)

    async def watch(
        self,
        http: aiohttp.ClientSession,
        url: str,
        original: Path,
        speed: float | None = 1,
        stop: int | None = None,
        start: int = 0,
        index: TimeIndex | None = None,
    ) -> float:
        """Read the video, or from `start` to `stop`, and say for how many seconds the player then plays on.

        Without a speed the address is plain, and the viewer takes all that it is given. Without an
        `index`, it first reads the original for one.
        """
        index, size = await asyncio.to_thread(
            lambda: (index or index_media(original), original.stat().st_size)
        )
        size, received, earlier_stalls = stop or size, start, self.stalls
        playout = Playout(index, size, speed or 1, now(), self.buffer_s, start)
        fetching = self._fetch(http, url, speed, range(start, size), playout, not start and stop is None)
        try:
            async with aclosing(fetching) as pieces:
                with original.open("rb") as file:
                    file.seek(start)
                    async for data in pieces:
                        if data != file.read(len(data)):
                            self.problem = f"{url} gave wrong bytes past offset {received}"
                            return 0
                        received += len(data)
                        self.received_bytes += len(data)
                        playout.on_bytes(received, now())
                        self.stalls = earlier_stalls + playout.stalls
                        self.startup_s = self.startup_s or playout.startup_s
            if received == size:
                self.finished += 1
            else:
                self.problem = f"{url} gave {received} bytes of {size}"
        except aiohttp.ClientError as error:
            self.problem = f"{url} failed: {error}"
        finally:
            playout.advance(now())
            self.stalled_s += playout.stalled_s
            self.stalls = earlier_stalls + playout.stalls
            if playout.startup_s is not None:
                self.startup_s = max(self.startup_s or 0, playout.startup_s)
        return playout.left_s()

    async def _fetch(
        self,
        http: aiohttp.ClientSession,
        url: str,
        speed: float | None,
        wanted: range,
        playout: Playout,
        is_whole: bool,
    ) -> AsyncGenerator[bytes, None]:
        step, query = self.range_bytes or len(wanted) or 1, {"speed": speed} if speed else {}
        for start in range(wanted.start, wanted.stop or 1, step):
            if (spare_s := playout.left_s() - self.ahead_s) > 0:
                await asyncio.sleep(spare_s)
            headers = {"User-Agent": self.user_agent} if self.user_agent else {}
            if not is_whole or step < len(wanted):
                headers["Range"] = f"bytes={start}-{min(start + step, wanted.stop) - 1}"
            async with http.get(url, params=query, headers=headers, raise_for_status=True) as response:
                async for data in response.content.iter_any():
                    yield data


def video_url(client_url: str, path: str) -> str:
    return f"{client_url}/videos/{quote(path)}"


def total_stalls(viewers: Sequence[Viewer]) -> int | None:
    """None where there is no built-in viewer to count them."""
    return sum(viewer.stalls for viewer in viewers) if viewers else None
