"""Reads times. What a bare number or `3/4/2024` means may only follow from the whole column."""

import logging
import re
from datetime import UTC, datetime
from enum import Enum, auto
from math import isnan, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._lines import LineError

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"[0-9]{1,19}(?:[.,][0-9]+)?")
_GROUPED = re.compile(
    r"[0-9]{1,3}([,. '])[0-9]{3}(?:\1[0-9]{3})+(?:(?!\1)[.,][0-9]+)?|[0-9]{1,3}([ '])[0-9]{3}"
)
_COMMA_OF_EITHER_KIND = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")
_ROUNDED = re.compile(r"[0-9](?:[.,][0-9]+)?[eE]\+?[0-9]+")
_COMPACT = re.compile(r"(19[7-9].|20..)(..)(..)(?:(..)(?:(..)(?:(..)(...)?)?)?)?")
_FIRST_COMPACT = 19700101
_ELAPSED = re.compile(r"([0-9]{1,5}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = (
    r"(?:(?:,? +(?:at )?|[T:])(?P<hour>[0-9]{1,2})[:.](?P<minute>[0-9]{2})"
    r"(?:[:.](?P<second>[0-9]{2}(?:[.,][0-9]+)?))? *(?:(?P<half>[AP])\.?M\.?)?)?"
    r" *(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_h>[0-9]{2}):?(?P<zone_min>[0-9]{2})?)?"
)
_WEEKDAY, _DAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?", r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th|\.)?"
_MONTH, _YEAR = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?", r"(?P<year>[0-9]{4}|[0-9]{2})"
_NUMERIC_DATE = re.compile(r"([0-9]{1,4})([/.-]) ?([0-9]{1,2})\2 ?([0-9]{1,4})" + _CLOCK, re.I)
_NAMED_DATES = [
    re.compile(f"{_WEEKDAY}{it}{_CLOCK}", re.I)
    for it in (f"{_DAY}[ /-]{_MONTH},?[ /-]{_YEAR}", f"{_MONTH} +{_DAY},? {_YEAR}")
]
# As Unix seconds this would be past the year 5000.
_MILLISECONDS_FROM = 1e11
# The years 1973 to 2100. Less is counted from the trace's own start.
_UNIX_S = 1e8, 4.1e9
# Spreadsheets count days. These are their numbers for the start of 1970, and for the years 1990 to 2040.
_DAY_OF_1970, _LIKELY_DAYS = 25_569, (32_874, 51_502)
_NAME_THE_UNIT = "call the column 'seconds', 'milliseconds' or 'date'"


class Unit(Enum):
    """What a column's name says of the numbers in it."""

    UNKNOWN = auto()
    SECONDS = auto()
    MILLISECONDS = auto()
    DATE = auto()


class Moment(NamedTuple):
    """Unix seconds by each reading of the text as a date, or NaN where that reading gives none."""

    day_first_s: float
    month_first_s: float
    number: float = nan
    """The text as a number, if it is one and of no known unit."""


def parse_time(text: str, line: int, unit: Unit = Unit.UNKNOWN) -> Moment:
    """A time without a zone is taken as UTC."""
    if not text.isdecimal():
        # Spreadsheets put hard spaces in numbers and before PM, and an apostrophe before text.
        text = " ".join(text.replace("\u2019", "'").split()).removeprefix("'")
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1] or grouped[2], "")
        if _COMMA_OF_EITHER_KIND.fullmatch(text):
            raise LineError(line, f"the comma in {text!r} may mark thousands or a fraction; save it without")
    if _NUMBER.fullmatch(text):
        return _from_number(text, line, unit)
    if _ROUNDED.fullmatch(text):
        raise LineError(line, f"the time {text!r:.60} has lost digits; save that column as whole numbers")
    day_first_s, month_first_s = _from_date(text)
    if isnan(day_first_s) and isnan(month_first_s):
        raise LineError(line, f"{text!r:.60} is not a time; give Unix seconds, or as in 2024-01-31 20:15:00")
    return Moment(day_first_s, month_first_s)


def settle_times(moments: NDArray[np.float64], lines: NDArray[np.int64]) -> NDArray[np.float64]:
    """Seconds for each row of `moments`, by the one reading that fits them all. Raises LineError."""
    dates, numbers = moments[:, :2], moments[:, 2]
    is_number = ~np.isnan(numbers)
    is_bare = is_number & np.isnan(dates[:, 0])
    # Few other numbers look like 20240131, so most of them doing so is no chance.
    if 2 * is_bare.sum() < is_number.sum() and is_bare.any():
        raise LineError(
            int(lines[is_bare.argmax()]), "its time is not a date such as 20240131, as others are"
        )
    if is_bare.any():
        dates[is_number] = _from_numbers(numbers[is_number], lines[is_number], bool(is_number.all()))[:, None]
    return _one_order(dates, lines)


