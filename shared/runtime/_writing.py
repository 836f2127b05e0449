"""Writes files that only their owner can read, and that a power cut leaves whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

PRIVATE_FILE, PRIVATE_FOLDER = 0o600, 0o700


def open_private(path: Path, mode: str) -> IO[bytes]:
    return open(path, mode, opener=lambda name, flags: os.open(name, flags, PRIVATE_FILE))


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """What is written replaces the file in one step, so a crash leaves the old or the new. Raises OSError."""
    draft = path.with_suffix(".part")
    try:
        with open_private(draft, "wb") as file:
            with suppress(OSError):
                os.fchmod(file.fileno(), PRIVATE_FILE)  # The draft may have been there already.
            # Root may write for a service, which must still be able to read it.
            with suppress(OSError):
                os.fchown(file.fileno(), path.parent.stat().st_uid, -1)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    sync(path.parent)


def replace_file(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def sync(path: Path) -> None:
    """A file's bytes, or a folder's names. It may be gone by now, and not every file system can do it."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
