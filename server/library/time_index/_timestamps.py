"""Corrects the timestamps that recorders and joiners leave: jumps either way, wraps, and outliers.

A track is cut into runs wherever its time breaks. Each run is then shifted to follow on from the packets
before it in the file, by a shift already in use if one fits. So tracks that jump together stay in step, a
still picture over sound that goes on stays a still picture, and time comes back after an outlier.
"""

from typing import NamedTuple

import numpy as np

from ._packets import Packets

# These have no timeline but their packets, and FFmpeg too takes a leap in them for a new clock.
_STREAM_CONTAINERS = ("flv", "mpeg", "mpegts", "ogg")
# Longer than tracks lie apart in a stream: MPEG allows a packet to wait 1 s in the decoder's buffer.
_JUMP_MS = 5000
# Where packets carry only the time of showing, reordered frames step back a little.
_BACK_MS = 1000
# In a slow track, such as a slide show, a break must also be this many of its usual steps.
_BREAK_STEPS = 4
# Recordings with more breaks than this for each packet are noise. A break every second is 0.02.
_MOST_BREAKS = 0.1
_FEW_BREAKS = 8
# An outlying packet or cluster is a small share of a file, and players report their position as without it.
_MAX_OUTLIER_SHARE = 0.1
_REMEMBERED_SHIFTS = 8


class Corrected(NamedTuple):
    times_ms: np.ndarray
    """From 0."""
    is_play_time: bool


class _Run(NamedTuple):
    packets: np.ndarray
    previous: int | None
    """The packet before it in its track."""
    step_ms: int


def correct_times(packets: Packets) -> Corrected | None:
    """None if there are too many breaks for the times to mean anything."""
    given_ms, shifts_ms = packets.times_ms, np.zeros_like(packets.times_ms)
    tracks = [(track, max(0, int(np.median(np.diff(given_ms[track]))))) for track in packets.by_track]
    if not _has_valid_timeline(packets, tracks):
        runs = [run for track, step_ms in tracks for run in _runs(given_ms, track, step_ms)]
        if len(runs) - len(tracks) > max(_FEW_BREAKS, _MOST_BREAKS * len(given_ms)):
            return None
        # The programmes of a broadcast each have a clock. Elsewhere, unbroken tracks share one.
        if len(runs) > len(tracks) or packets.container == "mpegts":
            shifts_ms = _shifts(given_ms, runs)
    times_ms = given_ms + shifts_ms
    is_play_time = shifts_ms[0] == shifts_ms[-1] and np.mean(shifts_ms != shifts_ms[0]) <= _MAX_OUTLIER_SHARE
    return Corrected(times_ms - times_ms.min(), bool(is_play_time))


def _has_valid_timeline(packets: Packets, tracks: list[tuple[np.ndarray, int]]) -> bool:
    """If so, a gap is meant: a still picture, or a pause in a recording."""
    times_ms = packets.times_ms
    return (
        packets.container not in _STREAM_CONTAINERS
        and not 0 < packets.declared_ms < np.ptp(times_ms) - _JUMP_MS
        and all(np.diff(times_ms[track]).min() >= -_most_back_ms(step_ms) for track, step_ms in tracks)
    )


def _most_back_ms(step_ms: int) -> int:
    return max(_BACK_MS, _BREAK_STEPS * step_ms)


def _runs(times_ms: np.ndarray, track: np.ndarray, step_ms: int) -> list[_Run]:
    steps_ms = np.diff(times_ms[track])
    is_break = (steps_ms < -_most_back_ms(step_ms)) | (steps_ms > max(_JUMP_MS, _BREAK_STEPS * step_ms))
    parts = np.split(track, np.flatnonzero(is_break) + 1)
    return [_Run(part, int(parts[at - 1][-1]) if at else None, step_ms) for at, part in enumerate(parts)]


def _shifts(given_ms: np.ndarray, runs: list[_Run]) -> np.ndarray:
    times_ms, in_use = given_ms.copy(), [0]
    for run in sorted(runs, key=lambda run: run.packets[0])[1:]:
        first = run.packets[0]
        start_ms, now_ms = int(given_ms[first]), int(times_ms[first - 1])
        own_ms = now_ms - _JUMP_MS if run.previous is None else int(times_ms[run.previous])
        earliest_ms, latest_ms = max(now_ms - _JUMP_MS, own_ms - _BACK_MS), now_ms + _JUMP_MS
        fitting = [shift for shift in in_use if earliest_ms <= start_ms + shift <= latest_ms]
        if fitting:
            shift_ms = min(fitting, key=lambda shift: abs(start_ms + shift - now_ms))
            in_use.remove(shift_ms)
        else:
            shift_ms = max(now_ms, own_ms + run.step_ms) - start_ms
        in_use = [shift_ms, *in_use[:_REMEMBERED_SHIFTS]]
        times_ms[run.packets] += shift_ms
    shifts_ms: np.ndarray = times_ms - given_ms
    return shifts_ms
