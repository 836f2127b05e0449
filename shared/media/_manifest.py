"""What an HLS playlist or a DASH manifest says, in the library's own paths."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote, urljoin, urlsplit

MAX_MANIFEST_BYTES = 16 << 20
MAX_SEGMENTS = 200_000
# A short template can stand for many long names.
_MAX_NAME_CHARS = 64_000_000

# No real host has this name (RFC 2606), so a URL that keeps it was relative.
_STAND_IN_HOST = "library.invalid"
_ROUTE = "/videos/"
# A folder, a name that needs no resolving, and a query.
_PLAIN = re.compile(r"([^?#]*/)?(\w[\w .-]*+)(?:\?.*)?")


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
    """Further manifests, init segments and keys."""
    duration_s: float = 0.0
    is_adaptive: bool = False
    """A player may choose between renditions by how fast they come."""
    is_saved_list: bool = False
    """It only lists files to play one after another, each a title of its own."""
    hosts: dict[str, str] = field(default_factory=dict)
    """The host of each absolute URL, by the path that it was resolved to."""
    _name_chars: int = field(default=0, init=False, compare=False, repr=False)

    def resolve(self, base_url: str, reference: str) -> str:
        """The path in the library, or empty. A client goes by many names, so any host may be one."""
        self._name_chars += len(base_url) + len(reference)
        if self._name_chars > _MAX_NAME_CHARS:
            raise ManifestError(f"its names come to more than {_MAX_NAME_CHARS:,} characters")
        if "\ufffd" in base_url + reference:
            raise ManifestError(f"the name {(reference or base_url)[-80:]!r} is not UTF-8")
        reference, name = reference.strip(), ""
        # Segments share a few folders, and resolving is the dearest part of reading.
        if (plain := _PLAIN.fullmatch(reference)) and not reference.endswith("//", 0, plain.start(2)):
            reference, name = plain[1] or "./", plain[2]
        found, host = _locate(base_url, reference)
        path = "" if found is None else found + name
        if host not in (None, _STAND_IN_HOST):
            self.hosts.setdefault(path, host or "")
        return path

    @property
    def files(self) -> set[str]:
        segments = (segment.path for track in self.tracks for segment in track)
        return {*segments, *self.indexed_files, *self.other_files} - {""}


def check_count(segment_count: int) -> None:
    if segment_count > MAX_SEGMENTS:
        raise ManifestError(f"it has more than {MAX_SEGMENTS:,} segments")


def is_manifest(path: str) -> bool:
    return path.lower().endswith((".m3u8", ".mpd"))


def url_of(path: str) -> str:
    """A stand-in for where a player finds the file, against which to resolve references as it does."""
    return f"http://{_STAND_IN_HOST}{_ROUTE}{quote(path)}"


@lru_cache(maxsize=4)
def _locate(base_url: str, reference: str) -> tuple[str | None, str | None]:
    """The path if it is under the library's route, and the host."""
    url = urlsplit(urljoin(base_url, reference))
    is_ours = url.scheme in ("http", "https") and url.path.startswith(_ROUTE)
    return unquote(url.path.removeprefix(_ROUTE)) if is_ours else None, url.hostname
