"""Tells by its name a file that only goes along with videos, or is a piece of a disc."""

import re
from pathlib import PurePosixPath

_ACCESSORY_SUFFIXES = {
    *(".ass", ".idx", ".smi", ".srt", ".ssa", ".sub", ".sup", ".ttml", ".vtt"),
    *(".avif", ".bmp", ".gif", ".ico", ".jpeg", ".jpg", ".png", ".svg", ".tbn", ".webp"),
    *(".css", ".htm", ".html", ".js", ".json", ".otf", ".php", ".ttf", ".woff", ".woff2", ".xml"),
    *(".cue", ".key", ".m3u", ".md", ".nfo", ".pdf", ".pls", ".txt", ".xspf"),
}
_DISC = re.compile(r"(?:^|/)(?:VIDEO_TS|BDMV)(?=/)", re.IGNORECASE)


def is_accessory(path: str) -> bool:
    """Subtitles, pictures, pages, keys and notes: to read one is not to watch anything."""
    return PurePosixPath(path).suffix.lower() in _ACCESSORY_SUFFIXES


def disc_of(path: str) -> str | None:
    """The folder of the DVD or Blu-ray that the file is a piece of."""
    return path[: found.end()] if (found := _DISC.search(path)) else None
