"""The server's window on each rendition: it numbers and stores what arrives, and drops what is too old.

- A segment is too old once it came more than the catch-up ago, or that much video has followed it.
- The newest segment of a rendition always stays, so that its sequence goes on after any outage.
- On a full disk, the oldest tenth of the rendition goes.
"""

import errno
import time
from collections import deque
from functools import partial
from itertools import takewhile
from pathlib import Path

from ...shared import (
    CATCH_UP_GRACE_S,
    FIRST_SEGMENT_NUMBER,
    LiveSegment,
    Rendition,
    Window,
    data_hash,
    now,
    pack,
    reason,
    to_the_end,
)
from ..pipeline._scheduler import Scheduler
from ._follower import REMEMBERED_SEGMENTS, Arrival
from ._playlists import SourceError
from ._store import Header, SegmentStore, content_id_of, new_header

_MOST_SEGMENTS = 100_000
_INIT_NAME_BYTES = 6
# Keeps sequence numbers within what players hold in 31 bits.
_SOURCE_SEQUENCES = 10**8


class CatchUp:
    """`load` it, `add` what arrives, and have it `expire` segments now and then."""

    def __init__(self, folder: Path, length_s: float, scheduler: Scheduler) -> None:
        self.windows: dict[Rendition, Window] = {}
        self.store = SegmentStore(folder, scheduler.catalog.symbol_size)
        self._length_s = length_s
        self._scheduler = scheduler
        self._catalog = scheduler.catalog
        self._fingerprints: dict[Rendition, deque[bytes]] = {}
        self._clock_ahead_s = time.time() - now()
        self._last_number = 0
        # A player that outlasts a loss of the state must not meet the same sequence numbers again.
        self._first_sequence = int(time.time())

    def clock_ms(self) -> int:
        """Near the time of day, but it never goes back."""
        return round(1000 * (now() + self._clock_ahead_s))

    def fingerprints(self, rendition: Rendition) -> list[bytes]:
        return [*self._fingerprints.get(rendition, ())]

    async def load(self, names: list[str]) -> None:
        """Raises UserError."""
        for header in await to_the_end(self.store.load, names, self._length_s):
            segment, window = header.segment, self.windows.get(header.rendition)
            if window and segment.sequence != window.segments[-1].sequence + 1:
                await self._drop(window, segment.number)
            self._enter(header)
            self._clock_ahead_s = max(self._clock_ahead_s, segment.due_ms / 1000 - now())

    async def add(self, rendition: Rendition, arrival: Arrival, due_in_s: float) -> LiveSegment:
        """Raises SourceError if it cannot be stored."""
        segment = self._describe(rendition, arrival, self.clock_ms() + round(1000 * due_in_s))
        header = new_header(rendition, segment, arrival.fingerprint, arrival.init)
        try:
            await to_the_end(self.store.put, header, arrival.data)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT) and (window := self.windows.get(rendition)):
                await self._drop(window, window.segments[len(window.segments) // 10].number)
            raise SourceError(f"cannot be kept: {reason(error)}; check --state-dir and --catch-up") from error
        self._enter(header)
        return segment

    async def expire(self) -> None:
        for window in list(self.windows.values()):
            old = takewhile(partial(self._is_old, window.segments[-1]), window.segments)
            if count := min(len([*old]), len(window.segments) - 1):
                await self._drop(window, window.segments[count].number)

    def _is_old(self, newest: LiveSegment, segment: LiveSegment) -> bool:
        age_ms = max(self.clock_ms() - segment.due_ms, newest.start_ms - segment.start_ms)
        is_far = newest.sequence - segment.sequence >= _MOST_SEGMENTS
        return is_far or age_ms > 1000 * (self._length_s + CATCH_UP_GRACE_S)

    def _describe(self, rendition: Rendition, arrival: Arrival, due_ms: int) -> LiveSegment:
        entry, window = arrival.entry, self.windows.get(rendition)
        last = window.segments[-1] if window else None
        self._last_number = number = max(self._last_number + 1, FIRST_SEGMENT_NUMBER + self.clock_ms())
        return LiveSegment(
            number,
            content_id_of(number, arrival.fingerprint),
            len(arrival.data),
            # Renditions that the source numbers alike start out alike.
            sequence=last.sequence + 1 if last else self._first_sequence + entry.sequence % _SOURCE_SEQUENCES,
            discontinuities=last.discontinuities + (arrival.is_break or entry.is_discontinuous)
            if last
            else 0,
            start_ms=last.start_ms + last.duration_ms if last else 0,
            duration_ms=round(1000 * entry.duration_s),
            due_ms=max(due_ms, last.due_ms if last else 0),
            suffix=entry.suffix,
            init=data_hash(pack(arrival.init))[:_INIT_NAME_BYTES] if arrival.init else b"",
            key=arrival.key,
            date_ms=entry.date_ms,
        )

    def _enter(self, header: Header) -> None:
        rendition, segment = header.rendition, header.segment
        window = self.windows.setdefault(rendition, Window())
        window.segments.append(segment)
        if header.init:
            window.inits[segment.init] = header.init
        self._fingerprints.setdefault(rendition, deque(maxlen=REMEMBERED_SEGMENTS)).append(header.fingerprint)
        self._last_number = max(self._last_number, segment.number)
        self._catalog.add_segment(rendition, segment)

    async def _drop(self, window: Window, before_number: int) -> None:
        videos = [segment.video(self._catalog.symbol_size) for segment in window.drop_before(before_number)]
        for video in videos:
            self._scheduler.on_unlisted(video)
            for site in self._scheduler.sites.values():
                site.holdings.report(video, ())
            self._catalog.forget(video)
        await to_the_end(self.store.delete, videos)
