"""The symbols that one viewing has claimed: for its open responses, and for the requests to come."""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

from ...client import Claims, Reader, TimeOf
from ._timeline import Part, Timeline

MAX_AHEAD_BYTES = 64 << 20
"""Of one viewing, since what has come waits in memory. It is 30 s at 18 Mb/s."""
MAX_CLAIMED_BYTES = 512 << 20
"""By all viewings together. Past it, a response still gets a piece at a time."""
PIECE_BYTES = 256 << 10
"""The most that is handed over in one write, so that one response does not hold up the others."""

WhenOf = Callable[[float], float]
"""A time for each position of the timeline."""


@dataclass(eq=False)
class Cursor:
    """A run of bytes in one file: a response, or a stretch that no request has reached yet."""

    number: int
    part: Part
    reader: Reader
    hastened: int = 0
    """The server knows when the symbols before this one are wanted."""
    is_waiting: bool = False

    @property
    def position_s(self) -> float:
        return self.part.time_s(self.reader.unread.start)

    def time_s(self, symbol: int) -> float:
        return self.part.time_s(symbol * self.part.video.symbol_size)

    def up_to(self, position_s: float, symbols: range) -> range:
        return symbols[: bisect_right(symbols, position_s, key=self.time_s)]

    def by_symbol(self, when_of: WhenOf) -> TimeOf:
        return lambda symbol: when_of(self.time_s(symbol))


class LookAhead:
    """A viewing's cursors, in playing order: first its open responses, and then the stretches beyond them.

    `open` and `end` responses, `extend` the claims as time passes, and `drop_ahead` at the end.
    """

    def __init__(self, claims: Claims, timeline: Timeline) -> None:
        self.responses: list[Cursor] = []
        self._claims = claims
        self._timeline = timeline
        self._ahead: deque[Cursor] = deque()

    def __iter__(self) -> Iterator[Cursor]:
        return chain(self.responses, self._ahead)

    def open(
        self, number: int, part: Part, wanted: range, wake: Callable[[], None], needed_s: WhenOf
    ) -> Cursor:
        """A response that follows the last. It takes over what had been claimed for it."""
        cursor = self._new_cursor(number, part, wanted, wake)
        self.responses.append(cursor)
        while self._ahead and (passed := self._ahead[0]).number <= number:
            if (passed.number, passed.part.video) == (number, part.video):
                stop = min(passed.reader.claimed.stop, -(-wanted.stop // part.video.symbol_size))
                self._claims.extend(cursor.reader, stop, cursor.by_symbol(needed_s))
                cursor.hastened = passed.hastened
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

    def extend(self, horizon_s: float, needed_s: WhenOf, past: Cursor | None) -> None:
        """Claim up to a position. With `past`, the last response, that goes on beyond its end."""
        own_bytes = sum(cursor.reader.claimed_bytes for cursor in self)
        room = min(MAX_AHEAD_BYTES, own_bytes + MAX_CLAIMED_BYTES - self._claims.claimed_bytes)
        is_complete = True
        for cursor in self.responses:
            is_complete &= self._claim(cursor, horizon_s, max(room, PIECE_BYTES), needed_s)
            room -= cursor.reader.claimed_bytes
        for cursor in self._cursors_ahead(past) if past and is_complete else ():
            if not self._claim(cursor, horizon_s, room, needed_s):
                break
            room -= cursor.reader.claimed_bytes

    def hurry(self, needed_s: WhenOf) -> None:
        for cursor in self:
            self._claims.hurry(cursor.reader, cursor.by_symbol(needed_s))

    def hasten(self, horizon_s: float, wanted_s: WhenOf, needed_s: WhenOf) -> None:
        """Tell the server when the symbols up to a position are wanted, if it has not been told."""
        for cursor in self:
            claimed = cursor.reader.claimed
            if symbols := cursor.up_to(horizon_s, range(max(cursor.hastened, claimed.start), claimed.stop)):
                self._claims.hasten(
                    cursor.part.video, symbols, cursor.by_symbol(wanted_s), cursor.by_symbol(needed_s)
                )
                cursor.hastened = symbols.stop

    def hasten_again_from(self, position_s: float) -> None:
        for cursor in self:
            cursor.hastened = min(cursor.hastened, cursor.up_to(position_s, cursor.reader.claimed).stop)

    def _claim(self, cursor: Cursor, horizon_s: float, room: int, needed_s: WhenOf) -> bool:
        """Whether all that the cursor has yet to read is now claimed."""
        reader, size = cursor.reader, cursor.part.video.symbol_size
        stop = -(-reader.unread[:room].stop // size) if room > 0 else 0
        if symbols := cursor.up_to(horizon_s, range(reader.claimed.stop, stop)):
            self._claims.extend(reader, symbols.stop, cursor.by_symbol(needed_s))
        return not reader.unread or reader.claimed.stop * size >= reader.unread.stop

    def _cursors_ahead(self, last: Cursor) -> Iterator[Cursor]:
        """Those that there are, and new ones for as long as the caller goes on."""
        yield from list(self._ahead)
        while True:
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
        cursor = Cursor(number, part, Reader(part.video, wake, wanted))
        self._claims.open(cursor.reader)
        return cursor
