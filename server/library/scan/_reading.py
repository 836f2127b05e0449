"""Reads one file once, for both its hashes and its time index."""

import time
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import BinaryIO, NamedTuple, cast

from blake3 import blake3

from ....shared import CONTENT_ID_BYTES, DIGEST_BYTES, TimeIndex
from .._seekable import SeekableFile
from ..sources._blocks import block_bytes
from ..sources._source import ChangedError, ReadRange, Source, Stamp
from ..time_index._builder import index_file
from ..time_index._packets import declared_duration_ms

# FFmpeg may read at two or three places by turns.
_KEPT_BLOCKS = 4
# From far away, fewer and longer requests are quicker.
_REMOTE_BLOCKS = 4
# The pauses before a remote read is tried again, so that one broken answer does not cost a whole film.
_RETRIES_S = (0.1, 1.0)


class Job(NamedTuple):
    path: str
    stamp: Stamp
    symbol_size: int
    needs_hashes: bool = True
    manifest: str | None = None
    """The one that it is a segment of. Such a file needs no time index."""


class ScanResult(NamedTuple):
    """The first two are empty for a job that needs no hashes."""

    content_id: bytes
    hashes: bytes
    time_index: TimeIndex | None
    manifest: str | None


class _Blocks(SeekableFile):
    """A file for FFmpeg to read. `on_next` is given each block once and in order, as it comes by."""

    def __init__(
        self,
        job: Job,
        read: ReadRange,
        block_bytes: int,
        on_next: Callable[[bytes], None] = lambda data: None,
    ) -> None:
        super().__init__(job.path, job.stamp.size)
        self.error: BaseException | None = None
        """FFmpeg would take it for the end of the file."""
        self._read, self._block_bytes, self._on_next = read, block_bytes, on_next
        self._kept: OrderedDict[int, bytes] = OrderedDict()
        self._next = 0

    def read(self, size: int = -1) -> bytes:
        stop, pieces = self._size if size < 0 else min(self._size, self._position + size), []
        try:
            while self._position < stop and not self.error:
                number, start = divmod(self._position, self._block_bytes)
                pieces.append(self._block(number)[start : start + stop - self._position])
                self._position += len(pieces[-1])
        except BaseException as error:
            self.error = error
        return b"".join(pieces)

    def finish(self) -> None:
        if self.error:
            raise self.error
        while self._next * self._block_bytes < self._size:
            self._block(self._next)

    def _block(self, number: int) -> bytes:
        if (data := self._kept.get(number)) is None:
            size = min(self._block_bytes, self._size - number * self._block_bytes)
            if len(data := self._read(size, number * self._block_bytes)) != size:
                raise ChangedError
            self._kept[number] = data
            if len(self._kept) > _KEPT_BLOCKS:
                self._kept.popitem(last=False)
        self._kept.move_to_end(number)
        if number == self._next:
            self._next += 1
            self._on_next(data)
        return data


def read_file(source: Source, job: Job, on_read: Callable[[int], None]) -> ScanResult:
    """`on_read` is told of the bytes as they are done with. Raises OSError. Blocks."""
    content, hashes, size = blake3(), list[bytes](), job.symbol_size

    def take(data: bytes) -> None:
        if job.needs_hashes:
            content.update(data)
            view = memoryview(data)
            symbols = (view[at : at + size] for at in range(0, len(data), size))
            hashes.append(b"".join([blake3(symbol).digest(DIGEST_BYTES) for symbol in symbols]))
        on_read(len(data))

    with source.open(job.path, job.stamp) as read:
        if source.is_remote:
            file = _Blocks(job, partial(_read_with_retries, read), _REMOTE_BLOCKS * block_bytes(size), take)
        else:
            file = _Blocks(job, read, block_bytes(size), take)
        index = None if job.manifest else index_file(cast(BinaryIO, file))
        file.finish()
    content_id = content.digest(CONTENT_ID_BYTES) if job.needs_hashes else b""
    return ScanResult(content_id, b"".join(hashes), index, job.manifest)


def _read_with_retries(read: ReadRange, size: int, offset: int) -> bytes:
    for pause_s in _RETRIES_S:
        try:
            return read(size, offset)
        except ChangedError:
            raise
        except OSError:
            time.sleep(pause_s)
    return read(size, offset)


def probe_rate(source: Source, job: Job) -> float | None:
    """Bytes a second, by the duration in the file's header. Blocks."""
    try:
        with source.open(job.path, job.stamp) as read:
            duration_ms = declared_duration_ms(cast(BinaryIO, _Blocks(job, read, 1 << 20)))
    except OSError:
        return None
    return 1000 * job.stamp.size / duration_ms if duration_ms else None
