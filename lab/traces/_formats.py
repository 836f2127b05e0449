"""The formats of a trace. Each yields the viewings of a file, as they stand in it."""

import csv
import re
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import chain
from pathlib import PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

from ._text import LineError, Moment, parse_time

Lines = Iterator[tuple[int, str]]

_COLUMNS = {
    "time": {"time", "timestamp", "date", "datetime", "ts", "unixtime", "start", "starttime"},
    "title": {"title", "video", "movie", "item", "file", "content", "path", "url", "uri", "object", "film"},
    "client": {"client", "user", "site", "cache", "viewer", "customer"},
}
# The client, the time, the request and the status.
_NGINX = re.compile(r'(\S+) \S+ .*?\[([^\]]+)\] "(.*?)" ([0-9]{3}) \S+')
_MOVIE = re.compile(r"([0-9]+):,*")
# With what spreadsheets leave in an empty row, DOS's end-of-file mark, and a byte order mark.
_BLANK = ' \t\r\n,;"\x1a\ufeff'
_NOT_VIDEO = {
    *(".css", ".htm", ".html", ".js", ".json", ".txt", ".woff2", ".xml"),
    *(".gif", ".ico", ".jpeg", ".jpg", ".png", ".svg", ".webp"),
    *(".m3u", ".m3u8", ".mpd", ".srt", ".vtt"),
}
_SEGMENTS = ".ts", ".m4s", ".aac"


class Row(NamedTuple):
    line: int
    moment: Moment
    client: str
    title: str


class Format(NamedTuple):
    name: str
    read: Callable[[Lines], Iterator[Row]]
    is_by_request: bool = False
    """One viewing may be many rows."""


def is_blank(line: str) -> bool:
    return not line.strip(_BLANK)


def detect(first: str) -> Format:
    """By the first line that is not blank."""
    fields = [field.strip(' "') for field in first.strip().split("\t")]
    if _NGINX.match(first):
        return Format("nginx", _nginx, is_by_request=True)
    if _MOVIE.fullmatch(first.strip()):
        return Format("Netflix Prize", _netflix)
    if "::" in first and not re.search(r"[,;\t]", first.strip()):
        return Format("ratings", lambda lines: _ratings(lines, "::"))
    if len(fields) == 4 and fields[3].isdigit():
        return Format("ratings", lambda lines: _ratings(lines, "\t"))
    return Format("table", _table)


def _ratings(lines: Lines, separator: str) -> Iterator[Row]:
    for number, line in lines:
        if not is_blank(line):
            fields = [field.strip(' "') for field in line.strip().split(separator)]
            if len(fields) != 4 or not all(fields):
                raise LineError(number, f"it is not user, title, rating and time with {separator!r} between")
            yield Row(number, parse_time(fields[3], number), fields[0], fields[1])


def _netflix(lines: Lines) -> Iterator[Row]:
    title = ""
    for number, line in lines:
        if movie := _MOVIE.fullmatch(line.strip()):
            title = movie[1]
        elif not is_blank(line):
            if len(fields := line.strip().split(",")) != 3:
                raise LineError(number, "it is neither a movie's number and a colon, nor user,rating,date")
            yield Row(number, parse_time(fields[2].strip(), number), fields[0], title)


def _nginx(lines: Lines) -> Iterator[Row]:
    for number, line in lines:
        if is_blank(line):
            continue
        if (match := _NGINX.match(line)) is None:
            raise LineError(number, "it is not in nginx's combined format, as the first line is")
        try:
            time_s = datetime.strptime(match[2], "%d/%b/%Y:%H:%M:%S %z").timestamp()
        except ValueError:
            raise LineError(number, f"{match[2]!r:.60} is not a time") from None
        method, _, target = match[3].partition(" ")
        path = PurePosixPath(unquote(re.split("[? ]", target)[0]))
        suffix = path.suffix.lower()
        if method == "GET" and match[4] in ("200", "206") and path.name and suffix not in _NOT_VIDEO:
            is_segment = suffix in _SEGMENTS and path.stem[-1:].isdigit() and path.parent.name
            yield Row(number, Moment(time_s, time_s), match[1], str(path.parent if is_segment else path))


def _table(lines: Lines) -> Iterator[Row]:
    number, first = next(lines)
    delimiter = max(",;\t|", key=re.sub(r'"[^"]*"', "", first).count)
    if hint := re.fullmatch(r'"?sep=(.)"?[,;]*\n', first):  # A line that Excel reads and writes.
        delimiter, (number, first) = hint[1], next(lines, (number, first))
    reader = csv.reader(chain([first], (line for _, line in lines)), delimiter=delimiter, strict=True)
    # A quoted cell may span lines, and an error names the line on which its row starts.
    before, start = number - 1, number
    try:
        header = [cell.strip(_BLANK) for cell in next(reader)]
        time_at, title_at, client_at = (_column(header, role, number) for role in _COLUMNS)
        assert time_at is not None
        assert title_at is not None
        width, start = max(at for at, name in enumerate(header) if name) + 1, number + 1
        for row in reader:
            number, start = start, before + reader.line_num + 1
            cells = [cell.strip() for cell in row]
            # Logs that were joined end to end repeat their header.
            if is_blank("".join(cells)) or [cell.strip(_BLANK) for cell in cells] == header:
                continue
            if len(cells) < width or any(cells[len(header) :]):
                raise LineError(number, f"it has {len(cells)} field(s) and the header has {width}")
            if not cells[title_at]:
                raise LineError(number, f"its {header[title_at]!r} is empty")
            client = "" if client_at is None else cells[client_at]
            yield Row(number, parse_time(cells[time_at], number), client, cells[title_at])
    except csv.Error as error:
        raise LineError(start, f"its quotes do not pair up ({error})") from error


def _column(header: list[str], role: str, number: int) -> int | None:
    """Of `movie_id` and `title` the id is taken, since two films may share a name."""
    names = [re.sub(r"[^a-z]", "", name.lower()) for name in header]
    found = [at for at, name in enumerate(names) if name.removesuffix("id") in _COLUMNS[role]]
    found = [at for at in found if names[at].endswith("id")] or found
    if len(found) > 1 and role != "client":
        choices = " and ".join(repr(header[at]) for at in found)
        raise LineError(number, f"{choices} could each be the {role}; rename all but one")
    if not found and role != "client":
        raise LineError(number, f"no column is called {role}; start with a header such as time,client,title")
    return found[0] if found else None
