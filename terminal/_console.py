"""The console on stderr and its progress bars. A line that is printed through it never lands on a bar."""

import time
from collections.abc import Callable
from datetime import timedelta

from rich.console import Console
from rich.progress import (
    BarColumn,
    DownloadColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)

_REDRAW_EVERY_S = 0.1
_LINE_EVERY_S = 5.0


class ProgressBar:
    """Pass `update` as a job's `Progress`, and call `close` at the end.

    It shows from the first update to the last. Without a terminal, it has `say` give a line now and then.
    """

    def __init__(
        self, label: str, counts_bytes: bool = True, say: Callable[[str], None] | None = None
    ) -> None:
        self._say = say or console.print
        self._counts_bytes = counts_bytes
        self._label = label
        self._bar: Progress | None = None
        self._began: tuple[float, int] | None = None
        """The time and the count of the first update."""
        self._shown_at_s = time.monotonic()
        self._ended_at: int | None = None

    def update(self, done: int, total: int) -> None:
        if done == total == self._ended_at:
            return
        self._ended_at = total if done == total else None
        if self._began is None or done < self._began[1]:
            self._began = time.monotonic(), done
        spent_s, done_since = time.monotonic() - self._began[0], done - self._began[1]
        # A job of hours must not fill a log.
        pause_s = _REDRAW_EVERY_S if console.is_terminal else min(max(_LINE_EVERY_S, spent_s / 5), 600)
        is_first_on_screen = console.is_terminal and self._bar is None
        if done != total and not is_first_on_screen and time.monotonic() < self._shown_at_s + pause_s:
            return
        self._shown_at_s = time.monotonic()
        if not console.is_terminal:
            left = ""
            if done_since and done != total:
                left = f", {timedelta(seconds=round(spent_s * (total - done) / done_since))} left"
            if self._counts_bytes:
                self._say(f"{self._label}: {done / max(total, 1):.0%} of {total / 1e6:,.1f} MB{left}")
            elif done != total:
                self._say(f"{self._label}: {done / total:.0%}{left}")
            self._began = None if done == total else self._began
            return
        if self._bar is None:
            amount = DownloadColumn() if self._counts_bytes else TaskProgressColumn()
            columns = TextColumn(self._label), BarColumn(), amount, TimeElapsedColumn(), TimeRemainingColumn()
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
