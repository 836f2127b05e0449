"""Reads pieces of files: several times quicker than through a file object, and no pipe can hang it."""

import errno
import os


def is_shortage(error: OSError) -> bool:
    """Whether the process has run out of something, which says nothing against the file."""
    return error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


def read_at(path: str, size: int, offset: int) -> bytes:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        return os.pread(descriptor, size, offset)
    finally:
        os.close(descriptor)
