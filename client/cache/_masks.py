"""Sets of a chunk's symbols as masks, in which bit i stands for symbol i of the chunk."""

from collections.abc import Iterable

from ...shared import CHUNK_SYMBOLS, Symbol, Video, bits

MASK_BYTES = CHUNK_SYMBOLS // 8


def chunk_members(video: Video, chunk: int, mask: int) -> list[Symbol]:
    return [Symbol(video, chunk * CHUNK_SYMBOLS + bit) for bit in bits(mask)]


def mask_of(symbols: Iterable[Symbol]) -> int:
    """The symbols must be distinct, and of one chunk."""
    return sum(1 << symbol.number % CHUNK_SYMBOLS for symbol in symbols)


def pack_mask(mask: int) -> bytes:
    """As it is sent and stored."""
    return mask.to_bytes(MASK_BYTES, "little")
