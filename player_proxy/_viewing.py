"""One response to a player: claims a bounded look-ahead, and hands over bytes in order when due.

Bytes that arrive early are held back. If the player had them, it could seek into them without a
request, and run ahead of the clock into a stall.
"""

import math
from bisect import bisect_right
from collections.abc import Callable

from ..client._claims import Reader
from ..client._site import Site
from ..shared._symbols import Symbol, Video
from ._clock import Clock
from ._playheads import Report

MARGIN_S = 1.0
"""A symbol should arrive this long before it is due to the player, which leaves time for repair."""

DRIFT_S = 0.4
"""A clock that has jumped forward by more than this has its requests made more urgent."""

BATCH_EVERY_S = 0.5
MAX_AHEAD_BYTES = 64 << 20

_UNPACED_AHEAD_BYTES = 2 << 20
_MAX_PIECE_BYTES = 256 << 10
# Players look for an index or the duration at the end of a file, up to 250 kB from it.
_TAIL_BYTES = 256 << 10


class VideoUnavailableError(Exception):
    """The server can no longer give the video."""


def is_tail_probe(video: Video, wanted: range) -> bool:
    return wanted.start >= video.size - _TAIL_BYTES


def take_held(site: Site, video: Video, wanted: range) -> bytes:
    """The first of the wanted bytes, as far as the end of their symbol, if the cache holds them."""
    symbol = Symbol(video, wanted.start // video.symbol_size)
    if not wanted or not site.cache.has(symbol):
        return b""
    return site.claims.read(video, wanted[: symbol.offset + symbol.size - wanted.start])


class Viewing:
    """Without a clock, every byte is due at once; but those of a download yield to other viewers'."""

    def __init__(
        self,
        site: Site,
        video: Video,
        wanted: range,
        clock: Clock | None,
        lookahead_s: float,
        wake: Callable[[], None],
        is_download: bool = False,
    ) -> None:
        self._claims = site.claims
        self._symbol_size = video.symbol_size
        self._reader = Reader(video, wake, wanted)
        self._lookahead_s = lookahead_s
        self._is_download = is_download
        self._claim_at_s = self._last_due_s = -math.inf
        self._clock = clock
        self._claims.open(self._reader)

    @property
    def done(self) -> bool:
        return not self._reader.unread

    def take(self, now_s: float) -> bytes:
        """The next bytes for the player. If there are none, call again when woken or at `next_take_s`."""
        reader = self._reader
        if reader.problem:
            raise VideoUnavailableError(reader.problem)
        if self._clock:
            self._clock.advance(now_s, reader.unread.start)
        if now_s >= self._claim_at_s or not reader.claimed:
            self._claim_ahead(now_s)
        due = self._due_by(now_s, reader.claimed[: max(1, _MAX_PIECE_BYTES // self._symbol_size)])
        return self._claims.take(reader, due.stop, now_s) if due else b""

    def follow(self, report: Report, now_s: float) -> None:
        if self._clock:
            self._clock.follow(report, now_s, self._reader.unread.start)
            self._claim_at_s = -math.inf

    def next_take_s(self, now_s: float) -> float | None:
        if self._clock is None:
            return None
        due_s = self._clock.due_s(self._reader.claimed.start * self._symbol_size)
        return (
            min(self._claim_at_s, due_s) if due_s > now_s and not self._clock.is_paused else self._claim_at_s
        )

    def close(self) -> None:
        self._claims.close(self._reader)

    def _due_by(self, time_s: float, numbers: range) -> range:
        """The first of these symbols, as deadlines rise with the offset."""
        if self._clock is None:
            return numbers
        size = self._symbol_size
        offsets = range(numbers.start * size, numbers.stop * size, size)
        return numbers[: bisect_right(offsets, time_s, key=self._clock.due_s)]

    def _claim_ahead(self, now_s: float) -> None:
        reader, clock, size = self._reader, self._clock, self._symbol_size
        limit = min(
            reader.unread.stop, reader.unread.start + (MAX_AHEAD_BYTES if clock else _UNPACED_AHEAD_BYTES)
        )
        numbers = range(reader.claimed.stop, -(-limit // size))

        def deadline_of(number: int) -> float:
            if self._is_download:
                return math.inf
            # All that is overdue is equally urgent, so a second viewer does not ask for it a second time.
            return max(clock.due_s(number * size) - MARGIN_S, now_s) if clock else now_s

        if clock:
            self._claim_at_s = now_s + BATCH_EVERY_S / max(clock.speed, 1)
            last_s = clock.due_s(max(numbers.start - 1, 0) * size)
            if last_s < self._last_due_s - DRIFT_S:
                self._claims.hurry(reader, deadline_of)
                self._last_due_s = last_s
            if numbers := self._due_by(now_s + self._lookahead_s / clock.speed + MARGIN_S, numbers):
                self._last_due_s = clock.due_s(numbers[-1] * size)
        if numbers:
            self._claims.extend(reader, numbers.stop, deadline_of)
