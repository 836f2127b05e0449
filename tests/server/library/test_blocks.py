"""The blocks in which a library is read."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from support.processes import wait_until
from xorcast.server._counters import ServerCounters
from xorcast.server.library.sources._blocks import BlockCache, block_bytes
from xorcast.server.library.sources._page_cache import PageCache
from xorcast.server.library.sources._source import Stamp

BLOCK = block_bytes(10_000)


class Numbered:
    """A source in which each block is its own number, over and over."""

    def __init__(self):
        self.offsets, self.is_down = [], False

    @contextmanager
    def open(self, path, stamp):
        def read(size, offset):
            self.offsets.append(offset)
            if self.is_down:
                raise OSError("down")
            return bytes([offset // BLOCK]) * size

        yield read


def test_the_cache_keeps_to_its_limit_and_to_what_was_read_last(tmp_path):
    source, stamp = Numbered(), Stamp(50 * BLOCK, 0)
    with closing(BlockCache(source, tmp_path, 35 * BLOCK + 5, 10_000, ServerCounters())) as cache:
        for number in range(50):
            assert cache.read("a", stamp, 3, number * BLOCK + 7) == bytes([number]) * 3
            assert cache.read("a", stamp, 3, 0) == bytes(3)
        assert len(source.offsets) == 50
        assert cache.read("a", stamp, 3, BLOCK) == b"\1\1\1"
        assert len(source.offsets) == 51
        assert os.fstat(cache._file.fileno()).st_size == 35 * BLOCK
        assert not list(tmp_path.iterdir())


def test_a_read_outlasts_a_source_that_is_down_for_a_moment(tmp_path):
    source, stamp = Numbered(), Stamp(BLOCK, 0)
    source.is_down = True
    with (
        closing(BlockCache(source, tmp_path, 0, 10_000, ServerCounters())) as cache,
        ThreadPoolExecutor() as pool,
    ):
        reading = pool.submit(cache.read, "a", stamp, 3, 0)
        wait_until(lambda: source.offsets)
        source.is_down = False
        assert reading.result() == bytes(3)


@pytest.mark.parametrize(
    ("step", "is_due", "is_told"), [(1, True, True), (2, True, True), (10, True, False), (1, False, False)]
)
def test_the_kernel_is_told_once_of_the_next_block_where_due_symbols_lie_close(
    tmp_path, monkeypatch, step, is_due, is_told
):
    advised, cache = [], PageCache(str(tmp_path), 10_000)
    (tmp_path / "a").touch()
    monkeypatch.setattr(os, "posix_fadvise", lambda _, offset, size, advice: advised.append(offset))
    for symbol in range(0, 256, step):
        cache.prefetch("a", None, symbol * 10_000, is_due)
    assert advised == [*range(2_560_000, 2 * 2_560_000, 128 << 10)] * is_told
