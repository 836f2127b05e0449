"""Media types by file name."""

import mimetypes

from ...shared import without_suffix

# Made anew, the standard table owes nothing to files that differ between machines. It lacks these.
_TYPES = mimetypes.MimeTypes().types_map[True] | {
    ".3gp": "video/3gpp",
    ".ass": "text/x-ssa",
    ".cmfa": "audio/mp4",
    ".cmfv": "video/mp4",
    ".flac": "audio/flac",
    ".flv": "video/x-flv",
    ".m2ts": "video/mp2t",
    ".m3u": "audio/x-mpegurl",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".m4v": "video/mp4",
    ".mka": "audio/x-matroska",
    ".mkv": "video/x-matroska",
    ".mpd": "application/dash+xml",
    ".mts": "video/mp2t",
    ".oga": "audio/ogg",
    ".ogg": "audio/ogg",
    ".ogv": "video/ogg",
    ".opus": "audio/ogg",
    ".srt": "application/x-subrip",
    ".ssa": "text/x-ssa",
    ".ts": "video/mp2t",
    ".vob": "video/mpeg",
    ".vtt": "text/vtt",
    ".wav": "audio/wav",
    ".webm": "video/webm",
    ".webp": "image/webp",
    ".wmv": "video/x-ms-wmv",
}


def media_type(path: str) -> str:
    return _TYPES.get(path[len(without_suffix(path)) :].lower(), "application/octet-stream")


def is_media(path: str) -> bool:
    kind = media_type(path)
    return kind.startswith(("video/", "audio/")) and kind != _TYPES[".m3u"]
