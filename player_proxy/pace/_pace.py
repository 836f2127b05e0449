"""Which pace a reader gets, by what it says of itself and what it reads."""

import math
from enum import Enum, auto

from ...shared import TimeIndex
from ._playheads import Playhead

# How these begin their User-Agent. HTTP libraries are not here, as players are built on them too.
_DOWNLOAD_TOOLS = ("aria2", "axel", "curl/", "httpie", "lftp", "rclone", "wget", "xh/")
# FFmpeg may be a player or a converter. It keeps the rendition that it starts with, as mpv does.
_FFMPEG = "lavf"
_NEVER_SWITCHING = (_FFMPEG, "libmpv", "mpv")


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
    return playhead.speed == math.inf or (
        not playhead.is_stated and agent.lower().startswith(_DOWNLOAD_TOOLS)
    )


def pace_of_file(agent: str, playhead: Playhead, index: TimeIndex | None) -> Pace:
    if is_download(agent, playhead):
        return Pace.DOWNLOAD
    if index is None:
        return Pace.UNLIMITED
    # A reported position is no guide to a file that is read through, or whose index has other times.
    if playhead.is_stated and (not playhead.reports or (index.is_play_time and not index.is_read_through)):
        return Pace.STATED
    return Pace.UNLIMITED if index.is_read_through else _plain_pace(agent)


def pace_of_segments(agent: str, playhead: Playhead, is_adaptive: bool) -> Pace:
    # A player that may switch renditions would take any holding back for a slow link.
    if is_adaptive and not agent.lower().startswith(_NEVER_SWITCHING):
        return Pace.UNLIMITED
    return Pace.STATED if playhead.is_stated and not playhead.reports else _plain_pace(agent)


def _plain_pace(agent: str) -> Pace:
    return Pace.UNLIMITED if agent.lower().startswith(_FFMPEG) else Pace.FOLLOWING
