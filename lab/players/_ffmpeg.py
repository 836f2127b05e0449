"""Real ffmpeg as a player: it decodes in real time, and starts anew to seek or to change speed."""

import asyncio
import re
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from ...shared import running
from ._player import eventually, running_program

_LATE_S = 0.5
_OPTIONS = ["-nostdin", "-nostats", "-v", "debug", "-skip_loop_filter", "all", "-threads", "1"]


class Ffmpeg:
    """A `Player` for which a frame that comes late is a stall. `ffmpeg` makes one."""

    def __init__(self, run: AsyncExitStack) -> None:
        self._run = run
        self._url, self._speed = "", 1.0
        self._from_s = self._opened_at_s = 0.0
        self._frames: list[tuple[float, float]] = []
        """When each was shown, and its time in the file."""
        self._stalls = 0
        self._has_ended = False

    async def start(self, url: str) -> float:
        self._url = url
        return await self.seek(0)

    async def seek(self, to_s: float) -> float:
        await self._run.aclose()
        self._from_s, self._frames, self._has_ended = to_s, [], False
        source = [*(["-ss", str(to_s)] if to_s else []), "-i", self._url]
        screen = ["-vf", f"realtime=speed={self._speed},showinfo=checksum=0", "-f", "null", "-"]
        process = await self._run.enter_async_context(
            running_program("ffmpeg", *_OPTIONS, *source, *screen, stderr=asyncio.subprocess.PIPE)
        )
        assert process.stderr
        await self._run.enter_async_context(running(self._read(process.stderr)))
        await eventually(lambda: self._frames)
        return self._frames[0][0] - self._opened_at_s

    async def set_speed(self, speed: float) -> None:
        self._speed = speed
        await self.seek(await self.position_s())

    async def position_s(self) -> float:
        return self._from_s + self._frames[-1][1] - self._frames[0][1]

    async def stalls(self) -> int:
        return self._stalls

    async def has_ended(self) -> bool:
        return self._has_ended

    async def _read(self, log: asyncio.StreamReader) -> None:
        was_late = False
        async for line in log:
            if b"Opening an input file" in line:
                self._opened_at_s = time.monotonic()
            elif frame := re.search(rb" n: *\d+ pts: *\S+ pts_time:(\S+)", line):
                self._frames.append((time.monotonic(), float(frame[1])))
                (first_at_s, first_s), (at_s, shown_s) = self._frames[0], self._frames[-1]
                is_late = at_s - first_at_s > (shown_s - first_s) / self._speed + _LATE_S
                self._stalls += is_late and not was_late
                was_late = is_late
        self._has_ended = True


@asynccontextmanager
async def ffmpeg() -> AsyncIterator[Ffmpeg]:
    async with AsyncExitStack() as run:
        yield Ffmpeg(run)
