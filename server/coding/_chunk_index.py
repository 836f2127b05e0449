"""Finds each chunk in all the streams that have it, and works out which sites hold its symbols.

That work is done a little at a time: all at once, it would hold the server up for seconds whenever a site
joined. Until it is done for a site, that site counts as holding none of the chunk. That costs some gain, and
never makes a packet that cannot be decoded.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Iterable
from operator import attrgetter

import numpy as np
from sortedcontainers import SortedKeyList

from ...shared import Placement, Video
from ..sites._holdings import held_table
from ..sites._site import Sites
from ..sites._stream import Chunk, Route, Stream

# About 3 ms of work with 64 sites.
_CHUNKS_AT_ONCE = 8
_ALL_SITES = -1


class ChunkIndex:
    """Tell it of chunks `added` or `removed` and of each site's `report`, and `work` while it `is_busy`."""

    def __init__(self, sites: Sites, placement: Placement) -> None:
        self._sites = sites
        self._placement = placement
        self._copies: dict[Video, dict[int, list[Chunk]]] = {}
        self._new: SortedKeyList[Chunk, float] = SortedKeyList(key=attrgetter("needed_s"))
        self._revised: OrderedDict[Chunk, None] = OrderedDict()

    @property
    def is_busy(self) -> bool:
        return bool(self._new or self._revised)

    def copies(self, video: Video, number: int) -> list[Chunk]:
        return self._copies.get(video, {}).get(number, [])

    def chunks_of(self, video: Video) -> list[Chunk]:
        return [chunk for copies in self._copies.get(video, {}).values() for chunk in copies]

    def added(self, chunks: Iterable[Chunk]) -> None:
        for chunk in chunks:
            chunk.copies = self._copies.setdefault(chunk.video, {}).setdefault(chunk.number, [])
            chunk.copies.append(chunk)
            if chunk.stream.route is Route.CODED:
                chunk.unknown_to = _ALL_SITES
                self._new.add(chunk)

    def removed(self, chunks: Iterable[Chunk]) -> None:
        for chunk in chunks:
            self._settle(chunk)
            chunk.copies.remove(chunk)
            if not chunk.copies:
                del self._copies[chunk.video][chunk.number]
                if not self._copies[chunk.video]:
                    del self._copies[chunk.video]

    def report(self, site: int, video: Video) -> None:
        """What the site holds of the video has changed."""
        by_stream = defaultdict[Stream, list[Chunk]](list)
        for chunk in self.chunks_of(video):
            if chunk.stream.route is Route.CODED and not _is_unknown_to(chunk, site):
                by_stream[chunk.stream].append(chunk)
                chunk.unknown_to |= 1 << site
                self._revised[chunk] = None
        for stream, chunks in by_stream.items():
            stream.clear_held(site, chunks)

    def work(self, up_to_s: float = math.inf) -> None:
        """New chunks go first, since no site counts as holding those, and of them the one needed first."""
        if (chunk := next(iter(self._new or self._revised))).needed_s <= up_to_s:
            self.find_holders(chunk)

    def find_holders(self, first: Chunk) -> None:
        """Of the chunk, unless they are known, and of a few after it that need the same."""
        if not first.unknown_to:
            return
        video, run = first.video, list[Chunk]()
        for number, chunk in enumerate(first.stream.following(first, _CHUNKS_AT_ONCE), first.number):
            if (chunk.video, chunk.number, chunk.unknown_to) != (video, number, first.unknown_to):
                break
            run.append(chunk)
        unknown = (site for site in self._sites.values() if _is_unknown_to(first, site.number))
        caches = {site.number: site.holdings for site in unknown if video in site.holdings.spans}
        if caches:
            numbers = range(first.number, first.number + len(run))
            table = held_table(self._placement, [*caches.values()], video, numbers)
            for site, row in zip(caches, np.packbits(table, axis=1), strict=True):
                first.stream.set_held(site, run, row.tobytes())
        for chunk in run:
            self._settle(chunk)

    def _settle(self, chunk: Chunk) -> None:
        if chunk.unknown_to == _ALL_SITES:
            self._new.remove(chunk)
        chunk.unknown_to = 0
        self._revised.pop(chunk, None)


def _is_unknown_to(chunk: Chunk, site: int) -> bool:
    return bool(chunk.unknown_to >> site & 1)
