"""Divides --cache-size between the cache and the spool. Both functions walk the whole cache, and so block."""

import math
from collections.abc import Callable

from ._cache import Cache, disk_bytes
from ._spool import Spool

# Ten minutes for twenty viewers at 5 Mb/s.
_MOST_SPOOL_BYTES = 8 << 30
_SHARE_OF_SIZE = 0.02
_SHARE_OF_FREE_DISK = 0.5


def room_for_cache(cache: Cache, size_bytes: int | None) -> float:
    """A cache that already reaches into the spool's part keeps all that it has."""
    if size_bytes is None:
        return math.inf
    beside_bytes = size_bytes - min(_SHARE_OF_SIZE * size_bytes, _MOST_SPOOL_BYTES)
    stored_bytes = disk_bytes({video: cache.stored_masks(video) for video in cache.videos()})
    return size_bytes if beside_bytes < stored_bytes <= size_bytes else beside_bytes


def room_for_spool(
    cache: Cache, spool: Spool, size_bytes: int | None, cache_bytes: Callable[[], float]
) -> int:
    """`cache_bytes` gives the most that the cache will take."""
    left_bytes = math.inf if size_bytes is None else size_bytes - cache_bytes()
    free_bytes = cache.free_bytes() + spool.disk_bytes
    return int(max(0, min(_MOST_SPOOL_BYTES, _SHARE_OF_FREE_DISK * free_bytes, left_bytes)))
