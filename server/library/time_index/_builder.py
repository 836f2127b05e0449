"""Builds a file's time index from where its audio and video packets lie.

A byte that is indexed early costs a little gain, and one that is indexed late freezes a player. So every
doubt is settled early, and a file whose players may have to cross a long stretch of time is marked as
read through.
"""

import io
from typing import BinaryIO

import numpy as np
from msgspec.structs import replace

from ....shared import TimeIndex
from ._packets import Packets, read_packets
from ._player_reads import player_reads
from ._timestamps import correct_times

_STEP_MS = 200
# The most that a proxy hands over at once for a block. Tracks that lie further apart are read apart.
_LONGEST_BLOCK_MS = 30_000
# In an MP4 whose tracks lie apart, FFmpeg (so Chromium and mpv) reads this far ahead rather than seek:
# see ff_configure_buffers_for_index.
_LONGEST_HOP_BYTES = 8 << 20
# A player's own buffer rides out a shorter wait for the next picture.
_SHORTEST_GAP_MS = 2000
# More than this after the last packet is no index or tag, but media that could not be read.
_LONGEST_TRAILER_BYTES = 256 << 10
_LONGEST_TRAILER_SHARE = 0.1
# FFmpeg takes the duration of these from a header. That of others it guesses from what it could read.
_DECLARING_CONTAINERS = ("asf", "flv", "matroska", "mov")
_DECLARED_SLACK_MS = 2000
# From speech at 4 kb/s to uncompressed HD.
_PLAUSIBLE_BYTES_PER_MS = 0.5, 400_000
_MOST_EVEN_STEPS = 20_000


def index_file(file: BinaryIO) -> TimeIndex | None:
    """None for a file that is not media, or whose times cannot even be guessed. Blocks."""
    if (packets := read_packets(file)) is None:
        return None
    size, corrected = file.seek(0, io.SEEK_END), correct_times(packets)
    packets = packets._replace(end=max(min(packets.end, size), int(packets.offsets[-1]) + 1))
    if corrected is None or not corrected.times_ms.any():
        return _at_mean_rate(packets)
    index = _build(file, packets, corrected.times_ms, corrected.is_play_time)
    return _continued_to(size, index, packets) if _stops_early(packets, index, size) else index


