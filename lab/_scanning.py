"""Looks through a library or a file in the calling thread, where no server is running."""

import time
from collections.abc import Callable
from pathlib import Path

from ..server import Folder, Library, Stamp, empty_library, index_file
from ..shared import TimeIndex, Warner

_ROUND_S = 1.0


def scanned_library(location: Path | str, symbol_size: int, store: Path | None = None) -> Library:
    library = Library(location, symbol_size, store)
    try:
        rescan(library)
    except BaseException:
        library.close()
        raise
    return library


def rescan(library: Library) -> None:
    """List the library now, read all that is new and settled, and bring the catalog up to date."""
    library.scanner.list_soon()
    while True:
        library.catalog.apply(*library.advance(_ROUND_S))
        if not (library.scanner.is_busy or library.scanner.is_first_scan):
            return
        time.sleep(library.scanner.pause_s)


def require_files(
    root: Path, follows_links: bool = False, warn: Callable[[str], None] | None = None
) -> dict[str, Stamp]:
    if files := Folder(root, follows_links).list_files(warn or Warner()):
        return files
    raise empty_library(str(root))


def index_media(path: Path) -> TimeIndex | None:
    """As `index_file`, and None too if the file cannot be read."""
    try:
        with path.open("rb") as file:
            return index_file(file)
    except OSError:
        return None
