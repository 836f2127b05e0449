"""The videos on offer, by number, by content and by path."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from copy import copy
from typing import NamedTuple

from ..media._symbols import Video
from ..runtime._errors import ProtocolError
from ._channels import LiveSegment, Rendition
from ._limits import MAX_CATALOG_CHUNKS
from ._messages import Listing, ManifestSummary


def normalised(path: str) -> str:
    """An accent may be part of its letter or follow it, and systems differ in which they write."""
    return unicodedata.normalize("NFC", path)


class SegmentPlace(NamedTuple):
    rendition: Rendition
    offset: int
    """With the rendition's segments laid end to end, as far as this catalog has known them."""


class VideoCatalog:
    """The library as both ends know it. Each change takes work in proportion to its own size.

    A video that is no longer listed keeps its number until it is forgotten, since it may come back. A number
    that is not in `by_number` is no fault of a peer's: its message may have crossed the news.
    """

    def __init__(self, symbol_size: int) -> None:
        self.symbol_size = symbol_size
        self.listings: dict[Video, Listing] = {}
        self.by_path: dict[str, Video] = {}
        self.numbers: dict[Video, int] = {}
        self.by_number: dict[int, Video] = {}
        self.manifests: dict[str, ManifestSummary] = {}
        self.named_by: dict[str, list[str]] = {}
        """The manifests that each file is a part of."""
        self.segments: dict[Video, SegmentPlace] = {}
        """Of live channels. They have numbers, but no listings, and are no part of a revision."""
        self.total_bytes = 0
        self.revision = object()
        """Is replaced at each change."""
        self._chunk_count = 0
        self._rendition_bytes = Counter[Rendition]()
        self._spellings: dict[str, str] = {}

    @property
    def videos(self) -> list[Video]:
        return list(self.listings)

    def video_of(self, listing: Listing) -> Video:
        return Video(listing.content_id, listing.size, self.symbol_size)

    def apply(
        self, changes: Iterable[Listing], manifests: Mapping[str, ManifestSummary | None] | None = None
    ) -> None:
        """Take in changes. Raises ProtocolError if they make no sense."""
        self.revision = object()
        for listing in changes:
            self._number(video := self.video_of(listing), listing.number)
            self._unlist(video)
            if listing.paths:
                self._list(video, listing)
        for path, summary in (manifests or {}).items():
            self._put_manifest(path, summary)

    def add_segment(self, rendition: Rendition, segment: LiveSegment) -> None:
        """Raises ProtocolError."""
        self._number(video := segment.video(self.symbol_size), segment.number)
        self.segments[video] = SegmentPlace(rendition, self._rendition_bytes[rendition])
        self._rendition_bytes[rendition] += video.size

    def offers(self, video: Video | None) -> bool:
        return video in self.listings or video in self.segments

    def forget(self, video: Video) -> None:
        """Drop the number of a segment, or of a video that is no longer listed."""
        self.segments.pop(video, None)
        if video in self.numbers:
            del self.by_number[self.numbers.pop(video)]

    def frozen(self) -> "VideoCatalog":
        """Its paths, listings and manifests as they are now, for a worker thread."""
        frozen = copy(self)
        for table in "listings", "by_path", "manifests", "named_by", "_spellings":
            setattr(frozen, table, getattr(self, table).copy())
        return frozen

    def spelling(self, path: str) -> str:
        """The path as the library has it."""
        return path if path in self.by_path else self._spellings.get(normalised(path), path)

    def find(self, path: str) -> Video | None:
        return self.by_path.get(self.spelling(path))

    def name(self, video: Video) -> str:
        if video in self.segments:
            return f"{self.segments[video].rendition.channel} (live)"
        return self.listings[video].paths[0] if video in self.listings else video.content_id.hex()

    def _number(self, video: Video, number: int) -> None:
        if (
            self.numbers.setdefault(video, number) != number
            or self.by_number.setdefault(number, video) != video
        ):
            raise ProtocolError("the catalog does not give each video one number")

    def _list(self, video: Video, listing: Listing) -> None:
        if self._chunk_count + video.chunk_count > MAX_CATALOG_CHUNKS:
            raise ProtocolError(f"the library has more than {MAX_CATALOG_CHUNKS:,} chunks")
        self.listings[video] = listing
        self.total_bytes += video.size
        self._chunk_count += video.chunk_count
        for path in listing.paths:
            self.by_path[path] = video
            if not path.isascii():
                self._spellings[normalised(path)] = path

    def _unlist(self, video: Video) -> None:
        if (listing := self.listings.pop(video, None)) is None:
            return
        self.total_bytes -= video.size
        self._chunk_count -= video.chunk_count
        for path in listing.paths:
            # The same batch of changes may have given the path to another video.
            if self.by_path.get(path) == video:
                del self.by_path[path]
                self._spellings.pop(normalised(path), None)

    def _put_manifest(self, path: str, summary: ManifestSummary | None) -> None:
        """The lists in `named_by` are replaced and never changed, since a frozen copy shares them."""
        if former := self.manifests.pop(path, None):
            for part in set(former.parts):
                if others := [manifest for manifest in self.named_by.pop(part) if manifest != path]:
                    self.named_by[part] = others
        if summary:
            self.manifests[path] = summary
            for part in set(summary.parts):
                self.named_by[part] = [*self.named_by.get(part, ()), path]