def _build(file: BinaryIO, packets: Packets, play_ms: np.ndarray, is_play_time: bool) -> TimeIndex:
    laid_ms = _end_to_end(play_ms, len(packets.by_track))
    times_ms = play_ms if laid_ms is None else laid_ms
    needed_ms = _needed(times_ms)
    skew_ms = int((times_ms - needed_ms).max())
    reads = player_reads(file, packets, play_ms, skew_ms, lies_apart=laid_ms is not None)
    crossed_ms = max(skew_ms, _longest_gap_ms(packets, play_ms))
    # Only in an MP4 does a player know where each track lies.
    is_too_far = crossed_ms > _LONGEST_BLOCK_MS or (laid_ms is not None and packets.container != "mov")
    # The table of a file that was joined to another covers only the first.
    is_past_table = not is_play_time and not packets.container.startswith("mpeg")
    # Packets may share an offset, as those of an Ogg page do.
    firsts = np.unique(packets.offsets, return_index=True)[1]
    steps = firsts[np.unique(needed_ms[firsts] // _STEP_MS, return_index=True)[1][1:]]
    is_keyframe = packets.is_keyframe
    if laid_ms is not None:
        # A player that seeks in a region of sound starts right there.
        spans = times_ms // _SHORTEST_GAP_MS
        is_keyframe = is_keyframe | ~np.isin(spans, spans[packets.is_picture])
    return TimeIndex(
        offsets=[0, *packets.offsets[steps].tolist(), packets.end],
        times_ms=[0, *needed_ms[steps].tolist(), int(times_ms.max())],
        keyframes_ms=(np.unique(times_ms[is_keyframe] // _STEP_MS) * _STEP_MS).tolist(),
        block_ms=reads.block_ms if is_too_far else max(reads.block_ms, crossed_ms),
        is_read_through=reads.is_unbounded or is_too_far or is_past_table,
        is_read_across=laid_ms is not None and _is_read_across(packets, play_ms, laid_ms),
        is_play_time=is_play_time and laid_ms is None,
        real_duration_ms=None if laid_ms is None else int(play_ms.max()),
    )


def _needed(times_ms: np.ndarray) -> np.ndarray:
    """Bytes go out in order, so each is needed as soon as any packet behind it is."""
    return np.minimum.accumulate(times_ms[::-1])[::-1]


def _end_to_end(times_ms: np.ndarray, track_count: int) -> np.ndarray | None:
    """Where tracks lie apart, times in which each region of the file follows on from the one before."""
    cuts = np.flatnonzero(np.diff(times_ms) < -_LONGEST_BLOCK_MS) + 1
    # More cuts than this are not regions, but tracks that take turns while one runs far ahead.
    if not 0 < len(cuts) <= track_count * times_ms.max() / _LONGEST_BLOCK_MS:
        return None
    regions, start_ms = [], 0
    for region in np.split(times_ms, cuts):
        regions.append(region - region.min() + start_ms)
        start_ms = int(regions[-1].max())
    return np.concatenate(regions)


def _is_read_across(packets: Packets, play_ms: np.ndarray, laid_ms: np.ndarray) -> bool:
    """Whether FFmpeg may get from one region to another by reading, and not by a new request."""
    played = np.argsort(play_ms, kind="stable")
    is_hop = np.diff(laid_ms[played]) > _LONGEST_BLOCK_MS
    is_short = np.diff(packets.offsets[played]) < _LONGEST_HOP_BYTES
    return bool((is_hop & is_short).any())


def _longest_gap_ms(packets: Packets, times_ms: np.ndarray) -> int:
    """A player reads on to the next packet, and to the next picture, before it shows what it has."""
    sequences_ms = np.sort(times_ms), np.sort(times_ms[packets.is_picture])
    gap_ms = max(int(np.diff(sequence).max(initial=0)) for sequence in sequences_ms)
    return gap_ms if gap_ms > _SHORTEST_GAP_MS else 0


def _stops_early(packets: Packets, index: TimeIndex, size: int) -> bool:
    is_all_there = (
        packets.container in _DECLARING_CONTAINERS
        and not index.is_read_through
        and abs(packets.declared_ms - index.duration_ms) <= _DECLARED_SLACK_MS
    )
    trailer_bytes = size - packets.end
    return not is_all_there and trailer_bytes > max(_LONGEST_TRAILER_BYTES, _LONGEST_TRAILER_SHARE * size)


def _continued_to(size: int, index: TimeIndex, packets: Packets) -> TimeIndex:
    """The rest of the file at its mean bit rate. A player may make more of it than FFmpeg did."""
    rest_bytes, read_ms = size - packets.end, index.times_ms[-1]
    rest_ms = packets.declared_ms - read_ms if packets.container in _DECLARING_CONTAINERS else 0
    if rest_ms <= _DECLARED_SLACK_MS or not _is_plausible(rest_bytes, rest_ms):
        rest_ms = rest_bytes * read_ms // packets.end
    if not _is_plausible(rest_bytes, rest_ms):
        rest_ms = 0
    offsets, times_ms = _even_steps(packets.end, size, read_ms, read_ms + rest_ms)
    offsets, times_ms = index.offsets + offsets[1:], index.times_ms + times_ms[1:]
    return replace(index, offsets=offsets, times_ms=times_ms, is_read_through=True, is_play_time=False)


def _at_mean_rate(packets: Packets) -> TimeIndex | None:
    """For the duration that the file declares, or else that of its packets at their usual steps."""
    tracks_ms = [packets.times_ms[track] for track in packets.by_track]
    counted_ms = max(int(np.median(np.diff(times_ms)) * len(times_ms)) for times_ms in tracks_ms)
    declared_ms = packets.declared_ms if packets.container in _DECLARING_CONTAINERS else 0
    for duration_ms in declared_ms, counted_ms:
        if _is_plausible(packets.end, duration_ms):
            offsets, times_ms = _even_steps(0, packets.end, 0, duration_ms)
            return TimeIndex(offsets, times_ms, keyframes_ms=[], is_read_through=True, is_play_time=False)
    return None


def _is_plausible(size: int, duration_ms: int) -> bool:
    lowest, highest = _PLAUSIBLE_BYTES_PER_MS
    return duration_ms > 0 and lowest <= size / duration_ms <= highest


def _even_steps(start: int, stop: int, from_ms: int, to_ms: int) -> tuple[list[int], list[int]]:
    """Offsets and times, with both ends."""
    count = max(1, min((to_ms - from_ms) // _STEP_MS, _MOST_EVEN_STEPS))
    offsets = [start + (stop - start) * step // count for step in range(count + 1)]
    times_ms = [from_ms + (to_ms - from_ms) * step // count for step in range(count + 1)]
    return offsets, times_ms
