"""The chunk files: their format, and their reading and writing.

A file says itself which symbols it holds, and has the server's digest beside each. A chunk's main file is
only ever replaced whole. Symbols that come one by one, for viewers, wishes and pins, are added to the end of
its file of extras. So a read needs no lock. client/cache/README.md has the formats.
"""

import errno
import os
import re
import shutil
import struct
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ...shared import (
    CHUNK_SYMBOLS,
    DIGEST_BYTES,
    EMPTY,
    MAX_CATALOG_CHUNKS,
    MAX_SYMBOL_SIZE,
    MIN_SYMBOL_SIZE,
    PRIVATE_FILE,
    PRIVATE_FOLDER,
    BitSet,
    Video,
    digest,
    is_shortage,
    open_private,
    pack_mask,
    sync,
)
from ._folder import FORMAT_VERSION
from ._masks import MASK_BYTES, Chunk, Masks
from ._sizes import EXTRAS_AT, RECORDS_AT

_VIDEO_FOLDER = re.compile(r"[0-9a-f]{32}")
# Magic, format, content id, size of the video, symbol size, chunk number.
_HEADER = struct.Struct("!4sH16sQII")
_EXTRAS_FORMAT = 1
# For each place, which record has its symbol, from 1. 0 is for none.
_EXTRAS_TABLE = struct.Struct(f"!{CHUNK_SYMBOLS}H")


def chunk_header(video: Video, chunk: int) -> bytes:
    return _HEADER.pack(b"XORC", FORMAT_VERSION, video.content_id, video.size, video.symbol_size, chunk)


def _extras_header(video: Video, chunk: int) -> bytes:
    return _HEADER.pack(b"XORE", _EXTRAS_FORMAT, video.content_id, video.size, video.symbol_size, chunk)


class Survey(NamedTuple):
    masks: bytearray
    extras: set[int]
    """The chunks that have any."""
    damaged_files: int


class Record(NamedTuple):
    digest: bytes
    data: bytes


