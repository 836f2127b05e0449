"""Where the log goes, and what its lines look like.

- An event is one line. Nothing in a name can start another, and the lines of a traceback are indented.
- A service's lines have a level, and a time unless journald adds one.
- One place in the code may log only so many lines in a minute. The rest are counted, and summed up.
"""

import logging
import os
import sys
import textwrap
import threading
from collections import Counter
from contextlib import suppress
from enum import StrEnum, auto

from ..shared import printable
from ._console import console

# A restart has 64 sites join at once, and each is to get its line.
_MOST_LINES_ALIKE = 100
_WINDOW_S = 60
_SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
_SYSLOG_ERROR = 3


class LogLevel(StrEnum):
    DEBUG = auto()
    INFO = auto()
    WARNING = auto()
    ERROR = auto()


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        record.message, record.asctime = printable(record.getMessage()), self.formatTime(record, self.datefmt)
        record.priority = _SYSLOG_PRIORITIES.get(record.levelno, _SYSLOG_ERROR)
        details = self.formatException(record.exc_info) if record.exc_info else ""
        indented = textwrap.indent("\n".join(map(printable, details.split("\n"))), "    ")
        return f"{self.formatMessage(record)}\n{indented}".rstrip()


class _ConsoleHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._counts = Counter[tuple[str, int]]()
        self._last_left_out: dict[tuple[str, int], logging.LogRecord] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if not self._counts:
            timer = threading.Timer(_WINDOW_S, self.flush)
            timer.daemon = True
            timer.start()
        self._counts[place := (record.pathname, record.lineno)] += 1
        if self._counts[place] <= _MOST_LINES_ALIKE:
            self._print(record)
        else:
            self._last_left_out[place] = record

    def flush(self) -> None:
        """Ends the window. `logging` also calls it at exit."""
        assert self.lock is not None
        with self.lock:
            for place, record in self._last_left_out.items():
                left_out = self._counts[place] - _MOST_LINES_ALIKE
                text = f"{left_out:,} more lines of one kind in a minute; the last: {record.getMessage()}"
                self._print(logging.LogRecord(record.name, record.levelno, *place, text, None, None))
            self._counts.clear()
            self._last_left_out.clear()

    def _print(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # A service outlives its terminal.
            console.print(self.format(record))


# One for the process, in which a service may follow a plain job, as in a container of Compose.
_handler = _ConsoleHandler()


def log_to_console(is_service: bool) -> None:
    """Libraries log only their warnings, since their details may quote a password."""
    if not is_service:
        layout = "xorcast: %(message)s"
    elif _is_journal():
        layout = "<%(priority)d>%(levelname)s %(message)s"
    else:
        layout = "%(asctime)s %(levelname)s %(message)s"
    _handler.setFormatter(_Formatter(layout, "%Y-%m-%dT%H:%M:%S%z"))
    logging.basicConfig(level=logging.WARNING, handlers=[_handler])


def set_log_level(level: str) -> None:
    logging.getLogger("xorcast").setLevel(level.upper())


def _is_journal() -> bool:
    """As systemd.exec(5) has it: a child may inherit the variable and write elsewhere."""
    with suppress(OSError, ValueError):
        stream = os.fstat(sys.stderr.fileno())
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False
