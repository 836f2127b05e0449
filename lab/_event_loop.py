"""The event loop of a long-running command, which a signal stops and whose log goes to the console."""

import asyncio
import logging
import signal
from collections.abc import Coroutine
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
