"""Cached symbols on disk: one file a chunk, which says itself what it holds.

The files owe nothing to the placement, so a new seed or fraction keeps whatever is still wanted.
Every read is checked against the server's digest, stored beside the symbol. docs/cache.md has the format.
"""

import os
import re
import shutil
import struct
import weakref
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from ...shared import (
    CHUNK_SYMBOLS,
    DIGEST_BYTES,
    OpenFiles,
    ReadAt,
    Symbol,
    Video,
    bits,
    digest,
    digest_at,
    read_at,
)
from .._counters import ClientCounters
from ._folder import FORMAT_VERSION
from ._masks import MASK_BYTES, chunk_members, pack_mask

# Magic, format, content id, size of the video, symbol size, chunk number.
_HEADER = struct.Struct("!4sH16sQII")
_RECORDS_AT = _HEADER.size + MASK_BYTES
# File systems differ. These are the usual block, and an allowance for one name in a folder.
_BLOCK_BYTES = 4096
_ENTRY_BYTES = 104
# An allowance for what even an empty cache has, such as its folders and its identity.
FIXED_DISK_BYTES = 4 * _BLOCK_BYTES
_REMEMBERED_NAMES = 1024
_VIDEO_FOLDER = re.compile(r"[0-9a-f]{32}")

Masks = dict[tuple[Video, int], int]
"""By video and chunk number, a bit for each symbol."""


