"""Real demand, from a file in any of several formats. docs/traces.md lists them."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, dropwhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...server import History
from ...shared import UserError
from ._formats import detect, is_blank
from ._text import LineError, read_lines

# A client's requests for one title are one viewing, until it has made none for this long.
_VIEWING_GAP_S = 1800
# The years 1970 to 2064, as spreadsheets count days. As seconds, they would be a few hours in 1970.
_SPREADSHEET_DAYS = 25_569, 60_000


@dataclass(frozen=True)
class Trace:
    """In order of time. Titles are numbered from 0."""

    times_s: NDArray[np.float64]
    titles: NDArray[np.int64]
    format: str
    names: tuple[str, ...]
    """Of the titles, by number."""
    client_count: int

    @property
    def title_count(self) -> int:
        return int(self.titles.max()) + 1


def read_trace(path: Path, option: str = "--trace") -> Trace:
    """Raises UserError, which names the line at fault where there is one."""
    try:
        return _read(path, option)
    except LineError as error:
        raise UserError(f"cannot read the trace {path}, {error}") from error


def read_history(path: Path) -> History:
    """A trace as a server takes it. Raises UserError."""
    trace = read_trace(path, "--demand")
    return History(trace.times_s, trace.titles, trace.names, trace.client_count)


def _read(path: Path, option: str) -> Trace:
    lines = dropwhile(lambda it: is_blank(it[1]) or it[1].startswith("# "), read_lines(path, option))
    if (first := next(lines, None)) is None:
        raise UserError(f"the trace {path} is empty; give a file of viewings")
    kind = detect(first[1])
    client_numbers, title_numbers = dict[str, int](), dict[str, int]()
    # Flat arrays, as a trace may have many millions of rows.
    moments, numbers = array("d"), array("q")
    for row in kind.read(chain([first], lines)):
        moments.extend(np.nan if it is None else it for it in row.moment)
        client = client_numbers.setdefault(row.client, len(client_numbers))
        title = title_numbers.setdefault(row.title, len(title_numbers))
        numbers.extend((row.line, client, title))
    if not numbers:
        raise UserError(f"the trace {path} has no viewings, read as {kind.name}; give a file that has some")
    line_numbers, clients, titles = np.array(numbers).reshape(-1, 3).T
    times_s = _one_reading(np.array(moments).reshape(-1, 2), line_numbers)
    if _SPREADSHEET_DAYS[0] < times_s.min() and times_s.max() < _SPREADSHEET_DAYS[1]:
        times_s = ((times_s - _SPREADSHEET_DAYS[0]) * 86_400).round()
    clients, titles = _ranks(client_numbers)[clients], _ranks(title_numbers)[titles]
    kept = np.lexsort((times_s, titles, clients))
    if kind.is_by_request:
        follows_gap = np.diff(times_s[kept], prepend=-np.inf) > _VIEWING_GAP_S
        is_new_title = np.diff(titles[kept], prepend=-1) != 0
        is_new_client = np.diff(clients[kept], prepend=-1) != 0
        kept = kept[follows_gap | is_new_title | is_new_client]
    kept = kept[np.argsort(times_s[kept], kind="stable")]
    return Trace(times_s[kept], titles[kept], kind.name, tuple(_in_order(title_numbers)), len(client_numbers))


def _in_order(names: Iterable[str]) -> list[str]:
    """An order that owes nothing to that of the rows, nor to the leading zeros that spreadsheets drop."""
    return sorted(names, key=lambda it: (it.lstrip("0"), it))


def _ranks(numbers: dict[str, int]) -> NDArray[np.int64]:
    return np.argsort([numbers[name] for name in _in_order(numbers)])


def _one_reading(moments: NDArray[np.float64], line_numbers: NDArray[np.int64]) -> NDArray[np.float64]:
    """Whether 3/4/2024 is in March or April must follow from the other dates."""
    misfits = np.isnan(moments)
    if misfits.any(axis=0).all():
        lines = sorted(line_numbers[misfits.argmax(axis=0)].tolist())
        raise LineError(lines[1], f"its day and month are not in the order of line {lines[0]}")
    if not misfits.any() and (differs := moments[:, 0] != moments[:, 1]).any():
        cause = "nothing says whether the day or the month comes first; save dates as in 2024-01-31"
        raise LineError(int(line_numbers[differs.argmax()]), cause)
    return moments[:, int(misfits[:, 0].any())]
