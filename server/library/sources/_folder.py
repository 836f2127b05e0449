"""A library in a folder of this machine."""

import errno
import fcntl
import os
import signal
import stat
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ....shared import UserError, reason
from ._source import ChangedError, ReadRange, Stamp, Warn, is_left_out

# Network file systems refuse a lease on any file, so a refusal is believed only of one that changed lately.
_BELIEVE_LEASE_S = 120
# Folders that all link to each other would otherwise give a path for every order of them.
_MOST_LINKS_IN_PATH = 2


class Folder:
    """A `Source`."""

    is_remote = False

    def __init__(
        self, root: Path, follows_links: bool = False, on_walked: Callable[[set[str]], None] | None = None
    ) -> None:
        """Unless it `follows_links`, none may lead outside. `on_walked` gets the folders of each listing."""
        self.location = self.name = str(root.absolute())
        self._follows_links = follows_links
        self._on_walked = on_walked

    def check(self) -> None:
        try:
            os.scandir(self.name).close()
        except FileNotFoundError:
            raise UserError(
                f"the library {self.name} does not exist; give the path of a folder of videos"
            ) from None
        except OSError as error:
            raise UserError(
                f"cannot open the library {self.name}: {reason(error)}; "
                "give the path of a readable folder of videos"
            ) from error

    def list_files(self, warn: Warn, known: Mapping[str, Stamp] = {}) -> dict[str, Stamp]:
        self.check()
        walked: set[str] = set()
        files = dict(sorted(_walk(Path(self.name).resolve(), self._follows_links, walked, warn)))
        if self._on_walked:
            self._on_walked(walked)
        return files

    @contextmanager
    def open(self, path: str, stamp: Stamp) -> Iterator[ReadRange]:
        # It must not hang if the file has turned into a pipe.
        descriptor = os.open(f"{self.name}/{path}", os.O_RDONLY | os.O_NONBLOCK)
        try:
            if Stamp.of(os.fstat(descriptor)) != stamp or _is_open_for_writing(descriptor):
                raise ChangedError
            yield partial(os.pread, descriptor)
            if Stamp.of(os.fstat(descriptor)) != stamp:
                raise ChangedError
        finally:
            os.close(descriptor)

    def close(self) -> None:
        pass


def empty_library(name: str) -> UserError:
    return UserError(f"the library {name} is empty; put videos in it, or give another folder")


class _Visit(NamedTuple):
    prefix: str
    real_path: Path
    links_from: tuple[Path, ...] = ()
    """The real folders in which the links on the way here lie."""


def _walk(root: Path, follows_links: bool, walked: set[str], warn: Warn) -> Iterator[tuple[str, Stamp]]:
    visits = [_Visit("", root)]
    while visits:
        prefix, folder, links_from = visits.pop()
        try:
            with os.scandir(folder) as found:
                entries = [entry for entry in found if not is_left_out(entry.name)]
        except OSError as error:
            warn(f"leaving out {error.filename!r}: {reason(error)}")
            continue
        walked.add(str(folder))
        for entry in entries:
            path = prefix + entry.name
            try:
                target = Path(os.path.realpath(entry)) if entry.is_symlink() else None
                if target and not (follows_links or target.is_relative_to(root)):
                    warn(f"leaving out {path!r}: it is a link that leads out of the library (--follow-links)")
                elif path != path.encode(errors="replace").decode():
                    warn(f"leaving out {path!r}: its name is not UTF-8; rename it")
                elif not entry.is_dir():
                    if stat.S_ISREG((status := entry.stat()).st_mode):
                        yield path, Stamp.of(status)
                elif not target:
                    visits.append(_Visit(f"{path}/", folder / entry.name, links_from))
                elif any(passed.is_relative_to(target) for passed in (*links_from, folder)):
                    warn(f"leaving out {path!r}: it is a link that leads round in a loop")
                elif len(links_from) == _MOST_LINKS_IN_PATH:
                    warn(f"leaving out {path!r}: it is a link that lies behind {_MOST_LINKS_IN_PATH} others")
                else:
                    visits.append(_Visit(f"{path}/", target, (*links_from, folder)))
            except OSError as error:
                warn(f"leaving out {path!r}: {reason(error)}")


def _is_open_for_writing(descriptor: int) -> bool:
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
