"""Which pace a reader gets, by what it says of itself and what it reads. See docs/how-it-works/pace.md."""

import math
from enum import Enum, auto

from ...shared import TimeIndex
from ._playheads import Playhead

# How each begins its User-Agent. HTTP libraries are no download tools, as players are built on them too.
_DOWNLOAD_TOOLS = ("aria2", "axel", "curl/", "httpie", "lftp", "rclone", "wget", "xh/")
_FFMPEG = ("lavf",)
_MPV = ("libmpv", "mpv")
_BROWSERS = ("mozilla/",)
_VLC = ("vlc/",)


class Pace(Enum):
    STATED = auto()
    """Bytes are held back to the speed or position that the player has given."""
    FOLLOWING = auto()
    """Faster than play time until the player is full, and then as it takes them."""
    UNLIMITED = auto()
    """As fast as the link has room until the player is full. They are still needed by play time."""
    DOWNLOAD = auto()
    """Likewise, but never needed, so that every viewer goes first."""


def is_download(agent: str, playhead: Playhead) -> bool:
    return playhead.speed == math.inf or (not playhead.is_stated and _is_one_of(agent, _DOWNLOAD_TOOLS))


def hops_by_reading(agent: str) -> bool:
    """Whether the player makes a short seek by reading on, and not by a new request."""
    return _is_one_of(agent, _MPV)


def pace_of_file(agent: str, playhead: Playhead, index: TimeIndex | None) -> Pace:
    if is_download(agent, playhead):
        return Pace.DOWNLOAD
    if index is None:
        return Pace.UNLIMITED
    # A reported position is no guide to a file that is read through, or whose index has other times.
    if playhead.is_stated and (not playhead.reports or (index.is_play_time and not index.is_read_through)):
        return Pace.STATED
    if index.is_read_through or (index.is_read_across and _is_one_of(agent, _MPV + _BROWSERS)):
        return Pace.UNLIMITED
    return _plain_pace(agent)


def pace_of_segments(agent: str, playhead: Playhead, is_adaptive: bool) -> Pace:
    # A player that may switch renditions would take any holding back for a slow link. FFmpeg and mpv keep
    # the one that they start with. VLC finishes the segment in hand before it seeks, and stops at 35 s.
    may_switch = is_adaptive and not _is_one_of(agent, _FFMPEG + _MPV)
    if may_switch or _is_one_of(agent, _VLC):
        return Pace.UNLIMITED
    return Pace.STATED if playhead.is_stated and not playhead.reports else _plain_pace(agent)


def _plain_pace(agent: str) -> Pace:
    """FFmpeg may be a converter, which must not take as long as the film."""
    return Pace.UNLIMITED if _is_one_of(agent, _FFMPEG) else Pace.FOLLOWING


def _is_one_of(agent: str, prefixes: tuple[str, ...]) -> bool:
    return agent.lower().startswith(prefixes)
