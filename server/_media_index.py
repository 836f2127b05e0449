"""Builds a file's time index from where its audio and video packets lie."""

from array import array
from pathlib import Path
from typing import Any

import av
import numpy as np

from ..shared._time_index import TimeIndex

_STEP_MS = 200
# Muxers end a Matroska cluster at the next keyframe, or after five seconds.
_LONGEST_CLUSTER_MS = 5200
# MPEG streams have no header, so FFmpeg reads five seconds to see what is in them.
_PROBED_MS = 5200
# Containers only: a playlist would make FFmpeg open whatever files and URLs it names.
_OPEN_OPTIONS = {
    "format_whitelist": "aac,asf,avi,flac,flv,matroska,mov,mp3,mpeg,mpegts,ogg,wav",
    "protocol_whitelist": "file",
}
# Before version 19, PyAV refuses a file whose tags are not UTF-8, unless told otherwise.
_LENIENT_TAGS: dict[str, Any] = (
    {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
)


def index_media(path: Path) -> TimeIndex | None:
    """None for a file that is not media, or whose packets carry no times. Blocks."""
    packets, kind = array("q"), ""
    try:
        with av.open(f"file:{path}", "r", options=_OPEN_OPTIONS, **_LENIENT_TAGS) as container:
            kind = container.format.name
            streams = [it for it in (*container.streams.video, *container.streams.audio) if not _is_cover(it)]
            for packet in container.demux(streams) if streams else ():
                ticks = packet.pts if packet.dts is None else packet.dts
                if packet.pos is None or ticks is None or not packet.time_base:
                    continue
                time_ms = ticks * 1000 * packet.time_base.numerator // packet.time_base.denominator
                is_keyframe = packet.is_keyframe and packet.stream.type == "video"
                packets.extend((packet.pos, packet.size, time_ms, is_keyframe))
    except (av.FFmpegError, OverflowError, IndexError):
        pass  # A damaged file is indexed as far as it goes. PyAV raises IndexError on a late stream.
    return _build(np.array(packets, np.int64).reshape(-1, 4), kind) if packets else None


def _is_cover(stream: av.stream.Stream) -> bool:
    """PyAV 14.0 does not tell, but a cover's one packet has no time, and is left out for that."""
    return hasattr(stream, "disposition") and bool(stream.disposition & av.stream.Disposition.attached_pic)


def _build(packets: np.ndarray, kind: str) -> TimeIndex | None:
    offsets, sizes, times_ms, is_keyframe = packets[np.argsort(packets[:, 0], kind="stable")].T
    times_ms = times_ms - times_ms.min()
    duration_ms = int(times_ms.max())
    if duration_ms == 0:
        return None
    # Bytes go out in order, so each is needed as soon as any packet behind it is.
    needed_ms = np.minimum.accumulate(times_ms[::-1])[::-1]
    steps = np.unique(needed_ms // _STEP_MS, return_index=True)[1][1:]
    keyframes_ms = np.unique(times_ms[is_keyframe == 1] // _STEP_MS) * _STEP_MS
    block_ms = int((times_ms - needed_ms).max())
    if kind.startswith("mpeg"):
        block_ms = max(block_ms, _PROBED_MS)
    if "matroska" in kind:
        first_gap_ms = min(keyframes_ms[keyframes_ms > _STEP_MS], default=duration_ms)
        block_ms = max(block_ms, min(int(first_gap_ms), _LONGEST_CLUSTER_MS))
    return TimeIndex(
        offsets=[0, *offsets[steps].tolist(), int(offsets[-1] + sizes[-1])],
        times_ms=[0, *needed_ms[steps].tolist(), duration_ms],
        keyframes_ms=keyframes_ms.tolist(),
        block_ms=block_ms,
    )
