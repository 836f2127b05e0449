"""What the library needs of the place where its files lie, and which of those are on offer."""

import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

# What Windows, macOS, Linux and storage boxes leave in a folder without a dot in front.
_SYSTEM_NAMES = {
    *("thumbs.db", "ehthumbs.db", "desktop.ini", "$recycle.bin", "recycler", "system volume information"),
    *("__macosx", "icon\r", "lost+found", "@eadir", "#recycle", "#snapshot", "@recycle"),
    "@recently-snapshot",
}
_UNFINISHED_SUFFIXES = (
    *(".part", ".partial", ".partial~", ".filepart", ".tmp", ".!qb", ".!ut", ".!bt", ".!sync", ".bc!"),
    *(".crdownload", ".download", ".fdmdownload", ".opdownload", ".aria2", ".ytdl"),
)
# Office's locks, and the folders in which Usenet programs unpack.
_UNFINISHED_PREFIXES = "~$", "_unpack_", "_failed_"

Warn = Callable[[str], None]
ReadRange = Callable[[int, int], bytes]
"""Takes a size and an offset."""


class Stamp(NamedTuple):
    """Changes with a file's content, and not with its name."""

    size: int
    modified_ns: int
    inode: int = 0
    etag: str = ""

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        # SQLite's integers are signed, and an inode number may use all 64 bits.
        return cls(status.st_size, status.st_mtime_ns, status.st_ino % (1 << 63))

    def is_like(self, other: "Stamp") -> bool:
        """A copy of the whole library, or another mount of it, has other inodes."""
        return self[:2] == other[:2] and self.etag == other.etag


class ChangedError(OSError):
    """The file is not the one that was listed, or is still being written."""

    def __str__(self) -> str:
        return "it has changed since it was listed"


class AwayError(OSError):
    """The whole source seems to be down, so it is worth waiting for."""


class Source(Protocol):
    """Everything here blocks, and is safe in any thread."""

    location: str
    """As the operator gave it, which may include a password."""
    name: str
    """Tells one library from another, and is safe to log."""
    is_remote: bool

    def check(self) -> None:
        """A quick look. Raises UserError if the library cannot be listed."""

    def list_files(self, warn: Warn, known: Mapping[str, Stamp] = {}) -> dict[str, Stamp]:
        """The files on offer. Raises UserError, and never gives a list that was cut short.

        The files that are `known` help to tell a listing from a page that stands in for it.
        """

    def open(self, path: str, stamp: Stamp) -> AbstractContextManager[ReadRange]:
        """Raises OSError, and by the end of the block ChangedError if it can tell that of the file."""

    def close(self) -> None: ...


def is_left_out(name: str) -> bool:
    """Of one file or folder: whether it is hidden, a system's own, or an unfinished download."""
    lower = name.lower()
    is_hidden = name.startswith(".") and not name.startswith("...")  # A title may open with an ellipsis.
    is_unfinished = lower.startswith(_UNFINISHED_PREFIXES) or lower.endswith(_UNFINISHED_SUFFIXES)
    return is_hidden or is_unfinished or lower in _SYSTEM_NAMES