class ChunkFiles:
    """Everything here blocks, and is safe in any thread. OSError from a read is no fault of the file's."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def path(self, chunk: Chunk, suffix: str = "chunk") -> str:
        return f"{self.root}/{chunk[0].content_id.hex()}/{chunk[1]}.{suffix}"

    def read(self, chunk: Chunk, places: BitSet, checks: bool = True) -> dict[int, Record]:
        """Those of the symbols that the chunk's files have. If it `checks`, only the sound ones."""
        records = self._read_main(chunk, places, checks)
        if len(records) < len(places):
            records |= self._read_extras(chunk, places.without(BitSet.of(records)), checks)
        return records

    def add(self, chunk: Chunk, records: dict[int, Record]) -> BitSet:
        """To the main file. Gives the places of all that the chunk then has."""
        others = BitSet.between(0, CHUNK_SYMBOLS).without(BitSet.of(records))
        places = self._replace(chunk, self._read_main(chunk, others, checks=True) | records)
        return places | self._extra_places(chunk)

    def append(self, chunk: Chunk, records: dict[int, Record]) -> None:
        """To the extras. The table is written last, so a crash or a full disk loses only these."""
        path, record_bytes = Path(self.path(chunk, "extra")), DIGEST_BYTES + chunk[0].symbol_size
        flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
        try:
            descriptor = os.open(path, flags, PRIVATE_FILE)
        except FileNotFoundError:
            self._make_folder(path.parent)
            descriptor = os.open(path, flags, PRIVATE_FILE)
        try:
            table = _extras_table(descriptor, chunk)
            for place, record in records.items():
                table[place] = table[place] or max(table) + 1
                _write_at(descriptor, record, EXTRAS_AT + (table[place] - 1) * record_bytes)
            _write_at(descriptor, (_extras_header(*chunk), _EXTRAS_TABLE.pack(*table)), 0)
        finally:
            os.close(descriptor)

    def cut_down(self, chunk: Chunk, places: BitSet) -> BitSet:
        """Leave only a main file, with those of these symbols that are sound. Gives their places."""
        # A symbol that is in both files was found damaged in the main one.
        if self._whole_file_places(chunk) != places or places & self._extra_places(chunk) or not places:
            places = self._replace(chunk, self.read(chunk, places))
        (path := Path(self.path(chunk, "extra"))).unlink(missing_ok=True)
        with suppress(OSError):
            path.parent.rmdir()
        return places

    def _read_main(self, chunk: Chunk, places: BitSet, checks: bool) -> dict[int, Record]:
        """In one read."""
        video, record_bytes, records = chunk[0], DIGEST_BYTES + chunk[0].symbol_size, dict[int, Record]()
        with opened(self.path(chunk)) as descriptor:
            stored = _stored_places(descriptor, chunk)
            if not (places := places & stored):
                return {}
            # Records lie end to end, so a symbol's comes after one for each stored place below its own.
            skipped = len(stored.below(places.first))
            covered = stored & BitSet.between(places.first, places.last + 1)
            data = os.pread(descriptor, len(covered) * record_bytes, RECORDS_AT + skipped * record_bytes)
            for start, place in zip(range(0, len(data), record_bytes), covered, strict=False):
                if place in places:
                    data_at = start + DIGEST_BYTES
                    record = Record(data[start:data_at], data[data_at : start + record_bytes])
                    if not checks or record.digest == digest(video.symbol(chunk[1], place), record.data):
                        records[place] = record
        return records

    def _read_extras(self, chunk: Chunk, places: BitSet, checks: bool) -> dict[int, Record]:
        video, record_bytes, records = chunk[0], DIGEST_BYTES + chunk[0].symbol_size, dict[int, Record]()
        with opened(self.path(chunk, "extra")) as descriptor:
            table = _extras_table(descriptor, chunk)
            for place in filter(table.__getitem__, places):
                symbol, start = video.symbol(chunk[1], place), EXTRAS_AT + (table[place] - 1) * record_bytes
                data = os.pread(descriptor, DIGEST_BYTES + symbol.size, start)
                record = Record(data[:DIGEST_BYTES], data[DIGEST_BYTES:])
                if not checks or record.digest == digest(symbol, record.data):
                    records[place] = record
        return records

    def _replace(self, chunk: Chunk, records: dict[int, Record]) -> BitSet:
        """The main file. Gives the records' places."""
        self._replace_file(Path(self.path(chunk)), main_file(chunk, records) if records else b"")
        return BitSet.of(records)

    def _replace_file(self, path: Path, data: bytes) -> None:
        """In one step. With no data it is deleted."""
        if not data:
            path.unlink(missing_ok=True)
            return
        draft = path.with_suffix(".part")
        try:
            self._make_folder(path.parent)
            with open_private(draft, "wb") as file:
                file.write(data)
            draft.replace(path)
        except OSError:
            delete(draft)
            raise

    def _make_folder(self, of_video: Path) -> None:
        for folder in self.root, of_video:
            folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)

    def sync(self, chunks: Collection[Chunk]) -> None:
        paths = [Path(self.path(chunk, suffix)) for chunk in chunks for suffix in ("chunk", "extra")]
        for path in [*paths, *{path.parent for path in paths}, self.root]:
            sync(path)

    def folder_names(self) -> set[str]:
        """Each is a content id in hex."""
        names = set[str]()
        with suppress(OSError):
            names.update(filter(_VIDEO_FOLDER.fullmatch, os.listdir(self.root)))  # noqa: PTH208
            self.root.chmod(PRIVATE_FOLDER)
        return names

    def delete(self, folder_name: str) -> None:
        delete(self.root / folder_name)

    def survey(self, video: Video, tidies: bool = True) -> Survey:
        """Find what is on disk of the video. If it `tidies`, it deletes whatever is not a sound chunk."""
        folder = self.root / video.content_id.hex()
        masks, extras, damaged = bytearray(video.chunk_count * MASK_BYTES), set[int](), 0
        if folder.is_symlink() or not folder.is_dir():
            if tidies:
                delete(folder)
            return Survey(masks, extras, 0)
        finders = {"chunk": self._whole_file_places, "extra": self._extra_places}
        chunks = {str(chunk): chunk for chunk in range(video.chunk_count)}
        for name in os.listdir(folder):  # noqa: PTH208
            stem, _, suffix = name.partition(".")
            chunk = chunks.get(stem) if suffix in finders else None
            if chunk is not None and (places := finders[suffix]((video, chunk))):
                masks[chunk * MASK_BYTES : (chunk + 1) * MASK_BYTES] = pack_mask(places | Masks(masks)[chunk])
                extras.update([chunk] if suffix == "extra" else ())
            elif tidies:
                delete(folder / name)
                damaged += chunk is not None
        return Survey(masks, extras, damaged)

    def identify(self, folder_name: str) -> Video | None:
        """The video that the files in that folder say they are of."""
        folder = self.root / folder_name
        for file in () if folder.is_symlink() else folder.glob("*.[ce]*"):
            with opened(str(file)) as descriptor:
                if video := video_in(os.pread(descriptor, RECORDS_AT, 0), folder_name):
                    return video
        return None

    def _whole_file_places(self, chunk: Chunk) -> BitSet:
        """Empty for a file that is cut short, or is of another video or symbol size."""
        video = chunk[0]
        with opened(self.path(chunk)) as descriptor:
            if places := _stored_places(descriptor, chunk):
                last_bytes = video.symbol(chunk[1], places.last).size
                records_bytes = len(places) * (DIGEST_BYTES + video.symbol_size)
                size = RECORDS_AT + records_bytes - video.symbol_size + last_bytes
                if last_bytes > 0 and os.fstat(descriptor).st_size == size:
                    return places
        return EMPTY

    def _extra_places(self, chunk: Chunk) -> BitSet:
        """Of the records that the file is long enough to have."""
        video, record_bytes = chunk[0], DIGEST_BYTES + chunk[0].symbol_size
        with opened(self.path(chunk, "extra")) as descriptor:
            table, records_bytes = _extras_table(descriptor, chunk), os.fstat(descriptor).st_size - EXTRAS_AT
            sizes = {
                place: video.symbol(chunk[1], place).size for place, record in enumerate(table) if record
            }
            return BitSet.of(
                place
                for place, size in sizes.items()
                if 0 < size <= records_bytes - (table[place] - 1) * record_bytes - DIGEST_BYTES
            )
        return EMPTY


