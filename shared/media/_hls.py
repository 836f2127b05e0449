"""Reads an HLS playlist, after RFC 8216."""

import re
from contextlib import suppress
from typing import Any

import m3u8

from ..runtime._text import decode_text
from ._manifest import Manifest, ManifestError, Segment, url_of

_NAME = re.compile(r'^([^#\n].*)|URI="([^"\n]+)"', re.MULTILINE)


def read_hls(path: str, data: bytes) -> Manifest:
    if _is_saved_list(data):
        return Manifest(is_saved_list=True)
    try:
        text = decode_text(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ManifestError(f"line {line} is not UTF-8") from error
    if not text.lstrip().startswith("#EXTM3U"):
        raise ManifestError("it does not start with #EXTM3U")
    parsed, base_url = _parse(text), url_of(path)
    lists = [*parsed["playlists"], *parsed["media"], *parsed["iframe_playlists"]]
    if not lists and "targetduration" not in parsed:
        raise ManifestError("it has neither #EXT-X-TARGETDURATION nor #EXT-X-STREAM-INF")
    manifest = Manifest(is_adaptive=len(parsed["playlists"]) > 1)
    manifest.other_files = [
        manifest.resolve(base_url, it["uri"]) for it in [*lists, *parsed["segment_map"]] if it.get("uri")
    ]
    segments: list[Segment] = []
    for entry in parsed["segments"]:
        if "uri" not in entry or "duration" not in entry:
            raise ManifestError(f"segment {len(segments) + 1} lacks its #EXTINF or its name")
        segment = Segment(manifest.resolve(base_url, entry["uri"]), entry["duration"])
        if byte_range := entry.get("byterange"):
            length, _, offset = byte_range.partition("@")
            start = int(offset) if offset else (segments[-1].stop or 0) if segments else 0
            segment = segment._replace(start=start, stop=start + int(length))
        segments.append(segment)
    # The ranges of a list of keyframes lie scattered in another manifest's segments.
    manifest.tracks = [segments] if segments and not parsed["is_i_frames_only"] else []
    manifest.duration_s = sum(segment.duration_s for segment in segments)
    return manifest


def loose_names(path: str, data: bytes) -> set[str]:
    """What a manifest that cannot be read seems to name."""
    names, manifest = set(), Manifest()
    for match in _NAME.finditer(_loose_text(data)):
        with suppress(ValueError):
            names.add(manifest.resolve(url_of(path), match[1] or match[2]))
    return names - {""}


def _is_saved_list(data: bytes) -> bool:
    """Players save their queues under the same suffix, in any encoding, but with none of HLS's own tags."""
    text = _loose_text(data).lstrip()
    return "#EXT-X-" not in text and not text.startswith("<") and "\0" not in text


def _loose_text(data: bytes) -> str:
    try:
        return decode_text(data)
    except UnicodeDecodeError:
        return data.decode(errors="replace")


def _parse(text: str) -> dict[str, Any]:
    """The parser does not say where it failed, so a hook notes each tag as it goes by."""
    last_tag = ""

    def note(line: str, *_: object) -> bool:
        nonlocal last_tag
        last_tag = line
        return False

    try:
        return dict(m3u8.parse(text, custom_tags_parser=note))
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        number = [line.strip() for line in text.splitlines()].index(last_tag) + 1
        raise ManifestError(f"line {number} is malformed: {last_tag!r:.80}") from error
