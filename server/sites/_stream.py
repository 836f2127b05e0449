"""One stream's pending symbols, as bit sets, so that thousands are searched by one AND.

Its chunks lie end to end in playing order, whichever files they are of, and a symbol's *index* counts from
the start of the first. A symbol's *bit* runs the other way, so that the earliest symbol is the highest bit:
Python finds that at once, and a set grows shorter as it is sent. Bits last until the stream is next extended.
All arithmetic on indexes and bits is in this module.
"""

import math
from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple

from msgspec import Struct

from ...shared import CHUNK_SYMBOLS, MAX_WAIT_MS, BitSet, Clock, Step, StreamClass, Symbol, Video, pack_mask

_WHOLE_CHUNK = (1 << CHUNK_SYMBOLS) - 1
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_NEVER_S = MAX_WAIT_MS / 1000


class Route(Enum):
    """A symbol is sent once for all the streams of one route that wait for it, or of one site for unicast."""

    CODED = auto()
    UNICAST = auto()
    FILL = auto()


class Addition(NamedTuple):
    """A `Stretch` that has been checked."""

    video: Video
    chunk: int
    places: BitSet
    steps: list[Step]


class Chunk(Struct, eq=False):
    """One chunk of a video, in one stream."""

    stream: "Stream"
    video: Video
    number: int
    start: int
    """The index of its first symbol."""
    needed_s: float
    """When that was needed, by the clock at the time of asking."""
    copies: "list[Chunk]" = []
    """This chunk in every stream that has it, this one included. They all share the list."""
    unknown_to: int = 0
    """The sites for which what they hold of it has yet to be worked out."""


class _Timing(NamedTuple):
    """Turns play positions into times. None is before `floor_s`, when the symbols were first due."""

    zero_s: float
    speed: float
    floor_s: float

    @classmethod
    def of(cls, clock: Clock, now_s: float, floor_s: float) -> "_Timing":
        return cls(now_s - clock.position_ms / 1000 / clock.speed, clock.speed, floor_s)

    def time_s(self, position_s: float) -> float:
        return max(self.zero_s + position_s / self.speed, self.floor_s)


