"""Very small videos, such as the segments of a sound track, share files.

A folder and a file for each would take more disk than its symbols do. A pack has, for each video whose
content id starts alike, what that video's main file would hold. It is only ever replaced whole.
"""

import os
import struct
from collections.abc import Collection
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from ...shared import CHUNK_SYMBOLS, DIGEST_BYTES, BitSet, Video, digest, pack_mask, sync
from ._files import ChunkFiles, Record, Survey, chunk_header, main_file, opened, video_in
from ._masks import Chunk
from ._sizes import PACK_NAME_DIGITS, RECORDS_AT, is_small

_FORMAT_VERSION = 1
# Magic, format, and how many videos it has. Then come the content id and the length of each, and then their
# bytes.
_HEADER, _ENTRY = struct.Struct("!4sHI"), struct.Struct("!16sI")
_MAGIC = b"XORP"
_ALL = BitSet.between(0, CHUNK_SYMBOLS)


class PackedFiles(ChunkFiles):
    """An older client's folder of a small video is read as it is, until it is surveyed or written."""

    def read(self, chunk: Chunk, places: BitSet, checks: bool = True) -> dict[int, Record]:
        if not is_small(video := chunk[0]):
            return super().read(chunk, places, checks)
        records = _records(video, self._unpack(video.content_id.hex()).get(video.content_id, b""))
        return {place: records[place] for place in places if place in records} or super().read(chunk, places)

    def add(self, chunk: Chunk, records: dict[int, Record]) -> BitSet:
        if not is_small(chunk[0]):
            return super().add(chunk, records)
        return self._put(chunk[0], self.read(chunk, _ALL) | records)

    def append(self, chunk: Chunk, records: dict[int, Record]) -> None:
        if is_small(chunk[0]):
            self.add(chunk, records)
        else:
            super().append(chunk, records)

    def cut_down(self, chunk: Chunk, places: BitSet) -> BitSet:
        return (
            self._put(chunk[0], self.read(chunk, places))
            if is_small(chunk[0])
            else super().cut_down(chunk, places)
        )

    def sync(self, chunks: Collection[Chunk]) -> None:
        for path in {self._pack_path(video.content_id.hex()) for video, _ in chunks if is_small(video)}:
            sync(path)
        super().sync([chunk for chunk in chunks if not is_small(chunk[0])])

    def folder_names(self) -> set[str]:
        names = super().folder_names()
        for path in self.root.glob("*.pack"):
            with suppress(OSError), opened(str(path)) as descriptor:
                names.update(content_id.hex() for content_id, _ in _entries(descriptor))
        return names

    def delete(self, folder_name: str) -> None:
        super().delete(folder_name)
        with suppress(OSError):
            if (pack := self._unpack(folder_name)).pop(bytes.fromhex(folder_name), None) is not None:
                self._write_pack(folder_name, pack)

    def survey(self, video: Video, tidies: bool = True) -> Survey:
        if not is_small(video):
            return super().survey(video, tidies)
        records = self.read((video, 0), _ALL)
        if tidies and (self.root / video.content_id.hex()).exists():
            with suppress(OSError):
                self._put(video, records)
        return Survey(bytearray(pack_mask(BitSet.of(records))), set(), 0)

    def identify(self, folder_name: str) -> Video | None:
        with suppress(OSError):
            if video := video_in(self._unpack(folder_name).get(bytes.fromhex(folder_name), b""), folder_name):
                return video
        return super().identify(folder_name)

    def _pack_path(self, name: str) -> Path:
        return self.root / f"{name[:PACK_NAME_DIGITS]}.pack"

    def _unpack(self, name: str) -> dict[bytes, bytes]:
        """The pack that would have the video with that content id, by content id."""
        with opened(str(self._pack_path(name))) as descriptor:
            entries, data = _entries(descriptor), os.pread(descriptor, os.fstat(descriptor).st_size, 0)
            starts = accumulate(
                (size for _, size in entries), initial=_HEADER.size + len(entries) * _ENTRY.size
            )
            return {
                key: data[start : start + size] for (key, size), start in zip(entries, starts, strict=False)
            }
        return {}

    def _put(self, video: Video, records: dict[int, Record]) -> BitSet:
        pack = self._unpack(name := video.content_id.hex())
        pack.pop(video.content_id, None)
        self._write_pack(name, pack | ({video.content_id: main_file((video, 0), records)} if records else {}))
        super().delete(name)
        return BitSet.of(records)

    def _write_pack(self, name: str, pack: dict[bytes, bytes]) -> None:
        entries = (_ENTRY.pack(content_id, len(data)) for content_id, data in pack.items())
        data = b"".join([_HEADER.pack(_MAGIC, _FORMAT_VERSION, len(pack)), *entries, *pack.values()])
        self._replace_file(self._pack_path(name), data if pack else b"")


def _entries(descriptor: int) -> list[tuple[bytes, int]]:
    """None of a file that is no pack."""
    magic, version, count = _HEADER.unpack(os.pread(descriptor, _HEADER.size, 0).ljust(_HEADER.size))
    is_cut_short = _HEADER.size + count * _ENTRY.size > os.fstat(descriptor).st_size
    if (magic, version) != (_MAGIC, _FORMAT_VERSION) or is_cut_short:
        return []
    return list(_ENTRY.iter_unpack(os.pread(descriptor, count * _ENTRY.size, _HEADER.size)))


def _records(video: Video, data: bytes) -> dict[int, Record]:
    """The sound ones of a main file."""
    header, record_bytes, records = chunk_header(video, 0), DIGEST_BYTES + video.symbol_size, {}
    places = BitSet.unpack(data[len(header) : RECORDS_AT]) if data.startswith(header) else ()
    for start, place in zip(range(RECORDS_AT, len(data), record_bytes), places, strict=False):
        record = Record(data[start : start + DIGEST_BYTES], data[start + DIGEST_BYTES : start + record_bytes])
        if record.digest == digest(video.symbol(0, place), record.data):
            records[place] = record
    return records
