"""A library is read in blocks, ahead of need. Those of a remote one are kept on disk, as the kernel keeps a
folder's in memory."""

import os
import tempfile
import threading
import time
from collections import OrderedDict
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple, Protocol

from ..._counters import ServerCounters
from ._daemon_pool import DaemonPool
from ._source import AwayError, ChangedError, Source, Stamp

DEFAULT_ORIGIN_CACHE_BYTES = 8 * 10**9

# Four seconds at 5 Mb/s.
_LEAST_BLOCK_BYTES = 2_560_000
_FETCHES_AT_ONCE = 16
# Whatever the limit, the blocks of one batch of packets must fit.
_LEAST_SLOTS = 2 * _FETCHES_AT_ONCE
_BLOCKS_AHEAD = 2
# A fetch that fails is tried again for this long. For viewers, a source that is away is waited for longer.
_PATIENCE_S, _PATIENCE_WHILE_AWAY_S, _RETRY_S = 10.0, 120.0, 0.5
# Then reads of that block fail at once for a while.
_FAILED_FOR_S = 2.0


class _Block(NamedTuple):
    path: str
    stamp: Stamp
    number: int


def block_bytes(symbol_size: int) -> int:
    """Whole symbols."""
    return -(-_LEAST_BLOCK_BYTES // symbol_size) * symbol_size


class Blocks(Protocol):
    """Everything here may block, and is safe in any thread."""

    def prefetch(self, path: str, stamp: Stamp, offset: int, reads_on: bool) -> None:
        """The offset is about to be read, and if a stream `reads_on` from it, so are the next blocks."""

    def read(self, path: str, stamp: Stamp, size: int, offset: int) -> bytes:
        """Within one block. Raises OSError."""

    def forget(self, path: str) -> None:
        """A block of the file has given wrong bytes, so its others may be of another version too."""


class BlockCache:
    """The `Blocks` of a remote library. The least recently used one makes room.

    The file has no name, so nothing is left behind however the server ends.
    """

    def __init__(
        self,
        source: Source,
        folder: Path | None,
        limit_bytes: int,
        symbol_size: int,
        counters: ServerCounters,
    ) -> None:
        self._source = source
        self._counters = counters
        self._block_bytes = block_bytes(symbol_size)
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._free = list(reversed(range(max(_LEAST_SLOTS, limit_bytes // self._block_bytes))))
        self._slots: OrderedDict[_Block, int] = OrderedDict()
        self._fetches: dict[_Block, Future[None]] = {}
        self._failures: dict[_Block, tuple[float, OSError]] = {}
        self._lock = threading.Lock()
        self._reading = threading.Lock()
        """Held for the disk, which `prefetch` must never wait for."""
        self._pool = DaemonPool(_FETCHES_AT_ONCE)
        self._closing = threading.Event()

    def prefetch(self, path: str, stamp: Stamp, offset: int, reads_on: bool) -> None:
        number, count = offset // self._block_bytes, -(-stamp.size // self._block_bytes)
        with self._lock:
            fetch = self._start(_Block(path, stamp, number), is_for_sites=True)
            # After a start or a seek, the block that a viewer waits for has the line to itself.
            if reads_on and (not fetch or _Block(path, stamp, number - 1) in self._slots):
                for ahead in range(number + 1, min(number + 1 + _BLOCKS_AHEAD, count)):
                    self._start(_Block(path, stamp, ahead), is_for_sites=True)

    def read(self, path: str, stamp: Stamp, size: int, offset: int) -> bytes:
        block = _Block(path, stamp, offset // self._block_bytes)
        while True:
            with self._reading:
                with self._lock:
                    fetch, slot = self._start(block), self._slots.get(block)
                    if fetch is None and slot is None:
                        raise self._failures[block][1].with_traceback(None)
                if slot is not None:
                    place = slot * self._block_bytes + offset % self._block_bytes
                    return os.pread(self._file.fileno(), size, place)
            if fetch:
                fetch.result()

    def forget(self, path: str) -> None:
        with self._lock:
            self._free += [self._slots.pop(block) for block in list(self._slots) if block.path == path]

    def close(self) -> None:
        self._closing.set()
        self._pool.shutdown()
        with self._reading:
            self._file.close()

    def _start(self, block: _Block, is_for_sites: bool = False) -> Future[None] | None:
        if block in self._slots:
            self._slots.move_to_end(block)
            return None
        if block in self._failures and time.monotonic() < self._failures[block][0]:
            return None
        if block not in self._fetches:
            self._fetches[block] = self._pool.submit(self._fetch, block, time.monotonic(), is_for_sites)
        return self._fetches[block]

    def _fetch(self, block: _Block, asked_at_s: float, is_for_sites: bool) -> None:
        try:
            self._keep(block, self._download(block, asked_at_s, is_for_sites))
        except OSError as error:
            with self._lock:
                now_s = time.monotonic()
                self._failures = {
                    key: failure for key, failure in self._failures.items() if failure[0] > now_s
                }
                self._failures[block] = now_s + _FAILED_FOR_S, error
        finally:
            with self._lock:
                del self._fetches[block]

    def _download(self, block: _Block, asked_at_s: float, is_for_sites: bool) -> bytes:
        offset = block.number * self._block_bytes
        while True:
            try:
                with self._source.open(block.path, block.stamp) as read:
                    data = read(min(self._block_bytes, block.stamp.size - offset), offset)
            except ChangedError:
                raise
            except OSError as error:
                is_patient = is_for_sites and isinstance(error, AwayError)
                until_s = asked_at_s + (_PATIENCE_WHILE_AWAY_S if is_patient else _PATIENCE_S)
                if time.monotonic() > until_s or self._closing.wait(_RETRY_S):
                    raise
            else:
                with self._lock:
                    self._counters.origin_bytes += len(data)
                return data

    def _keep(self, block: _Block, data: bytes) -> None:
        """On a full disk the cache shrinks to the slots that it has."""
        with self._reading:
            while not self._file.closed:
                with self._lock:
                    slot = self._free.pop() if self._free else self._slots.popitem(last=False)[1]
                try:
                    if os.pwrite(self._file.fileno(), data, slot * self._block_bytes) < len(data):
                        raise OSError("the disk of --state-dir is full")
                except OSError:
                    with self._lock:
                        if len(self._slots) < _LEAST_SLOTS:
                            self._free.append(slot)
                            raise
                        self._free.clear()
                else:
                    with self._lock:
                        self._slots[block] = slot
                    return
