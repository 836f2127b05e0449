"""Reads symbols in threads, so that nothing waits for a disk or a remote source but what needs its bytes.

- A hand-over to a thread costs as much as several reads, so one thread works through all that is asked for.
- While that makes no headway, more threads take over the rest. So a slow file holds up no other.
- A video has only so many threads at once, and cannot take them all.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Callable, Iterable
from contextlib import suppress

from msgspec import Struct

from ...shared import Symbol, Video, Warner
from ._library import Library, UnreadableError
from .sources._daemon_pool import DaemonPool

POLL_EVERY_S = 0.02
"""While any read is under way."""

_MOST_THREADS = 256
_MOST_THREADS_OF_A_VIDEO = 4
_WARN_AFTER_S = 2.0


class Read(Struct, eq=False):
    """One symbol to read. A thread fills in its digest and its bytes, or else the problem."""

    symbol: Symbol
    is_due: bool
    """It is its stream's earliest, so what follows it in the file will soon be read too."""
    digest: bytes = b""
    data: bytes = b""
    problem: str | None = None
    is_done: bool = False


class _Job(Struct, eq=False):
    video: Video
    reads: list[Read]
    queued_at_s: float


class SymbolReader:
    """`add` reads, and `poll` now and every `POLL_EVERY_S` until they are done. `close` it at the end.

    `on_progress` is called on the event loop when a thread has run out of work.
    """

    def __init__(self, library: Library, on_progress: Callable[[], None]) -> None:
        self._library = library
        self._on_progress = on_progress
        self._unqueued: dict[Video, list[Read]] = {}
        self._queue = deque[_Job]()
        """The only thing that the threads share with the loop."""
        self._jobs: list[_Job] = []
        """Those that are queued or under way."""
        self._pool = DaemonPool(_MOST_THREADS)
        self._workers: set[asyncio.Future[None]] = set()
        self._started_at_s = 0.0
        self._warn = Warner(every_s=600)

    def add(self, reads: Iterable[Read]) -> None:
        for read in reads:
            self._unqueued.setdefault(read.symbol.video, []).append(read)

    def poll(self, now_s: float) -> None:
        """Raises whatever a thread has met that is no fault of a file's."""
        for worker in [worker for worker in self._workers if worker.done()]:
            self._workers.remove(worker)
            worker.result()
        self._jobs = [job for job in self._jobs if not job.reads[-1].is_done]
        for job in self._jobs:
            if now_s > job.queued_at_s + _WARN_AFTER_S:
                self._warn(
                    f"reading {self._library.catalog.name(job.video)!r} takes over {_WARN_AFTER_S:g} s, so "
                    "its viewers wait; check the disk or the server that holds the library"
                )
        self._queue_jobs(now_s)
        if self._queue and (not self._workers or now_s >= self._started_at_s + POLL_EVERY_S):
            self._started_at_s = now_s
            for _ in range(min(len(self._queue), len(self._workers) or 1)):
                worker = asyncio.get_running_loop().run_in_executor(self._pool, self._work)
                self._workers.add(worker)
                worker.add_done_callback(lambda _: self._on_progress())

    def close(self) -> None:
        self._queue.clear()
        self._pool.shutdown()
        for worker in self._workers:
            worker.cancel()

    def _queue_jobs(self, now_s: float) -> None:
        if self._unqueued:
            busy = Counter(job.video for job in self._jobs)
            for video in [video for video in self._unqueued if busy[video] < _MOST_THREADS_OF_A_VIDEO]:
                self._jobs.append(job := _Job(video, self._unqueued.pop(video), now_s))
                self._queue.append(job)

    def _work(self) -> None:
        while job := self._next_job():
            for read in job.reads:
                self._library.prefetch(read.symbol, reads_on=read.is_due)
            for read in job.reads:
                try:
                    read.digest, read.data = self._library.read(read.symbol)
                except UnreadableError as error:
                    read.problem = str(error)
                read.is_done = True

    def _next_job(self) -> _Job | None:
        with suppress(IndexError):
            return self._queue.popleft()
        return None