class Stream:
    """A `Lane`. `extend` it, `set_clocks`, and say who holds its chunks with `set_held`."""

    def __init__(self, client: int, id: int, kind: StreamClass, route: Route, now_s: float) -> None:
        self.client, self.id, self.kind, self.route = client, id, kind, route
        self.rides = kind.rides
        self.pending = 0
        self.held = defaultdict[int, int](int)
        self.peers: list[int] = []
        self.chunks: list[Chunk] = []
        self.due_s = self.wanted_s = math.inf
        """When its earliest symbol is needed and when it is wanted, as of the last `retime`."""
        self.last_position_ms = -math.inf
        self._first_step_bit = 0
        """The bits from this one up share those times."""
        self._start = self._stop = 0
        """The indexes that `chunks` cover."""
        self._asked_up_to = 0
        self._step_indexes, self._step_positions_s = array("q"), array("d")
        self._needed = self._wanted = _Timing(now_s + _NEVER_S, 1, now_s + _NEVER_S)
        self._wanted_up_to_s = -math.inf
        if self.rides:
            self.set_turn(math.inf)

    @property
    def first_bit(self) -> int:
        return self.pending.bit_length() - 1

    @property
    def front(self) -> Chunk:
        """The chunk of its earliest symbol."""
        return self.chunk_of(self.first_bit)

    @property
    def is_past_step(self) -> bool:
        """Whether all the symbols that were due at `due_s` have gone."""
        return self.pending.bit_length() <= self._first_step_bit

    def pending_within(self, reach: int) -> int:
        beyond = self.pending.bit_length() - reach
        return self.pending >> beyond << beyond if beyond > 0 else self.pending

    def earliest(self, candidates: int) -> int:
        return candidates.bit_length() - 1

    def chunk_of(self, bit: int) -> Chunk:
        return self.chunks[-1 - bit // CHUNK_SYMBOLS]

    def symbol(self, bit: int) -> Symbol:
        chunk = self.chunks[-1 - bit // CHUNK_SYMBOLS]
        return Symbol(chunk.video, (chunk.number + 1) * CHUNK_SYMBOLS - 1 - bit % CHUNK_SYMBOLS)

    def bit(self, chunk: Chunk, place: int) -> int:
        return self._stop - 1 - chunk.start - place

    def pending_in(self, chunk: Chunk) -> BitSet:
        """By their places in the chunk."""
        return BitSet(_reversed(self.pending >> self._shift(chunk) & _WHOLE_CHUNK))

    def is_last_in_chunk(self, bit: int) -> bool:
        """Whether it is the only symbol of its chunk that is still pending."""
        return (self.pending >> bit - bit % CHUNK_SYMBOLS & _WHOLE_CHUNK).bit_count() == 1

    def deadline_s(self, bit: int) -> float:
        if bit >= self._first_step_bit:
            return self.due_s
        step = bisect_right(self._step_indexes, self._stop - 1 - bit) - 1
        return self._needed.time_s(self._step_positions_s[step])

    def holders(self, bit: int, sites: list[int]) -> list[int]:
        held = self.held
        return [site for site in sites if held[site] >> bit & 1]

    def all_waiting(self, bit: int) -> "list[tuple[Stream, int]]":
        chunk = self.chunks[-1 - bit // CHUNK_SYMBOLS]
        if len(chunk.copies) == 1:
            return [(self, bit)]
        place = CHUNK_SYMBOLS - 1 - bit % CHUNK_SYMBOLS
        return waiting_for(chunk.copies, place, self.route)

    def remove(self, bit: int) -> None:
        self.pending ^= 1 << bit

    def drop(self, chunk: Chunk, places: int) -> BitSet:
        """Gives the bits of those that were pending."""
        dropped = self.pending & _reversed(places) << self._shift(chunk)
        self.pending ^= dropped
        return BitSet(dropped)

    def count_due(self, by_s: float) -> int:
        zero_s, speed, _ = self._needed
        step = bisect_right(self._step_positions_s, (by_s - zero_s) * speed + 1e-6)
        return (self.pending >> self._bits_from(step)).bit_count()

    def set_clocks(self, needed: Clock | None, wanted: Clock | None, up_to_ms: int, now_s: float) -> None:
        if needed and self.kind is StreamClass.VIEWER:
            # What is overdue stays so, or an overloaded link would look punctual.
            self._needed = _Timing.of(needed, now_s, min(now_s, self.due_s))
        if wanted and not self.rides:
            self._wanted, self._wanted_up_to_s = _Timing.of(wanted, now_s, -math.inf), up_to_ms / 1000
            if self.kind is StreamClass.DOWNLOAD:
                # The one that has waited longest since it last spoke goes first, so downloads take turns.
                self._needed = _Timing.of(wanted, now_s + _NEVER_S, now_s + _NEVER_S)

    def set_turn(self, turn: float) -> None:
        """For a stream with no clock, whose `due_s` is only its place in line."""
        self._needed = _Timing(turn, math.inf, turn)

    def retime(self) -> None:
        """Bring `due_s`, `wanted_s` and `peers` up to date with its earliest symbol."""
        if not self.pending:
            self.due_s = self.wanted_s = math.inf
            return
        step = bisect_right(self._step_indexes, self._stop - self.pending.bit_length())
        self._first_step_bit, position_s = self._bits_from(step), self._step_positions_s[step - 1]
        self.due_s = self._needed.time_s(position_s)
        self.wanted_s = self._wanted.time_s(position_s) if position_s <= self._wanted_up_to_s else math.inf
        if self.route is Route.CODED and not self.rides:
            others = (copy for copy in self.front.copies if copy.stream.client != self.client)
            alongside = (copy.stream for copy in others if copy.stream.pending and copy.stream.front is copy)
            coded = (stream for stream in alongside if stream.route is Route.CODED)
            self.peers = [stream.client for stream in coded if not stream.rides]

    def extend(self, additions: Iterable[Addition], now_s: float) -> tuple[list[Chunk], BitSet]:
        """Gives the chunks and the bits that are new. Nobody holds any of those chunks until `set_held`."""
        if not self.pending:
            self._needed = self._needed._replace(floor_s=max(now_s, self._needed.floor_s))
        known, old_stop, added = len(self.chunks), self._stop, 0
        for video, number, places, steps in additions:
            if not self._continues(video, number, steps[0][0]):
                needed_s = self._needed.time_s(steps[0][1] / 1000)
                self.chunks.append(Chunk(self, video, number, self._stop, needed_s))
                self._stop += CHUNK_SYMBOLS
                added <<= CHUNK_SYMBOLS
            added |= _reversed(places)
            start = self.chunks[-1].start
            self._asked_up_to = start + max(places.last, steps[-1][0]) + 1
            self._step_indexes.extend(start + place for place, _ in steps)
            self._step_positions_s.extend(position_ms / 1000 for _, position_ms in steps)
            self.last_position_ms = steps[-1][1]
        if grown := self._stop - old_stop:
            for site, held in self.held.items():
                self.held[site] = held << grown
        self.pending = self.pending << grown | added
        return self.chunks[known:], BitSet(added)

    def trim(self) -> list[Chunk]:
        """Let go of the chunks before the earliest pending symbol, and return them. The last one stays."""
        kept = max(1, -(-self.pending.bit_length() // CHUNK_SYMBOLS))
        if not (gone := self.chunks[:-kept]):
            return []
        del self.chunks[:-kept]
        self._start = self.chunks[0].start
        step = bisect_right(self._step_indexes, self._start - 1)
        del self._step_indexes[:step], self._step_positions_s[:step]
        everything = (1 << self._stop - self._start) - 1
        for site, held in self.held.items():
            self.held[site] = held & everything
        return gone

    def following(self, chunk: Chunk, most: int) -> list[Chunk]:
        """The chunk and those after it."""
        at = (chunk.start - self._start) // CHUNK_SYMBOLS
        return self.chunks[at : at + most]

    def set_held(self, site: int, chunks: Sequence[Chunk], packed: bytes) -> None:
        """Add to what a site holds of consecutive chunks, whose first symbol is the top bit of `packed`."""
        self.held[site] |= int.from_bytes(packed) << self._shift(chunks[-1])

    def clear_held(self, site: int, chunks: Iterable[Chunk]) -> None:
        if self.held.get(site):
            self.held[site] &= ~sum(_WHOLE_CHUNK << self._shift(chunk) for chunk in chunks)

    def _continues(self, video: Video, number: int, place: int) -> bool:
        """Whether symbols from this place on belong at the end of its last chunk."""
        if not self.chunks:
            return False
        last = self.chunks[-1]
        return (last.video, last.number) == (video, number) and last.start + place >= self._asked_up_to

    def _bits_from(self, step: int) -> int:
        """How many bits stand for that step and the later ones."""
        return self._stop - self._step_indexes[step] if step < len(self._step_indexes) else 0

    def _shift(self, chunk: Chunk) -> int:
        return self._stop - chunk.start - CHUNK_SYMBOLS


def waiting_for(copies: Iterable[Chunk], place: int, route: Route) -> list[tuple[Stream, int]]:
    """The streams of a route that wait for one place of a chunk, each with its bit for that symbol."""
    waiting = []
    for copy in copies:
        stream = copy.stream
        if stream.route is route and stream.pending >> (bit := stream.bit(copy, place)) & 1:
            waiting.append((stream, bit))
    return waiting


def _reversed(places: int) -> int:
    return int.from_bytes(pack_mask(places).translate(_REVERSED_BITS))
