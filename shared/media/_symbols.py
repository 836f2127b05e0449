"""Videos as runs of symbols, and the digests that keep a wrong byte from a player.

A digest covers the content id and the index as well as the bytes, so that a sound symbol in the
wrong place fails too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from blake3 import blake3
from msgspec import Struct

CHUNK_SYMBOLS = 256
CONTENT_ID_BYTES = 16
DIGEST_BYTES = 16
# The least that a server chooses by itself, and the size that older ones used unless they were told another.
DEFAULT_SYMBOL_SIZE = 10_000
MIN_SYMBOL_SIZE = 256
MAX_SYMBOL_SIZE = 65_536

_BYTE = np.dtype(np.uint8)


class Video(NamedTuple):
    """The bytes of one file, however many names it has in the library."""

    content_id: bytes
    size: int
    symbol_size: int

    @property
    def symbol_count(self) -> int:
        return -(-self.size // self.symbol_size)

    @property
    def chunk_count(self) -> int:
        return -(-self.symbol_count // CHUNK_SYMBOLS)

    def offsets(self, symbols: range) -> range:
        """Of the bytes in a run of symbols."""
        return range(symbols.start * self.symbol_size, min(symbols.stop * self.symbol_size, self.size))

    def symbols_at(self, offsets: range) -> range:
        """The numbers of the symbols that have any of these bytes."""
        first = offsets.start // self.symbol_size
        return range(first, -(-offsets.stop // self.symbol_size) if offsets else first)

    def symbol(self, chunk: int, place: int) -> "Symbol":
        return Symbol(self, chunk * CHUNK_SYMBOLS + place)


class Symbol(Struct, frozen=True, order=True, cache_hash=True, gc=False):
    """Which symbol of which video, without its bytes.

    A struct, since a server keeps millions: it is quick to make, and the collector passes it by.
    """

    video: Video
    number: int

    @property
    def chunk(self) -> tuple[Video, int]:
        return self.video, self.number // CHUNK_SYMBOLS

    @property
    def place(self) -> int:
        """In its chunk."""
        return self.number % CHUNK_SYMBOLS

    @property
    def offset(self) -> int:
        return self.number * self.video.symbol_size

    @property
    def size(self) -> int:
        """Only the last symbol of a video can be short."""
        _, video_size, size = self.video
        left = video_size - self.number * size
        return size if size <= left else left


def data_hash(data: bytes) -> bytes:
    """The hash of a symbol's bytes alone, which a scan can store before it knows the content id."""
    return blake3(data).digest(DIGEST_BYTES)


def chunk_hash(symbol_hashes: bytes) -> bytes:
    """Stands for the hashes of all of a chunk's symbols, given end to end."""
    return data_hash(symbol_hashes)


def digest_from_hash(symbol: Symbol, hashed: bytes) -> bytes:
    return blake3(symbol.video.content_id + symbol.number.to_bytes(8) + hashed).digest(DIGEST_BYTES)


def digest(symbol: Symbol, data: bytes) -> bytes:
    return digest_from_hash(symbol, data_hash(data))


def xor(blocks: Sequence[bytes]) -> bytes:
    """XOR of the blocks, with the shorter ones padded by zeros."""
    if len(blocks) == 1:
        return blocks[0]
    if len(sizes := set(map(len, blocks))) > 1:
        blocks = [block.ljust(max(sizes), b"\0") for block in blocks]
    result = np.frombuffer(blocks[0], _BYTE) ^ np.frombuffer(blocks[1], _BYTE)
    for block in blocks[2:]:
        result ^= np.frombuffer(block, _BYTE)
    return result.tobytes()


def pack_mask(places: int) -> bytes:
    """A set of places in a chunk, as it is sent and stored."""
    return places.to_bytes(CHUNK_SYMBOLS // 8, "little")
