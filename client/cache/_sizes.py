"""How much disk the cache's files take. Every figure is the most that they can."""

from collections.abc import Iterable
from typing import NamedTuple

from ...shared import CHUNK_SYMBOLS, DIGEST_BYTES, BitSet, Video
from ._masks import MASK_BYTES

HEADER_BYTES = 38
RECORDS_AT = HEADER_BYTES + MASK_BYTES
EXTRAS_AT = HEADER_BYTES + 2 * CHUNK_SYMBOLS
# File systems differ. These are the usual block, and an allowance for one name in a folder.
BLOCK_BYTES = 4096
_ENTRY_BYTES = 104
# A chunk's mask in the ledger, and in its draft.
_LEDGER_BYTES = 2 * MASK_BYTES
SECOND_FILE_BYTES = BLOCK_BYTES + EXTRAS_AT + _ENTRY_BYTES
"""What a chunk takes more for having a file of extras."""
# An allowance for what even an empty cache has, such as its folders, its identity and its ledger.
FIXED_DISK_BYTES = 8 * BLOCK_BYTES

PACK_NAME_DIGITS = 3
_LARGEST_SMALL_BYTES = 65_536
_PACKED_ENTRY_BYTES = RECORDS_AT + 20
# A pack's draft, as a multiple of the mean pack.
_LARGEST_PACK = 4


class Size(NamedTuple):
    """Of a video's files: in whole blocks, with their folder and its entries."""

    disk_bytes: int
    largest_file_bytes: int


def is_small(video: Video) -> bool:
    """Whether it is kept in a pack."""
    return 0 < video.size <= _LARGEST_SMALL_BYTES


def file_bytes(video: Video, symbols: int) -> int:
    records_bytes = symbols * (DIGEST_BYTES + min(video.symbol_size, video.size))
    return -(-(RECORDS_AT + records_bytes) // BLOCK_BYTES) * BLOCK_BYTES


def extras_bytes(video: Video, symbols: int) -> int:
    """What adding so many to a chunk takes."""
    return file_bytes(video, symbols) + SECOND_FILE_BYTES + folder_bytes(1)


def folder_bytes(file_count: int) -> int:
    return BLOCK_BYTES + (file_count + 1) * (_ENTRY_BYTES + _LEDGER_BYTES) if file_count else 0


def packed_bytes(video: Video, fraction: float) -> float:
    """Of a small video, of which about this much is held."""
    return _PACKED_ENTRY_BYTES + fraction * (video.size + video.symbol_count * DIGEST_BYTES)


def packs_overhead_bytes(videos: Iterable[Video]) -> int:
    """For the last block of each pack, and one draft."""
    sizes = [video.size for video in videos if is_small(video)]
    packs = min(len(sizes), 16**PACK_NAME_DIGITS)
    return packs * (BLOCK_BYTES + _ENTRY_BYTES) + _LARGEST_PACK * sum(sizes) // max(1, packs)


def size_of(video: Video, masks: Iterable[BitSet]) -> Size:
    if is_small(video):
        sizes = [DIGEST_BYTES + video.symbol(0, place).size for places in masks for place in places]
        return Size(sum(sizes) + _PACKED_ENTRY_BYTES * bool(sizes), 0)
    files = [file_bytes(video, len(places)) for places in masks if places]
    return Size(sum(files) + folder_bytes(len(files)), max(files, default=0))
