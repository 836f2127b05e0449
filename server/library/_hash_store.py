"""What a scan learnt of each file, kept in SQLite so that a restart need not read the library again.

Nothing here is trusted further than a hash: a wrong row makes a read fail, and the file is scanned anew.
Safe in any thread. server/README.md has the format.
"""

import logging
import secrets
import sqlite3
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from ...shared import (
    CHUNK_SYMBOLS,
    DEFAULT_SYMBOL_SIZE,
    DIGEST_BYTES,
    MAX_SYMBOL_SIZE,
    MIN_SYMBOL_SIZE,
    PRIVATE_FILE,
    Opening,
    TimeIndex,
    UserError,
    Video,
    pack,
    unpack,
)
from ._schema import bring_up_to_date
from .sources._source import Stamp

log = logging.getLogger(__name__)

# 32 MB. Riders come from some thirty chunks of each viewer's look-ahead.
_REMEMBERED_CHUNKS = 8192
_CHUNK_BYTES = CHUNK_SYMBOLS * DIGEST_BYTES
# Readers wait while a transaction lasts.
_ROWS_AT_ONCE = 256
_NUMBERING_BYTES = 8
_STAMP, _ROW = "size, modified_ns, inode, etag", "(?, ?, ?, ?, ?, ?, ?)"


class Scan(NamedTuple):
    """One reading of a file's content. `key` is its row in the store."""

    key: int
    video: Video
    duration_ms: int | None
    is_index_stale: bool = False
    """An earlier release made the index, or the file got none because it was a segment."""


class ScannedFile(NamedTuple):
    stamp: Stamp
    scan: Scan
    missing_since: float | None = None
    """In Unix seconds, for a file that has vanished and may come back."""


def _is_damage(error: sqlite3.DatabaseError) -> bool:
    primary_code = error.sqlite_errorcode & 0xFF
    return primary_code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def was_library_of(path: Path | None, location: str) -> bool:
    """Whether the store has listed this place before. If so, a failure to list it is no wrong setting."""
    if not (path and path.exists()):
        return False
    with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as db:
        return (location,) in db.execute("SELECT value FROM facts WHERE name = 'location'").fetchall()
    return False


