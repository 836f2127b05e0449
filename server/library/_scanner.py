"""Keeps up with the library's folder: hashes what is new once it has stopped changing. Blocks."""

import os
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from blake3 import blake3

from ...shared import (
    CHUNK_SYMBOLS,
    CONTENT_ID_BYTES,
    Progress,
    UserError,
    Video,
    Warner,
    data_hash,
    is_manifest,
    reason,
)
from .._counters import ServerCounters
from ._folder import Stamp, is_open_for_writing, list_files, require_files
from ._hash_store import HashStore, Scan, ScannedFile
from .time_index._builder import index_media

# A file is offered once it has not changed for this long. Longer is safer with a slow copy, but keeps viewers
# waiting.
DEFAULT_SETTLE_S = 3.0

# Shorter, as the server does not start until the first scan is over.
_FIRST_SETTLE_S = 1.0
# A long run of new files is offered as it goes.
_ROUND_S = 2.0
# A file that could not be read is tried again after this many more settling times.
_SETTLES_BEFORE_RETRY = 10


class Scanner:
    """Call `first_scan` once and then `rescan`. Each gives the scan of every file on offer, by path.

    A file that cannot be read is left out with a warning. Both raise UserError if the folder cannot be
    opened, and `first_scan` also if it has nothing to serve.
    """

    def __init__(
        self, root: Path, store: HashStore, symbol_size: int, settle_s: float, counters: ServerCounters
    ) -> None:
        self.suspects: set[str] = set()
        """Files that did not give the bytes that they were scanned with. Any thread may add to it."""
        self._root = root
        self._store = store
        self._symbol_size = symbol_size
        self._settle_s = settle_s
        self._counters = counters
        self._warn = Warner()
        self._unsettled: dict[str, tuple[Stamp, float]] = {}
        """The files that are yet to be hashed, each with its stamp and when that was first seen."""
        self._unreadable: set[str] = set()
        self._store_error: sqlite3.Error | None = None

    def first_scan(self, progress: Progress) -> dict[str, Scan]:
        before = require_files(self._root, self._warn)
        settle_s = min(self._settle_s, _FIRST_SETTLE_S)
        if any(abs(time.time() - stamp.modified_ns / 1e9) < settle_s for stamp in before.values()):
            time.sleep(settle_s)
        self._unsettled = {path: (stamp, -self._settle_s) for path, stamp in before.items()}
        found = self._scan(list_files(self._root, self._warn), progress, float("inf"))
        if self._unreadable >= before.keys():
            if self._store_error:
                raise UserError(
                    f"cannot store the library's hashes: {self._store_error} "
                    f"(SQLite {sqlite3.sqlite_version}); give another --state-dir"
                )
            raise UserError(f"no file in the library {self._root} can be read; check their permissions")
        return found

    def rescan(self, progress: Progress) -> dict[str, Scan]:
        return self._scan(list_files(self._root, self._warn), progress, time.monotonic() + _ROUND_S)

    def _scan(self, stamps: dict[str, Stamp], progress: Progress, until_s: float) -> dict[str, Scan]:
        new = self._recognise(stamps)
        settled = self._settled(new)
        stale = self._stale_scans(stamps.keys() - new.keys())
        total, done = sum(new[path].size for path in settled) + sum(it.video.size for it in stale), 0

        def advance(read_bytes: int) -> None:
            nonlocal done
            done += read_bytes
            progress(done, total)

        for path in settled:
            try:
                self._hash_file(path, new[path], advance)
            except (OSError, sqlite3.Error) as error:
                self._unreadable.add(path)
                self._unsettled[path] = new[path], time.monotonic() + _SETTLES_BEFORE_RETRY * self._settle_s
                cause = reason(error)
                if isinstance(error, sqlite3.Error):
                    self._store_error, cause = error, f"its hashes cannot be stored: {error}"
                self._warn(f"leaving out {path!r}: {cause}")
            if time.monotonic() > until_s:
                break
        for scan, paths in stale.items():
            if time.monotonic() > until_s:
                break
            self._index_again(scan, paths)
            advance(scan.video.size)
        # A manifest, or a file that was only touched, stays on offer meanwhile. Every read is checked.
        known = self._store.files
        gone = [
            path
            for path in known
            if path not in stamps or (known[path].stamp.size != stamps[path].size and not is_manifest(path))
        ]
        # An empty folder may be a disk that is not mounted yet.
        if stamps and (gone or settled):
            self._store.drop_files(gone)
        return {path: known[path].scan for path in stamps if path in known}

    def _settled(self, new: dict[str, Stamp]) -> list[str]:
        """Those of the new files that have stopped changing, with manifests after what they may name."""
        self._unsettled = {
            path: seen
            if (seen := self._unsettled.get(path)) and seen[0] == stamp
            else (stamp, time.monotonic())
            for path, stamp in new.items()
        }
        settled = [path for path in new if time.monotonic() >= self._unsettled[path][1] + self._settle_s]
        # A rewritten manifest waits only for the new segments that it may name.
        growing = [path for path in new.keys() - settled if not is_manifest(path)]
        settled += [
            path
            for path in sorted(new.keys() - settled)
            if is_manifest(path)
            and path in self._store.files
            and path not in self._unreadable
            and not any(it.startswith(path[: path.rfind("/") + 1]) for it in growing)
        ]
        return sorted(settled, key=is_manifest)

    def _recognise(self, stamps: dict[str, Stamp]) -> dict[str, Stamp]:
        """Take note of files that were only moved, and return those that have to be hashed."""
        known, new = self._store.files, {}
        by_stamp = {file.stamp: file for path, file in known.items() if path not in self.suspects}
        for path, stamp in stamps.items():
            # A copy of the whole library, or another mount of it, has other inodes.
            if path not in self.suspects and path in known and known[path].stamp[:2] == stamp[:2]:
                if known[path].stamp != stamp:
                    self._store.put_file(path, ScannedFile(stamp, known[path].scan))
            elif path not in self.suspects and stamp in by_stamp:
                self._store.put_file(path, by_stamp[stamp])
            else:
                new[path] = stamp
        return new

    def _stale_scans(self, unchanged: set[str]) -> dict[Scan, list[str]]:
        """Each with the paths that share it."""
        known = self._store.files
        stale: dict[Scan, list[str]] = {}
        for path in sorted(it for it in unchanged if known[it].scan.is_index_stale):
            stale.setdefault(known[path].scan, []).append(path)
        return stale

    def _index_again(self, scan: Scan, paths: list[str]) -> None:
        """Keeps the hashes. If the file cannot be read just now, the next round tries again."""
        known, path = self._store.files, self._root / paths[0]
        try:
            with _open_regular(path) as file:
                if Stamp.of(os.fstat(file.fileno())) != known[paths[0]].stamp:
                    return
                index = index_media(path)
                if Stamp.of(path.stat()) != known[paths[0]].stamp:
                    return
            scan = self._store.finish_scan(scan.key, scan.video, index)
        except (OSError, sqlite3.Error) as error:
            self._warn(f"keeping the old time index of {paths[0]!r}: {reason(error)}")
            return
        for name in paths:
            known[name] = known[name]._replace(scan=scan)

    def _hash_file(self, path: str, stamp: Stamp, advance: Callable[[int], None]) -> None:
        with _open_regular(self._root / path) as file:
            if Stamp.of(os.fstat(file.fileno())) != stamp or is_open_for_writing(file.fileno()):
                return
            key, content, size = self._store.begin_scan(), blake3(), 0
            for chunk in range(Video(b"", stamp.size, self._symbol_size).chunk_count):
                hashes = bytearray()
                for _ in range(CHUNK_SYMBOLS):
                    if data := file.read(self._symbol_size):
                        size += len(data)
                        content.update(data)
                        hashes += data_hash(data)
                        self._counters.hashed_bytes += len(data)
                        advance(len(data))
                self._store.put_hashes(key, chunk, bytes(hashes))
            index = index_media(self._root / path)
            if size == stamp.size and Stamp.of(os.fstat(file.fileno())) == stamp:
                video = Video(content.digest(CONTENT_ID_BYTES), size, self._symbol_size)
                self._store.put_file(path, ScannedFile(stamp, self._store.finish_scan(key, video, index)))
                self.suspects.discard(path)


def _open_regular(path: Path) -> BinaryIO:
    """Does not hang if the file has turned into a pipe."""
    return open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))
