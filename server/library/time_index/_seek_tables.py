"""Looks in a container for what lets a player seek in it without reading all that lies between. Blocks."""

import struct
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO

# A file has a handful of boxes before its first fragment. This bounds the walk through one that is junk.
_MOST_BOXES = 1000
# An FLV index takes 18 bytes a keyframe, so this holds one of more than a day.
_LONGEST_TABLE_BYTES = 1 << 20

# Matroska's element ids, from RFC 9559.
_SEGMENT = bytes.fromhex("18538067")
_SEEK_HEAD = bytes.fromhex("114d9b74")
_CLUSTER = bytes.fromhex("1f43b675")
_CUES = bytes.fromhex("1c53bb6b")


def is_fragmented(file: BinaryIO) -> bool:
    return any(kind == b"moof" for kind, _, _ in islice(_boxes(file), _MOST_BOXES))


def has_whole_sidx(file: BinaryIO, media_end: int) -> bool:
    """Whether one `sidx` of an MP4 lists every fragment. Some muxers put one before each instead."""
    for kind, start, stop in islice(_boxes(file), _MOST_BOXES):
        if kind == b"moof":
            break
        if kind == b"sidx":
            # ISO/IEC 14496-12, 8.16.3: version 1 has times and offsets of 8 bytes.
            body = _read(file, start, min(stop - start, _LONGEST_TABLE_BYTES))
            gap, table = (body[16:20], body[24:]) if body[:1] == b"\0" else (body[20:28], body[32:])
            listed = sum(int.from_bytes(table[at : at + 4]) & 0x7FFFFFFF for at in range(0, len(table), 12))
            if stop + int.from_bytes(gap) + listed >= media_end:
                return True
    return False


def has_cues(file: BinaryIO) -> bool:
    """Whether a Matroska file has cues that a player finds: before the clusters, or by the seek head."""
    is_named, is_past_head = False, False
    for kind, start, stop in _elements(file):
        if kind == _CUES:
            return is_named or not is_past_head
        if kind == _SEEK_HEAD:
            body = _read(file, start, min(stop - start, _LONGEST_TABLE_BYTES))
            is_named |= not is_past_head and (_CUES in body or _SEEK_HEAD in body)
        is_past_head |= kind == _CLUSTER
    return False


def has_flv_keyframes(file: BinaryIO, media_start: int) -> bool:
    return b"filepositions" in _read(file, 0, min(media_start, _LONGEST_TABLE_BYTES))


def has_avi_index(file: BinaryIO) -> bool:
    """A second RIFF chunk makes it OpenDML, which keeps its indexes among the packets."""
    at = len(b"RIFFsizeAVI ")
    for _ in range(_MOST_BOXES):
        if len(header := _read(file, at, 8)) < 8:
            break
        kind, size = struct.unpack("<4sI", header)
        if kind in (b"idx1", b"RIFF"):
            return True
        at += 8 + size + size % 2
    return False


def _read(file: BinaryIO, offset: int, size: int) -> bytes:
    """Takes any offset, as a damaged file may give one that the system would refuse."""
    if offset >= file.seek(0, 2):
        return b""
    file.seek(offset)
    return file.read(size)


def _boxes(file: BinaryIO) -> Iterator[tuple[bytes, int, int]]:
    """The type of each top-level box of an MP4, and where its body starts and stops."""
    at = 0
    while len(header := _read(file, at, 16)) >= 8:
        size, header_bytes = int.from_bytes(header[:4]), 8
        if size == 1:
            size, header_bytes = int.from_bytes(header[8:]), 16
        if size < header_bytes:
            return
        yield header[4:8], at + header_bytes, at + size
        at += size


def _elements(file: BinaryIO) -> Iterator[tuple[bytes, int, int]]:
    """The id of each element in a Matroska segment, and where its body starts and stops."""
    at = 0
    while header := _read(file, at, 12):
        # An id and a size each tell their length by their leading zeros.
        id_bytes = 9 - header[0].bit_length()
        if id_bytes > 4 or len(header) <= id_bytes or not header[id_bytes]:
            return
        size_bytes = 9 - header[id_bytes].bit_length()
        size = int.from_bytes(header[id_bytes : id_bytes + size_bytes]) & ((1 << 7 * size_bytes) - 1)
        kind, start = header[:id_bytes], at + id_bytes + size_bytes
        yield kind, start, start + size
        at = start if kind == _SEGMENT else start + size