def _file_bytes(video: Video, mask: int) -> int:
    records_bytes = mask.bit_count() * (DIGEST_BYTES + min(video.symbol_size, video.size))
    return -(-(_RECORDS_AT + records_bytes) // _BLOCK_BYTES) * _BLOCK_BYTES


def video_disk_bytes(video: Video, masks: list[int]) -> int:
    """The most that these chunks take: in whole blocks, with their folder and its entries."""
    files = [_file_bytes(video, mask) for mask in masks if mask]
    return sum(files) + _BLOCK_BYTES + (len(files) + 1) * _ENTRY_BYTES if files else 0


def disk_bytes(masks: dict[Video, list[int]]) -> int:
    """The most that a cache of these chunks takes, with room for one draft."""
    fullest = [
        _file_bytes(video, max(chunks, key=int.bit_count)) for video, chunks in masks.items() if any(chunks)
    ]
    return sum(video_disk_bytes(*it) for it in masks.items()) + max(fullest, default=0) + FIXED_DISK_BYTES


class Cache:
    """The symbols in a cache folder. What it holds is known in memory, so only reads touch the disk.

    It knows of no file until `survey` has run and `adopt` has taken the result. To change a chunk, write a
    `draft` and then `commit` it; those and `survey` raise OSError. Reads never raise: a symbol that fails its
    digest stops counting as held, and `on_damage` is called. Use it from the event loop, except where a
    method says that it is safe in a worker thread.
    """

    def __init__(self, folder: Path, counters: ClientCounters) -> None:
        self.on_damage: Callable[[Video], None] = lambda video: None
        self.folder = folder
        self._root = folder / "xorcast-symbols"
        self._prefix = f"{self._root}/"
        self._counters = counters
        self._stored: Masks = {}
        self._damaged: Masks = {}
        self._surveyed: set[Video] = set()
        self._files = OpenFiles()
        """Closed whenever a file is replaced."""
        weakref.finalize(self, self._files.close)
        self._name = lru_cache(_REMEMBERED_NAMES)(self._make_name)

    def held(self, video: Video, chunk: int) -> int:
        """A mask of the chunk's symbols that are stored, and not known to be damaged."""
        stored = self._stored.get((video, chunk), 0)
        return stored & ~self._damaged.get((video, chunk), 0) if self._damaged else stored

    def videos(self) -> set[Video]:
        return {video for (video, _), mask in self._stored.items() if mask}

    def stored_masks(self, video: Video) -> list[int]:
        return [self._stored.get((video, chunk), 0) for chunk in range(video.chunk_count)]

    def surplus(self, masks: dict[Video, list[int]]) -> list[tuple[Video, int]]:
        """The chunks of these videos that store more than `masks`."""
        return [
            key for key, stored in self._stored.items() if key[0] in masks and stored & ~masks[key[0]][key[1]]
        ]

    def stored_bytes(self) -> int:
        return sum(mask.bit_count() * video.symbol_size for (video, _), mask in self._stored.items())

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._root.parent).free

    def has(self, symbol: Symbol) -> bool:
        chunk, position = divmod(symbol.number, CHUNK_SYMBOLS)
        return bool(self.held(symbol.video, chunk) >> position & 1)

    def held_bytes(self, video: Video) -> int:
        symbols = sum(self.held(video, chunk).bit_count() for chunk in range(video.chunk_count))
        last = Symbol(video, max(video.symbol_count - 1, 0))
        short_by = video.symbol_size - last.size if self.has(last) else 0
        return symbols * video.symbol_size - short_by

    def has_whole(self, video: Video) -> bool:
        return self.held_bytes(video) == video.size

    def read(self, symbol: Symbol) -> bytes | None:
        """None if the symbol is not held, which from now on includes one that proves damaged."""
        if (record := self._stored_record(symbol, 0, self._files.read_at)) is None:
            return None
        if record.startswith(digest(symbol, data := record[DIGEST_BYTES:])):
            return data
        chunk, position = divmod(symbol.number, CHUNK_SYMBOLS)
        self._damaged[symbol.video, chunk] = self._damaged.get((symbol.video, chunk), 0) | 1 << position
        self._counters.damaged_symbols += 1
        self.on_damage(symbol.video)
        return None

    def read_run(self, video: Video, chunk: int, mask: int) -> dict[int, bytes]:
        """Held symbols that lie near each other, in one read, by their place in the chunk.

        Any that is not sound is left out, for `read` to find.
        """
        stored, record_bytes = self._stored[video, chunk], DIGEST_BYTES + video.symbol_size
        skipped = (stored & (mask ^ mask - 1) >> 1).bit_count()
        covered = stored & (1 << mask.bit_length()) - (mask & -mask)
        try:
            size, offset = covered.bit_count() * record_bytes, _RECORDS_AT + skipped * record_bytes
            data = self._files.read_at(self._name(video, chunk), size, offset)
        except OSError:
            return {}
        found, first = {}, chunk * CHUNK_SYMBOLS
        for start, place in zip(range(0, size, record_bytes), bits(covered), strict=True):
            symbol = data[start + DIGEST_BYTES : start + record_bytes]
            if data.startswith(digest_at(video, first + place, symbol), start):
                found[place] = symbol
        return found

    def read_unchecked(self, symbol: Symbol) -> bytes | None:
        """A held symbol without the cost of its digest: for decoding, whose result is checked."""
        return self._stored_record(symbol, DIGEST_BYTES, self._files.read_at) or None

    def record(self, symbol: Symbol) -> bytes | None:
        """A held symbol's digest and then its bytes, if they are sound. Safe in a worker thread."""
        record = self._stored_record(symbol, 0, read_at)
        return record if record and record.startswith(digest(symbol, record[DIGEST_BYTES:])) else None

    def _stored_record(self, symbol: Symbol, skipped: int, read: ReadAt) -> bytes | None:
        """A digest and its symbol, less `skipped` bytes. None if not held, and empty if it cannot be read."""
        video, (chunk, position) = symbol.video, divmod(symbol.number, CHUNK_SYMBOLS)
        stored = self._stored.get((video, chunk), 0)
        if not (onwards := stored >> position) & 1 or (self._damaged and not self.has(symbol)):
            return None
        # Records lie end to end, so a symbol's comes after one for each lower bit of the mask.
        offset = _RECORDS_AT + (stored.bit_count() - onwards.bit_count()) * (DIGEST_BYTES + video.symbol_size)
        try:
            return read(self._name(video, chunk), DIGEST_BYTES + symbol.size - skipped, offset + skipped)
        except OSError:
            return b""

    def draft(self, video: Video, chunk: int, mask: int, records: Sequence[bytes]) -> None:
        """Write a chunk's next file beside the present one. Safe in a worker thread."""
        path = self._path(video, chunk).with_suffix(".part")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"".join([_header(video, chunk), pack_mask(mask), *records]))
        except OSError:
            with suppress(OSError):
                path.unlink()
            raise

    def commit(self, video: Video, chunk: int, mask: int) -> None:
        """Put the draft in place, or with an empty mask drop the chunk."""
        path = self._path(video, chunk)
        self._files.close()
        if mask:
            path.with_suffix(".part").replace(path)
        else:
            path.unlink(missing_ok=True)
            with suppress(OSError):
                path.parent.rmdir()
        self._stored[video, chunk] = mask
        self._damaged.pop((video, chunk), None)

    def survey(self, videos: Iterable[Video]) -> Masks:
        """Find what is on disk of the new videos, and delete all but these. Safe in a worker thread."""
        by_folder = {video.content_id.hex(): video for video in videos}
        found: Masks = {}
        for folder in self._root.glob("*/"):
            video = by_folder.get(folder.name)
            if not _VIDEO_FOLDER.fullmatch(folder.name) or video in self._surveyed:
                continue
            if folder.is_symlink() or not folder.is_dir():
                folder.unlink()
            elif video is None:
                shutil.rmtree(folder, ignore_errors=True)
            else:
                found |= self._survey_video(video, folder)
        return found

    def adopt(self, videos: Iterable[Video], found: Masks) -> None:
        """Take what `survey` has found for these videos, and forget all others."""
        self._files.close()
        self._surveyed = set(videos)
        self._stored = {key: mask for key, mask in self._stored.items() if key[0] in self._surveyed} | found
        self._damaged = {key: mask for key, mask in self._damaged.items() if key in self._stored}

    def _survey_video(self, video: Video, folder: Path) -> Masks:
        chunks = {self._path(video, chunk).name: chunk for chunk in range(video.chunk_count)}
        found: Masks = {}
        for file in folder.iterdir():
            if file.name in chunks and (mask := _read_mask(file, video, chunks[file.name])):
                found[video, chunks[file.name]] = mask
            elif file.is_dir() and not file.is_symlink():
                shutil.rmtree(file)
            else:
                file.unlink()
                self._counters.damaged_files += file.name in chunks
        return found

    def _path(self, video: Video, chunk: int) -> Path:
        return Path(self._name(video, chunk))

    def _make_name(self, video: Video, chunk: int) -> str:
        return f"{self._prefix}{video.content_id.hex()}/{chunk}.chunk"


def _header(video: Video, chunk: int) -> bytes:
    return _HEADER.pack(b"XORC", FORMAT_VERSION, video.content_id, video.size, video.symbol_size, chunk)


def _read_mask(path: Path, video: Video, chunk: int) -> int:
    """0 for a file that is cut short, or is of another video or symbol size."""
    try:
        with path.open("rb") as file:
            header, mask = file.read(_HEADER.size), int.from_bytes(file.read(MASK_BYTES), "little")
            file_bytes = file.seek(0, os.SEEK_END)
    except OSError:
        return 0
    expected_bytes = _RECORDS_AT + sum(
        DIGEST_BYTES + symbol.size for symbol in chunk_members(video, chunk, mask)
    )
    return mask if header == _header(video, chunk) and file_bytes == expected_bytes else 0
