"""Divides --cache-size between the share, the videos that have left the catalog, and the kept part."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ...shared import Plan, Video
from ._ledger import Holding
from ._share import Fitter, Share, estimate
from ._sizes import FIXED_DISK_BYTES

# Ten minutes for twenty viewers at 5 Mb/s.
MOST_SPARE_BYTES = 8 << 30
SPARE_SHARE = 0.02
_SHARE_OF_FREE_DISK = 0.5


class Stock(NamedTuple):
    """What the disk has now."""

    holdings: list[Holding]
    fraction: float | None
    """Of the last share, if that is known."""
    free_bytes: int
    """With what the cache holds beyond its share."""


class Division(NamedTuple):
    share: Share
    dropped: list[Video]
    """Unlisted videos whose room is needed."""
    cache_bytes: float
    """The most that the share may take."""
    spare_bytes: int
    """What it leaves for the kept part."""
    limit_bytes: int
    """Of the whole cache."""
    is_disk_full: bool = False
    """Whether that is what sets the limit."""


@dataclass(frozen=True)
class Budget:
    """A client's own bounds on its disk. None is for an option that was not given."""

    fraction: float | None
    size_bytes: int | None
    room_bytes: float
    """What a full disk has left for the cache."""
    evicts: bool
    """Under LRS, eviction keeps the cache to its size, and the share need not."""
    catch_up_bytes: float = 0
    """The share leaves this much for channels, unless it needs that room to reach the plan's fraction."""

    def divide(self, fitter: Fitter, plan: Plan, videos: list[Video], stock: Stock) -> Division:
        """Blocks."""
        size_bytes = math.inf if self.size_bytes is None else self.size_bytes
        cache_bytes = min(_bytes_for_share(stock, size_bytes), self.room_bytes)
        cache_bytes = max(0, cache_bytes - self.catch_up_bytes)
        fraction = self.fraction
        if fraction is None:
            # A size alone means as much as fits.
            fraction = plan.fraction if self.evicts or self.size_bytes is None else 1
        if self.evicts or cache_bytes == math.inf:
            share = fitter.fit(plan, videos, fraction, math.inf)
            if size_bytes < math.inf:
                return Division(share, [], cache_bytes, int(size_bytes - cache_bytes), int(size_bytes))
            spare_bytes = int(min(MOST_SPARE_BYTES, _SHARE_OF_FREE_DISK * stock.free_bytes))
            return Division(
                share, [], cache_bytes, spare_bytes, estimate(share, videos).disk_bytes + spare_bytes
            )
        unlisted = [holding for holding in stock.holdings if holding.unlisted_at]
        unlisted.sort(key=lambda holding: -(holding.unlisted_at or 0))
        kept_bytes, dropped = sum(holding.size.disk_bytes for holding in unlisted), []
        share = self._largest_share(fitter, plan, videos, fraction, cache_bytes, kept_bytes)
        # They yield to new titles, but the share does not grow at their cost.
        former = fraction if stock.fraction is None else min(fraction, stock.fraction)
        if unlisted and share.fraction < former:
            share = self._largest_share(fitter, plan, videos, former, cache_bytes, 0)
        used_bytes = fitter.disk_bytes(share)
        while unlisted and used_bytes + kept_bytes > min(size_bytes, self.room_bytes):
            kept_bytes -= unlisted[-1].size.disk_bytes
            dropped.append(unlisted.pop().video)
        limit_bytes = int(min(size_bytes, self.room_bytes))
        return Division(
            share,
            dropped,
            cache_bytes,
            max(0, limit_bytes - used_bytes - kept_bytes),
            limit_bytes,
            self.room_bytes < size_bytes,
        )

    def _largest_share(
        self,
        fitter: Fitter,
        plan: Plan,
        videos: list[Video],
        fraction: float,
        cache_bytes: float,
        kept_bytes: int,
    ) -> Share:
        share = fitter.fit(plan, videos, fraction, cache_bytes - kept_bytes)
        planned = min(fraction, plan.fraction)
        whole_bytes = min(self.size_bytes or 0, self.room_bytes) - kept_bytes
        if share.fraction < planned and planned * sum(video.size for video in videos) < whole_bytes:
            # To fall short of the plan breaks its pattern, which costs more than a short look-ahead does.
            fuller = fitter.fit(plan, videos, planned, whole_bytes)
            return fuller if fuller.fraction == planned else share
        return share


def _bytes_for_share(stock: Stock, size_bytes: float) -> float:
    """A share that already reaches into the spare room stays as it is."""
    if size_bytes == math.inf:
        return size_bytes
    beside_bytes = size_bytes - min(SPARE_SHARE * size_bytes, MOST_SPARE_BYTES)
    exact = (holding.size for holding in stock.holdings if not holding.has_surplus)
    draft_bytes = max((size.largest_file_bytes for size in exact), default=0)
    stored_bytes = sum(holding.share_bytes for holding in stock.holdings) + draft_bytes + FIXED_DISK_BYTES
    return size_bytes if beside_bytes < stored_bytes <= size_bytes else beside_bytes
