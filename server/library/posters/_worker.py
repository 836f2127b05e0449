"""Decodes in a process of its own, at a low priority and with limits on its time and memory.

So no file can crash the server or hold up its viewers. Run as a program, this module is that process. It
opens nothing: it asks the server for each range of bytes.
"""

import os
import pickle
import resource
import signal
import subprocess
import sys
from contextlib import suppress
from typing import BinaryIO, cast

from .._piping import end, send, start
from .._seekable import SeekableFile
from ..sources._source import ReadRange
from ._picture import make_poster

_MOST_CPU_S = 20
_MOST_MEMORY_BYTES = 1500 << 20
# Enough for the index of a long film and a few keyframes of 4K. The file then seems to end.
_MOST_READ_BYTES = 64 << 20
# The ways to end that are the file's fault, and would be the same another time.
_FILES_FAULTS = signal.SIGPROF, signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE


class Worker:
    """`make` one poster at a time. The process starts when it is needed, and lasts until `stop`."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def make(self, name: str, size: int, read: ReadRange) -> bytes:
        """Empty if the file gives none. Raises OSError where another try may go better. Blocks."""
        process = self._process = self._process or start(__name__)
        assert process.stdin
        assert process.stdout
        try:
            send((name, size), process.stdin)
            while not isinstance(answer := pickle.load(process.stdout), bytes):
                send(read(*answer), process.stdin)
        except (EOFError, pickle.UnpicklingError, BrokenPipeError):
            self.stop()
            if -process.returncode in _FILES_FAULTS:
                return b""
            raise OSError(f"the process that read it ended with {process.returncode}") from None
        except BaseException:
            self.stop()
            raise
        return answer

    def interrupt(self) -> None:
        """From another thread. It makes `make` raise."""
        if process := self._process:
            process.kill()

    def stop(self) -> None:
        if process := self._process:
            self._process = None
            end(process)


class _ServersFile(SeekableFile):
    def __init__(self, name: str, size: int) -> None:
        super().__init__(name, size)
        self._allowed_bytes = _MOST_READ_BYTES

    def read(self, size: int = -1) -> bytes:
        size = min(self._size if size < 0 else size, self._size - self._position, self._allowed_bytes)
        if size <= 0:
            return b""
        try:
            send((size, self._position), sys.stdout.buffer)
            data: bytes = pickle.load(sys.stdin.buffer)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            os._exit(0)
        self._position += len(data)
        self._allowed_bytes -= len(data)
        return data


def _serve() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # A lower limit may be in force already, and not every system has this one.
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY_BYTES, _MOST_MEMORY_BYTES))
    with suppress(EOFError, BrokenPipeError):
        while True:
            file = _ServersFile(*pickle.load(sys.stdin.buffer))
            signal.setitimer(signal.ITIMER_PROF, _MOST_CPU_S)
            send(make_poster(cast(BinaryIO, file)), sys.stdout.buffer)
    os._exit(0)  # The server has gone, and a last flush would only complain of that.


if __name__ == "__main__":
    _serve()
