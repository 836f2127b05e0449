"""What one viewing waits for, by chunk, and when it needs and wants each play position."""

import math
from collections.abc import Callable
from itertools import takewhile
from typing import NamedTuple

from msgspec import Struct

from ...shared import CHUNK_SYMBOLS, EMPTY, BitSet, StreamClass, Video
from ..cache._masks import Chunk

PositionOf = Callable[[int], float]
"""Gives the play position, in seconds, of the symbol with that number."""


class Timing(NamedTuple):
    """Play positions up to `position_s` fall at `time_s`, and later ones follow at `speed`."""

    position_s: float
    time_s: float
    speed: float

    def position_at(self, time_s: float) -> float:
        return self.position_s + (time_s - self.time_s) * self.speed


class Awaited(Struct):
    """The symbols of one chunk that have yet to come."""

    chunk: int
    places: BitSet
    position_of: PositionOf

    def position_s(self, place: int) -> float:
        return self.position_of(self.chunk * CHUNK_SYMBOLS + place)

    def up_to(self, position_s: float) -> BitSet:
        return BitSet.of(takewhile(lambda place: self.position_s(place) <= position_s, self.places))


class Stream:
    """The symbols that one viewing has asked for and not got, in playing order.

    The viewing keeps the times up to date, `Claims` the symbols, and `StreamSync` tells the server of both.
    """

    def __init__(self, rider: StreamClass | None = None) -> None:
        self.rider = rider
        """The class of a pin or a wish, which is no viewing's."""
        self.uncounted: list[tuple[Video, range]] | None = None
        """What its player has read, for as long as that may be a mere probe. None for a true viewing."""
        self.needed: Timing | None = None
        """None for a download, which is never needed."""
        self.wanted: Timing | None = None
        """Holds as far as `wanted_up_to_s`. Without it, symbols are sent only when they are needed."""
        self.wanted_up_to_s = -math.inf
        self.awaited: dict[Chunk, Awaited] = {}
        self.to_ask: dict[Chunk, BitSet] = {}
        self.to_drop: dict[Chunk, BitSet] = {}
        """With `to_ask`, what the server has yet to hear."""

    @property
    def first_position_s(self) -> float:
        """Of the earliest symbol that it waits for, or inf."""
        first = next(iter(self.awaited.values()), None)
        return first.position_s(first.places.first) if first else math.inf

    @property
    def has_wanted(self) -> bool:
        """Whether it waits for symbols that are sent only as the link has room."""
        return self.first_position_s <= self.wanted_up_to_s

    def count(self) -> int:
        return sum(len(awaited.places) for awaited in self.awaited.values())

    def awaits(self, chunk: Chunk) -> BitSet:
        return awaited.places if (awaited := self.awaited.get(chunk)) else EMPTY

    def ask(self, chunk: Chunk, places: BitSet, position_of: PositionOf) -> None:
        self.awaited.setdefault(chunk, Awaited(chunk[1], EMPTY, position_of)).places |= places
        self.to_ask[chunk] = places | self.to_ask.get(chunk, EMPTY)

    def drop(self, chunk: Chunk, places: BitSet, is_served: bool = False) -> bool:
        """Stop waiting. Says whether the server has to be told, which it need not if it has served them."""
        if not (places := places & self.awaits(chunk)):
            return False
        self.awaited[chunk].places = left = self.awaits(chunk).without(places)
        if not left:
            del self.awaited[chunk]
        if not is_served:
            self.to_drop[chunk] = places | self.to_drop.get(chunk, EMPTY)
        return not is_served

    def ask_anew(self) -> None:
        """As if the server knew nothing of this stream."""
        in_order = sorted(self.awaited.items(), key=lambda item: item[1].position_s(item[1].places.first))
        self.awaited = dict(in_order)
        self.to_ask, self.to_drop = {chunk: awaited.places for chunk, awaited in in_order}, {}

    def up_to(self, position_s: float) -> dict[Chunk, BitSet]:
        """The symbols that it waits for, as far as a play position."""
        found = ((chunk, awaited.up_to(position_s)) for chunk, awaited in self.awaited.items())
        return dict(takewhile(lambda item: item[1], found))
