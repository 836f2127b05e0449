"""Real VLC, driven through its remote-control interface."""

import asyncio
import os
import re
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...shared import running
from .._programs import find_program
from ._player import eventually, running_program

PictureReader = Callable[[NDArray[np.uint8]], float]
"""Tells the position from a picture's rows of brightness."""

_NOBODY = 65534  # The user and the group of that name.
# A playing VLC's time goes up within this long; see `Vlc.position_s`.
_LONGEST_TICK_S = 2.5
_ASK_EVERY_S, _ANSWER_WITHIN_S = 0.03, 10
# A seek may land on the keyframe or the segment before its target.
_NEAR_S = 5
_OPTIONS = [
    *("-I", "rc", "--rc-fake-tty", "--ignore-config", "--no-dbus", "--no-metadata-network-access"),
    *("--aout", "dummy", "--no-osd", "--avcodec-hw", "none", "--avcodec-skiploopfilter", "4", "-vv"),
]


class Vlc:
    """A `Player` that goes by what VLC says of itself. `vlc` makes one."""

    def __init__(self, commands: asyncio.StreamWriter) -> None:
        self.log: list[tuple[float, str]] = []
        self._commands = commands
        self._answers = asyncio.Queue[int]()
        self._starts = 0

    async def start(self, url: str) -> float:
        return await self._play(f"add {url}", 0)

    async def seek(self, to_s: float) -> float:
        return await self._play(f"seek {to_s:.0f}", to_s)

    async def set_speed(self, speed: float) -> None:
        self._tell(f"rate {speed}")

    async def position_s(self) -> float:
        """VLC tells whole seconds, and on HLS and DASH looks only once a second, so a reading may be over
        2 s old. This waits for one that has just gone up; a stalled player's never does."""
        give_up_at_s = time.monotonic() + _LONGEST_TICK_S
        before = told = await self._told_s()
        while told <= before and time.monotonic() < give_up_at_s:
            await asyncio.sleep(_ASK_EVERY_S)
            before, told = told, await self._told_s()
        return told

    async def stalls(self) -> int:
        """One stall may leave either line in the log, or both."""
        return max(len(self._bufferings()) - self._starts, len(self.times_of(r"PCR\s+is called too late")))

    async def has_ended(self) -> bool:
        return bool(self.times_of("dead input"))

    def times_of(self, pattern: str) -> list[float]:
        return [at_s for at_s, line in self.log if re.search(pattern, line)]

    async def read_log(self, stream: asyncio.StreamReader) -> None:
        async for line in stream:
            self.log.append((time.monotonic(), line.decode(errors="replace")))

    async def read_answers(self, stream: asyncio.StreamReader) -> None:
        async for line in stream:
            if answer := re.fullmatch(rb"[> ]*(\d+)\s*", line):
                self._answers.put_nowait(int(answer[1]))

    def _bufferings(self) -> list[float]:
        """When each start, seek or recovery from a stall began to play."""
        return [at_s for at_s, line in self.log if "Stream buffering done" in line]

    async def _play(self, command: str, from_s: float) -> float:
        before, asked_at_s = len(self._bufferings()), time.monotonic()
        self._starts += 1
        self._tell(command)
        await eventually(lambda: len(self._bufferings()) > before)
        return self._bufferings()[before] - asked_at_s

    def _tell(self, command: str) -> None:
        self._commands.write(f"{command}\n".encode())

    async def _told_s(self) -> int:
        self._tell("get_time")
        return await asyncio.wait_for(self._answers.get(), _ANSWER_WITHIN_S)


class WatchedVlc(Vlc):
    """Goes by the pictures that VLC shows. Its own time is coarse, and stands once it has read to the end."""

    def __init__(self, commands: asyncio.StreamWriter, read_picture: PictureReader) -> None:
        super().__init__(commands)
        self._read_picture = read_picture
        self._shown: list[tuple[float, float]] = []
        """The time and the position of each picture that differed from the last."""
        self._playing_from = 0

    async def position_s(self) -> float:
        """The furthest since the last seek: old pictures flash by where VLC reads a file twice."""
        return max(shown_s for _, shown_s in self._shown[self._playing_from :])

    async def read_pictures(self, stream: asyncio.StreamReader) -> None:
        """They come as YUV4MPEG, with a new header whenever VLC reopens its output."""
        width = height = 0
        async for line in stream:
            if size := re.search(rb" W(\d+) H(\d+) ", line):
                width, height = map(int, size.groups())
                continue
            planes = np.frombuffer(await stream.readexactly(width * height * 3 // 2), np.uint8)
            position_s = self._read_picture(planes[: width * height].reshape(height, width))
            if not self._shown or position_s != self._shown[-1][1]:
                self._shown.append((time.monotonic(), position_s))

    async def _play(self, command: str, from_s: float) -> float:
        """Until the second picture: VLC shows the first while it is still buffering."""
        before, asked_at_s = len(self._shown), time.monotonic()

        def arrivals() -> list[int]:
            return [
                at for at in range(before, len(self._shown)) if abs(self._shown[at][1] - from_s) < _NEAR_S
            ]

        self._starts += 1
        self._tell(command)
        await eventually(lambda: len(arrivals()) > 1)
        self._playing_from = arrivals()[1]
        return self._shown[self._playing_from][0] - asked_at_s


@asynccontextmanager
async def vlc(read_picture: PictureReader | None = None) -> AsyncIterator[Vlc]:
    """With `read_picture`, it is judged by what it shows and not by what it says."""
    async with AsyncExitStack() as stack:
        home = stack.enter_context(tempfile.TemporaryDirectory())
        pictures, screen = await stack.enter_async_context(_pipe())
        to_pipe = ["--vout=yuv", "--yuv-chroma=I420", f"--yuv-file=/dev/fd/{screen}"]
        command = [find_program("vlc"), *_OPTIONS, *(to_pipe if read_picture else ["--vout=dummy"])]
        if os.geteuid() == 0:  # VLC refuses root.
            for own in home, screen:
                os.chown(own, _NOBODY, _NOBODY)
            command = ["setpriv", f"--reuid={_NOBODY}", f"--regid={_NOBODY}", "--clear-groups", *command]
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
        process = await stack.enter_async_context(
            running_program(*command, env={"HOME": home}, pass_fds=[screen], **pipes)
        )
        assert process.stdin
        assert process.stdout
        assert process.stderr
        player = WatchedVlc(process.stdin, read_picture) if read_picture else Vlc(process.stdin)
        readers = [player.read_log(process.stderr), player.read_answers(process.stdout)]
        if isinstance(player, WatchedVlc):
            readers.append(player.read_pictures(pictures))
        await stack.enter_async_context(running(*readers))
        await eventually(lambda: player.times_of("using interface module .(lua|oldrc)"))
        yield player


@asynccontextmanager
async def _pipe() -> AsyncIterator[tuple[asyncio.StreamReader, int]]:
    """Gives a reader of one end, and the descriptor of the other."""
    (source, sink), reader = os.pipe(), asyncio.StreamReader()
    with os.fdopen(sink, "wb"):
        transport, _ = await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(reader), os.fdopen(source, "rb", 0)
        )
        with closing(transport):
            yield reader, sink
