"""Reads pieces of files: several times quicker than through a file object, and no pipe can hang it."""

import os
from collections.abc import Callable

_FLAGS = os.O_RDONLY | os.O_NONBLOCK
_MOST_OPEN = 64

ReadAt = Callable[[str, int, int], bytes]


def read_at(path: str, size: int, offset: int) -> bytes:
    descriptor = os.open(path, _FLAGS)
    try:
        return os.pread(descriptor, size, offset)
    finally:
        os.close(descriptor)


class OpenFiles:
    """Keeps files open, as opening costs more than reading. Until `close`, it does not see one replaced."""

    def __init__(self) -> None:
        self._descriptors: dict[str, int] = {}

    def read_at(self, path: str, size: int, offset: int) -> bytes:
        if (descriptor := self._descriptors.get(path)) is None:
            if len(self._descriptors) == _MOST_OPEN:
                self.close()
            descriptor = self._descriptors[path] = os.open(path, _FLAGS)
        return os.pread(descriptor, size, offset)

    def close(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.popitem()[1])
