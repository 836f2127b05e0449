"""What a placement gives, as the masks that simulators and made-up caches work with."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..shared import CHUNK_SYMBOLS, Placement, Span, chunk_limits


def chunk_numbers(chunk: int) -> NDArray[np.uint64]:
    return np.arange(chunk * CHUNK_SYMBOLS, (chunk + 1) * CHUNK_SYMBOLS, dtype=np.uint64)


def row_masks(table: NDArray[np.bool_]) -> list[int]:
    """Each row as a number, whose bit i is column i."""
    packed = np.packbits(table, axis=1, bitorder="little")
    # Rows that fit a machine word are converted all at once.
    if (width := packed.shape[1]) <= 8:
        words = np.zeros((len(packed), 8), np.uint8)
        words[:, :width] = packed
        return list(words.view("<u8").ravel().tolist())
    data = packed.tobytes()
    return [int.from_bytes(data[at * width : (at + 1) * width], "little") for at in range(len(packed))]


def held_in_chunk(
    placement: Placement, placement_id: int, content_id: bytes, spans: Iterable[Span], chunk: int
) -> int:
    """A mask whose bit i says whether symbol i of the chunk is held."""
    ranks = placement.ranks([placement_id], content_id, chunk_numbers(chunk))
    return row_masks(ranks < chunk_limits(spans, chunk))[0]
