"""Real VLC, driven through its remote-control interface, with the time of each line that it logs."""

import asyncio
import os
import re
import tempfile
import time
from contextlib import asynccontextmanager

from .live import eventually

NOBODY = 65534
LONGEST_TICK_S = 2.5
OPTIONS = [
    *("-I", "rc", "--rc-fake-tty", "--ignore-config", "--no-dbus", "--no-metadata-network-access"),
    *("--vout", "dummy", "--aout", "dummy", "--avcodec-hw", "none", "--avcodec-skiploopfilter", "4", "-vv"),
]


class Vlc:
    def __init__(self, process):
        self.process = process
        self.log = []
        self._answers = asyncio.Queue()

    def times_of(self, pattern):
        return [at_s for at_s, line in self.log if re.search(pattern, line)]

    @property
    def bufferings(self):
        """When each start, seek or recovery from a stall began to play."""
        return self.times_of("Stream buffering done")

    async def start(self, command):
        """Give a command that makes VLC buffer, and say how long it then took to play."""
        before, asked_at_s = len(self.bufferings), time.monotonic()
        self.process.stdin.write(f"{command}\n".encode())
        await eventually(lambda: len(self.bufferings) > before)
        return self.bufferings[before] - asked_at_s

    async def position_s(self):
        """VLC tells whole seconds, and on HLS and DASH looks only once a second, so a reading may be over
        2 s old. This waits for one that has just gone up; a stalled player's never does."""
        give_up_at_s = time.monotonic() + LONGEST_TICK_S
        before = told = await self._told_s()
        while told <= before and time.monotonic() < give_up_at_s:
            await asyncio.sleep(0.03)
            before, told = told, await self._told_s()
        return told

    async def _told_s(self):
        self.process.stdin.write(b"get_time\n")
        return await asyncio.wait_for(self._answers.get(), 10)

    async def _read_log(self):
        async for line in self.process.stderr:
            self.log.append((time.monotonic(), line.decode(errors="replace")))

    async def _read_answers(self):
        async for line in self.process.stdout:
            if answer := re.fullmatch(rb"[> ]*(\d+)\s*", line):
                self._answers.put_nowait(int(answer[1]))


@asynccontextmanager
async def vlc():
    with tempfile.TemporaryDirectory() as home:
        as_user = []
        if os.geteuid() == 0:  # VLC refuses root.
            os.chown(home, NOBODY, NOBODY)
            as_user = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
        environment = {"HOME": home, "PATH": os.environ["PATH"]}
        process = await asyncio.create_subprocess_exec(*as_user, "vlc", *OPTIONS, env=environment, **pipes)
        player = Vlc(process)
        readers = asyncio.gather(player._read_log(), player._read_answers())
        try:
            await eventually(lambda: player.times_of("using interface module .(lua|oldrc)"))
            yield player
        finally:
            if process.returncode is None:
                process.kill()
            await process.wait()
            await readers
