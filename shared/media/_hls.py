"""Reads an HLS playlist, after RFC 8216, but passes over whatever players pass over.

Only the tags that name a file or give a time are looked at, so no other can make a playlist unreadable.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from ..runtime._decoding import decode_text, unix_lines
from ._manifest import MAX_SEGMENTS, Manifest, ManifestError, Segment, check_count, url_of

_LINE = re.compile(
    r"^[^\S\n]*+(?:(?P<name>[^#\s].*)|#(?P<tag>EXTINF|EXT-X-(?:BYTERANGE|I-FRAME-STREAM-INF|I-FRAMES-ONLY"
    r"|KEY|MAP|MEDIA|SESSION-KEY|STREAM-INF|TARGETDURATION))(?![\w-])[ \t]*:?(?P<value>.*))",
    re.MULTILINE,
)
_HEADER = re.compile(r"^[^\S\n]*+#EXTM3U", re.MULTILINE)
_URI = re.compile(r'(?:^|,)\s*+URI\s*+=\s*+(?:"([^"]*)"|([^",]*))')
# A key often lies on a server of its own, which is no fault.
_ABSOLUTE = re.compile(r"[A-Za-z][\w+.-]*:(?!//[^/]*/videos/)")
_SECONDS = re.compile(r"\s*+\+?((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)")
_BYTE_RANGE = re.compile(r'[\s"]*+([0-9]{1,19})\s*+(?:@\s*+([0-9]{1,19}))?')


@dataclass
class _Playlist:
    """As it is written: names are not yet resolved, and a duration of 0 is one that was not given."""

    segments: list[Segment] = field(default_factory=list)
    other_names: list[str] = field(default_factory=list)
    variant_count: int = 0
    target_s: float = 0.0
    is_keyframes_only: bool = False
    untimed_line: re.Match[str] | None = None


def read_hls(path: str, data: bytes) -> Manifest:
    text = _text_of(data)
    if _is_saved_list(text):
        return Manifest(is_saved_list=True)
    if not _HEADER.search(text):
        raise ManifestError("it does not start with #EXTM3U")
    playlist, base_url = _parse(text), url_of(path)
    if (line := playlist.untimed_line) and not playlist.target_s:
        number = text.count("\n", 0, line.start()) + 1
        raise ManifestError(f"line {number} has no duration, from #EXTINF or #EXT-X-TARGETDURATION")
    manifest = Manifest(is_adaptive=playlist.variant_count > 1)
    manifest.other_files = [manifest.resolve(base_url, name) for name in dict.fromkeys(playlist.other_names)]
    segments = [
        Segment(manifest.resolve(base_url, name), duration_s or playlist.target_s, start, stop)
        for name, duration_s, start, stop in playlist.segments
    ]
    # The ranges of a list of keyframes lie scattered in another manifest's segments.
    manifest.tracks = [segments] if segments and not playlist.is_keyframes_only else []
    manifest.duration_s = sum(segment.duration_s for segment in segments)
    return manifest


def loose_names(path: str, data: bytes) -> set[str]:
    """What a playlist that cannot be read seems to name."""
    if not path.lower().endswith(".m3u8"):
        return set()
    lines = islice(_LINE.finditer(_text_of(data)), 2 * MAX_SEGMENTS)
    names, manifest, base_url = set(), Manifest(), url_of(path)
    for name in {line["name"] or _uri(line["value"]) for line in lines} - {""}:
        with suppress(ValueError, ManifestError):
            names.add(manifest.resolve(base_url, name))
    return names - {""}


def _text_of(data: bytes) -> str:
    """Titles and comments may be in any code page."""
    return unix_lines(decode_text(data, errors="replace"))


def _is_saved_list(text: str) -> bool:
    """Players save their queues under the same suffix, in any encoding, but with none of HLS's own tags."""
    return "#EXT-X-" not in text and not text.lstrip().startswith("<") and "\0" not in text


def _parse(text: str) -> _Playlist:
    playlist = _Playlist()
    duration_s, is_variant = 0.0, False
    start, stop, last_stop = 0, None, 0
    for line in _LINE.finditer(text):
        name, tag, value = line.groups()
        if name and is_variant:
            playlist.other_names.append(name)
            playlist.variant_count += 1
            is_variant = False
        elif name:
            playlist.segments.append(Segment(name, duration_s, start, stop))
            if not duration_s:
                playlist.untimed_line = playlist.untimed_line or line
            duration_s, start, stop, last_stop = 0.0, 0, None, stop or 0
        elif tag == "EXTINF":
            duration_s = _seconds(value)
        elif tag == "EXT-X-BYTERANGE":
            if byte_range := _BYTE_RANGE.match(value):
                start = int(byte_range[2] or last_stop)
                stop = start + int(byte_range[1])
        elif tag == "EXT-X-TARGETDURATION":
            playlist.target_s = _seconds(value)
        elif tag == "EXT-X-STREAM-INF":
            is_variant = True
        elif tag == "EXT-X-I-FRAMES-ONLY":
            playlist.is_keyframes_only = True
        elif (uri := _uri(value)) and not (tag.endswith("KEY") and _ABSOLUTE.match(uri)):
            playlist.other_names.append(uri)
        check_count(max(len(playlist.segments), len(playlist.other_names)))
    return playlist


def _seconds(value: str) -> float:
    return float(found[1]) if (found := _SECONDS.match(value)) else 0.0


def _uri(attributes: str) -> str:
    if found := _URI.search(attributes):
        return found[1] or found[2] or ""
    return ""
