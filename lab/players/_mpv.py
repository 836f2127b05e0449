"""Real mpv, driven through its JSON socket."""

import asyncio
import json
import socket
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from typing import Any

from ...shared import running
from ._player import eventually, running_program

_OPTIONS = [
    *("--no-config", "--idle", "--vo=null", "--ao=null", "--no-terminal", "--ytdl=no"),
    "--vd-lavc-skiploopfilter=all",
]


class Mpv:
    """A `Player` that goes by mpv's own events. `mpv` makes one."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._events = Counter[str]()
        self._values: dict[str, Any] = {}
        self._stalls = 0
        for number, name in enumerate(["time-pos", "paused-for-cache", "idle-active"]):
            self._tell("observe_property", number, name)

    async def start(self, url: str) -> float:
        return await self._timed("loadfile", url)

    async def seek(self, to_s: float) -> float:
        return await self._timed("seek", to_s, "absolute")

    async def set_speed(self, speed: float) -> None:
        self._tell("set_property", "speed", speed)

    async def position_s(self) -> float:
        await eventually(lambda: "time-pos" in self._values)
        return float(self._values["time-pos"])

    async def stalls(self) -> int:
        return self._stalls

    async def has_ended(self) -> bool:
        return self._events["end-file"] > 0

    def is_idle(self) -> bool:
        return bool(self._values.get("idle-active"))

    async def listen(self, reader: asyncio.StreamReader) -> None:
        async for line in reader:
            message = json.loads(line)
            self._events[message.get("event")] += 1
            if message.get("event") == "property-change" and "data" in message:
                self._values[message["name"]] = message["data"]
                self._stalls += (message["name"], message["data"]) == ("paused-for-cache", True)

    def _tell(self, *command: object) -> None:
        self._writer.write(json.dumps({"command": command}).encode() + b"\n")

    async def _timed(self, *command: object) -> float:
        before, asked_at_s = self._events["playback-restart"], time.monotonic()
        self._tell(*command)
        await eventually(lambda: self._events["playback-restart"] > before)
        return time.monotonic() - asked_at_s


@asynccontextmanager
async def mpv() -> AsyncIterator[Mpv]:
    """Given a connected socket, mpv also quits when its driver is killed."""
    ours, theirs = socket.socketpair()
    reader, writer = await asyncio.open_unix_connection(sock=ours)
    with theirs, closing(writer):
        remote = f"--input-ipc-client=fd://{theirs.fileno()}"
        player = Mpv(writer)
        async with (
            running_program("mpv", *_OPTIONS, remote, pass_fds=[theirs.fileno()]),
            running(player.listen(reader)),
        ):
            await eventually(player.is_idle)
            yield player
