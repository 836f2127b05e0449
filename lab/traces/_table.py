"""Reads a table with a header, as databases export it and spreadsheets save it."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from math import nan
from typing import NamedTuple

from ...shared import is_accessory, unguard_formulas
from ._lines import BLANK, LineError, is_blank
from ._rows import Lines, Row
from ._times import Unit, parse_time

# Patterns for a column's name, as small letters only. A later one counts only if no earlier one fits.
_TIME = (
    "time|timestamp|date|datetime|ts|unixtime|start|starttime",
    "(?:time|timestamp|ts|start|starttime|offset|elapsed)(?:in)?(?:m?s|m?secs?|(?:milli)?seconds|utc)",
    "(?:start|started|view|viewed|watch|watched|play|played|request|requested)(?:at|on|date|datetime|timestamp)",
    "(?:created|event|logged|access|request)(?:at|on|date|datetime|time|timestamp)?|date(?:created|played)",
    "(?:milli)?seconds|epoch|when",
)
_THING = "title|video|movie|item|file|content|path|url|uri|object|film"
# Of `movie_id` and `title` the id is taken, since two films may share a name.
_TITLE = f"(?:{_THING})id", _THING, f"(?:{_THING}|media|asset|episode|request)(?:id|name|title|path|url|uri)?"
_WHO = "client|user|site|cache|viewer|customer"
_CLIENT = f"(?:{_WHO})id", _WHO, f"(?:{_WHO})(?:name|ip)|ip|remoteaddr"
_SHARE = "(?:percent|percentage|pct|ratio|share|fraction)"
_WATCHED = (
    f"(?:watch|watched|viewed|played|completion){_SHARE}|{_SHARE}(?:watched|viewed|played|completed?)",
)
_REQUEST_LOG = ["time", "client", "title", "watchedbytes"]
# Where semicolons part the cells, a spreadsheet writes 28800 as 28.800. No count of thousands looks like 0.5.
_POINT_OF_EITHER_KIND, _FRACTION = re.compile(r"[1-9][0-9]{0,2}\.[0-9]{3}"), re.compile(r"[0-9]+\.[0-9]+")
# A report's heading may stand above the table.
_LINES_SEARCHED = 20


class _Header(NamedTuple):
    cells: list[str]
    delimiter: str
    time_at: list[int]
    """Two columns, where the date and the time of day have one each."""
    unit: Unit
    title_at: int
    client_at: int | None
    watched_at: int | None


def read_table(lines: Lines) -> Iterator[Row]:
    top = list(islice(lines, _LINES_SEARCHED))
    at, header = _find_header(top)
    rest = (line for _, line in chain(top[at + 1 :], lines))
    reader = csv.reader(rest, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    width = max(at for at, name in enumerate(header.cells) if name) + 1
    is_request_log = [_key(it) for it in header.cells if it] == _REQUEST_LOG
    # A quoted cell may span lines, and an error names the line on which its row starts.
    start = first = top[at][0] + 1
    doubt, has_fractions = None, header.delimiter != ";"
    try:
        for row in reader:
            number, start = start, first + reader.line_num
            cells = [cell.strip() for cell in row]
            # Logs that were joined end to end repeat their header.
            if is_blank("".join(cells)) or [cell.strip(BLANK) for cell in cells] == header.cells:
                continue
            if len(cells) < width or any(cells[len(header.cells) :]):
                raise LineError(number, f"it has {len(cells)} field(s) and the header has {width}")
            if not (title := cells[header.title_at]):
                raise LineError(number, f"its {header.cells[header.title_at]!r:.60} is empty")
            # The first release logged subtitles and pictures too.
            if is_request_log and is_accessory(title := unguard_formulas(title)):
                continue
            time = _time_of([cells[it] for it in header.time_at])
            if not has_fractions and _POINT_OF_EITHER_KIND.fullmatch(time):
                doubt = doubt or LineError(
                    number, f"the point in {time!r} may mark thousands or a fraction; save it without"
                )
            elif not has_fractions:
                has_fractions = bool(_FRACTION.fullmatch(time))
            moment = parse_time(time, number, header.unit)
            client = "" if header.client_at is None else cells[header.client_at]
            watched = nan if header.watched_at is None else _amount(cells[header.watched_at])
            yield Row(number, moment, client, title, watched)
    except csv.Error as error:
        raise LineError(start, f"its quotes do not pair up ({error})") from error
    if doubt and not has_fractions:
        raise doubt


def _find_header(top: list[tuple[int, str]]) -> tuple[int, _Header]:
    """Where it is among the lines. With none, the error is of the first line that has several cells."""
    errors, stated = list[tuple[bool, LineError]](), None
    for at, (number, line) in enumerate(top):
        if hint := re.fullmatch(r'"?sep=([^"\n])"?[,;]*\n', line):  # A line that Excel reads and writes.
            stated = hint[1]
            continue
        delimiter = stated or max(",;\t|", key=re.sub(r'"[^"]*"', "", line).count)
        cells = [it.strip(BLANK) for it in next(csv.reader([line], delimiter=delimiter), [])]
        try:
            return at, _header(cells, delimiter, number)
        except LineError as error:
            errors.append((sum(map(bool, cells)) < 2, error))
    raise min(errors, key=lambda it: it[0])[1] if errors else LineError(top[0][0], "no header follows it")


def _header(cells: list[str], delimiter: str, number: int) -> _Header:
    keys = [_key(it) for it in cells]

    def find(patterns: tuple[str, ...]) -> list[int]:
        found = ([at for at, key in enumerate(keys) if re.fullmatch(it, key)] for it in patterns)
        return next(filter(None, found), [])

    time_at, title_at = sorted(find(_TIME), key=keys.__getitem__), find(_TITLE)
    is_split = [keys[at] for at in time_at] == ["date", "time"]
    for role, found in ("time", time_at[is_split:]), ("title", title_at):
        if not found:
            raise LineError(
                number, f"no column is called {role}; start with a header such as time,client,title"
            )
        if len(found) > 1:
            choices = " and ".join(f"{cells[at]!r:.60}" for at in found[:5])
            raise LineError(number, f"{choices} could each be the {role}; rename all but one")
    client_at, watched_at = (next(iter(find(it)), None) for it in (_CLIENT, _WATCHED))
    return _Header(cells, delimiter, time_at, _unit(keys[time_at[0]]), title_at[0], client_at, watched_at)


def _key(name: str) -> str:
    return re.sub(r"[^a-z]", "", name.lower().replace("%", "percent"))


def _unit(key: str) -> Unit:
    if key.endswith(("ms", "msec", "msecs", "milliseconds")):
        return Unit.MILLISECONDS
    if key != "ts" and key.endswith(("s", "sec")):
        return Unit.SECONDS
    return Unit.DATE if "date" in key else Unit.UNKNOWN


def _time_of(cells: list[str]) -> str:
    """Beside a date, `time` is the time of day, unless it says everything itself."""
    return " ".join(cells).strip() if re.match(r"[0-9]{1,2}:|$", cells[-1]) else cells[-1]


def _amount(cell: str) -> float:
    """NaN for `n/a` and its like."""
    with suppress(ValueError):
        if (amount := float(cell.removesuffix("%").replace(",", "."))) >= 0:
            return amount
    return nan
