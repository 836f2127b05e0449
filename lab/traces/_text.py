"""Gets numbered lines and times out of a trace, however it was packed and saved."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from ...shared import UserError, reason

_NUMBER = re.compile(r"[0-9]{1,19}(?:[.,][0-9]+)?")
_ROUNDED = re.compile(r"[0-9](?:[.,][0-9]+)?[eE]\+?[0-9]+")
_LOCAL_DATE = re.compile(
    r"([0-9]{1,4})([/.-])([0-9]{1,2})\2([0-9]{1,4})"
    r"(?:,? +([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))? *([AP]M)?)?",
    re.I,
)
# As Unix seconds this would be past the year 5000.
_MILLISECONDS_FROM = 1e11
_MAX_LINE = 1 << 16
# How files begin.
_GZIP = b"\x1f\x8b"
_ZIP_OR_OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UTF_16 = b"\xff\xfe", b"\xfe\xff"


class LineError(Exception):
    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


class Moment(NamedTuple):
    """Unix seconds by each reading of the text, or None where that reading gives no date."""

    day_first_s: float | None
    month_first_s: float | None


def read_lines(path: Path, option: str) -> Iterator[tuple[int, str]]:
    number = 0
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            start = file.peek(4)[:4]
            if start.startswith(_ZIP_OR_OLD_EXCEL):
                raise UserError(f"{path} is a workbook or an archive; save or unpack it as CSV")
            # Names only have to differ, so the bytes of another code page may stay as they are.
            encoding = "utf-16" if start.startswith(_UTF_16) else "utf-8-sig"
            text = io.TextIOWrapper(file, encoding, "surrogateescape")
            for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1):
                if "\0" in line or len(line) == _MAX_LINE:
                    raise LineError(number, "it is not text; save the file as UTF-8")
                yield number, line
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise LineError(number + 1, f"the file is cut short or damaged ({error})") from error
    except OSError as error:
        raise UserError(f"cannot read {path}: {reason(error)}; check {option}") from error


def parse_time(text: str, number: int) -> Moment:
    """A time without a zone is taken as UTC."""
    if _NUMBER.fullmatch(text):
        value = float(text.replace(",", "."))
        while value >= _MILLISECONDS_FROM:
            value /= 1000
        return Moment(value, value)
    if _ROUNDED.fullmatch(text):
        raise LineError(number, f"the time {text!r} has lost digits; save that column as whole numbers")
    moment = Moment(None, None)
    if local := _LOCAL_DATE.fullmatch(text):
        moment = _local_date(local)
    else:
        try:
            found = datetime.fromisoformat(text.removesuffix(" UTC"))
            moment = Moment(*[found.replace(tzinfo=found.tzinfo or UTC).timestamp()] * 2)
        except (ValueError, OverflowError):
            pass
    if moment == (None, None):
        raise LineError(
            number, f"{text!r:.60} is not a time; give Unix seconds, or as in 2024-01-31 20:15:00"
        )
    return moment


def _local_date(match: re.Match[str]) -> Moment:
    first, second, last, hour, minute, seconds = (int(match[at] or 0) for at in (1, 3, 4, 5, 6, 7))
    if match[8]:
        hour = hour % 12 + 12 * (match[8].upper() == "PM")

    def reading(year: int, month: int, day: int) -> float | None:
        try:
            if year < 100:  # As strptime reads two digits.
                year += 1900 if year > 68 else 2000
            return datetime(year, month, day, hour, minute, seconds, tzinfo=UTC).timestamp()
        except ValueError:
            return None

    if len(match[1]) == 4:
        return Moment(*[reading(first, second, last)] * 2)
    return Moment(reading(last, second, first), None if match[2] == "." else reading(last, first, second))
