"""A quick look at a library, without hashing it: what the demo can play, and what the planner must know."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path

from ...player_proxy import is_media
from ...server import ManifestIndexer, Stamp
from ...shared import ManifestSummary, Video
from .._scanning import index_media, require_files

# Indexing a file takes time, so only a few of a large library are looked into.
_ENOUGH_TITLES = 16
_SURVEYED_TITLES = 8


def _read_manifests(library: Path, files: dict[str, Stamp]) -> tuple[dict[str, ManifestSummary], list[str]]:
    """Also gives the files that no manifest names."""

    def read(path: str) -> bytes | None:
        with suppress(OSError):
            return (library / path).read_bytes()
        return None

    summaries = ManifestIndexer(read).index(
        {path: Video(b"", stamp.size, 1) for path, stamp in files.items()}, {}
    )
    parts = {part for summary in summaries.by_path.values() for part in summary.parts}
    return summaries.by_path, sorted(files.keys() - parts)


def choose_titles(library: Path, count: int, follows_links: bool = False) -> list[str]:
    """Videos to watch, longest first. Where no file has a time index, any file will do. Blocks."""
    files = require_files(library, follows_links)
    durations_s: dict[str, float] = {}
    for path in _read_manifests(library, files)[1]:
        if index := index_media(library / path):
            durations_s[path] = index.duration_s
        if len(durations_s) >= max(count, _ENOUGH_TITLES):
            break
    return sorted(durations_s, key=lambda path: -durations_s[path]) or list(files)


def titles_in_turn(titles: list[str], first: int) -> Iterator[str]:
    """Without end. A client keeps what it has just shown, so one title over and over would need no link."""
    return islice(cycle(titles), first, None)


def survey_library(library: Path, follows_links: bool = False) -> tuple[int, int, list[float]]:
    """How many titles it has, its bytes, and the bit rates of a few of its videos and manifests."""
    files = require_files(library, follows_links)
    manifests, paths = _read_manifests(library, files)
    titles = [path for path in paths if is_media(path) or path in manifests] or paths
    rates_bps = [
        8000 * sum(files[part].size for part in it.parts) / it.duration_ms
        for it in manifests.values()
        if it.duration_ms
    ]
    for path in titles[:: 1 + len(titles) // _SURVEYED_TITLES]:
        if index := index_media(library / path):
            rates_bps.append(8 * files[path].size / index.duration_s)
    return (
        len(titles) or 1,
        max(1, sum(stamp.size for stamp in files.values())),
        list(filter(None, rates_bps)),
    )
