"""Blocks of a library in a folder. The kernel keeps them, so it is only told what will be read next.

It is told of the next block once much of this one has been read. Where most symbols have long since left as
riders, a whole block would be read for the sake of a few.
"""

import os
from contextlib import suppress
from functools import lru_cache
from itertools import count

from ....shared import read_at
from ._blocks import block_bytes
from ._source import Stamp

# Linux reads no more than its read-ahead window for one call, and this is the usual one.
_WINDOW_BYTES = 128 << 10
_REMEMBERED_BLOCKS = 4096
_MUCH_OF_A_BLOCK = 0.25


class PageCache:
    """The `Blocks` of a folder."""

    def __init__(self, folder: str, symbol_size: int) -> None:
        self._folder = folder
        self._block_bytes = block_bytes(symbol_size)
        self._many_reads = round(_MUCH_OF_A_BLOCK * self._block_bytes / symbol_size)
        self._reads_in = lru_cache(_REMEMBERED_BLOCKS)(lambda path, block: count(1))

    def prefetch(self, path: str, stamp: Stamp, offset: int, reads_on: bool) -> None:
        block = offset // self._block_bytes
        if reads_on and next(self._reads_in(path, block)) == self._many_reads:
            self._advise(path, (block + 1) * self._block_bytes)

    def read(self, path: str, stamp: Stamp, size: int, offset: int) -> bytes:
        return read_at(f"{self._folder}/{path}", size, offset)

    def forget(self, path: str) -> None:
        pass

    def _advise(self, path: str, start: int) -> None:
        """Not every system takes such advice, and the read itself finds any fault of the file."""
        with suppress(OSError, AttributeError):
            descriptor = os.open(f"{self._folder}/{path}", os.O_RDONLY | os.O_NONBLOCK)
            try:
                for offset in range(start, start + self._block_bytes, _WINDOW_BYTES):
                    os.posix_fadvise(descriptor, offset, _WINDOW_BYTES, os.POSIX_FADV_WILLNEED)
            finally:
                os.close(descriptor)
