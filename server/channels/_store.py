"""The catch-up on the server's disk: a file for each segment, which says all that there is to know of it.

So nothing else has to be kept in step, and a crash leaves a segment either whole or absent. A segment's
content id covers its number as well as its bytes, so that no two segments are ever the same video.
Everything here blocks. server/README.md has the format.
"""

import logging
import shutil
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

from ...shared import (
    DIGEST_BYTES,
    PRIVATE_FOLDER,
    Init,
    LiveSegment,
    Rendition,
    Symbol,
    UserError,
    Versioned,
    Video,
    data_hash,
    digest_from_hash,
    read_at,
    reason,
    replace_file,
)
from ..library._library import UnreadableError

log = logging.getLogger(__name__)

_FORMAT_VERSION = 1
_LENGTH_BYTES = 4
_MAX_HEADER_BYTES = 1 << 20


class Header(Versioned, frozen=True):
    rendition: Rendition
    segment: LiveSegment
    fingerprint: bytes
    """The hash of its bytes alone."""
    init: Init | None


def new_header(rendition: Rendition, segment: LiveSegment, fingerprint: bytes, init: Init | None) -> Header:
    return Header(_FORMAT_VERSION, rendition, segment, fingerprint, init)


def content_id_of(number: int, fingerprint: bytes) -> bytes:
    return data_hash(number.to_bytes(8) + fingerprint)


class _File(msgspec.Struct, gc=False):
    channel: str
    number: int
    data_at: int
    hashes: bytes = b""
    """Of its symbols, end to end, once any has been read."""


class SegmentStore:
    """`load` it first. `read` is safe in any thread."""

    def __init__(self, folder: Path, symbol_size: int) -> None:
        self._folder = folder
        self._symbol_size = symbol_size
        self._files: dict[Video, _File] = {}

    def load(self, names: Collection[str], catch_up_s: float) -> list[Header]:
        """Of those channels, from the oldest. Another's folder goes once it is older than the catch-up.

        Raises UserError for a file of a later format.
        """
        headers = list[Header]()
        for folder in self._folder.glob("*"):
            if folder.name in names:
                headers += filter(None, map(self._load, folder.glob("*")))
            else:
                with suppress(OSError):
                    if time.time() > folder.stat().st_mtime + catch_up_s:
                        shutil.rmtree(folder)
        return sorted(headers, key=lambda header: header.segment.number)

    def put(self, header: Header, data: bytes) -> None:
        """Raises OSError."""
        packed = msgspec.msgpack.encode(header)
        file = _File(header.rendition.channel, header.segment.number, _LENGTH_BYTES + len(packed))
        self._folder.mkdir(PRIVATE_FOLDER, exist_ok=True)
        self._path(file).parent.mkdir(PRIVATE_FOLDER, exist_ok=True)
        replace_file(self._path(file), len(packed).to_bytes(_LENGTH_BYTES) + packed + data)
        self._files[header.segment.video(self._symbol_size)] = file

    def delete(self, videos: Iterable[Video]) -> None:
        for video in videos:
            with suppress(OSError):
                self._path(self._files.pop(video)).unlink()

    def read(self, symbol: Symbol) -> tuple[bytes, bytes]:
        """The symbol's digest and its bytes, checked. Raises UnreadableError."""
        if (file := self._files.get(symbol.video)) is None:
            raise UnreadableError("the segment has left the catch-up")
        path, what = str(self._path(file)), f"a segment of the channel {file.channel!r}"
        try:
            file.hashes = file.hashes or _hashes(
                symbol.video, file, read_at(path, symbol.video.size, file.data_at)
            )
            data = read_at(path, symbol.size, file.data_at + symbol.offset)
        except OSError as error:
            raise UnreadableError(f"{what} cannot be read on the server: {reason(error)}") from error
        hash_at = symbol.number * DIGEST_BYTES
        if (hashed := data_hash(data)) != file.hashes[hash_at : hash_at + DIGEST_BYTES]:
            raise UnreadableError(f"{what} is damaged on the server")
        return digest_from_hash(symbol, hashed), data

    def _path(self, file: _File) -> Path:
        return self._folder / file.channel / f"{file.number}.segment"

    def _load(self, path: Path) -> Header | None:
        """What is not a sound segment in its right place is deleted."""
        with suppress(OSError, ValueError, RecursionError, msgspec.DecodeError):
            length = min(int.from_bytes(read_at(str(path), _LENGTH_BYTES, 0)), _MAX_HEADER_BYTES)
            packed = read_at(str(path), length, _LENGTH_BYTES)
            if (found := msgspec.msgpack.decode(packed, type=Versioned).format) > _FORMAT_VERSION:
                raise UserError(f"{path} has format {found}; upgrade xorcast, or give another --state-dir")
            header = msgspec.msgpack.decode(packed, type=Header)
            file = _File(header.rendition.channel, header.segment.number, _LENGTH_BYTES + length)
            if path == self._path(file) and bool(header.init) == bool(header.segment.init):
                self._files[header.segment.video(self._symbol_size)] = file
                return header
        if path.suffix == ".segment":
            log.warning("%s is damaged, so its channel's catch-up starts after it", path)
        with suppress(OSError):
            path.unlink()
        return None


def _hashes(video: Video, file: _File, data: bytes) -> bytes:
    """Empty unless the bytes are the segment's."""
    if content_id_of(file.number, data_hash(data)) != video.content_id:
        return b""
    size = video.symbol_size
    return b"".join(data_hash(data[start : start + size]) for start in range(0, video.size, size))
