"""Works out which files belong to a playlist, so that clients list titles and not their segments."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import PurePosixPath
from typing import NamedTuple

from ...shared import (
    Outline,
    Playlist,
    PlaylistError,
    Video,
    Warner,
    check_size,
    describe_problem,
    is_playlist,
    loose_names,
    normalised,
    read_playlist,
)

# Packagers cut segments of 2 to 10 s, and run over to the next keyframe.
_LONGEST_GUESSED_SEGMENT_MS = 20_000


class Outlines(NamedTuple):
    by_path: dict[str, Outline]
    segments: set[str]
    """Files whose times come from a playlist, so that they need no index and no opening."""


class _Broken(NamedTuple):
    """A playlist that cannot be read."""

    names: set[str]


class Outliner:
    def __init__(self, read: Callable[[str], bytes | None]) -> None:
        self._read = read
        self._warn = Warner()
        self._parsed: dict[tuple[str, Video], Playlist | _Broken | None] = {}

    def outline(self, files: Mapping[str, Video], durations_ms: Mapping[str, int]) -> Outlines:
        """`durations_ms` has those files that are known to have a time index. Blocks."""
        self._parsed = {
            key: self._parsed.get(key) or self._parse(*key) for key in files.items() if is_playlist(key[0])
        }
        spellings, outlines = {normalised(path): path for path in files}, Outlines({}, set())

        def spelling(path: str) -> str:
            return path if path in files else spellings.get(normalised(path), "")

        def existing(paths: Iterable[str]) -> set[str]:
            return set(map(spelling, paths)) - {""}

        for (path, _), playlist in self._parsed.items():
            if not isinstance(playlist, Playlist):
                playlist = _guess(path, existing(playlist.names if playlist else ()), files, durations_ms)
            if playlist.is_saved_list:
                continue
            if host := next((host for name, host in playlist.hosts.items() if not spelling(name)), None):
                self._warn(
                    f"the playlist {path!r} names files at {host!r} that are not in the library; "
                    "players fetch those from there, and they gain nothing",
                    key=path,
                )
            parts = existing(playlist.files) - {path}
            duration_ms = round(playlist.duration_s * 1000)
            outlines.by_path[path] = Outline(duration_ms, sorted(parts), playlist.is_adaptive)
            outlines.segments.update(parts - existing(playlist.indexed_files))
        return outlines

    def _parse(self, path: str, video: Video) -> Playlist | _Broken | None:
        data = None
        try:
            check_size(video.size)
            data = self._read(path)
            return None if data is None else read_playlist(path, data)
        except PlaylistError as error:
            self._warn(describe_problem(path, error))
            return _Broken(loose_names(path, data or b""))


def _guess(path: str, named: set[str], files: Iterable[str], durations_ms: Mapping[str, int]) -> Playlist:
    """A player may make more of a playlist than we can, and then needs its segments at once.

    Those are the files that it seems to name, and the fragments beside it. A long one is a video of its own.
    """
    folder = PurePosixPath(path).parent
    beside = {it for it in files if it.lower().endswith(".m4s") and PurePosixPath(it).parent == folder}
    return Playlist(
        other_files=[it for it in named | beside if durations_ms.get(it, 0) <= _LONGEST_GUESSED_SEGMENT_MS]
    )
