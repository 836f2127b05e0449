"""Keeps the server's copy of each stream in step with the site's own.

- The server hears only what is new: symbols added and dropped, and a clock that has moved.
- Play positions never go back within a stream, so one that would is closed and opened anew.
- Fills, and symbols that are asked for again, go as short streams, which end when they have been sent.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count, islice

from ...shared import (
    AT_ONCE,
    FASTEST_CLOCK,
    MAX_CHUNKS_IN_CHANGE,
    MAX_POSITION_MS,
    SLOWEST_CLOCK,
    BitSet,
    Clock,
    Step,
    StreamChange,
    StreamClass,
    Stretch,
    Video,
    pack_mask,
)
from .._counters import ClientCounters
from ..cache._masks import Chunk
from ._retries import ROUND_TRIPS_TO_RETRY, Retries
from ._stream import Awaited, Stream, Timing

# Deadlines are this much early: one for the request and its packet, and the rest for repairs.
_ROUND_TRIPS_AHEAD = 6
# A clock that has moved by less than this is not worth a message.
_SAME_TIME_S = 0.2
# Symbols that play this close together share a position, and so leave up to this much early.
_STEP_S = 0.15
# Streams are looked through for overdue symbols this often after a loss, and otherwise at least this often.
_CHECK_AFTER_LOSS_S, _CHECK_EVERY_S = 0.1, 2.0
# Keeps a message well below MAX_CLIENT_MESSAGE_BYTES, and the work for it at either end to some milliseconds.
_CHUNKS_IN_MESSAGE = 64


@dataclass
class _Told:
    """What the server knows of one stream."""

    id: int | None = None
    needed: Timing | None = None
    lead_s: float = 0.0
    wanted: Timing | None = None
    last_position_ms: int = -MAX_POSITION_MS
    retries: Retries = field(default_factory=Retries)


class StreamSync:
    """`note` a stream after each change to it, and `close` it at its end. At `next_poll_s`, `poll`."""

    def __init__(self, counters: ClientCounters) -> None:
        self.streams: dict[Stream, _Told] = {}
        self._counters = counters
        self._changed: dict[Stream, None] = {}
        self._to_close: list[int] = []
        self._short: list[tuple[Chunk, BitSet, StreamClass]] = []
        self._ids = count()
        self._checked_at_s, self._check_at_s = -math.inf, math.inf

    def note(self, stream: Stream) -> None:
        if stream not in self.streams:
            self.streams[stream] = _Told()
        if stream.awaited or stream.to_drop:
            self._changed[stream] = None

    def close(self, stream: Stream) -> None:
        self._changed.pop(stream, None)
        if (told := self.streams.pop(stream, None)) and told.id is not None:
            self._to_close.append(told.id)

    def ask_for_fill(self, chunk: Chunk, places: BitSet) -> None:
        self._short.append((chunk, places, StreamClass.FILL))

    def ask_again(self, chunk: Chunk, places: BitSet, kind: StreamClass = StreamClass.VIEWER) -> None:
        self._short.append((chunk, places, kind))
        self._counters.repeated_requests += len(places)

    def start_over(self) -> None:
        """Ask for everything anew, since the server has forgotten it or is to send it another way."""
        for stream in self.streams:
            self._reopen(stream)
            self.note(stream)

    def videos_to_ask(self) -> set[Video]:
        asked = {video for stream in self._changed if not stream.rider for video, _ in stream.to_ask}
        return asked | {video for (video, _), _, kind in self._short if kind is not StreamClass.FILL}

    def next_poll_s(self) -> float:
        return -math.inf if self._changed or self._to_close or self._short else self._check_at_s

    def check(self, round_trip_s: float, has_lost: bool, now_s: float) -> None:
        """Find the symbols to ask for again. Call it before each `poll`."""
        if now_s < self._checked_at_s + _CHECK_AFTER_LOSS_S / 2:
            return
        self._checked_at_s, self._check_at_s = now_s, math.inf
        for stream, told in self.streams.items():
            if stream.rider or not stream.awaited:
                continue
            self._check_at_s = now_s + (_CHECK_AFTER_LOSS_S if has_lost else _CHECK_EVERY_S)
            if told.needed:
                due_up_to_s = told.needed.position_at(now_s + ROUND_TRIPS_TO_RETRY * round_trip_s)
            else:
                due_up_to_s = (
                    min(told.wanted.position_at(now_s), stream.wanted_up_to_s) if told.wanted else -math.inf
                )
            overdue = told.retries.poll(stream, due_up_to_s, round_trip_s, has_lost, now_s)
            for chunk, places in overdue.items():
                self.ask_again(chunk, places, _class_of(stream))

    def poll(
        self, numbers: Mapping[Video, int], round_trip_s: float, now_s: float
    ) -> tuple[list[int], list[StreamChange]]:
        """The ids of streams to close, and the changes to others."""
        listed = [short for short in self._short[:_CHUNKS_IN_MESSAGE] if short[0][0] in numbers]
        changes = [_short_stream(numbers, *short) for short in listed]
        del self._short[:_CHUNKS_IN_MESSAGE]
        room = _CHUNKS_IN_MESSAGE
        while self._changed and room > 0:
            del self._changed[stream := next(iter(self._changed))]
            if change := self._change(stream, numbers, round_trip_s, now_s):
                changes.append(change)
                room -= len(change.add) + len(change.drop) + 1
                self._check_at_s = min(self._check_at_s, now_s + _CHECK_EVERY_S)
        closed, self._to_close = self._to_close, []
        return closed, changes

    def _reopen(self, stream: Stream) -> _Told:
        if (old_id := self.streams[stream].id) is not None:
            self._to_close.append(old_id)
        stream.ask_anew()
        self.streams[stream] = _Told()
        return self.streams[stream]

    def _change(
        self, stream: Stream, numbers: Mapping[Video, int], round_trip_s: float, now_s: float
    ) -> StreamChange | None:
        told, lead_s = self.streams[stream], _ROUND_TRIPS_AHEAD * round_trip_s
        if len(stream.to_drop) > MAX_CHUNKS_IN_CHANGE or _goes_back(stream, told):
            told = self._reopen(stream)
        drop = [
            (numbers[video], chunk, pack_mask(places))
            for (video, chunk), places in stream.to_drop.items()
            if video in numbers and told.id is not None
        ]
        stream.to_drop = {}
        add = _take_stretches(stream, told, numbers)
        if stream.to_ask:
            self._changed[stream] = None
        needed = wanted = None
        if stream.needed and _has_moved(stream.needed, lead_s, told, now_s):
            needed, told.needed, told.lead_s = _clock(stream.needed, now_s + lead_s), stream.needed, lead_s
        if stream.wanted and stream.wanted is not told.wanted and stream.has_wanted:
            wanted, told.wanted = _clock(stream.wanted, now_s + round_trip_s), stream.wanted
        if not (drop or add or needed or wanted):
            return None
        told.id = next(self._ids) if told.id is None else told.id
        up_to_ms = _in_ms(stream.wanted_up_to_s) if wanted else 0
        return StreamChange(told.id, drop, add, needed, wanted, up_to_ms, _class_of(stream))


def _class_of(stream: Stream) -> StreamClass:
    return stream.rider or (StreamClass.VIEWER if stream.needed else StreamClass.DOWNLOAD)


def _short_stream(
    numbers: Mapping[Video, int], chunk: Chunk, places: BitSet, kind: StreamClass
) -> StreamChange:
    add = [Stretch(numbers[chunk[0]], chunk[1], pack_mask(places))]
    if kind is StreamClass.FILL:
        return StreamChange(add=add, kind=kind)
    return StreamChange(add=add, needed=AT_ONCE, wanted=AT_ONCE, kind=kind, again=True)


def _has_moved(needed: Timing, lead_s: float, told: _Told, now_s: float) -> bool:
    if told.needed is None or needed.speed != told.needed.speed:
        return True
    moved_s = needed.position_at(now_s + lead_s) - told.needed.position_at(now_s + told.lead_s)
    return abs(moved_s) > _SAME_TIME_S * needed.speed


def _goes_back(stream: Stream, told: _Told) -> bool:
    """Whether what is to be added is out of playing order, as after a response that was opened early."""
    last_ms = told.last_position_ms
    for chunk, asked in stream.to_ask.items() if told.id is not None else ():
        if places := asked & stream.awaits(chunk):
            if (position_ms := _in_ms(stream.awaited[chunk].position_s(places.first))) < last_ms:
                return True
            last_ms = position_ms
    return False


def _take_stretches(stream: Stream, told: _Told, numbers: Mapping[Video, int]) -> list[Stretch]:
    stretches = []
    for chunk in list(islice(stream.to_ask, _CHUNKS_IN_MESSAGE)):
        if (places := stream.to_ask.pop(chunk) & stream.awaits(chunk)) and chunk[0] in numbers:
            steps = _steps(stream.awaited[chunk], places, told.last_position_ms)
            stretches.append(Stretch(numbers[chunk[0]], chunk[1], pack_mask(places), steps))
            told.last_position_ms = steps[-1][1]
    return stretches


def _steps(awaited: Awaited, places: BitSet, least_ms: int) -> list[Step]:
    steps, place = [], places.first
    while place <= places.last:
        position_s = awaited.position_s(place)
        steps.append((place, least_ms := max(least_ms, _in_ms(position_s))))
        place = bisect_right(range(places.last + 1), position_s + _STEP_S, place + 1, key=awaited.position_s)
    return steps


def _clock(timing: Timing, at_s: float) -> Clock:
    """The server is to be where the timing will be at that time."""
    return Clock(_in_ms(timing.position_at(at_s)), min(max(timing.speed, SLOWEST_CLOCK), FASTEST_CLOCK))


def _in_ms(position_s: float) -> int:
    return round(min(max(position_s * 1000, -MAX_POSITION_MS), MAX_POSITION_MS))
