"""Under `--policy lrs`, says which videos must leave the cache so that another may grow."""

from collections.abc import Iterable

from ...shared import EMPTY, BitSet, LeastRecentlySent, Video
from ._cache import Cache
from ._sizes import FIXED_DISK_BYTES, size_of


class Evictor:
    """Keeps the cache's videos in the order in which the server last sent them, with their sizes.

    Call `fit` first, then `admit` before each write and `settle` after it. The caller deletes what they name.
    A video counts with what is stored of it, so one that was watched in part takes less room.
    """

    def __init__(self, cache: Cache, recent: Iterable[Video]) -> None:
        self._cache = cache
        self._order = LeastRecentlySent[Video]()
        for video in recent:
            self._order.touch(video)

    def on_sent(self, video: Video) -> None:
        self._order.touch(video)

    def fit(self, limit_bytes: float) -> list[Video]:
        """The videos that must go to meet the limit. What the server does not remember sending goes first."""
        stored, known = self._cache.videos(), list(self._order)
        self._order, evicted = LeastRecentlySent(max(0, limit_bytes - FIXED_DISK_BYTES)), []
        for video in [*sorted(stored - set(known)), *known]:
            evicted += self._order.hold(video, self._size(video) if video in stored else 0)
        return [video for video in evicted if video in stored]

    def admit(self, video: Video, drafted: BitSet) -> list[Video] | None:
        """What must go before a chunk is written, or None if the video already fills the cache."""
        if (size := self._size(video, drafted)) > self._order.capacity:
            return None
        return [other for other in self._order.hold(video, size) if self._cache.may_hold(other)]

    def settle(self, video: Video) -> None:
        """The draft has replaced its chunk."""
        self._order.hold(video, self._size(video))

    def _size(self, video: Video, drafted: BitSet = EMPTY) -> int:
        return size_of(video, [*self._cache.stored_masks(video), drafted]).disk_bytes
