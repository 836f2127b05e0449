"""Joins a player's requests into viewings, and keeps those going between the requests."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from itertools import chain, pairwise
from typing import NamedTuple

from ...shared import Video
from ._look_ahead import Cursor
from ._timeline import Part, SegmentTimeline
from ._viewing import PROBE_S, Viewing

MAX_IDLE_VIEWINGS = 256
"""Between two requests. Each holds a look-ahead, and a reader that jumps about leaves one at every jump."""

# A request for the start of a video that played this lately may be a seek back into its first seconds.
_SEEN_FOR_S = 600.0
# A viewer is scrubbing after so many seeks within this time, to places that lie at least this far apart.
_SEEKS_IN_SCRUB, _SCRUB_WINDOW_S, _LEAST_SCRUB_S = 4, 3.0, 2.0
_REMEMBERED_STARTS = 64


class PlayerRequest(NamedTuple):
    """The bytes that a player wants of one part of a title."""

    key: Hashable
    """The player and the title."""
    number: int
    part: Part
    wanted: range


class Viewings:
    """All viewings at one client.

    For each request, find the viewing that it has `continued`, or make one, and answer within `responding`.
    Call `poll` a few times a second.
    """

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._by_key: dict[Hashable, list[Viewing]] = {}
        self._idle: OrderedDict[Viewing, Hashable] = OrderedDict()
        self._opened_at_s: dict[Video, dict[Cursor, float]] = {}
        self._played_at_s: dict[Video, float] = {}
        self._starts = deque[tuple[Hashable, float, float]](maxlen=_REMEMBERED_STARTS)

    def __len__(self) -> int:
        return sum(map(len, self._by_key.values()))

    @property
    def segmented_count(self) -> int:
        viewings = chain.from_iterable(self._by_key.values())
        return sum(isinstance(viewing.timeline, SegmentTimeline) for viewing in viewings)

    def continued(self, key: Hashable, number: int, offset: int) -> Viewing | None:
        viewings = self._by_key.get(key, ())
        return next((viewing for viewing in viewings if viewing.continues_at(number, offset)), None)

    def was_seen(self, video: Video) -> bool:
        first_opened_at_s = next(iter(self._opened_at_s.get(video, {}).values()), math.inf)
        played_at_s = self._played_at_s.get(video, -math.inf)
        return first_opened_at_s + PROBE_S < self._now() or self._now() < played_at_s + _SEEN_FOR_S

    def is_scrubbing(self, key: Hashable, position_s: float) -> bool:
        """Ask once for each new viewing. A player that only probes a file keeps to a few places in it."""
        self._starts.append((key, self._now(), position_s))
        recent = (
            at_s for of, time_s, at_s in self._starts if of == key and time_s > self._now() - _SCRUB_WINDOW_S
        )
        gaps_s = (later - earlier for earlier, later in pairwise(sorted(recent)))
        return sum(gap_s > _LEAST_SCRUB_S for gap_s in gaps_s) >= _SEEKS_IN_SCRUB

    @contextmanager
    def responding(
        self, viewing: Viewing, request: PlayerRequest, wake: Callable[[], None]
    ) -> Iterator[Cursor]:
        """The viewing is a new one, or the one that the request continues."""
        key, video = request.key, request.part.video
        cursor = viewing.open(request.number, request.part, request.wanted, wake, self._now())
        if viewing not in self._by_key.setdefault(key, []):
            self._by_key[key].append(viewing)
        self._idle.pop(viewing, None)
        self._opened_at_s.setdefault(video, {})[cursor] = self._now()
        try:
            yield cursor
        finally:
            if self._opened_at_s[video].pop(cursor) + PROBE_S < self._now():
                self._note_played(video)
            if not self._opened_at_s[video]:
                del self._opened_at_s[video]
            viewing.end(cursor, self._now())
            if viewing.is_idle:
                self._rest(viewing, key)

    def poll(self) -> None:
        for viewing in [idle for idle in self._idle if idle.is_over(self._now())]:
            self._close(viewing)
        for viewings in self._by_key.values():
            for viewing in viewings:
                viewing.poll(self._now())

    def _note_played(self, video: Video) -> None:
        self._played_at_s.pop(video, None)
        self._played_at_s[video] = self._now()
        while self._played_at_s[oldest := next(iter(self._played_at_s))] < self._now() - _SEEN_FOR_S:
            del self._played_at_s[oldest]

    def _rest(self, viewing: Viewing, key: Hashable) -> None:
        self._idle[viewing] = key
        if viewing.is_over(self._now()):
            self._close(viewing)
        elif len(self._idle) > MAX_IDLE_VIEWINGS:
            self._close(next(iter(self._idle)))

    def _close(self, viewing: Viewing) -> None:
        viewing.close()
        self._by_key[key := self._idle.pop(viewing)].remove(viewing)
        if not self._by_key[key]:
            del self._by_key[key]
