"""The symbols that one viewing has claimed: for its open responses, and for the requests to come."""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

from ...client import Claims, Reader, Stream
from ...shared import CHUNK_SYMBOLS, MAX_CLIENT_CHUNKS, MAX_STREAM_CHUNKS, Video
from ._timeline import Part, Timeline

MAX_AHEAD_BYTES = 64 << 20
"""Of one viewing, in memory: 30 s at 18 Mb/s. It may also claim its part of the room on disk."""
MAX_CLAIMED_BYTES = 512 << 20
"""By all viewings together, beside that room. Past it, a response still gets a piece at a time."""
PIECE_BYTES = 256 << 10
"""The most that is handed over in one write, so that one response does not hold up the others."""

# Well within the server's limits, since a cursor may touch two more chunks than its bytes would fill.
_MOST_CHUNKS, _MOST_CURSORS = MAX_STREAM_CHUNKS // 2, MAX_STREAM_CHUNKS // 5
_MOST_SITE_CHUNKS, _MOST_SITE_CURSORS = MAX_CLIENT_CHUNKS // 4, MAX_CLIENT_CHUNKS // 8
# Claims are cut back only when the room has shrunk by this much, as it does when the disk fills.
_OVERFULL = 1.1


@dataclass(eq=False)
class Cursor:
    """A run of bytes in one file: a response, or a stretch that no request has reached yet."""

    number: int
    part: Part
    reader: Reader
    is_waiting: bool = False

    @property
    def position_s(self) -> float:
        return self.part.time_s(self.reader.unread.start)

    def time_s(self, symbol: int) -> float:
        return self.reader.position_of(symbol)

    def up_to(self, position_s: float, symbols: range) -> range:
        return symbols[: bisect_right(symbols, position_s, key=self.reader.position_of)]


class LookAhead:
    """A viewing's cursors, in playing order: first its open responses, and then the stretches beyond them.

    `open` and `end` responses, `extend` the claims as time passes, and `close` it at the end.
    """

    def __init__(self, claims: Claims, timeline: Timeline) -> None:
        self.responses: list[Cursor] = []
        self.stream = Stream()
        self._claims = claims
        self._timeline = timeline
        self._ahead: deque[Cursor] = deque()

    def __iter__(self) -> Iterator[Cursor]:
        return chain(self.responses, self._ahead)

    def open(self, number: int, part: Part, wanted: range, wake: Callable[[], None]) -> Cursor:
        """A response that follows the last. It takes over what had been claimed for it."""
        cursor = self._new_cursor(number, part, wanted, wake)
        self.responses.append(cursor)
        while self._ahead and (passed := self._ahead[0]).number <= number:
            if (passed.number, passed.part.video) == (number, part.video):
                stop = min(passed.reader.claimed.stop, -(-wanted.stop // part.video.symbol_size))
                self._claims.extend(cursor.reader, stop)
                if wanted.stop < passed.reader.unread.stop:
                    self._claims.skip(passed.reader, wanted.stop)
                    break
            self._claims.close(self._ahead.popleft().reader)
        return cursor

    def end(self, cursor: Cursor) -> None:
        self.responses.remove(cursor)
        self._claims.close(cursor.reader)

    def drop_ahead(self) -> None:
        while self._ahead:
            self._claims.close(self._ahead.pop().reader)

    def close(self) -> None:
        self.drop_ahead()
        self._claims.sync.close(self.stream)

    def extend(self, horizon_s: float, last: Cursor, goes_on: bool) -> None:
        """Claim up to a position, which lies beyond the end of the `last` response only if it `goes_on`."""
        self._claims.sync.note(self.stream)
        room, is_complete = self._make_room(last.part.video), True
        for cursor in self.responses:
            is_complete &= self._claim(cursor, horizon_s, max(room, PIECE_BYTES))
            room -= cursor.reader.claimed_bytes
        for cursor in self._cursors_ahead(last) if goes_on and is_complete else ():
            if not self._claim(cursor, horizon_s, room):
                break
            room -= cursor.reader.claimed_bytes

    def _make_room(self, video: Video) -> int:
        """How many bytes this viewing may claim. If the site has far too many, it gives up its furthest."""
        claims, chunk_bytes = self._claims, CHUNK_SYMBOLS * video.symbol_size
        disk_bytes = claims.disk_room_bytes
        own_bytes = sum(cursor.reader.claimed_bytes for cursor in self)
        site_bytes = min(MAX_CLAIMED_BYTES + disk_bytes, _MOST_SITE_CHUNKS * chunk_bytes)
        fair_bytes = min(MAX_AHEAD_BYTES + disk_bytes // claims.viewing_count, _MOST_CHUNKS * chunk_bytes)
        if claims.claimed_bytes > _OVERFULL * site_bytes:
            left_bytes = fair_bytes
            for reader in (cursor.reader for cursor in self):
                kept = reader.claimed[: max(left_bytes, 0) // video.symbol_size + 1]
                claims.retract(reader, kept.stop)
                left_bytes -= reader.claimed_bytes
            own_bytes = fair_bytes - left_bytes
        return min(fair_bytes, own_bytes + site_bytes - claims.claimed_bytes)

    def _claim(self, cursor: Cursor, horizon_s: float, room: int) -> bool:
        """Whether all that the cursor has yet to read is now claimed."""
        reader, size = cursor.reader, cursor.part.video.symbol_size
        if reader.claimed.stop * size < reader.unread.stop and room > 0 and not reader.problem:
            stop = -(-reader.unread[:room].stop // size)
            if symbols := cursor.up_to(horizon_s, range(reader.claimed.stop, stop)):
                self._claims.extend(reader, symbols.stop)
        return not reader.unread or reader.claimed.stop * size >= reader.unread.stop

    def _cursors_ahead(self, last: Cursor) -> Iterator[Cursor]:
        """Those that there are, and new ones for as long as the caller goes on."""
        yield from list(self._ahead)
        while len(self._ahead) < _MOST_CURSORS and self._claims.reader_count < _MOST_SITE_CURSORS:
            last = self._ahead[-1] if self._ahead else last
            if rest := range(last.reader.unread.stop, last.part.extent.stop):
                self._ahead.append(self._new_cursor(last.number, last.part, rest))
            elif (part := self._timeline.part(last.number + 1)) and part.extent:
                self._ahead.append(self._new_cursor(last.number + 1, part, part.extent))
            else:
                return
            yield self._ahead[-1]

    def _new_cursor(
        self, number: int, part: Part, wanted: range, wake: Callable[[], None] = lambda: None
    ) -> Cursor:
        time_s, size = part.time_s, part.video.symbol_size
        reader = Reader(self.stream, part.video, lambda symbol: time_s(symbol * size), wake, wanted)
        cursor = Cursor(number, part, reader)
        self._claims.open(cursor.reader)
        return cursor
