"""What long-running commands share: the event loop, signals, logs and progress bars."""

import asyncio
import logging
import math
import signal
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import uvloop
from rich.console import Console
from rich.progress import (
    BarColumn,
    DownloadColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeRemainingColumn,
)
from rich.table import Column, Table

from ..shared import printable

console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)

T = TypeVar("T")

_REDRAW_EVERY_S = 0.1
_LINE_EVERY_S = 5.0


class _ConsoleHandler(logging.Handler):
    """Writes through the console, which keeps a line from landing on a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        console.print(f"xorcast: {text if record.exc_info else printable(text)}")


def run_until_stopped(job: Coroutine[Any, Any, T]) -> T | None:
    """Run `job`. Ctrl-C, SIGTERM or a closed terminal cancels it, once, so that it can clean up."""
    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=[_ConsoleHandler()])

    async def supervise() -> T | None:
        task = asyncio.create_task(job)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                asyncio.get_running_loop().add_signal_handler(
                    number, lambda: task.cancelling() or task.cancel()
                )
        with suppress(asyncio.CancelledError):
            return await task
        return None

    return uvloop.run(supervise())


def show_amount(value: float, unit: str) -> str:
    power = min(4, int(math.log(max(value, 1), 1000) + 1e-4))
    return f"{value / 1000**power:.3g} {('', 'k', 'M', 'G', 'T')[power]}{unit}"


def print_table(header: list[str], rows: list[list[str]]) -> None:
    table = Table(
        *(Column(name, justify="right" if at else "left") for at, name in enumerate(header)),
        box=None,
        pad_edge=False,
    )
    for row in rows:
        table.add_row(*row)
    Console(width=200, highlight=False, markup=False).print(table)


class ProgressBar:
    """Shows from the first update to the last. Without a terminal, it prints a line now and then."""

    def __init__(self, label: str, counts_bytes: bool = True) -> None:
        self._counts_bytes = counts_bytes
        self._label = label
        self._bar: Progress | None = None
        self._shown_at_s = time.monotonic()

    def update(self, done: int, total: int) -> None:
        pause_s = _REDRAW_EVERY_S if console.is_terminal else _LINE_EVERY_S
        if done != total and time.monotonic() < self._shown_at_s + pause_s:
            return
        self._shown_at_s = time.monotonic()
        if not console.is_terminal:
            if self._counts_bytes:
                console.print(f"{self._label}: {done / max(total, 1):.0%} of {total / 1e6:,.1f} MB")
            elif done != total:
                console.print(f"{self._label}: {done / total:.0%}")
            return
        if self._bar is None:
            amount = DownloadColumn() if self._counts_bytes else TaskProgressColumn()
            columns = TextColumn(self._label), BarColumn(), amount, TimeRemainingColumn()
            self._bar = Progress(*columns, console=console, redirect_stdout=False)
            self._bar.add_task("")
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, total=total)
        if done == total:
            self.close()

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._bar = None
