"""Reads a source's playlists, after RFC 8216. The parts of low-latency HLS are passed over."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import m3u8
from yarl import URL

from ...shared import KEY_BYTES, MAX_RENDITIONS, MAX_SEGMENT_S, RENDITION_MARK, decode_text, unix_lines
from ._addresses import NOT_HLS

# Players go by a segment's suffix, and FFmpeg refuses one that it does not know.
_SUFFIXES = {"aac", "ac3", "cmfa", "cmfv", "eac3", "m4a", "m4s", "m4v", "mp3", "mp4", "ts", "vtt"}
_DRM_SYSTEMS = {"com.apple": "FairPlay", "com.microsoft": "PlayReady", "urn:uuid:edef8ba9": "Widevine"}


class SourceError(Exception):
    """The text completes "its source ...", and has no URL in it."""


class Piece(NamedTuple):
    url: URL
    offsets: range | None = None
    """None for the whole file."""


@dataclass(frozen=True)
class Entry:
    """One segment, as its playlist has it. Only what stays the same between two looks is compared."""

    sequence: int
    name: str
    duration_s: float
    piece: Piece = field(compare=False)
    suffix: str = field(compare=False)
    is_discontinuous: bool = field(compare=False)
    init: Piece | None = field(compare=False)
    key: URL | None = field(compare=False)
    iv: bytes = field(compare=False)
    date_ms: int | None = field(compare=False)


class Master(NamedTuple):
    urls: list[URL]
    text: str
    """With marks in place of the URLs. Empty where the source is a single rendition."""


def read_master(data: bytes, url: URL) -> Master | None:
    """None if it is a rendition's playlist. Raises SourceError."""
    with _reading(data) as text:
        if "#EXT-X-STREAM-INF" not in text:
            return None
        master, urls = m3u8.loads(text), dict[URL, int]()
        for key in filter(None, master.session_keys):
            _refuse_drm(key.method, key.keyformat)
        for part in *master.playlists, *master.media:
            if part.uri:
                part.uri = f"{RENDITION_MARK}{urls.setdefault(url.join(URL(part.uri)), len(urls))}"
        if not 0 < len(urls) <= MAX_RENDITIONS:
            raise SourceError(f"has {len(urls)} renditions, and a channel may have 1 to {MAX_RENDITIONS}")
        lines = ["#EXTM3U", *["#EXT-X-INDEPENDENT-SEGMENTS"] * master.is_independent_segments]
        return Master([*urls], "\n".join([*lines, *map(str, [*master.media, *master.playlists]), ""]))


def read_entries(data: bytes, url: URL, most: int) -> tuple[list[Entry], bool]:
    """The latest, and whether the playlist says that it has ended. Raises SourceError."""
    with _reading(data) as text:
        playlist, entries, stop, follows_gap = m3u8.parse(text), [], 0, False
        segments = [segment for segment in playlist["segments"] if "uri" in segment]
        for at, segment in enumerate(segments):
            offsets = _offsets(segment.get("byterange"), stop)
            if at >= len(segments) - most and not segment["gap_tag"]:
                entries.append(_entry(segment, playlist["media_sequence"] + at, url, offsets, follows_gap))
            stop, follows_gap = offsets.stop if offsets else 0, bool(segment["gap_tag"])
        return entries, playlist["is_endlist"]


@contextmanager
def _reading(data: bytes) -> Iterator[str]:
    text = unix_lines(decode_text(data, errors="replace")).lstrip()
    if "<MPD" in text[:2000]:
        raise SourceError(f"is DASH; {NOT_HLS}")
    if not text.startswith("#EXTM3U"):
        raise SourceError("sends something that is no HLS playlist")
    try:
        yield text
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        # The library's own text may quote a line, and with it a token.
        raise SourceError("sends a broken playlist") from error


def _entry(
    segment: dict[str, Any], sequence: int, url: URL, offsets: range | None, follows_gap: bool
) -> Entry:
    piece, key = Piece(url.join(URL(segment["uri"])), offsets), segment.get("key", {"method": "NONE"})
    init, date = segment.get("init_section"), segment.get("current_program_date_time")
    if not 0.001 <= segment["duration"] <= MAX_SEGMENT_S:
        raise SourceError(
            f"has a segment of {segment['duration']:g} s, and the longest may be {MAX_SEGMENT_S}"
        )
    _refuse_drm(key["method"], key.get("keyformat"))
    suffix = piece.url.suffix.lower()[1:]
    return Entry(
        sequence,
        f"{piece.url.name} {offsets}",
        segment["duration"],
        piece,
        suffix if suffix in _SUFFIXES else "m4s" if init else "ts",
        segment["discontinuity"] or follows_gap,
        init and Piece(url.join(URL(init["uri"])), _offsets(init.get("byterange"), 0)),
        None if key["method"] == "NONE" else url.join(URL(key["uri"])),
        # The sequence number is the default, and ours are not the source's.
        (int(key["iv"], 16) if "iv" in key else sequence).to_bytes(KEY_BYTES),
        min(max(round(1000 * date.timestamp()), 0), 10**14) if date else None,
    )


def _offsets(byte_range: str | None, default_start: int) -> range | None:
    if not byte_range:
        return None
    length, _, start = byte_range.strip('"').partition("@")
    return range(first := int(start or default_start), first + int(length))


def _refuse_drm(method: str, key_format: str | None) -> None:
    if method not in ("NONE", "AES-128") or key_format not in (None, "identity"):
        named = (name for start, name in _DRM_SYSTEMS.items() if (key_format or "").startswith(start))
        kind = next(named, f"{method!r:.24}")
        raise SourceError(f"uses DRM ({kind}); only clear segments and plain AES-128 can be carried")
