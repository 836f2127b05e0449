"""`--import`: takes symbols from a copy of the library on a disk, where the server's hashes bear them out.

The disk is only ever read. Its files may have any names, and may be damaged, cut short or something else.
"""

import asyncio
import os
import stat
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from ...shared import (
    CHUNK_SYMBOLS,
    DIGEST_BYTES,
    MAX_HASHED_CHUNKS,
    BitSet,
    UserError,
    Video,
    VideoCatalog,
    Warner,
    chunk_hash,
    data_hash,
    digest_from_hash,
    normalised,
    read_at,
    reason,
)
from ._files import Record

_TRIED_FILES = 3
# A file is something else if this many chunks, and none before them, have no sound symbol.
_FOREIGN_AFTER_CHUNKS = 4

AskForHashes = Callable[[Video, int, int], Awaitable[bytes]]
"""Takes a first chunk and a count, as `AskHashes` does."""


def check_drive(folder: Path) -> None:
    try:
        os.scandir(folder).close()
    except OSError as error:
        raise UserError(
            f"cannot import from {folder}: {reason(error)}; give --import a folder with copies of the videos"
        ) from error


class Drive:
    """Say which videos to `expect`, and then take the `records` of each. It raises nothing."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._is_listed = False
        self._by_size: dict[int, list[str]] = defaultdict(list)
        self._by_name: dict[str, list[str]] = defaultdict(list)
        self._by_probe: dict[tuple[int, int], dict[bytes, list[str]]] = {}
        """Files of one size, by the hashes of a few of their chunks."""
        self._warn = Warner()

    async def expect(
        self, videos: list[Video], catalog: VideoCatalog, ask: AskForHashes
    ) -> dict[Video, list[bytes]]:
        """The hash of each chunk, for those that the drive may have. All are asked for in one round trip."""
        if not self._is_listed:
            await asyncio.to_thread(self._list)
        asked = {
            video: [
                ask(video, at, MAX_HASHED_CHUNKS) for at in range(0, video.chunk_count, MAX_HASHED_CHUNKS)
            ]
            for video in videos
            if video.size in self._by_size or self._named_like(video, catalog)
        }
        return {video: _cut(b"".join([await part for part in parts])) for video, parts in asked.items()}

    async def records(
        self,
        video: Video,
        expected: list[bytes],
        lacking: Callable[[int], BitSet],
        catalog: VideoCatalog,
        ask: AskForHashes,
    ) -> AsyncIterator[tuple[int, dict[int, Record]]]:
        """By chunk, the sound ones among the symbols that are `lacking`, each as the cache stores it."""
        namesakes = self._named_like(video, catalog)
        for path in await asyncio.to_thread(self._candidates, video, expected, namesakes):
            misses, is_copy = 0, False
            for chunk in filter(lacking, range(len(expected))):
                symbols, hashes = await asyncio.to_thread(self._read, path, video, chunk)
                is_sound = chunk_hash(b"".join(hashes)) == expected[chunk]
                theirs = hashes if is_sound or not symbols else _cut(await ask(video, chunk, 0))
                sound = BitSet.of(at for at, hashed in enumerate(hashes) if theirs[at : at + 1] == [hashed])
                is_copy, misses = is_copy or bool(sound), misses + (not sound)
                if not is_copy and misses == _FOREIGN_AFTER_CHUNKS:
                    break
                if is_copy and not is_sound:
                    self._warn(f"{path!r} differs from the server's copy; the rest of it comes over the link")
                if records := {
                    place: Record(digest_from_hash(video.symbol(chunk, place), hashes[place]), symbols[place])
                    for place in sound & lacking(chunk)
                }:
                    yield chunk, records

    def _list(self) -> None:
        self._by_size.clear()
        self._by_name.clear()
        for folder, _, names in os.walk(self._folder):
            for name in names:
                with suppress(OSError):
                    if stat.S_ISREG((status := Path(folder, name).stat()).st_mode):
                        self._by_size[status.st_size].append(f"{folder}/{name}")
                        self._by_name[normalised(name).casefold()].append(f"{folder}/{name}")
        if not self._by_size:
            self._warn(f"there is no file in {self._folder} to import; is the drive mounted?")
        self._is_listed = True

    def _named_like(self, video: Video, catalog: VideoCatalog) -> list[str]:
        """Those whose path ends most like the video's come first."""
        parts = normalised(catalog.name(video)).casefold().split("/")
        paths = self._by_name.get(parts[-1], [])
        ending = "/".join(parts[-2:])
        return sorted(paths, key=lambda path: not normalised(path).casefold().endswith(ending))[:_TRIED_FILES]

    def _candidates(self, video: Video, expected: list[bytes], named_like: list[str]) -> list[str]:
        same_size = self._by_size.get(video.size, [])
        if len(same_size) > 1:
            probes = {0, video.chunk_count // 2, video.chunk_count - 1}
            if (key := (video.size, video.symbol_size)) not in self._by_probe:
                self._by_probe[key] = defaultdict(list)
                for path, chunk in ((path, chunk) for path in same_size for chunk in probes):
                    self._by_probe[key][chunk_hash(b"".join(self._read(path, video, chunk)[1]))].append(path)
            hashes = (expected[chunk] for chunk in probes if chunk < len(expected))
            matches = Counter(path for hashed in hashes for path in self._by_probe[key].get(hashed, ()))
            same_size = [path for path, _ in matches.most_common(_TRIED_FILES)]
        return list(dict.fromkeys(same_size + named_like))

    def _read(self, path: str, video: Video, chunk: int) -> tuple[list[bytes], list[bytes]]:
        """The chunk's symbols as far as they can be read, and their hashes."""
        offset = chunk * CHUNK_SYMBOLS * video.symbol_size
        try:
            data = read_at(path, min(CHUNK_SYMBOLS * video.symbol_size, video.size - offset), offset)
        except OSError as error:
            self._warn(f"cannot import {path!r}: {reason(error)}; it comes over the link", key=path)
            data = b""
        symbols = _cut(data, video.symbol_size)
        return symbols, list(map(data_hash, symbols))


def _cut(data: bytes, size: int = DIGEST_BYTES) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]
