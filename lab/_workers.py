"""Spreads the runs of a simulation or a benchmark over worker processes."""

import asyncio
import multiprocessing
import signal
from collections.abc import Callable, MutableSequence, Sequence
from typing import Any, ClassVar, TypeVar

import aiohttp

from ..shared import Progress, UserError, no_progress
from ._stages import PARTS

T = TypeVar("T")

_POLL_S = 0.2


class _Worker:
    """What a worker process knows. Elsewhere, nobody reads its one count."""

    parts_by_job: ClassVar[MutableSequence[int]] = [0]
    job: ClassVar[int] = 0


def job_progress(done: int, total: int) -> None:
    """The `Progress` of a job in `run_all`, which can be one of its arguments. A long job should call it."""
    _Worker.parts_by_job[_Worker.job] = min(PARTS - 1, PARTS * done // max(total, 1))


async def run_all(
    job: Callable[..., T],
    arguments: Sequence[tuple[Any, ...]],
    progress: Progress = no_progress,
    processes: int | None = None,
) -> list[T]:
    """Calls `job` with each tuple, on every core. With a number of `processes`, each call gets a new one."""
    context, total = multiprocessing.get_context("spawn"), PARTS * len(arguments)
    parts_by_job = context.RawArray("i", len(arguments))
    with context.Pool(processes, _start, (parts_by_job,), maxtasksperchild=1 if processes else None) as pool:
        results = [pool.apply_async(_run, (at, job, it)) for at, it in enumerate(arguments)]
        while not all(result.ready() for result in results):
            for at, result in enumerate(results):
                if result.ready():
                    result.get()  # Raises a worker's error without waiting for the others.
                    parts_by_job[at] = PARTS
            progress(sum(parts_by_job), total)
            await asyncio.sleep(_POLL_S)
    found = [result.get() for result in results]
    progress(total, total)
    return found


def _start(parts_by_job: MutableSequence[int]) -> None:
    # Ctrl-C cancels the parent's task, and leaving the pool ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _Worker.parts_by_job = parts_by_job


def _run(number: int, job: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    _Worker.job = number
    try:
        return job(*arguments)
    except aiohttp.ClientResponseError as error:
        # It could not be sent to the parent as it is.
        raise UserError(f"the run does not count: {error}; try again") from None
