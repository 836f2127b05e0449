"""Reads where a file's audio and video packets lie, and the times that they carry."""

import io
from array import array
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

import av
import numpy as np

from ._seek_tables import is_fragmented

# Containers only: a playlist would make FFmpeg open whatever files and URLs it names.
# They must not go to the streams too, as `options` do: PyAV 14 then crashes on FLV and MPEG-PS.
_OPEN_OPTIONS = {
    "format_whitelist": "aac,asf,avi,flac,flv,matroska,mov,mp3,mpeg,mpegts,ogg,wav",
    "protocol_whitelist": "none",
}
# Before version 19, PyAV refuses a file whose tags are not UTF-8, unless told otherwise.
_IS_OLD_AV = int(av.__version__.split(".")[0]) < 19
_LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if _IS_OLD_AV else {}
_BUFFER_BYTES = 256 << 10
# Some 35 years. Sums of times that are clipped to this cannot overflow.
_LATEST_MS = 1 << 40


class Packets(NamedTuple):
    """Each array has an entry for each packet, in the order of the file. There is at least one."""

    container: str
    """FFmpeg's first name for it: `mov` is MP4 too, and `matroska` is WebM too."""
    declared_ms: int
    """The duration that the file states or FFmpeg guesses, or 0."""
    end: int
    """The offset that follows the last packet."""
    offsets: np.ndarray
    times_ms: np.ndarray
    tracks: np.ndarray
    is_picture: np.ndarray
    is_keyframe: np.ndarray

    @property
    def by_track(self) -> list[np.ndarray]:
        """The numbers of each track's packets."""
        return [np.flatnonzero(self.tracks == track) for track in np.unique(self.tracks)]


def open_container(file: BinaryIO) -> av.container.InputContainer:
    media: av.container.InputContainer = av.open(
        file, "r", container_options=_OPEN_OPTIONS, buffer_size=_BUFFER_BYTES, **_LENIENT_TAGS
    )
    return media


def declared_duration_ms(file: BinaryIO) -> int:
    """As the file states or FFmpeg guesses, or 0. Reads little."""
    with suppress(av.FFmpegError, OverflowError), open_container(file) as media:
        return max(0, media.duration or 0) // 1000
    return 0


def _from_table(streams: Sequence[Any], file_bytes: int) -> "array[int]":
    """An MP4's header lists its packets. Empty if the file is cut short, or PyAV is too old to show that."""
    values = array("q")
    for stream in streams:
        track = stream.index
        for entry in getattr(stream, "index_entries", ()):
            offset, size = entry.pos, entry.size
            if not 0 <= offset <= file_bytes - size:
                return array("q")
            values.extend((offset, size, entry.timestamp, track, entry.is_keyframe))
    return values


def read_packets(file: BinaryIO) -> Packets | None:
    """None for a file that is not media, or whose packets carry no times. Blocks."""
    values, container, declared_ms = array("q"), "", 0
    tick_ms: dict[int, float] = {}
    pictures: list[int] = []
    size, has_one_table = file.seek(0, io.SEEK_END), not is_fragmented(file)
    file.seek(0)
    # A damaged file is read as far as it goes. PyAV raises IndexError on a stream that begins late.
    with suppress(av.FFmpegError, OverflowError, IndexError), open_container(file) as media:
        container, declared_ms = media.format.name.partition(",")[0], max(0, media.duration or 0) // 1000
        streams = [stream for stream in (*media.streams.video, *media.streams.audio) if stream.time_base]
        tick_ms = {stream.index: float(1000 * stream.time_base) for stream in streams if stream.time_base}
        pictures = [stream.index for stream in media.streams.video]
        if container == "mov" and has_one_table:
            values = _from_table(streams, size)
        for packet in media.demux(streams) if streams and not values else ():
            offset, ticks = packet.pos, packet.dts
            if ticks is None:
                ticks = packet.pts
            if offset is not None and ticks is not None:
                values.extend((offset, packet.size, ticks, packet.stream_index, packet.is_keyframe))
    rows = np.frombuffer(values, np.int64).reshape(-1, 5)
    # A track of one packet is a cover or a poster, and says nothing about time.
    rows = rows[np.bincount(rows[:, 3])[rows[:, 3]] > 1]
    if not len(rows):
        return None
    offsets, sizes, stamps, tracks, is_key = rows[np.argsort(rows[:, 0], kind="stable")].T
    scales = np.array([tick_ms.get(track, 0) for track in range(tracks.max() + 1)])
    times_ms = (stamps * scales[tracks]).clip(-_LATEST_MS, _LATEST_MS).round().astype(np.int64)
    is_picture, end = np.isin(tracks, pictures), int((offsets + sizes).max())
    is_keyframe = is_picture & (is_key == 1)
    return Packets(container, declared_ms, end, offsets, times_ms, tracks, is_picture, is_keyframe)
