"""The videos on offer, read a symbol at a time.

Every read is checked against the hash from the scan: a file that changes is refused, never mixed.
Everything here blocks; call it from a worker thread.
"""

import sqlite3
import statistics
from pathlib import Path
from typing import NamedTuple

from ..shared._catalog import VideoCatalog
from ..shared._counters import ServerCounters
from ..shared._errors import ProtocolError, reason
from ..shared._messages import Listing, Outline
from ..shared._reading import ReadAt, read_at
from ..shared._service import Progress, no_progress
from ..shared._symbols import Symbol, Video, data_hash, digest_from_hash
from ..shared._time_index import TimeIndex
from ._hash_store import HashStore, Scan
from ._outlines import Outliner
from ._scanner import Scanner

_TYPICAL_BYTES_PER_S = 700_000 / 8


class UnreadableError(Exception):
    """A file no longer gives the bytes that it was scanned with."""


class Changes(NamedTuple):
    videos: list[Listing]
    playlists: dict[str, Outline | None]


class Library:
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
        self._listings: dict[Video, Listing] = {}
        self._outliner = Outliner(self._read_whole)
        self._outlines: dict[str, Outline] = {}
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

    def _adopt(self, scans: dict[str, Scan]) -> Changes:
        changes = Changes([], {})
        if scans == self._scans:
            return changes
        copies: dict[Video, dict[str, Scan]] = {}
        for path, scan in scans.items():
            copies.setdefault(scan.video, {})[path] = scan
        videos, self._scans, self._copies = self._copies | copies, scans, copies
        outlines, segments = self._outliner.outline({path: scan.video for path, scan in scans.items()})
        for path in self._outlines | outlines:
            if outlines.get(path) != self._outlines.get(path):
                changes.playlists[path] = outlines.get(path)
        self._outlines = outlines
        for video in videos:
            paths, before = list(copies.get(video, ())), self._listings.get(video)
            duration_ms = next((scans[path].duration_ms for path in paths if path not in segments), None)
            number = before.number if before else len(self._listings)
            self._listings[video] = Listing(number, video.content_id, video.size, duration_ms, paths)
            if self._listings[video] != before:
                changes.videos.append(self._listings[video])
        return changes
