"""Tells whether a file is a segment of an HLS or DASH title, before either has been scanned.

A segment takes its times from its manifest, so it is only hashed. That is many times as quick as opening it.
"""

import threading
from collections.abc import Iterator
from contextlib import suppress

from ....shared import ManifestError, check_size, is_manifest, read_manifest
from ..sources._source import Source, Stamp
from ._settling import folder_of


class Segments:
    """Give it each listing `on_listed`. Ask `manifest_of` from any thread; it blocks."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._manifests: dict[str, dict[str, Stamp]] = {}
        """By folder."""
        self._named: dict[str, dict[str, str]] = {}
        """For the folders that have been asked about: each segment that a manifest there names, and which."""
        self._lock = threading.Lock()

    def on_listed(self, stamps: dict[str, Stamp], new: dict[str, Stamp]) -> None:
        manifests: dict[str, dict[str, Stamp]] = {}
        for path in filter(is_manifest, stamps if new else ()):
            manifests.setdefault(folder_of(path), {})[path] = stamps[path]
        unchanged = {folder for folder in manifests if manifests[folder] == self._manifests.get(folder)}
        self._manifests = manifests
        self._named = {folder: self._named[folder] for folder in unchanged & self._named.keys()}

    def manifest_of(self, path: str) -> str | None:
        """Only manifests in the file's own folder and those above it are looked at."""
        manifests, named = self._manifests, self._named
        for folder in filter(manifests.__contains__, _folders_above(path)):
            if folder not in named:
                with self._lock:
                    if folder not in named:
                        named[folder] = dict(self._read(manifests[folder]))
            if path in named[folder]:
                return named[folder][path]
        return None

    def _read(self, manifests: dict[str, Stamp]) -> Iterator[tuple[str, str]]:
        for path, stamp in manifests.items():
            # The scan of the manifest itself will report what is wrong with it.
            with suppress(OSError, ManifestError):
                check_size(stamp.size)
                with self._source.open(path, stamp) as read:
                    manifest = read_manifest(path, read(stamp.size, 0))
                yield from ((segment.path, path) for track in manifest.tracks for segment in track)


def _folders_above(path: str) -> Iterator[str]:
    while path:
        yield (path := folder_of(path.removesuffix("/")))
