"""How much real players read of each kind of file before they play, at a start or after a seek.

Measured with VLC 3.0 and mpv 0.35, from a server that sent at a fixed multiple of play time.
"""

from typing import BinaryIO, NamedTuple

import numpy as np

from ._packets import Packets
from ._seek_tables import has_avi_index, has_cues, has_flv_keyframes, has_whole_sidx, is_fragmented

# Muxers end a Matroska cluster at the next keyframe, or after five seconds.
_LONGEST_CLUSTER_MS = 5200
_FIRST_FRAMES_MS = 200
# Players read five seconds of these to see what is in them.
_PROBED_CONTAINERS = ("asf", "mpeg", "mpegts", "wav")
_PROBED_MS = 5200
# Where an MP4's tracks do not take turns, VLC reads 15.0 to 15.4 s of each, at 48 kb/s as at 3 Mb/s.
_VLC_PRELOAD_MS = 17_000
# mpv reads through to a seek's target that is a few of an MP4's chunks away. With chunks of 5 s that went
# unnoticed, and with 20 s it took 8 s. In sound alone, most of a minute is that few bytes.
_COARSEST_CHUNK_MS = 6000
# These have no table to seek by: mpv reads through MP3 and ADTS, and VLC at times through Ogg.
_TABLELESS_CONTAINERS = ("aac", "mp3", "ogg")


class Reads(NamedTuple):
    block_ms: int = 0
    is_unbounded: bool = False


def player_reads(
    file: BinaryIO, packets: Packets, times_ms: np.ndarray, skew_ms: int, lies_apart: bool
) -> Reads:
    """`skew_ms` is how far one track runs ahead of another within a region. Blocks."""
    match packets.container:
        case "mov":
            has_one_track = bool(np.ptp(packets.tracks) == 0)
            if is_fragmented(file):
                # With one track it is a DASH rendition, in which mpv makes no use of the `sidx`.
                return Reads(is_unbounded=has_one_track or not has_whole_sidx(file, packets.end))
            is_unbounded = skew_ms > _COARSEST_CHUNK_MS or not packets.is_picture.any()
            return Reads(_VLC_PRELOAD_MS if has_one_track or lies_apart else 0, is_unbounded=is_unbounded)
        case "matroska":
            keyframes_ms = times_ms[packets.is_keyframe & (times_ms > _FIRST_FRAMES_MS)]
            cluster_ms = keyframes_ms.min(initial=min(times_ms.max(), _LONGEST_CLUSTER_MS))
            return Reads(int(cluster_ms), is_unbounded=not has_cues(file))
        case "flv":
            return Reads(is_unbounded=not has_flv_keyframes(file, int(packets.offsets[0])))
        case "avi":
            return Reads(is_unbounded=not has_avi_index(file))
        case other:
            return Reads(_PROBED_MS if other in _PROBED_CONTAINERS else 0, other in _TABLELESS_CONTAINERS)
