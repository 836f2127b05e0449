"""The videos on offer, read a symbol at a time.

Every read is checked against the hash from the scan: a file that changes is refused, never mixed.
Everything here blocks; call it from a worker thread.
"""

import logging
import re
import sqlite3
import statistics
from pathlib import Path
from typing import NamedTuple

from ...shared import (
    Listing,
    ManifestSummary,
    Progress,
    ProtocolError,
    ReadAt,
    Symbol,
    TimeIndex,
    Video,
    VideoCatalog,
    data_hash,
    digest_from_hash,
    no_progress,
    read_at,
    reason,
)
from .._counters import ServerCounters
from ._hash_store import HashStore, Scan
from ._manifests import ManifestIndexer
from ._scanner import Scanner

log = logging.getLogger(__name__)

# Assumed only of a library in which no file says how long it plays.
_TYPICAL_BYTES_PER_S = 700_000 / 8
# Files that are meant to be played by themselves, and so should have a time index.
_PLAYABLE_NAME = re.compile(
    r"\.(3g[2p]|asf|avi|divx|f4v|flv|m2ts?|m[24]v|mkv|mov|mp4|mpe?g|mts|mxf|ogv|rm|rmvb|ts|vob|webm|wmv|wtv"
    r"|aac|ac3|aiff?|au|flac|m4[ab]|mka|mp[23]|og[ag]|opus|wav|wma)$",
    re.IGNORECASE,
)
# An init segment is a header of about a kilobyte a track.
_LONGEST_INIT_BYTES = 64 << 10


class UnreadableError(Exception):
    """A file no longer gives the bytes that it was scanned with."""


class Changes(NamedTuple):
    videos: list[Listing]
    manifests: dict[str, ManifestSummary | None]


class Library:
    """A folder of videos: its `catalog`, and checked reads of its symbols.

    Making one scans the folder, which takes long the first time, and raises UserError if there is nothing to
    serve. Then `read` symbols, `rescan` now and then, and `close` it. `read` raises UnreadableError.
    """

    def __init__(
        self,
        root: Path,
        symbol_size: int,
        store: Path | None = None,
        settle_s: float = 0,
        counters: ServerCounters | None = None,
        progress: Progress = no_progress,
    ) -> None:
        self.symbol_size = symbol_size
        self.catalog = VideoCatalog(symbol_size)
        self._root = root.absolute()
        self._prefix = f"{self._root}/"
        self._store = HashStore(store, symbol_size)
        self._scanner = Scanner(self._root, self._store, symbol_size, settle_s, counters or ServerCounters())
        self._scans: dict[str, Scan] = {}
        self._copies: dict[Video, dict[str, Scan]] = {}
        """The files that have each video's bytes, by path."""
        self._listings: dict[Video, Listing] = {}
        """Every video seen in this run, so that one that comes back gets its old number."""
        self._manifest_indexer = ManifestIndexer(self._read_whole)
        self._summaries: dict[str, ManifestSummary] = {}
        self._unindexed: set[str] = set()
        try:
            self.catalog.apply(*self._adopt(self._scanner.first_scan(progress)))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._store.close()

    def rescan(self, progress: Progress = no_progress) -> Changes:
        """What has changed, which the caller must apply to the catalog."""
        return self._adopt(self._scanner.rescan(progress))

    @property
    def symbols_per_s(self) -> float:
        """The bit rate of the middle video."""
        rates = [it.size * 1000 / it.duration_ms for it in self.catalog.listings.values() if it.duration_ms]
        return statistics.median(rates or [_TYPICAL_BYTES_PER_S]) / self.symbol_size

    def time_index(self, video: Video) -> TimeIndex | None:
        for path, scan in self._copies.get(video, {}).items():
            try:
                return self._store.time_index(scan) if self._listings[video].duration_ms else None
            except (ProtocolError, sqlite3.Error):
                self._scanner.suspects.add(path)
        return None

    def read(self, symbol: Symbol, read_at: ReadAt = read_at) -> tuple[bytes, bytes]:
        """The symbol's digest and its bytes, from the first copy of the file that still has them."""
        problem = "the video has left the library"
        for path, scan in self._copies.get(symbol.video, {}).items():
            try:
                data = read_at(self._prefix + path, symbol.size, symbol.offset)
            except OSError as error:
                problem = f"{path!r} cannot be read on the server: {reason(error)}"
                continue
            if (hashed := data_hash(data)) == self._store.hash(scan, symbol.number):
                return digest_from_hash(symbol, hashed), data
            self._scanner.suspects.add(path)
            problem = f"{path!r} has changed on the server; open it again in a moment"
        raise UnreadableError(problem)

    def _read_whole(self, path: str) -> bytes | None:
        video = self._scans[path].video
        try:
            return b"".join(self.read(Symbol(video, number))[1] for number in range(video.symbol_count))
        except UnreadableError:
            return None

    def _warn_of_unindexed(self, paths: set[str]) -> None:
        for path in sorted(paths - self._unindexed):
            if _PLAYABLE_NAME.search(path) and not self._is_init_segment(path):
                log.warning(
                    "cannot index %r: it is damaged, or not of a known format; "
                    "it is served all the same, but gains little",
                    path,
                )
        self._unindexed = paths

    def _is_init_segment(self, path: str) -> bool:
        """Whether it is a header for fragments and has none. It is written long before its manifest."""
        data = self._scans[path].video.size <= _LONGEST_INIT_BYTES and self._read_whole(path)
        return bool(data and b"mvex" in data and b"moof" not in data)

    def _adopt(self, scans: dict[str, Scan]) -> Changes:
        """Make these the files on offer, and say how that changes the catalog."""
        changes = Changes([], {})
        if scans == self._scans:
            return changes
        copies: dict[Video, dict[str, Scan]] = {}
        for path, scan in scans.items():
            copies.setdefault(scan.video, {})[path] = scan
        videos, self._scans, self._copies = self._copies | copies, scans, copies
        summaries, segments = self._manifest_indexer.index(
            {path: scan.video for path, scan in scans.items()},
            {path: scan.duration_ms for path, scan in scans.items() if scan.duration_ms},
        )
        self._warn_of_unindexed({path for path, scan in scans.items() if not scan.duration_ms} - segments)
        for path in self._summaries | summaries:
            if summaries.get(path) != self._summaries.get(path):
                changes.manifests[path] = summaries.get(path)
        self._summaries = summaries
        for video in videos:
            paths, before = list(copies.get(video, ())), self._listings.get(video)
            duration_ms = next((scans[path].duration_ms for path in paths if path not in segments), None)
            number = before.number if before else len(self._listings)
            self._listings[video] = Listing(number, video.content_id, video.size, duration_ms, paths)
            if self._listings[video] != before:
                changes.videos.append(self._listings[video])
        return changes
