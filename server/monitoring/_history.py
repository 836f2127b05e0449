"""What the server remembers for its dashboard, and the file that keeps it. Times are Unix times."""

import logging
from collections import Counter
from contextlib import suppress
from datetime import date
from typing import Annotated

from msgspec import Meta, Struct, field

from ...shared import UNSTATED_VERSION, StateFolder, UserError, Versioned
from ._ordinary_cache import Amount, OrdinaryCache

log = logging.getLogger(__name__)

FILE = "history.json"
MINUTE_S, HOUR_S, DAY_S = 60, 3600, 24 * 3600

_FORMAT = 1
# Several times what the limits on sites and titles allow.
_LARGEST_FILE_BYTES = 64 << 20
_TITLES_IN_HOUR = 200
# Twelve whole months, and the present one.
_KEPT_DAYS = 366 + 31
_LAST_DATE_S = 1e11

Real = Annotated[float, Meta(ge=0, le=1e18)]


class Point(Struct):
    """The `span_s` of running that ended at `at_s`. Bytes and stalls are sums, and the rest are peaks."""

    at_s: Real
    span_s: Real
    sent_bytes: Amount = 0
    fill_bytes: Amount = 0
    watched_bytes: Amount = 0
    ordinary_cache_bytes: Amount = 0
    stalls: Amount = 0
    link_bps: Amount = 0
    connected_sites: Amount = 0
    playing_sites: Amount = 0
    gain: Real | None = None
    """The last `gain_now`."""

    def absorb(self, later: "Point") -> None:
        for name in "span_s", *SUMS:
            setattr(self, name, getattr(self, name) + getattr(later, name))
        for name in "link_bps", "connected_sites", "playing_sites":
            setattr(self, name, max(getattr(self, name), getattr(later, name)))
        self.at_s, self.gain = later.at_s, later.gain or self.gain


SUMS = "sent_bytes", "fill_bytes", "watched_bytes", "ordinary_cache_bytes", "stalls"
"""The fields of a point that follow the counters of the same names."""


class Hour(Struct):
    watched_bytes: dict[str, Amount] = {}
    """By title."""
    stalls: dict[str, Amount] = {}
    """By the name of the site, as is `stalled_ms`."""
    stalled_ms: dict[str, Amount] = {}

    def limit(self) -> None:
        if len(self.watched_bytes) > 2 * _TITLES_IN_HOUR:
            self.watched_bytes = dict(Counter(self.watched_bytes).most_common(_TITLES_IN_HOUR))


class Day(Struct):
    """What crossed the link, as the counters of the same names have it."""

    sent_bytes: Amount = 0
    fill_bytes: Amount = 0


class KnownSite(Struct):
    label: str | None = None
    has_key: bool = False
    reports_stalls: bool = False
    first_seen_at_s: Real = 0
    seen_at_s: Real = 0
    cache: OrdinaryCache = field(default_factory=OrdinaryCache)
    version: str = UNSTATED_VERSION


class History(Versioned, frozen=True):
    """`add` each point, and count titles and stalls in their `hour`."""

    minutes: list[Point] = field(default_factory=list)
    hours: dict[Amount, Hour] = field(default_factory=dict)
    """By the number of hours since 1970."""
    sites: dict[str, KnownSite] = field(default_factory=dict)
    days: dict[date, Day] = field(default_factory=dict)
    """By the server's local date."""

    def add(self, point: Point) -> None:
        """Also forgets minutes that are over a day old, or lie ahead because the clock has been set back."""
        self.add_to_day(point)
        minutes, now_s = self.minutes, point.at_s
        if minutes and minutes[-1].at_s // MINUTE_S == now_s // MINUTE_S:
            minutes[-1].absorb(point)
            return
        kept = [minute for minute in minutes if now_s - DAY_S < minute.at_s < now_s][-DAY_S // MINUTE_S :]
        minutes[:] = [*kept, Point(now_s, 0)]
        minutes[-1].absorb(point)
        for number in [hour for hour in self.hours if not now_s - DAY_S < hour * HOUR_S <= now_s]:
            del self.hours[number]

    def add_to_day(self, point: Point) -> None:
        """Days go by their number and not by their age, so a clock that is wrong for a while loses none."""
        day = self.days.setdefault(date.fromtimestamp(min(point.at_s, _LAST_DATE_S)), Day())
        day.sent_bytes += point.sent_bytes
        day.fill_bytes += point.fill_bytes
        if len(self.days) > _KEPT_DAYS:
            del self.days[next(iter(self.days))]

    def hour(self, now_s: float) -> Hour:
        if (number := int(now_s // HOUR_S)) not in self.hours:
            self.hours[number] = Hour()
        return self.hours[number]


def load_history(state: StateFolder) -> History:
    """A file that cannot be used is set aside: no chart is worth a server that does not start."""
    file = state.path / FILE
    try:
        if not file.exists():
            return History(_FORMAT)
        if not file.is_file() or file.stat().st_size > _LARGEST_FILE_BYTES:
            raise UserError(f"{file} is not a history")
        history = state.read(FILE, History, _FORMAT) or History(_FORMAT)
        for minute in [] if history.days else history.minutes:  # Version 0.1 kept no days.
            history.add_to_day(minute)
        return history
    except (UserError, OSError) as error:
        aside = file.with_suffix(".damaged")
        cause = str(error).rpartition("; ")[0] or error
        log.warning("%s; the dashboard's history starts anew, and that file is now %s", cause, aside.name)
        with suppress(OSError):
            file.replace(aside)
        return History(_FORMAT)
