"""The formats of a trace. Each yields the viewings of a file, as they stand in it."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

from ._access_log import LOG_FORMATS, read_access_log, titles_of_paths
from ._lines import LineError, is_blank
from ._rows import Lines, Row
from ._table import read_table
from ._times import Unit, parse_time

_MOVIE = re.compile(r"([0-9]+):,*")


class Format(NamedTuple):
    name: str
    read: Callable[[Lines], Iterator[Row]]
    is_by_request: bool = False
    """One viewing may be many rows."""
    titles_of: Callable[[Collection[str]], list[str]] = list
    """The title that each of all the rows' names stands for, or nothing."""


def detect(top: list[str]) -> Format:
    """By the first line that is not blank. A log may start with a few lines that are no requests."""
    for name, parse in LOG_FORMATS.items():
        if any(map(parse, top)):
            return Format(
                name, partial(read_access_log, parse), is_by_request=True, titles_of=titles_of_paths
            )
    first = top[0]
    fields = [field.strip(' "') for field in first.strip().split("\t")]
    if _MOVIE.fullmatch(first.strip()):
        return Format("Netflix Prize", _netflix)
    if "::" in first and not re.search(r"[,;\t]", first.strip()):
        return Format("ratings", lambda lines: _ratings(lines, "::"))
    if len(fields) == 4 and fields[3].isdigit():
        return Format("ratings", lambda lines: _ratings(lines, "\t"))
    return Format("table", read_table)


def _ratings(lines: Lines, separator: str) -> Iterator[Row]:
    for number, line in lines:
        if not is_blank(line):
            fields = [field.strip(' "') for field in line.strip().split(separator)]
            if len(fields) != 4 or not all(fields):
                raise LineError(number, f"it is not user, title, rating and time with {separator!r} between")
            yield Row(number, parse_time(fields[3], number, Unit.SECONDS), fields[0], fields[1])


def _netflix(lines: Lines) -> Iterator[Row]:
    title = ""
    for number, line in lines:
        if movie := _MOVIE.fullmatch(line.strip()):
            title = movie[1]
        elif not is_blank(line):
            if len(fields := line.strip().split(",")) != 3:
                raise LineError(number, "it is neither a movie's number and a colon, nor user,rating,date")
            yield Row(number, parse_time(fields[2].strip(), number, Unit.DATE), fields[0], title)
