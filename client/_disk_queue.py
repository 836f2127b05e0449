"""The work that a site's core needs of the disk, which it never touches itself.

- One thread does the jobs in the order in which they were submitted, so a read sees every earlier write.
- All that is waiting goes to the thread at once, since a hand-over costs as much as several jobs.
- What follows from each job is done back on the event loop.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, NoReturn, TypeVar

from ..shared import Alarm

T = TypeVar("T")

_MOST_HELD_BYTES = 64 << 20


class _Job(NamedTuple):
    work: Callable[[], Any]
    then: Callable[[Any], None] | None
    held_bytes: int


class DiskQueue:
    """Keep `run` going as a task."""

    def __init__(self) -> None:
        self._jobs: list[_Job] = []
        self._held_bytes = 0
        self._alarm = Alarm()

    @property
    def has_room(self) -> bool:
        """For more jobs that hold bytes in memory while they wait."""
        return self._held_bytes < _MOST_HELD_BYTES

    def submit(
        self, work: Callable[[], T], then: Callable[[T], None] | None = None, held_bytes: int = 0
    ) -> None:
        self._jobs.append(_Job(work, then, held_bytes))
        self._held_bytes += held_bytes
        self._alarm.ring()

    async def run(self, after_batch: Callable[[], None]) -> NoReturn:
        with ThreadPoolExecutor(1, "xorcast-disk") as thread:
            while True:
                await self._alarm.sleep_until(None)
                jobs, self._jobs = self._jobs, []
                results = await asyncio.get_running_loop().run_in_executor(thread, _work_through, jobs)
                for job, result in zip(jobs, results, strict=True):
                    self._held_bytes -= job.held_bytes
                    if job.then:
                        job.then(result)
                after_batch()


def _work_through(jobs: list[_Job]) -> list[Any]:
    return [job.work() for job in jobs]
