"""Real players behind one interface. `start` and `seek` say how long the first frame took."""

import asyncio
import json
import re
import tempfile
import time
from contextlib import asynccontextmanager, suppress

import pytest

from . import needs
from .browser import chromium, event_times, until_event
from .live import eventually
from .vlc import vlc

# A proxy that holds back what a player needs costs it longer than this; a busy machine does not.
HELD_BACK_S = 2


async def end(process):
    with suppress(ProcessLookupError):
        process.kill()
    await process.communicate()


async def plays_on(player, from_s, for_s):
    """Some players report a stall only once it is over, so the position is held against the clock too."""
    began_at_s = time.monotonic()
    await asyncio.sleep(for_s)
    position_s = await player.position_s()
    due_s = from_s + time.monotonic() - began_at_s
    assert position_s == pytest.approx(due_s, abs=1.6)
    assert await player.stalls() == 0
    return due_s


class VlcPlayer:
    def __init__(self, remote):
        self._remote, self._starts = remote, 0
        self.position_s = remote.position_s

    async def start(self, client_url, path):
        self._starts += 1
        return await self._remote.start(f"add {client_url}/videos/{path}")

    async def seek(self, to_s):
        self._starts += 1
        return await self._remote.start(f"seek {to_s}")

    async def stalls(self):
        late = self._remote.times_of(r"PCR\s+is called too late")
        return len(self._remote.bufferings) - self._starts + len(late)


@asynccontextmanager
async def vlc_player():
    needs.program("vlc")
    async with vlc() as remote:
        yield VlcPlayer(remote)


class MpvPlayer:
    def __init__(self, writer):
        self._writer, self._restarts, self._stalls, self._values = writer, 0, 0, {}
        for number, name in enumerate(["time-pos", "paused-for-cache"]):
            self._tell("observe_property", number, name)

    async def listen(self, reader):
        async for line in reader:
            message = json.loads(line)
            self._restarts += message.get("event") == "playback-restart"
            if message.get("event") == "property-change" and "data" in message:
                self._values[message["name"]] = message["data"]
                self._stalls += (message["name"], message["data"]) == ("paused-for-cache", True)

    def _tell(self, *command):
        self._writer.write(json.dumps({"command": command}).encode() + b"\n")

    async def _timed(self, *command):
        before, asked_at_s = self._restarts, time.monotonic()
        self._tell(*command)
        await eventually(lambda: self._restarts > before)
        return time.monotonic() - asked_at_s

    async def start(self, client_url, path):
        return await self._timed("loadfile", f"{client_url}/videos/{path}")

    async def seek(self, to_s):
        return await self._timed("seek", to_s, "absolute")

    async def position_s(self):
        return self._values["time-pos"]

    async def stalls(self):
        return self._stalls


@asynccontextmanager
async def mpv_player():
    needs.program("mpv")
    with tempfile.TemporaryDirectory() as folder:
        options = (
            "--no-config --idle --vo=null --ao=null --no-terminal --ytdl=no --vd-lavc-skiploopfilter=all"
        )
        process = await asyncio.create_subprocess_exec(
            "mpv", *options.split(), f"--input-ipc-server={folder}/ipc"
        )
        try:
            async with asyncio.timeout(30):
                while True:
                    with suppress(OSError):
                        reader, writer = await asyncio.open_unix_connection(f"{folder}/ipc")
                        break
                    await asyncio.sleep(0.05)
            player = MpvPlayer(writer)
            listening = asyncio.create_task(player.listen(reader))
            yield player
            listening.cancel()
            writer.close()
        finally:
            await end(process)


class FfmpegPlayer:
    """It decodes in real time, and seeks by starting anew. A frame that comes late is a stall."""

    LATE_S = 0.5

    def __init__(self):
        self._process, self._frames, self._stalls = None, [], 0

    async def start(self, client_url, path):
        self._url = f"{client_url}/videos/{path}"
        return await self.seek(0)

    async def seek(self, to_s):
        await self.close()
        self._from_s, self._frames, self._opened_at_s = to_s, [], None
        options = ["-nostdin", "-nostats", "-v", "debug", "-skip_loop_filter", "all", "-threads", "1"]
        self._process = await asyncio.create_subprocess_exec(
            *("ffmpeg", *options, *(["-ss", str(to_s)] if to_s else []), "-i", self._url),
            *("-vf", "realtime,showinfo=checksum=0", "-f", "null", "-"),
            stderr=asyncio.subprocess.PIPE,
        )
        self._reading = asyncio.create_task(self._read())
        await eventually(lambda: self._frames)
        return self._frames[0][0] - self._opened_at_s

    async def _read(self):
        async for line in self._process.stderr:
            if b"Opening an input file" in line:
                self._opened_at_s = time.monotonic()
            elif frame := re.search(rb" n: *\d+ pts: *\S+ pts_time:(\S+)", line):
                self._frames.append((time.monotonic(), float(frame[1])))
                (first_at_s, first_s), (at_s, shown_s) = self._frames[0], self._frames[-1]
                self._stalls += at_s - first_at_s > shown_s - first_s + self.LATE_S

    async def position_s(self):
        return self._from_s + self._frames[-1][1] - self._frames[0][1]

    async def stalls(self):
        return self._stalls

    async def close(self):
        if self._process:
            self._reading.cancel()
            await asyncio.wait([self._reading])
            await end(self._process)


@asynccontextmanager
async def ffmpeg_player():
    needs.program("ffmpeg")
    player = FfmpegPlayer()
    try:
        yield player
    finally:
        await player.close()


class ChromiumPlayer:
    """On the client's own page."""

    def __init__(self, open_page):
        self._open_page, self._waits = open_page, 0

    async def start(self, client_url, path):
        self.page = await self._open_page(client_url)
        await self.page.locator(".name", has_text=path.rpartition("/")[2]).click()
        waited_s = await until_event(self.page, "playing") - await until_event(self.page, "click")
        self._waits += len(await event_times(self.page, "waiting"))
        return waited_s

    async def seek(self, to_s):
        waits, seeks = [len(await event_times(self.page, name)) for name in ("waiting", "seeked")]
        await self.page.evaluate("(to) => { video.currentTime = to; }", to_s)
        done_at_s = await until_event(self.page, "seeked", seeks + 1)
        self._waits += sum(at_s <= done_at_s for at_s in await event_times(self.page, "waiting")) - waits
        return done_at_s - (await event_times(self.page, "seeking"))[-1]

    async def position_s(self):
        return await self.page.evaluate("video.currentTime")

    async def stalls(self):
        return len(await event_times(self.page, "waiting")) - self._waits


@asynccontextmanager
async def chromium_player():
    async with chromium() as open_page:
        yield ChromiumPlayer(open_page)


PLAYERS = {"vlc": vlc_player, "mpv": mpv_player, "ffmpeg": ffmpeg_player, "chromium": chromium_player}
