"""Runs asynchronous jobs: one as a command, which a signal stops, or several together."""

import asyncio
import logging
import signal
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import uvloop

from ..shared import printable
from ._terminal import console

T = TypeVar("T")


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        console.print(f"xorcast: {text if record.exc_info else printable(text)}")


def run_until_stopped(job: Coroutine[Any, Any, T]) -> T | None:
    """Run `job`. Ctrl-C, SIGTERM or a closed terminal cancels it, once, so that it can clean up.

    Gives its result, or None if it let itself be cancelled.
    """
    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=[_ConsoleHandler()])

    async def supervise() -> T | None:
        task = asyncio.create_task(job)

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        is_under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        for number in [signal.SIGINT, signal.SIGTERM] + ([] if is_under_nohup else [signal.SIGHUP]):
            asyncio.get_running_loop().add_signal_handler(number, stop)
        with suppress(asyncio.CancelledError):
            return await task
        return None

    return uvloop.run(supervise())


async def together(jobs: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Their results, in order. The first error ends them all, and is raised by itself."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    return [task.result() for task in tasks]
