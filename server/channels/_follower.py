"""Follows one rendition at its source, and hands on each of its segments once.

- While the playlist still has the last segment that was taken, what follows that segment is new.
- Otherwise, and after any failure, names and sequence numbers prove nothing: a source that restarts uses them
  again. The follower then fetches from the newest segment backwards, until it meets bytes that it has had.
- Where segments may be missing or of another run, the next is marked as a discontinuity.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple

from yarl import URL

from ...shared import KEY_BYTES, MAX_SEGMENT_BYTES, Init, Key, data_hash, now
from ._http_source import HttpSource
from ._playlists import Entry, Piece, SourceError, read_entries

MAX_PLAYLIST_BYTES = 2 << 20
REMEMBERED_SEGMENTS = 64

_MAX_INIT_BYTES = 256 << 10
# Of what a playlist already has at the first look, or after an outage.
_MOST_AT_ONCE = 16
_POLL_EVERY_S = 0.3
# A source has stalled once nothing has come for so many segments' time, and a little more.
_STALLED_SEGMENTS, _STALLED_AFTER_S = 3, 4.0


class Arrival(NamedTuple):
    entry: Entry
    data: bytes
    fingerprint: bytes
    init: Init | None
    key: Key | None
    is_break: bool = False
    """It may not follow on from the last."""
    behind_s: float = 0.0
    """How much the source had listed after it."""
    seen_at_s: float = 0.0


class Follower:
    """Call `poll` again and again, and sleep for as long as it says. `on_arrival` may raise SourceError."""

    def __init__(
        self,
        source: HttpSource,
        fingerprints: Iterable[bytes],
        on_arrival: Callable[[Arrival], Awaitable[None]],
    ) -> None:
        self._source = source
        self._fingerprints = deque(fingerprints, REMEMBERED_SEGMENTS)
        self._on_arrival = on_arrival
        self._playlist, self._has_ended = b"", False
        self._last: Entry | None = None
        self._is_sure = False
        self._newest: Entry | None = None
        """Of the last playlist that was dealt with."""
        self._small_files: dict[Piece, bytes] = {}
        self._moved_at_s = now()

    async def poll(self, url: URL) -> float:
        """Raises SourceError for as long as anything is wrong."""
        try:
            moved_at_s = self._moved_at_s
            await self._look(url)
            duration_s = self._newest.duration_s if self._newest else 0
            if self._has_ended:
                raise SourceError("has ended")
            if now() > self._moved_at_s + _STALLED_SEGMENTS * duration_s + _STALLED_AFTER_S:
                raise SourceError("has stalled: its playlist gets no new segment")
        except SourceError:
            self._is_sure = False
            raise
        return _POLL_EVERY_S if self._moved_at_s == moved_at_s else min(max(_POLL_EVERY_S, duration_s / 2), 1)

    async def _look(self, url: URL) -> None:
        playlist, url = await self._source.get(Piece(url), "a playlist", MAX_PLAYLIST_BYTES)
        if playlist == self._playlist:
            return
        seen_at_s = now()
        entries, has_ended = await asyncio.to_thread(read_entries, playlist, url, _MOST_AT_ONCE)
        if self._is_sure and self._last in entries:
            for entry in entries[entries.index(self._last) + 1 :]:
                await self._take(await self._fetch(entry), entries, seen_at_s)
        elif entries and entries[-1] != self._newest:
            for arrival in await self._find_place(entries):
                await self._take(arrival, entries, seen_at_s)
        self._playlist, self._has_ended = playlist, has_ended
        self._newest = entries[-1] if entries else None

    async def _find_place(self, entries: list[Entry]) -> list[Arrival]:
        """Gives what is new, from the oldest."""
        new, self._is_sure = list[Arrival](), False
        self._small_files.clear()
        for entry in reversed(entries):
            try:
                arrival = await self._fetch(entry)
            except SourceError:
                if not new:
                    raise
                break
            if arrival.fingerprint in self._fingerprints:
                if arrival.fingerprint == self._fingerprints[-1]:
                    self._last, self._is_sure = entry, True
                break
            new.insert(0, arrival)
        if new and self._fingerprints and not self._is_sure:
            is_next = self._last is not None and new[0].entry == entries[0] and self._follows(entries[0])
            new[0] = new[0]._replace(is_break=not is_next)
        return new

    def _follows(self, entry: Entry) -> bool:
        """As in a playlist that only ever lists one segment."""
        return self._last is not None and entry.sequence == self._last.sequence + 1

    async def _take(self, arrival: Arrival, entries: list[Entry], seen_at_s: float) -> None:
        behind_s = sum(entry.duration_s for entry in entries if entry.sequence > arrival.entry.sequence)
        await self._on_arrival(arrival._replace(behind_s=behind_s, seen_at_s=seen_at_s))
        self._fingerprints.append(arrival.fingerprint)
        self._last, self._is_sure, self._moved_at_s = arrival.entry, True, now()

    async def _fetch(self, entry: Entry) -> Arrival:
        if entry.is_discontinuous or len(self._small_files) > _MOST_AT_ONCE:
            self._small_files.clear()
        data, _ = await self._source.get(entry.piece, "a segment", MAX_SEGMENT_BYTES)
        if not data:
            raise SourceError("sends an empty segment")
        key = init = None
        if entry.key:
            key = Key(await self._small_file(Piece(entry.key), "a key", KEY_BYTES), entry.iv)
            if len(key.key) < KEY_BYTES:
                raise SourceError(f"sends a key of fewer than {KEY_BYTES} bytes")
        if entry.init:
            header = await self._small_file(entry.init, "an init segment", _MAX_INIT_BYTES)
            init = Init(header, None if header[4:8] == b"ftyp" else key)
        return Arrival(entry, data, await asyncio.to_thread(data_hash, data), init, key)

    async def _small_file(self, piece: Piece, what: str, most_bytes: int) -> bytes:
        if piece not in self._small_files:
            self._small_files[piece], _ = await self._source.get(piece, what, most_bytes)
        return self._small_files[piece]
