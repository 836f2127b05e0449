"""The processes that the demo or a benchmark starts, none of which may outlive it."""

import asyncio
import ctypes
import gc
import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..shared import UserError

ANY_PORT = "127.0.0.1:0"

_PR_SET_PDEATHSIG = 1  # From <linux/prctl.h>.
# How long a process may take to end by itself, before it is killed.
_GRACE_S = 3.0
_POLL_S = 0.05


@contextmanager
def forking() -> Iterator[None]:
    """Keeps a child from collecting its parent's garbage, where FFmpeg would wait for absent threads."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


class Children:
    """Processes by name, with their output in `folder`.

    Call `start` or `start_service` for each, `check` now and then, and `close` at the end. `start_service`
    and `check` raise UserError once a service has ended.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._services: list[str] = []
        self._prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

    def start(self, name: str, command: Sequence[str]) -> None:
        # The caller sets every option; variables meant for a real deployment must not reach these.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("XORCAST_")}
        with forking(), self._log(name, "out").open("wb") as out, self._log(name, "err").open("wb") as err:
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
        self, name: str, arguments: Sequence[object], prefix: Sequence[str] = (), listen: str = ANY_PORT
    ) -> str:
        """Start `xorcast ARGUMENTS`, and return the URL that it prints."""
        command = sys.executable, "-P", "-m", "xorcast.cli", *map(str, arguments), f"--listen={listen}"
        self.start(name, [*prefix, *command])
        self._services.append(name)
        while not (line := self._log(name, "out").read_text()).endswith("\n"):
            self.check()
            await asyncio.sleep(_POLL_S)
        return line.split()[-1]

    def check(self) -> None:
        """Raise if a service has ended, with the last thing that it said."""
        for name in self._services:
            if (status := self._processes[name].poll()) is not None:
                said = [line for line in self._lines(name) if line.startswith("xorcast: ")]
                cause = said[-1].removeprefix("xorcast: ") if said and status > 0 else f"exit status {status}"
                raise UserError(f"the {name} stopped: {cause}")

    def stop(self, name: str) -> None:
        """Its name may then be used again."""
        if name in self._services:
            self._services.remove(name)
        (process := self._processes.pop(name)).terminate()
        _await_end(process)

    def is_running(self, name: str) -> bool:
        return self._processes[name].poll() is None

    def last_line(self, name: str) -> str:
        return "".join(self._lines(name)[-1:])

    def close(self) -> None:
        for process in reversed(self._processes.values()):
            process.terminate()
        for process in self._processes.values():
            _await_end(process)

    def _lines(self, name: str) -> list[str]:
        return self._log(name, "err").read_text(errors="replace").splitlines()

    def _log(self, name: str, stream: str) -> Path:
        return self.folder / f"{name}.{stream}"

    def _die_with_parent(self) -> None:
        """Covers `kill -9` of the demo, which runs no clean-up."""
        if self._prctl:
            self._prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _await_end(process: subprocess.Popen[bytes]) -> None:
    with suppress(subprocess.TimeoutExpired):
        process.wait(_GRACE_S)
    process.kill()
    process.wait()