def main_file(chunk: Chunk, records: dict[int, Record]) -> bytes:
    places = BitSet.of(records)
    return b"".join(
        [chunk_header(*chunk), pack_mask(places), *(piece for place in places for piece in records[place])]
    )


def video_in(start: bytes, content_id_hex: str) -> Video | None:
    """The one that a file which starts so says it is of, if that is possible and has this content id."""
    if len(start) < RECORDS_AT:
        return None
    video = Video(*_HEADER.unpack_from(start)[2:5])
    is_possible = (
        MIN_SYMBOL_SIZE <= video.symbol_size <= MAX_SYMBOL_SIZE and video.chunk_count <= MAX_CATALOG_CHUNKS
    )
    return video if is_possible and video.content_id.hex() == content_id_hex else None


def delete(path: Path) -> None:
    """A file or a folder, as far as it can."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


@contextmanager
def opened(path: str) -> Iterator[int]:
    """A fault of the file ends the block in silence. One that cannot be opened reads as empty."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError as error:
        if is_shortage(error):
            raise
        descriptor = os.open(os.devnull, os.O_RDONLY)
    try:
        yield descriptor
    except OSError as error:
        if is_shortage(error):
            raise
    finally:
        os.close(descriptor)


def _stored_places(descriptor: int, chunk: Chunk) -> BitSet:
    start = os.pread(descriptor, RECORDS_AT, 0)
    return BitSet.unpack(start[_HEADER.size :]) if start.startswith(chunk_header(*chunk)) else EMPTY


def _extras_table(descriptor: int, chunk: Chunk) -> list[int]:
    start = os.pread(descriptor, EXTRAS_AT, 0)
    is_sound = len(start) == EXTRAS_AT and start.startswith(_extras_header(*chunk))
    table = list(_EXTRAS_TABLE.unpack_from(start, _HEADER.size)) if is_sound else []
    return table if table and max(table) <= CHUNK_SYMBOLS else [0] * CHUNK_SYMBOLS


def _write_at(descriptor: int, pieces: Sequence[bytes], offset: int) -> None:
    if os.pwritev(descriptor, pieces, offset) < sum(map(len, pieces)):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
