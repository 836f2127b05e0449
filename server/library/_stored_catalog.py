"""The catalog as a server last scanned it, for a command that works on its state."""

import sqlite3
from collections import defaultdict
from contextlib import closing
from pathlib import Path

from ...shared import Listing, UserError, Video, VideoCatalog
from ._manifests import ManifestIndexer

_FILES = """
    SELECT path, content_id, scans.size, symbol_size, duration_ms, body
    FROM files JOIN scans ON files.scan = scans.id LEFT JOIN bodies ON bodies.scan = scans.id
    WHERE missing_since IS NULL
"""


def stored_catalog(store: Path) -> VideoCatalog:
    """Its videos' numbers are its own. Blocks, and raises UserError."""
    if not store.exists():
        raise UserError(f"no server has used {store.parent} yet; start one, or check --state-dir")
    try:
        with closing(sqlite3.connect(f"{store.resolve().as_uri()}?mode=ro", uri=True)) as db:
            rows = db.execute(_FILES).fetchall()
    except sqlite3.Error as error:
        raise UserError(f"cannot read {store}: {error}; start the server once, and use its user") from error
    files, bodies = {row[0]: Video(*row[1:4]) for row in rows}, {row[0]: row[5] for row in rows}
    paths = defaultdict[Video, list[str]](list)
    for path, video in files.items():
        paths[video].append(path)
    catalog = VideoCatalog(rows[0][3] if rows else 1)
    listings = (
        Listing(at, video.content_id, video.size, None, paths[video]) for at, video in enumerate(paths)
    )
    durations_ms = {row[0]: row[4] for row in rows if row[4]}
    catalog.apply(listings, ManifestIndexer(bodies.get).index(files, durations_ms).by_path)
    return catalog
