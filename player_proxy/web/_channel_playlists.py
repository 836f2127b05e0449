"""Writes a channel's HLS playlists. Every address in them is relative, so they work behind any proxy."""

import re
from datetime import UTC, datetime
from urllib.parse import quote

from ...shared import RENDITION_MARK, Channel, Init, Key, LiveSegment


def master_playlist(channel: Channel, query: str) -> str:
    """Players do not pass a query on to the renditions, so it is added to each."""
    folder = quote(channel.name)
    return re.sub(
        f"{RENDITION_MARK}([0-9]+)", lambda found: f"{folder}/{found[1]}.m3u8{query}", channel.master
    )


def media_playlist(segments: list[LiveSegment], inits: dict[bytes, Init], folder: str) -> str:
    """Of one segment or more, whose files are in that folder."""
    first = segments[0]
    lines = [
        "#EXTM3U",
        "#EXT-X-VERSION:6",
        f"#EXT-X-TARGETDURATION:{max(1, (max(segment.duration_ms for segment in segments) + 500) // 1000)}",
        f"#EXT-X-MEDIA-SEQUENCE:{first.sequence}",
        f"#EXT-X-DISCONTINUITY-SEQUENCE:{first.discontinuities}",
    ]
    key, init, discontinuities = None, b"", first.discontinuities

    def use(new_key: Key | None) -> None:
        nonlocal key
        if new_key != key:
            lines.append(_key_line(key := new_key, folder))

    for segment in segments:
        if segment.discontinuities != discontinuities:
            lines.append("#EXT-X-DISCONTINUITY")
        if segment.init and segment.init != init:
            use(inits[segment.init].key)
            lines.append(f'#EXT-X-MAP:URI="{folder}/init-{segment.init.hex()}.mp4"')
        use(segment.key)
        if segment.date_ms is not None:
            date = datetime.fromtimestamp(segment.date_ms / 1000, UTC)
            lines.append(f"#EXT-X-PROGRAM-DATE-TIME:{date.isoformat(timespec='milliseconds')}")
        lines += f"#EXTINF:{segment.duration_ms / 1000:.3f},", f"{folder}/{segment.number}.{segment.suffix}"
        init, discontinuities = segment.init, segment.discontinuities
    return "\n".join([*lines, ""])


def _key_line(key: Key | None, folder: str) -> str:
    """A key's address spells it out, as whoever can read the playlist may have the key."""
    if key is None:
        return "#EXT-X-KEY:METHOD=NONE"
    return f'#EXT-X-KEY:METHOD=AES-128,URI="{folder}/{key.key.hex()}.key",IV=0x{key.iv.hex()}'
