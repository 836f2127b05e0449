"""Reads several files at a time. A large one is read in a process of its own, at a low priority.

That uses every core, leaves the interpreter to viewers, and keeps a crash of FFmpeg from the server. Run as a
program, this module is that process. `multiprocessing` would run the main module of an API user again.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress

from .._piping import end, send, start
from ..sources._choice import open_source
from ..sources._daemon_pool import DaemonPool
from ..sources._source import Source
from ._reading import Job, ScanResult, read_file
from ._segments import Segments

# A process takes as long to start as this takes to read.
_WORTH_A_PROCESS_BYTES = 100_000_000
# More would make a spinning disk seek.
_MOST_AT_ONCE = 4


class Readers:
    """`start` up to `at_once` jobs. Each future raises OSError if its file cannot be read."""

    def __init__(self, source: Source) -> None:
        self.at_once = _MOST_AT_ONCE if source.is_remote else min(os.cpu_count() or 1, _MOST_AT_ONCE)
        self.segments = Segments(source)
        self._source = source
        self._pool = DaemonPool(self.at_once)
        self._idle: list[subprocess.Popen[bytes]] = []
        self._busy: set[subprocess.Popen[bytes]] = set()
        self._closing = threading.Event()

    def start(self, job: Job, on_read: Callable[[int], None]) -> Future[ScanResult]:
        def report(read_bytes: int) -> None:
            if self._closing.is_set():
                raise CancelledError
            on_read(read_bytes)

        return self._pool.submit(self._read, job, report)

    def stop_idle_workers(self) -> None:
        """Ends the processes, while no job is running."""
        while self._idle:
            end(self._idle.pop())

    def close(self) -> None:
        self._closing.set()
        self._pool.shutdown()
        for process in list(self._busy):
            process.kill()
        self.stop_idle_workers()

    def _read(self, job: Job, report: Callable[[int], None]) -> ScanResult:
        if job.needs_hashes:
            job = job._replace(manifest=self.segments.manifest_of(job.path))
        if job.stamp.size < _WORTH_A_PROCESS_BYTES:
            return read_file(self._source, job, report)
        return self._read_in_worker(job, report)

    def _read_in_worker(self, job: Job, report: Callable[[int], None]) -> ScanResult:
        try:
            process = self._idle.pop()
        except IndexError:
            process = start(__name__)
        assert process.stdin
        assert process.stdout
        self._busy.add(process)
        try:
            send((self._source.location, job), process.stdin)
            while isinstance(answer := pickle.load(process.stdout), int):
                report(answer)
        except (EOFError, pickle.UnpicklingError, BrokenPipeError):
            raise OSError(f"the process that read it ended with {end(process)}") from None
        except CancelledError:
            end(process)
            raise
        finally:
            self._busy.discard(process)
        self._idle.append(process)
        if isinstance(answer, ScanResult):
            return answer
        # Inside, so that this process's source too learns that the file has changed.
        with self._source.open(job.path, job.stamp):
            raise answer


def _serve() -> None:
    answers, source = sys.stdout.buffer, None
    with suppress(EOFError, BrokenPipeError):
        while True:
            location, job = pickle.load(sys.stdin.buffer)
            source = source or open_source(location)
            try:
                send(read_file(source, job, lambda read_bytes: send(read_bytes, answers)), answers)
            except OSError as error:
                send(error, answers)
    os._exit(0)  # The server has gone, and a last flush would only complain of that.


if __name__ == "__main__":
    _serve()
