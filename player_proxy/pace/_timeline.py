"""When each byte of a title is played, whether the title is one file or a run of HLS or DASH segments."""

from bisect import bisect_right
from collections.abc import Callable, Iterable
from itertools import accumulate
from typing import NamedTuple, Protocol

from ...client import Guide
from ...shared import LiveSegment, Rendition, Segment, TimeIndex, Video
from ._clock import LEAD_S, MAX_EXTRA_LEAD_S, PLAYER_BUFFER_S

# A seek starts at a keyframe, or at the sound or the cluster header just before one.
_SEEK_SLOP_S = 1.0
# With a lead of 3 s on segments, VLC, mpv and Chromium all stall; with this, none does.
_LEAST_SEGMENT_LEAD_S = 10.0
# A usual rate for HD. A wrong guess matters only on a full link, where it sets who goes first.
_GUESSED_BYTES_PER_S = 3e6 / 8
# A first range that is shorter is a look at the headers.
_LEAST_PLAYED_BYTES = 128 << 10
# Streams take positions of up to a year. When a channel's start over, its viewings take that for a seek.
_POSITIONS_WRAP_MS = 300 * 24 * 3600 * 1000


class Part(NamedTuple):
    """The bytes of one file that belong to a title, and the second at which each offset is played."""

    video: Video
    extent: range
    time_s: Callable[[int], float]


class Timeline(Protocol):
    """A title as a run of parts on one axis of seconds."""

    is_timed: bool
    """Whether the seconds are those of playing, and no guess."""

    def is_trial(self, requests: int, last_bytes: int) -> bool:
        """Whether so many requests in a row may still be a player's look at the title, and no viewing."""

    def part(self, number: int) -> Part | None:
        """Parts count from 0, in playing order. None past the end, or for one that the library lacks."""

    def extra_lead_s(self, from_s: float, is_seek: bool) -> float:
        """How much more than the usual lead a player reads before it plays from there."""


class FileTimeline:
    """A title that is one file, timed by its index."""

    def __init__(self, video: Video, index: TimeIndex | None) -> None:
        """Without an index, the file is taken to have a usual bit rate."""
        self._index = index
        self.is_timed = index is not None
        time_s = index.time_s if index else lambda offset: offset / _GUESSED_BYTES_PER_S
        self.whole = Part(video, range(video.size), time_s)

    def is_trial(self, requests: int, last_bytes: int) -> bool:
        return requests == 1 and last_bytes < _LEAST_PLAYED_BYTES

    def part(self, number: int) -> Part | None:
        return None if number else self.whole

    def extra_lead_s(self, from_s: float, is_seek: bool) -> float:
        if self._index is None:
            return 0.0
        extra_s = max(0.0, self._index.block_ms / 1000 + PLAYER_BUFFER_S - LEAD_S)
        if is_seek:
            # The player rushes from the keyframe to its target, anywhere before the next one.
            extra_s += max(0.0, self._index.keyframe_after_s(from_s + _SEEK_SLOP_S) - from_s)
        return min(extra_s, MAX_EXTRA_LEAD_S)


class _SegmentFile(NamedTuple):
    path: str
    segments: list[Segment]
    """By their offsets. There are several where the manifest has byte ranges."""
    times_s: list[float]
    """When each starts."""


class SegmentTimeline:
    """One rendition of the picture or the sound."""

    is_timed = True

    def __init__(self, segments: Iterable[Segment], find: Callable[[str], Video | None]) -> None:
        by_path: dict[str, dict[int, Segment]] = {}
        for segment in segments:
            by_path.setdefault(segment.path, {}).setdefault(segment.start, segment)
        self.part_numbers = {path: number for number, path in enumerate(by_path)}
        self._find = find
        self._files: list[_SegmentFile] = []
        self._longest_s = end_s = 0.0
        for path, by_start in by_path.items():
            in_order = [by_start[start] for start in sorted(by_start)]
            *times_s, end_s = accumulate((segment.duration_s for segment in in_order), initial=end_s)
            self._files.append(_SegmentFile(path, in_order, times_s))
            self._longest_s = max(self._longest_s, *(segment.duration_s for segment in in_order))

    def is_trial(self, requests: int, last_bytes: int) -> bool:
        """Players try a segment or two of renditions that they then leave."""
        return requests <= 2

    def part(self, number: int) -> Part | None:
        if number >= len(self._files) or (video := self._find(self._files[number].path)) is None:
            return None
        _, segments, times_s = self._files[number]
        whole = range(video.size)

        def time_s(offset: int) -> float:
            """Players take segments whole, so an even bit rate within one is near enough."""
            at = max(bisect_right(segments, offset, key=lambda segment: segment.start) - 1, 0)
            extent = whole[segments[at].start : segments[at].stop]
            share = min(max((offset - extent.start) / max(len(extent), 1), 0), 1)
            return times_s[at] + share * segments[at].duration_s

        return Part(video, whole[segments[0].start : segments[-1].stop], time_s)

    def extra_lead_s(self, from_s: float, is_seek: bool) -> float:
        return max(_LEAST_SEGMENT_LEAD_S - LEAD_S, 2 * self._longest_s)


class ChannelTimeline:
    """One rendition of a live channel. Its parts go by sequence number."""

    is_timed = True

    def __init__(
        self, guide: Guide, rendition: Rendition, segment_s: float, now: Callable[[], float]
    ) -> None:
        self._guide = guide
        self._rendition = rendition
        self._segment_s = segment_s
        self._now = now

    def is_trial(self, requests: int, last_bytes: int) -> bool:
        return False

    def part(self, number: int) -> Part | None:
        window = self._guide.windows.get(self._rendition)
        segment = window.at_sequence(number) if window else None
        if segment and self._guide.may_ask_for(self._rendition, segment, self._now()):
            return self.part_of(segment)
        return None

    def part_of(self, segment: LiveSegment) -> Part:
        start_ms, ms_per_byte = segment.start_ms % _POSITIONS_WRAP_MS, segment.duration_ms / segment.size
        video = segment.video(self._guide.catalog.symbol_size)
        return Part(
            video, range(video.size), lambda offset: (start_ms + min(offset, video.size) * ms_per_byte) / 1000
        )

    def extra_lead_s(self, from_s: float, is_seek: bool) -> float:
        return max(_LEAST_SEGMENT_LEAD_S - LEAD_S, 2 * self._segment_s)
