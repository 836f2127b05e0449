"""Posters on the site's disk, so that each crosses the link once and shows while the server is away."""

import os
import re
import threading
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from ...shared import DIGEST_BYTES, MAX_POSTER_BYTES, PRIVATE_FOLDER, open_private
from ._files import delete
from ._sizes import BLOCK_BYTES

POSTER_FOLDER = "xorcast-posters"

# Over 20,000 posters.
_MOST_BYTES = 400_000_000
# Under --cache-size, they take from the spare room, since a smaller share would cost far more of the link.
_SHARE_OF_SPARE_ROOM = 0.25
_NAME = re.compile(r"[0-9a-f]{32}")


class PosterStore:
    """Files named by a key of 32 hex digits: a digest, and a WebP or nothing. The oldest make room.

    `get` and `put` block, are safe in any thread and never raise. A damaged file counts as none.
    """

    def __init__(self, cache_folder: Path, is_size_limited: bool) -> None:
        self._folder = cache_folder / POSTER_FOLDER
        self._is_size_limited = is_size_limited
        self._limit_bytes = None if is_size_limited else _MOST_BYTES
        self._lock = threading.Lock()
        self._sizes: dict[str, int] = {}
        """On disk, from the oldest."""
        with suppress(OSError), os.scandir(self._folder) as entries:
            found = sorted((file.stat().st_mtime, file.name, file.stat().st_size) for file in entries)
            self._sizes = {name: _disk_bytes(size) for _, name, size in found if _NAME.fullmatch(name)}
        self.disk_bytes = sum(self._sizes.values())

    def take_from(self, spare_bytes: int) -> int:
        """Set aside their part of the room that the share leaves, and say how much that is. Blocks."""
        with self._lock:
            self._limit_bytes = (
                min(_MOST_BYTES, int(_SHARE_OF_SPARE_ROOM * spare_bytes))
                if self._is_size_limited
                else _MOST_BYTES
            )
            self._make_room(0)
            return self._limit_bytes * self._is_size_limited

    def get(self, key: str) -> bytes | None:
        """Empty for a title that is known to have no poster."""
        with suppress(OSError), (self._folder / key).open("rb") as file:
            digest, webp = file.read(DIGEST_BYTES), file.read(MAX_POSTER_BYTES)
            if digest == _digest(key, webp):
                return webp
        return None

    def put(self, key: str, webp: bytes) -> None:
        size_bytes = _disk_bytes(DIGEST_BYTES + len(webp))
        with self._lock, suppress(OSError):
            self._drop(key)
            if self._make_room(size_bytes):
                self._sizes[key] = size_bytes
                self.disk_bytes += size_bytes
                self._folder.mkdir(PRIVATE_FOLDER, exist_ok=True)
                with open_private(self._folder / key, "wb") as file:
                    file.write(_digest(key, webp) + webp)

    def _make_room(self, needed_bytes: int) -> bool:
        if self._limit_bytes is None:
            return False
        while self._sizes and self.disk_bytes + needed_bytes > self._limit_bytes:
            self._drop(next(iter(self._sizes)))
        return self.disk_bytes + needed_bytes <= self._limit_bytes

    def _drop(self, key: str) -> None:
        self.disk_bytes -= self._sizes.pop(key, 0)
        delete(self._folder / key)


def _digest(key: str, webp: bytes) -> bytes:
    return blake3(key.encode() + webp).digest(DIGEST_BYTES)


def _disk_bytes(size: int) -> int:
    """In whole blocks, and with an allowance for its name."""
    return -(-size // BLOCK_BYTES) * BLOCK_BYTES + 128
