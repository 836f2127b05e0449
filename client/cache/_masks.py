"""A set of places for each chunk of a video, packed end to end as they are stored."""

from collections.abc import Iterator

from ...shared import CHUNK_SYMBOLS, BitSet, Video

MASK_BYTES = CHUNK_SYMBOLS // 8

Chunk = tuple[Video, int]


class Masks:
    def __init__(self, packed: bytes | bytearray) -> None:
        self.packed = packed

    def __len__(self) -> int:
        return len(self.packed) // MASK_BYTES

    def __getitem__(self, chunk: int) -> BitSet:
        return BitSet.unpack(self.packed[chunk * MASK_BYTES : (chunk + 1) * MASK_BYTES])

    def __iter__(self) -> Iterator[BitSet]:
        return map(self.__getitem__, range(len(self)))


def by_chunk(video: Video, numbers: range) -> Iterator[tuple[Chunk, BitSet]]:
    """A run of symbols, as its places in each chunk that it touches."""
    for chunk in range(numbers.start // CHUNK_SYMBOLS, -(-numbers.stop // CHUNK_SYMBOLS)) if numbers else ():
        yield (video, chunk), places_in(chunk, numbers)


def places_in(chunk: int, numbers: range) -> BitSet:
    first = chunk * CHUNK_SYMBOLS
    return BitSet.between(max(numbers.start - first, 0), min(numbers.stop - first, CHUNK_SYMBOLS))
