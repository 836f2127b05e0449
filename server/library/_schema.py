"""The tables of library.sqlite, as the steps from one format to the next. server/README.md describes them."""

import sqlite3
from pathlib import Path

from ...shared import UserError

_STEPS = (
    """
    CREATE TABLE scans (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        content_id BLOB, size INTEGER, symbol_size INTEGER, duration_ms INTEGER, time_index BLOB
    );
    CREATE TABLE hashes (
        scan INTEGER REFERENCES scans ON DELETE CASCADE, chunk INTEGER, hashes BLOB, PRIMARY KEY (scan, chunk)
    );
    CREATE TABLE files (
        path TEXT PRIMARY KEY, size INTEGER, modified_ns INTEGER, inode INTEGER,
        scan INTEGER REFERENCES scans ON DELETE CASCADE
    );
    CREATE INDEX files_by_scan ON files (scan);
    """,
    """
    ALTER TABLE scans ADD COLUMN is_index_stale INTEGER NOT NULL DEFAULT 0;
    UPDATE scans SET is_index_stale = 1;
    """,
    """
    ALTER TABLE files ADD COLUMN etag TEXT NOT NULL DEFAULT '';
    ALTER TABLE files ADD COLUMN missing_since REAL;
    -- So that a start need not read through every time index.
    CREATE INDEX scans_in_short ON scans (id, content_id, size, symbol_size, duration_ms, is_index_stale);
    CREATE TABLE numbers (content_id BLOB, size INTEGER, number INTEGER, PRIMARY KEY (content_id, size));
    CREATE TABLE openings (
        scan INTEGER PRIMARY KEY REFERENCES scans ON DELETE CASCADE, seconds REAL, head INTEGER, tail INTEGER
    );
    CREATE TABLE bodies (scan INTEGER PRIMARY KEY REFERENCES scans ON DELETE CASCADE, body BLOB);
    CREATE TABLE posters (scan INTEGER PRIMARY KEY REFERENCES scans ON DELETE CASCADE, webp BLOB);
    CREATE TABLE facts (name TEXT PRIMARY KEY, value);
    """,
)
FORMAT_VERSION = len(_STEPS)


def bring_up_to_date(db: sqlite3.Connection, path: Path | None) -> None:
    """In one transaction. Raises UserError for a later format, which is left as it is."""
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version not in range(len(_STEPS) + 1):
        raise UserError(
            f"{path} has format {version} and this release reads {len(_STEPS)}; "
            "upgrade xorcast, or give another --state-dir"
        )
    db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA foreign_keys = ON;")
    if steps := _STEPS[version:]:
        db.executescript(f"BEGIN; {''.join(steps)} PRAGMA user_version = {len(_STEPS)}; COMMIT;")