def _from_number(text: str, line: int, unit: Unit) -> Moment:
    value = float(text.replace(",", "."))
    if unit is Unit.SECONDS and value < _MILLISECONDS_FROM:
        return Moment(value, value)
    if unit is Unit.MILLISECONDS:
        return Moment(value / 1000, value / 1000)
    if unit is Unit.DATE and _DAY_OF_1970 < value < 3 * _DAY_OF_1970:
        return Moment(time_s := float(round((value - _DAY_OF_1970) * 86_400)), time_s)
    if unit is Unit.DATE and value < _FIRST_COMPACT:
        raise LineError(
            line, f"{text!r:.60} is not a date; give it as in 2024-01-31, or call the column 'seconds'"
        )
    time_s = nan
    # A column of floats, as pandas makes of one with a gap, is saved with .0 after each.
    whole, _, fraction = text.replace(",", ".").partition(".")
    if not fraction.strip("0") and (compact := _COMPACT.fullmatch(whole)):
        year, month, day, hour, minute, second, milliseconds = map(int, compact.groups("0"))
        time_s = _unix_s(year, month, day, hour, minute, second + milliseconds / 1000)
    return Moment(time_s, time_s, value)


def _from_numbers(
    numbers: NDArray[np.float64], lines: NDArray[np.int64], is_alone: bool
) -> NDArray[np.float64]:
    """Unix time in any unit, a spreadsheet's days or, with no date beside them, seconds from the start."""
    if _LIKELY_DAYS[0] < numbers.min() and numbers.max() < _LIKELY_DAYS[1]:
        if is_alone and not (numbers % 1).any():
            raise LineError(
                int(lines[0]), f"its time may be seconds or a spreadsheet's days; {_NAME_THE_UNIT}"
            )
        log.warning("the trace's times are taken as a spreadsheet's days; to be sure, %s", _NAME_THE_UNIT)
        return ((numbers - _DAY_OF_1970) * 86_400).round()
    if is_alone and numbers.max() < _UNIX_S[0]:
        log.warning("the trace's times are taken as seconds from its start; to be sure, %s", _NAME_THE_UNIT)
        return numbers
    while (is_finer := numbers >= _MILLISECONDS_FROM).any():
        numbers = np.where(is_finer, numbers / 1000, numbers)
    if (is_odd := (numbers < _UNIX_S[0]) | (numbers > _UNIX_S[1])).any():
        cause = f"its time is not between 1973 and 2100; mend it, or {_NAME_THE_UNIT}"
        raise LineError(int(lines[is_odd.argmax()]), cause)
    return numbers


def _from_date(text: str) -> tuple[float, float]:
    """With the day first, and with the month first."""
    try:
        found = datetime.fromisoformat(text)
        return (time_s := found.replace(tzinfo=found.tzinfo or UTC).timestamp()), time_s
    except (ValueError, OverflowError):
        pass
    if match := _NUMERIC_DATE.fullmatch(text):
        first, second, last = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4:
            return (time_s := _at_clock(match, first, second, last)), time_s
        month_first_s = nan if match[2] == "." else _at_clock(match, last, first, second)
        return _at_clock(match, last, second, first), month_first_s
    for pattern in _NAMED_DATES:
        if (match := pattern.fullmatch(text)) and match["month"].isascii():
            month = _MONTHS.index(match["month"].lower()) + 1
            return (time_s := _at_clock(match, int(match["year"]), month, int(match["day"]))), time_s
    if match := _ELAPSED.fullmatch(text):
        return (time_s := int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3])), time_s
    return nan, nan


def _at_clock(match: re.Match[str], year: int, month: int, day: int) -> float:
    hour, minute, zone_h, zone_min = (int(match[it] or 0) for it in ("hour", "minute", "zone_h", "zone_min"))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "P")
    if year < 100:  # As strptime reads two digits.
        year += 1900 if year > 68 else 2000
    east_s = (zone_h * 3600 + zone_min * 60) * (-1 if match["sign"] == "-" else 1)
    return _unix_s(year, month, day, hour, minute, float((match["second"] or "0").replace(",", "."))) - east_s


def _unix_s(year: int, month: int, day: int, hour: int, minute: int, second: float) -> float:
    try:
        return datetime(year, month, day, hour, minute, int(second), tzinfo=UTC).timestamp() + second % 1
    except ValueError:
        return nan


def _one_order(dates: NDArray[np.float64], lines: NDArray[np.int64]) -> NDArray[np.float64]:
    """Whether 3/4/2024 is in March or April must follow from the other dates."""
    misfits = np.isnan(dates)
    if misfits.any(axis=0).all():
        earlier, later = sorted(lines[misfits.argmax(axis=0)].tolist())
        raise LineError(later, f"its day and month are not in the order of line {earlier}")
    if not misfits.any() and (differs := dates[:, 0] != dates[:, 1]).any():
        cause = "nothing says whether the day or the month comes first; save dates as in 2024-01-31"
        raise LineError(int(lines[differs.argmax()]), cause)
    return dates[:, int(misfits[:, 0].any())]
