"""Which files of the library's folder are on offer, and which are still being written."""

import errno
import fcntl
import os
import signal
import stat
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ...shared import UserError, Warner, reason

# What Windows, macOS, Linux and storage boxes leave in a folder without a dot in front.
_SYSTEM_NAMES = {
    *("thumbs.db", "ehthumbs.db", "desktop.ini", "$recycle.bin", "recycler", "system volume information"),
    *(
        "__macosx",
        "icon\r",
        "lost+found",
        "@eadir",
        "#recycle",
        "#snapshot",
        "@recycle",
        "@recently-snapshot",
    ),
}
_UNFINISHED_SUFFIXES = (".part", ".partial", ".crdownload", ".download", ".filepart", ".tmp", ".!qb")
# Network file systems refuse a lease on any file, so a refusal is believed only of one that changed lately.
_BELIEVE_LEASE_S = 120


class Stamp(NamedTuple):
    """Changes with a file's content, and not with its name."""

    size: int
    modified_ns: int
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        # SQLite's integers are signed, and an inode number may use all 64 bits.
        return cls(status.st_size, status.st_mtime_ns, status.st_ino % (1 << 63))


def list_files(root: Path, warn: Callable[[str], None] | None = None) -> dict[str, Stamp]:
    """The files on offer, by their paths in order. Raises UserError if the folder cannot be read."""
    try:
        os.scandir(root).close()
    except FileNotFoundError:
        raise UserError(f"the library {root} does not exist; give the path of a folder of videos") from None
    except OSError as error:
        raise UserError(
            f"cannot open the library {root}: {reason(error)}; give the path of a readable folder of videos"
        ) from error
    return dict(sorted(_walk(root.resolve(), warn or Warner())))


def require_files(root: Path, warn: Callable[[str], None] | None = None) -> dict[str, Stamp]:
    if files := list_files(root, warn):
        return files
    raise UserError(f"the library {root} is empty; put videos in it, or give another folder")


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _SYSTEM_NAMES


def _walk(root: Path, warn: Callable[[str], None]) -> Iterator[tuple[str, Stamp]]:
    def skip_folder(error: OSError) -> None:
        warn(f"leaving out {error.filename!r}: {reason(error)}")

    for folder, subfolders, names in os.walk(root, onerror=skip_folder):
        subfolders[:] = [name for name in subfolders if not _is_hidden(name)]
        prefix = f"{Path(folder).relative_to(root).as_posix()}/".removeprefix("./")
        for name in [*subfolders, *names]:
            if _is_hidden(name) or name.lower().endswith(_UNFINISHED_SUFFIXES):
                continue
            file, path = Path(folder, name), prefix + name
            try:
                status = file.lstat()
                if stat.S_ISLNK(status.st_mode):
                    if not Path(os.path.realpath(file)).is_relative_to(root):
                        warn(f"leaving out {path!r}: it is a link that leads out of the library")
                        continue
                    status = file.stat()
            except OSError as error:
                warn(f"leaving out {path!r}: {reason(error)}")
                continue
            if path != path.encode(errors="replace").decode():
                warn(f"leaving out {path!r}: its name is not UTF-8; rename it")
            elif stat.S_ISREG(status.st_mode):
                yield path, Stamp.of(status)


def is_open_for_writing(descriptor: int) -> bool:
    """As far as can be told. Linux grants the file's owner a read lease only if nobody has it so."""
    if sys.platform != "linux" or time.time() - os.fstat(descriptor).st_ctime > _BELIEVE_LEASE_S:
        return False
    try:
        # A writer that comes during the lease is announced by a signal, which by default would be fatal.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False
