"""The values of --channel. No error repeats a URL, since it may hold a password."""

import re
from collections.abc import Sequence

from yarl import URL

from ...shared import CHANNEL_NAME, MAX_CHANNELS, UserError

DEFAULT_CATCH_UP_S = 2 * 3600.0
NOT_HLS = "give the address of a live HLS playlist, which ffmpeg or MediaMTX can make of it"


def parse_channels(texts: Sequence[str]) -> dict[str, str]:
    """The URL of each, by name. Raises UserError."""
    channels: dict[str, str] = {}
    for text in texts:
        name, _, url = text.partition("=")
        if not url or "://" in name:
            raise UserError("--channel takes NAME=URL, as in news=https://tv.example/live.m3u8")
        if not re.fullmatch(CHANNEL_NAME, name := name.strip()):
            raise UserError("a channel's name may have up to 60 letters, digits, spaces and .+&'()-_")
        if name in channels:
            raise UserError(f"two channels are called {name!r}; give each a name of its own")
        _check(name, url := url.strip())
        channels[name] = url
    if len(channels) > MAX_CHANNELS:
        raise UserError(f"a server takes at most {MAX_CHANNELS} channels; split them between servers")
    return channels


def _check(name: str, text: str) -> None:
    try:
        url = URL(text)
    except ValueError:
        url = URL()
    if url.scheme in ("rtmp", "rtmps", "rtsp", "rtsps", "rtp", "srt", "udp"):
        raise UserError(f"the channel {name!r} is {url.scheme.upper()}; {NOT_HLS}")
    if url.scheme not in ("http", "https") or not url.host:
        raise UserError(f"the channel {name!r} has no http:// or https:// URL; in a password, write / as %2F")
    if url.suffix.lower() == ".mpd":
        raise UserError(f"the channel {name!r} is DASH; {NOT_HLS}")
