"""Which title a file belongs to, and where in it the file lies."""

from itertools import accumulate
from typing import NamedTuple
from zlib import crc32

from ...shared import Video, VideoCatalog

_REMEMBERED_RENDITIONS = 256
# A segment's number goes by the clock, in milliseconds.
_NUMBERS_IN_HOUR = 3_600_000


class Place(NamedTuple):
    title: str | None
    """The path that a viewer opens. None for subtitles and other files that are not played."""
    rendition: int
    """Stands for the file, or for all the segments of its rendition laid end to end."""
    offset: int


class Places:
    def __init__(self, catalog: VideoCatalog) -> None:
        self._catalog = catalog
        self._revision = catalog.revision
        self._offsets: dict[str, dict[str, int]] = {}

    def of(self, video: Video) -> Place:
        catalog = self._catalog
        path, listing = catalog.name(video), catalog.listings.get(video)
        if segment := catalog.segments.get(video):
            # A channel has no end, so each hour of it counts as a title of its own.
            hour = catalog.numbers[video] // _NUMBERS_IN_HOUR
            return Place(path, crc32(f"{segment.rendition} {hour}".encode()), segment.offset)
        if not (manifests := catalog.named_by.get(path)):
            return Place(path if listing and listing.duration_ms else None, crc32(path.encode()), 0)
        rendition = manifests[0]
        title = catalog.named_by.get(rendition, manifests)[0]
        return Place(title, crc32(rendition.encode()), self._offsets_in(rendition)[path])

    def _offsets_in(self, rendition: str) -> dict[str, int]:
        catalog = self._catalog
        if self._revision is not catalog.revision or len(self._offsets) > _REMEMBERED_RENDITIONS:
            self._revision, self._offsets = catalog.revision, {}
        if rendition not in self._offsets:
            parts = catalog.manifests[rendition].parts
            sizes = (video.size if (video := catalog.find(part)) else 0 for part in parts)
            self._offsets[rendition] = dict(zip(parts, accumulate(sizes, initial=0), strict=False))
        return self._offsets[rendition]
