"""Symbols that have come long before their turn, on disk.

The file has no name, so nothing is left behind however the client ends.
"""

import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO

from ...shared import Warner, reason


class Spool:
    """`put` a symbol to get a slot, and `read` and `free` that. It never raises, and checks no bytes."""

    def __init__(self, folder: Path) -> None:
        self.allowed_bytes = 0
        """What the cache's size and the disk leave for it."""
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._slot_bytes = self._slot_count = 0
        self._free: list[int] = []
        self._has_failed = False
        self._warn = Warner(every_s=600)

    @property
    def disk_bytes(self) -> int:
        return self._slot_count * self._slot_bytes

    @property
    def limit_bytes(self) -> int:
        """After a failed write it grows no more, until it has been empty."""
        return min(self.allowed_bytes, self.disk_bytes) if self._has_failed else self.allowed_bytes

    def put(self, data: bytes, symbol_size: int) -> int | None:
        """None if there is no room."""
        self._slot_bytes = self._slot_bytes if self._slot_count else symbol_size
        is_full = not self._free and self.disk_bytes + symbol_size > self.limit_bytes
        if is_full or symbol_size != self._slot_bytes:
            return None
        slot = self._free[-1] if self._free else self._slot_count
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            if os.pwrite(self._file.fileno(), data, slot * symbol_size) < len(data):
                raise OSError("the disk is full")
        except OSError as error:
            self._warn(f"cannot keep what comes early on disk: {reason(error)}; the look-ahead shrinks")
            self._has_failed = True
            return None
        if self._free:
            self._free.pop()
        else:
            self._slot_count += 1
        return slot

    def read(self, slot: int, size: int) -> bytes:
        """Empty if it cannot be read."""
        with suppress(OSError):
            if self._file:
                return os.pread(self._file.fileno(), size, slot * self._slot_bytes)
        return b""

    def free(self, slot: int) -> None:
        self._free.append(slot)
        if len(self._free) == self._slot_count:
            self.close()

    def close(self) -> None:
        """Gives the disk back."""
        if self._file:
            self._file.close()
        self._file, self._slot_count, self._free, self._has_failed = None, 0, [], False
