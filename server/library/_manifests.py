"""Works out which files belong to a manifest, so that clients list titles and not their segments."""

from collections.abc import Callable, Iterable, Mapping
from posixpath import dirname
from typing import NamedTuple

from ...shared import (
    Manifest,
    ManifestError,
    ManifestSummary,
    Video,
    Warner,
    check_size,
    describe_problem,
    is_manifest,
    loose_names,
    normalised,
    read_manifest,
)

# Packagers cut segments of 2 to 10 s, and run over to the next keyframe.
_LONGEST_GUESSED_SEGMENT_MS = 20_000


class ManifestIndex(NamedTuple):
    by_path: dict[str, ManifestSummary]
    segments: set[str]
    """Files whose times come from a manifest, so that they need no index and no opening."""


class _Broken(NamedTuple):
    """A manifest that cannot be read, and the files that it seems to name."""

    names: set[str]


class ManifestIndexer:
    """Parses each manifest once, through `read`. A broken one gets a warning and a guess, never an error."""

    def __init__(self, read: Callable[[str], bytes | None]) -> None:
        self._read = read
        self._warn = Warner()
        self._parsed: dict[tuple[str, Video], Manifest | _Broken | None] = {}

    def index(self, files: Mapping[str, Video], durations_ms: Mapping[str, int]) -> ManifestIndex:
        """`durations_ms` has those files that are known to have a time index. Blocks."""
        manifests = [(path, video) for path, video in files.items() if is_manifest(path)]
        self._parsed = {key: self._parsed.get(key) or self._parse(*key) for key in manifests}
        spellings, found = {normalised(path): path for path in files}, ManifestIndex({}, set())

        fragments_in: dict[str, set[str]] = {}
        if not all(isinstance(parsed, Manifest) for parsed in self._parsed.values()):
            for path in files:
                if path.lower().endswith(".m4s"):
                    fragments_in.setdefault(dirname(path), set()).add(path)

        def spelling(path: str) -> str:
            return path if path in files else spellings.get(normalised(path), "")

        def existing(paths: Iterable[str]) -> set[str]:
            return set(map(spelling, paths)) - {""}

        for (path, _), manifest in self._parsed.items():
            if not isinstance(manifest, Manifest):
                named = existing(manifest.names if manifest else ())
                manifest = _guess(named.union(fragments_in.get(dirname(path), ())), durations_ms)
            if manifest.is_saved_list:
                continue
            if host := next((host for name, host in manifest.hosts.items() if not spelling(name)), None):
                self._warn(
                    f"the playlist {path!r} names files at {host!r} that are not in the library; "
                    "players fetch those from there, and they gain nothing",
                    key=path,
                )
            parts = existing(manifest.files) - {path}
            duration_ms = round(manifest.duration_s * 1000)
            found.by_path[path] = ManifestSummary(duration_ms, sorted(parts), manifest.is_adaptive)
            found.segments.update(parts - existing(manifest.indexed_files))
        return found

    def _parse(self, path: str, video: Video) -> Manifest | _Broken | None:
        data = None
        try:
            check_size(video.size)
            data = self._read(path)
            return None if data is None else read_manifest(path, data)
        except ManifestError as error:
            self._warn(describe_problem(path, error))
            return _Broken(loose_names(path, data or b""))


def _guess(candidates: set[str], durations_ms: Mapping[str, int]) -> Manifest:
    """A player may make more of a manifest than we can, and then needs its segments at once.

    Those are the files that it seems to name, and the fragments beside it. A long one is a video of its own.
    """
    segments = [path for path in candidates if durations_ms.get(path, 0) <= _LONGEST_GUESSED_SEGMENT_MS]
    return Manifest(other_files=segments)
