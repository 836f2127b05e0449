"""Tells the server what the cache really holds, which is all that the server codes against."""

import math
from collections.abc import Callable, Container, Iterable
from itertools import groupby, islice

from ...shared import (
    CHUNK_SYMBOLS,
    EMPTY,
    MAX_REPORTED_ITEMS,
    Holds,
    Span,
    Video,
    VideoCatalog,
    clip,
    pack_mask,
)
from ._cache import Cache
from ._masks import Chunk, Masks

_EVERY_S = 1.0
# A long film with many gaps makes a long report, which is then sent less often.
_GAPS_PER_S = 100
# Some 5 kB, and only while the control link is idle: a viewer's requests go the same way.
_VIDEOS_AT_ONCE, _BACKLOG_EVERY_S = 64, 0.01

Gaps = list[tuple[int, bytes]]
Aim = tuple[list[Span], Masks]
"""A video's share, for one that the cache does not hold all of."""


class Reporter:
    """Sends `Holds` for one connection: `note` the videos that change, and `report` at `due_s`."""

    def __init__(
        self,
        cache: Cache,
        catalog: VideoCatalog,
        offered: Container[Video],
        aim_of: Callable[[Video], Aim | None],
        send: Callable[[Holds], None],
        has_room: Callable[[], bool],
    ) -> None:
        self.leaving: Container[Chunk] = ()
        """Chunks that are about to be cut down to their share."""
        self._cache = cache
        self._catalog = catalog
        self._offered = offered
        """It reports on these alone: the library's videos, or the channels' segments."""
        self._aim_of = aim_of
        self._send = send
        self._has_room = has_room
        self._changed: dict[Video, None] = {}
        self._told: set[Video] = set()
        self._next_at_s = -math.inf

    def note(self, videos: Iterable[Video]) -> None:
        self._changed.update(dict.fromkeys(videos))

    def due_s(self) -> float:
        return self._next_at_s if self._changed else math.inf

    def hurry(self, now_s: float) -> None:
        self._next_at_s = min(self._next_at_s, now_s + _BACKLOG_EVERY_S)

    def report(self, now_s: float) -> None:
        gap_count = self.tell(list(islice(self._changed, _VIDEOS_AT_ONCE))) if self._has_room() else 0
        pause_s = _BACKLOG_EVERY_S if self._changed else max(_EVERY_S, gap_count / _GAPS_PER_S)
        self._next_at_s = now_s + pause_s

    def tell(self, videos: list[Video]) -> int:
        """At once. Gives the most gaps that any of them has."""
        gap_count = 0
        for video in videos:
            self._changed.pop(video, None)
            spans, gaps = self._with_whole_chunks(video, *self._share(video))
            if (spans or video in self._told) and video in self._offered:
                self._told.add(video)
                self._send(Holds(self._catalog.numbers[video], spans, gaps))
            gap_count = max(gap_count, len(gaps))
        return gap_count

    def withdraw(self, video: Video) -> None:
        """Tell the server at once not to count on a video that is about to be deleted."""
        if video in self._told and video in self._catalog.numbers:
            self._send(Holds(self._catalog.numbers[video], []))
        self._told.discard(video)

    def _with_whole_chunks(self, video: Video, spans: list[Span], gaps: Gaps) -> tuple[list[Span], Gaps]:
        """Of what is kept beside the share, the server hears only of these."""
        if not (holding := self._cache.holdings.get(video)) or not holding.has_surplus:
            return spans, gaps

        def is_whole(chunk: int) -> bool:
            return self._cache.has_all_of((video, chunk)) and (video, chunk) not in self.leaving

        joined: list[Span] = []
        for are_whole, run in groupby(range(video.chunk_count), is_whole):
            chunks = list(run)
            start, stop = chunks[0] * CHUNK_SYMBOLS, min((chunks[-1] + 1) * CHUNK_SYMBOLS, video.symbol_count)
            joined += [Span(start, stop, 1)] if are_whole else clip(spans, start, stop)
        return joined[:MAX_REPORTED_ITEMS], gaps

    def _share(self, video: Video) -> tuple[list[Span], Gaps]:
        """The share's spans over the chunks that hold anything, and what each of those chunks lacks."""
        if not (holding := self._cache.holdings.get(video)) or not holding.symbols:
            return [], []
        if (aim := self._aim_of(video)) is None:
            return holding.share or [], []
        masks = list(aim[1])
        held = [mask & self._cache.held(video, chunk) for chunk, mask in enumerate(masks)]
        partial = [chunk for chunk, mask in enumerate(masks) if held[chunk] not in (0, mask)]
        # A chunk whose gaps do not fit in the message must not be reported as held at all.
        for chunk in partial[MAX_REPORTED_ITEMS:]:
            held[chunk] = EMPTY
        spans: list[Span] = []
        for is_usable, run in groupby(range(len(masks)), lambda chunk: bool(held[chunk])):
            if is_usable:
                chunks = list(run)
                spans += clip(aim[0], chunks[0] * CHUNK_SYMBOLS, (chunks[-1] + 1) * CHUNK_SYMBOLS)
        gaps = [(chunk, pack_mask(masks[chunk].without(held[chunk])).rstrip(b"\0")) for chunk in partial]
        return spans[:MAX_REPORTED_ITEMS], gaps[:MAX_REPORTED_ITEMS]