class HashStore:
    """The scans, and in `files` which path has which. Without a path of its own, it keeps nothing.

    To add a file, call `add_scan` and `put_files`. Opening replaces a damaged store, and raises UserError for
    one that it cannot use. Later calls raise sqlite3.Error.
    """

    def __init__(
        self,
        path: Path | None,
        symbol_size: int | None,
        choose_size: Callable[[], int] = lambda: DEFAULT_SYMBOL_SIZE,
    ) -> None:
        """Without a symbol size it keeps the one that it has, and a new store calls `choose_size`."""
        self._given_size, self._choose_size = symbol_size, choose_size
        self._lock = threading.Lock()
        self._hashes = lru_cache(_REMEMBERED_CHUNKS)(self.hashes)
        try:
            try:
                self._open(path)
            except sqlite3.DatabaseError as error:
                if path is None or not _is_damage(error):
                    raise
                log.warning("%s is damaged (%s); hashing the library again", path, error)
                for suffix in "", "-wal", "-shm":
                    Path(f"{path}{suffix}").unlink(missing_ok=True)
                self._open(path)
        except (sqlite3.Error, OSError) as error:
            raise UserError(f"cannot use {path}: {error}; delete it, or give another --state-dir") from error

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def add_scan(
        self, video: Video, hashes: bytes, index: TimeIndex | None, is_segment: bool = False
    ) -> Scan:
        """It lasts past a restart only once a file has it."""
        with self._lock:
            key = self._db.execute("INSERT INTO scans DEFAULT VALUES").lastrowid
        assert key is not None
        starts = range(0, video.chunk_count * _CHUNK_BYTES, _CHUNK_BYTES)
        rows = [(key, chunk, hashes[start : start + _CHUNK_BYTES]) for chunk, start in enumerate(starts)]
        self._run_for("INSERT INTO hashes VALUES (?, ?, ?)", rows)
        return self.put_index(key, video, index, is_stale=is_segment)

    def put_index(self, key: int, video: Video, index: TimeIndex | None, is_stale: bool = False) -> Scan:
        duration_ms = index.duration_ms if index else None
        self._run("DELETE FROM openings WHERE scan = ?", key)
        self._run(
            "UPDATE scans SET content_id = ?, size = ?, symbol_size = ?, duration_ms = ?, "
            "time_index = ?, is_index_stale = ? WHERE id = ?",
            *(*video, duration_ms, pack(index) if index else None, is_stale, key),
        )
        return Scan(key, video, duration_ms, is_stale)

    def put_files(self, files: dict[str, ScannedFile]) -> None:
        rows = [(path, *file.stamp, file.scan.key, file.missing_since) for path, file in files.items()]
        insert = f"INSERT OR REPLACE INTO files (path, {_STAMP}, scan, missing_since) VALUES {_ROW}"
        self._run_for(insert, rows)
        replaced = [self.files[path] for path in files.keys() & self.files.keys()]
        self.files.update(files)
        self._drop_unused(replaced)

    def drop_files(self, paths: Sequence[str]) -> None:
        self._run_for("DELETE FROM files WHERE path = ?", [(path,) for path in paths])
        self._drop_unused(map(self.files.pop, paths))

    def number(self, videos: Iterable[Video]) -> None:
        """Give those that have none their `numbers`. No number is ever used twice."""
        unnumbered = (video for video in videos if video not in self.numbers)
        new = {video: number for number, video in enumerate(unnumbered, self._next_number)}
        self.numbers.update(new)
        self._next_number += len(new)
        if new:
            self.put_fact("next_number", self._next_number)
            rows = [(video.content_id, video.size, number) for video, number in new.items()]
            self._run_for("INSERT INTO numbers VALUES (?, ?, ?)", rows)

    def settle_symbol_size(self) -> None:
        self.put_fact("is_symbol_size_open", False)

    def fact(self, name: str) -> Any:
        rows = self._run("SELECT value FROM facts WHERE name = ?", name)
        return rows[0][0] if rows else None

    def put_fact(self, name: str, value: object) -> None:
        self._run("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, value)

    def opening(self, scan: Scan, opening_s: float | None) -> Opening | None:
        query = "SELECT head, tail FROM openings WHERE scan = ? AND seconds IS ?"
        rows = self._run(query, scan.key, opening_s)
        return Opening(*rows[0]) if rows else None

    def put_opening(self, scan: Scan, opening_s: float | None, opening: Opening) -> None:
        self._run("INSERT OR REPLACE INTO openings VALUES (?, ?, ?, ?)", scan.key, opening_s, *opening)

    def forget_openings(self) -> None:
        self._run("DELETE FROM openings")

    def body(self, scan: Scan) -> bytes | None:
        rows = self._run("SELECT body FROM bodies WHERE scan = ?", scan.key)
        return rows[0][0] if rows else None

    def put_body(self, scan: Scan, body: bytes) -> None:
        self._run("INSERT OR REPLACE INTO bodies VALUES (?, ?)", scan.key, body)

    def poster(self, scan: Scan) -> bytes | None:
        """Empty for a file that was found to have none."""
        rows = self._run("SELECT webp FROM posters WHERE scan = ?", scan.key)
        return rows[0][0] if rows else None

    def put_poster(self, scan: Scan, webp: bytes) -> None:
        self._run("INSERT OR REPLACE INTO posters VALUES (?, ?)", scan.key, webp)

    def hash(self, scan: Scan, number: int) -> bytes:
        """The hash of the symbol with that number, or empty if it cannot be had."""
        start = number % CHUNK_SYMBOLS * DIGEST_BYTES
        try:
            return self._hashes(scan.key, number // CHUNK_SYMBOLS)[start : start + DIGEST_BYTES]
        except sqlite3.Error:
            return b""

    def hashes(self, key: int, chunk: int) -> bytes:
        rows = self._run("SELECT hashes FROM hashes WHERE scan = ? AND chunk = ?", key, chunk)
        return rows[0][0] if rows and isinstance(rows[0][0], bytes) else b""

    def time_index(self, scan: Scan) -> TimeIndex | None:
        rows = self._run("SELECT time_index FROM scans WHERE id = ?", scan.key)
        return unpack(rows[0][0], TimeIndex) if rows and rows[0][0] else None

    def _open(self, path: Path | None) -> None:
        if path:
            # SQLite gives its other files the same permissions.
            path.touch(PRIVATE_FILE)
            path.chmod(PRIVATE_FILE)
        self._db = sqlite3.connect(path or "", isolation_level=None, check_same_thread=False)
        try:
            bring_up_to_date(self._db, path)
            self._load()
        except BaseException:
            self.close()
            raise

    def _load(self) -> None:
        size = self.symbol_size = self._find_symbol_size()
        self.is_symbol_size_open = bool(self.fact("is_symbol_size_open"))
        """The store has chosen it, and no site has been served with it yet."""
        self._run("DELETE FROM scans WHERE symbol_size IS NOT ? OR id NOT IN (SELECT scan FROM files)", size)
        self._run("DELETE FROM numbers WHERE (content_id, size) NOT IN (SELECT content_id, size FROM scans)")
        numbering = secrets.token_bytes(_NUMBERING_BYTES)
        self._run("INSERT OR IGNORE INTO facts VALUES ('numbering', ?)", numbering)
        self.numbering: bytes = self.fact("numbering")
        self._next_number: int = self.fact("next_number") or 0
        numbered = self._run("SELECT content_id, size, number FROM numbers")
        self.numbers = {Video(key, length, size): number for key, length, number in numbered}
        rows = self._run(
            f"SELECT path, missing_since, id, content_id, duration_ms, is_index_stale, files.{_STAMP} "
            "FROM files JOIN scans INDEXED BY scans_in_short ON scan = id ORDER BY path"
        )
        self.files: dict[str, ScannedFile] = {
            name: ScannedFile(
                Stamp(*stamp),
                Scan(key, Video(content_id, stamp[0], size), duration_ms, bool(is_stale)),
                since,
            )
            for name, since, key, content_id, duration_ms, is_stale, *stamp in rows
        }

    def _find_symbol_size(self) -> int:
        # Earlier releases kept it only with each scan.
        scanned = self._run("SELECT symbol_size FROM scans WHERE symbol_size IS NOT NULL LIMIT 1")
        size = self._given_size or (scanned[0][0] if scanned else self.fact("symbol_size"))
        if not (isinstance(size, int) and MIN_SYMBOL_SIZE <= size <= MAX_SYMBOL_SIZE):
            size = self._choose_size()
            self.put_fact("is_symbol_size_open", True)
        elif self._given_size:
            self.settle_symbol_size()
        self.put_fact("symbol_size", size)
        return size

    def _drop_unused(self, files: Iterable[ScannedFile]) -> None:
        delete = "DELETE FROM scans WHERE id = ? AND NOT EXISTS (SELECT 1 FROM files WHERE scan = scans.id)"
        self._run_for(delete, [(file.scan.key,) for file in files])

    def _run(self, query: str, *values: object) -> Sequence[Any]:
        with self._lock:
            return self._db.execute(query, values).fetchall()

    def _run_for(self, query: str, rows: Sequence[Sequence[object]]) -> None:
        for at in range(0, len(rows), _ROWS_AT_ONCE):
            with self._lock, self._db:
                self._db.execute("BEGIN")
                self._db.executemany(query, rows[at : at + _ROWS_AT_ONCE])
