"""What an HLS playlist or a DASH manifest says, in the library's own paths."""

from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import quote, unquote, urljoin, urlsplit

MAX_MANIFEST_BYTES = 16 << 20
MAX_SEGMENTS = 200_000

# No real host has this name (RFC 2606), so a URL that keeps it was relative.
_STAND_IN_HOST = "library.invalid"
_ROUTE = "/videos/"


class ManifestError(Exception):
    """The text names what is wrong with the manifest."""


class Segment(NamedTuple):
    """A file, or a range of its bytes, and how long it plays."""

    path: str
    """Empty for one that is not in the library."""
    duration_s: float
    start: int = 0
    stop: int | None = None


@dataclass
class Manifest:
    """The files that a manifest names, and their times. `read_manifest` makes one."""

    tracks: list[list[Segment]] = field(default_factory=list)
    """One for each rendition of the picture or the sound."""
    indexed_files: list[str] = field(default_factory=list)
    """Renditions in one file, whose own index gives the times."""
    other_files: list[str] = field(default_factory=list)
    """Further manifests, and init segments."""
    duration_s: float = 0.0
    is_adaptive: bool = False
    """A player may choose between renditions by how fast they come."""
    is_saved_list: bool = False
    """It only lists files to play one after another, each a title of its own."""
    hosts: dict[str, str] = field(default_factory=dict)
    """The host of each absolute URL, by the path that it was resolved to."""

    def resolve(self, base_url: str, reference: str) -> str:
        """The path in the library, or empty. A client goes by many names, so any host may be one."""
        url = urlsplit(urljoin(base_url, reference.strip()))
        is_ours = url.scheme in ("http", "https") and url.path.startswith(_ROUTE)
        path = unquote(url.path.removeprefix(_ROUTE)) if is_ours else ""
        if url.hostname not in (None, _STAND_IN_HOST):
            self.hosts.setdefault(path, url.hostname or "")
        return path

    @property
    def files(self) -> set[str]:
        segments = (segment.path for track in self.tracks for segment in track)
        return {*segments, *self.indexed_files, *self.other_files} - {""}


def is_manifest(path: str) -> bool:
    return path.lower().endswith((".m3u8", ".mpd"))


def url_of(path: str) -> str:
    """A stand-in for where a player finds the file, against which to resolve references as it does."""
    return f"http://{_STAND_IN_HOST}{_ROUTE}{quote(path)}"
