"""The processes that the demo or a benchmark starts, none of which may outlive it."""

import asyncio
import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import aiohttp

from ..shared import UserError

_PR_SET_PDEATHSIG = 1
_GRACE_S = 3.0


async def get_stats(http: aiohttp.ClientSession, url: str) -> dict[str, Any]:
    async with http.get(f"{url}/stats") as response:
        return dict(await response.json())


def cpu_s(pid: int) -> float:
    """Of all its threads. The number is how Linux names another process's CPU clock."""
    return time.clock_gettime(~pid << 3 | 2)


def resident_bytes(pid: int | str = "self") -> int:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


class Children:
    def __init__(self, log_folder: Path) -> None:
        self._log_folder = log_folder
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._services: list[str] = []
        self._prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

    def start(self, name: str, command: Sequence[str]) -> None:
        # The caller sets every option; variables meant for a real deployment must not reach these.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("XORCAST_")}
        with self._log(name, "out").open("wb") as out, self._log(name, "err").open("wb") as err:
            self._processes[name] = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=environment,
                process_group=0,
                preexec_fn=self._die_with_parent,
            )

    def pid(self, name: str) -> int:
        return self._processes[name].pid

    async def start_service(
        self, name: str, arguments: Sequence[object], prefix: Sequence[str] = (), listen: str = "127.0.0.1:0"
    ) -> str:
        """Start `xorcast ARGUMENTS`, and return the URL that it prints."""
        command = sys.executable, "-P", "-m", "xorcast.cli", *map(str, arguments), f"--listen={listen}"
        self.start(name, [*prefix, *command])
        self._services.append(name)
        while not (line := self._log(name, "out").read_text()).endswith("\n"):
            self.check()
            await asyncio.sleep(0.05)
        return line.split()[-1]

    async def start_group(
        self, http: aiohttp.ClientSession, library: Path, sites: int
    ) -> tuple[str, list[str]]:
        """A server with a slot for each site. Gives its URL and the clients', once they are filled."""
        options = f"--slots={sites}", f"--state-dir={self._log_folder}/state", "--fill-rate=200M"
        server_url = await self.start_service("server", ["server", library, *options])
        urls = await asyncio.gather(
            *(
                self.start_service(
                    f"client{at}", ["client", server_url, f"--cache-dir={self._log_folder}/{at}"]
                )
                for at in range(sites)
            )
        )
        for url in urls:
            while not (await get_stats(http, url))["ready"]:
                self.check()
                await asyncio.sleep(0.2)
        return server_url, urls

    def check(self) -> None:
        """Raise if a service has ended, with the last thing that it said."""
        for name in self._services:
            if (status := self._processes[name].poll()) is not None:
                said = [line for line in self._lines(name) if line.startswith("xorcast: ")]
                cause = said[-1].removeprefix("xorcast: ") if said and status > 0 else f"exit status {status}"
                raise UserError(f"the {name} stopped: {cause}")

    def last_line(self, name: str) -> str:
        return "".join(self._lines(name)[-1:])

    def close(self) -> None:
        for process in reversed(self._processes.values()):
            process.terminate()
        for process in self._processes.values():
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_S)
            process.kill()
            process.wait()

    def _lines(self, name: str) -> list[str]:
        return self._log(name, "err").read_text(errors="replace").splitlines()

    def _log(self, name: str, stream: str) -> Path:
        return self._log_folder / f"{name}.{stream}"

    def _die_with_parent(self) -> None:
        """Covers `kill -9` of the demo, which runs no clean-up."""
        if self._prctl:
            self._prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
