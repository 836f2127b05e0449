"""Live channels, as both ends know them. README.md is the reference.

A channel has one or more renditions, and each of those is a window of segments that moves on. A segment is a
video like any other, with symbols and a number. But it is in no page of the catalog: sites are told of it in
a `Segments` message.
"""

from bisect import bisect_left, bisect_right
from operator import attrgetter
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from ..media._symbols import CONTENT_ID_BYTES, Video
from ..runtime._bounds import Count

FIRST_SEGMENT_NUMBER = 1 << 40
"""The library's videos have lower ones. Each new segment has a higher one than all before it."""
MAX_CHANNELS = 256
MAX_RENDITIONS = 32
MAX_SEGMENT_BYTES = 64 << 20
MAX_SEGMENT_S = 60
KEY_BYTES = 16
CATCH_UP_GRACE_S = 30.0
"""A segment is kept this long after it has left the playlists, for players that have just seen it there."""
CHANNEL_NAME = r"\w[\w .+&'()-]{0,59}"
RENDITION_MARK = "xorcast:"
"""In a master playlist, this and a rendition's number stand for its address."""

ChannelName = Annotated[str, Meta(pattern=rf"^{CHANNEL_NAME}\Z")]
_KeyBytes = Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
_number = attrgetter("number")


class Rendition(NamedTuple):
    channel: ChannelName
    number: Annotated[int, Meta(ge=0, lt=MAX_RENDITIONS)]


class Key(NamedTuple):
    """Of AES-128. Only players decrypt."""

    key: _KeyBytes
    iv: _KeyBytes


class Init(NamedTuple):
    """The header that a player needs before any of a run of segments."""

    data: bytes
    key: Key | None


class LiveSegment(Struct, frozen=True, array_like=True, gc=False):
    number: Annotated[int, Meta(ge=FIRST_SEGMENT_NUMBER, lt=1 << 53)]
    content_id: Annotated[bytes, Meta(min_length=CONTENT_ID_BYTES, max_length=CONTENT_ID_BYTES)]
    size: Annotated[int, Meta(ge=1, le=MAX_SEGMENT_BYTES)]
    sequence: Count
    """Counts a rendition's segments without gaps, whatever its source does."""
    discontinuities: Count
    """How many there have been, up to and including any that comes just before this segment."""
    start_ms: Count
    """The sum of the durations of all before it."""
    duration_ms: Annotated[int, Meta(ge=1, le=1000 * MAX_SEGMENT_S)]
    due_ms: Count
    """By the server's clock, when all of it has left for the sites that watch live."""
    suffix: Annotated[str, Meta(pattern=r"^[0-9a-z]{1,6}\Z")]
    init: bytes = b""
    """The name of its `Init`, if it has one."""
    key: Key | None = None
    date_ms: Annotated[int, Meta(ge=0, le=10**14)] | None = None
    """The time of day that the source gives it."""

    def video(self, symbol_size: int) -> Video:
        return Video(self.content_id, self.size, symbol_size)


class Channel(Struct, frozen=True):
    name: ChannelName
    master: str = ""
    """A master playlist, with marks for addresses. Empty if the channel is only its rendition 0."""


class News(Struct, frozen=True, array_like=True):
    """How one rendition's window has moved."""

    rendition: Rendition
    first: Count
    """The number of the oldest segment that the server still has."""
    after: Count
    """The number of the segment that these follow. 0 if they are the whole window."""
    segments: list[LiveSegment]
    inits: dict[bytes, Init]
    """Those that they name, but for that of the segment which they follow."""


class Window:
    """One rendition's segments, from the oldest, with no gap in their sequence."""

    def __init__(self) -> None:
        self.segments: list[LiveSegment] = []
        self.inits: dict[bytes, Init] = {}

    @property
    def last_number(self) -> int:
        return self.segments[-1].number if self.segments else 0

    def find(self, number: int) -> LiveSegment | None:
        at = bisect_left(self.segments, number, key=_number)
        return self.segments[at] if at < len(self.segments) and self.segments[at].number == number else None

    def at_sequence(self, sequence: int) -> LiveSegment | None:
        at = sequence - self.segments[0].sequence if self.segments else -1
        return self.segments[at] if 0 <= at < len(self.segments) else None

    def news_after(self, rendition: Rendition, number: int) -> News:
        """For a site whose last segment has that number."""
        known = self.find(number)
        segments = self.segments[bisect_right(self.segments, number, key=_number) if known else 0 :]
        names = {segment.init for segment in segments} - {b"", known.init if known else b""}
        inits = {name: self.inits[name] for name in names}
        return News(rendition, self.segments[0].number, number if known else 0, segments, inits)

    def drop_before(self, number: int) -> list[LiveSegment]:
        """Gives those that go."""
        gone = self.segments[: bisect_left(self.segments, number, key=_number)]
        del self.segments[: len(gone)]
        if gone and len(self.inits) > 1:
            named = {segment.init for segment in self.segments}
            self.inits = {name: init for name, init in self.inits.items() if name in named}
        return gone
