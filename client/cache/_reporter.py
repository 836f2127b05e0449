"""Tells the server what the cache really holds, which is all that the server codes against."""

import math
from collections.abc import Callable, Iterable
from itertools import groupby

from ...shared import CHUNK_SYMBOLS, MAX_REPORTED_ITEMS, Holds, Span, Video, VideoCatalog, clip
from ._cache import Cache
from ._masks import pack_mask
from ._share import Share

_EVERY_S = 1.0
# A long film with many gaps makes a long report, which is then sent less often.
_GAPS_PER_S = 100


class Reporter:
    """Sends `Holds` for one connection: `note` the videos that change, and `report` at `due_s`."""

    def __init__(self, cache: Cache, catalog: VideoCatalog, send: Callable[[Holds], None]) -> None:
        self._cache = cache
        self._catalog = catalog
        self._send = send
        self._changed = set(catalog.listings)
        self._told: set[Video] = set()
        self._next_at_s = -math.inf

    def note(self, videos: Iterable[Video]) -> None:
        self._changed.update(videos)

    def due_s(self) -> float:
        return self._next_at_s if self._changed else math.inf

    def report(self, share: Share, now_s: float) -> None:
        videos, self._changed, gap_count = self._changed, set(), 0
        for video in sorted(videos & share.masks.keys()):
            spans, gaps = self._holdings(share, video)
            if spans or video in self._told:
                self._told.add(video)
                self._send(Holds(self._catalog.numbers[video], spans, gaps))
            gap_count = max(gap_count, len(gaps))
        self._next_at_s = now_s + max(_EVERY_S, gap_count / _GAPS_PER_S)

    def withdraw(self, video: Video) -> None:
        """Tell the server at once not to count on a video that is about to be deleted."""
        if video in self._told:
            self._send(Holds(self._catalog.numbers[video], []))

    def _holdings(self, share: Share, video: Video) -> tuple[list[Span], list[tuple[int, bytes]]]:
        """The share's spans over the chunks that hold anything, and what each of those chunks lacks."""
        masks = share.masks[video]
        held = [mask & self._cache.held(video, chunk) for chunk, mask in enumerate(masks)]
        partial = [chunk for chunk, mask in enumerate(masks) if held[chunk] not in (0, mask)]
        # A chunk whose gaps do not fit in the message must not be reported as held at all.
        for chunk in partial[MAX_REPORTED_ITEMS:]:
            held[chunk] = 0
        spans: list[Span] = []
        for is_usable, run in groupby(range(len(masks)), lambda chunk: bool(held[chunk])):
            if is_usable:
                chunks = list(run)
                spans += clip(share.spans[video], chunks[0] * CHUNK_SYMBOLS, (chunks[-1] + 1) * CHUNK_SYMBOLS)
        gaps = [(chunk, pack_mask(masks[chunk] ^ held[chunk])) for chunk in partial[:MAX_REPORTED_ITEMS]]
        return spans[:MAX_REPORTED_ITEMS], gaps
