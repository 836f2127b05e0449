"""Runs an asynchronous job as a command: a signal stops it, and its log goes to the console."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import uvloop

from ._log import log_to_console

T = TypeVar("T")


def run_until_stopped(job: Coroutine[Any, Any, T], on_hangup: Callable[[], None] | None = None) -> T | None:
    """Run `job`. Ctrl-C or SIGTERM cancels it, once, so that it can clean up.

    A service gives `on_hangup`, for SIGHUP. Any other job stops at that signal too, as when its terminal is
    closed. Gives the job's result, or None if it let itself be cancelled.
    """
    log_to_console(is_service=on_hangup is not None)

    async def supervise() -> T | None:
        task, loop = asyncio.create_task(job), asyncio.get_running_loop()

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        for number in signal.SIGINT, signal.SIGTERM:
            loop.add_signal_handler(number, stop)
        is_under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        if on_hangup or not is_under_nohup:
            loop.add_signal_handler(signal.SIGHUP, on_hangup or stop)
        with suppress(asyncio.CancelledError):
            return await task
        return None

    return uvloop.run(supervise())
