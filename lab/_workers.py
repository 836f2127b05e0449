"""Spreads the runs of a simulation or a benchmark over worker processes."""

import asyncio
import multiprocessing
import signal
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ..shared import Progress

T = TypeVar("T")

_POLL_S = 0.2


async def run_all(
    job: Callable[..., T],
    arguments: Sequence[tuple[Any, ...]],
    progress: Progress,
    processes: int | None = None,
) -> list[T]:
    """Calls `job` with each tuple, on every core. With a number of `processes`, each call gets a new one."""
    # Workers ignore Ctrl-C: it cancels this task, and leaving the pool ends them.
    with multiprocessing.get_context("spawn").Pool(
        processes,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
        maxtasksperchild=1 if processes else None,
    ) as pool:
        results = [pool.apply_async(job, it) for it in arguments]
        while (done := sum(result.ready() for result in results)) < len(results):
            for result in results:
                if result.ready():
                    result.get()  # Raises a worker's error without waiting for the others.
            progress(done, len(results))
            await asyncio.sleep(_POLL_S)
    return [result.get() for result in results]
