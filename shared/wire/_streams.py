"""A stream: symbols that a site waits for, a clock and a class. README.md is its reference.

It is the only kind of request. Symbols are given play positions, and clocks turn those into times. So a pause
or a change of speed is one small message, however far ahead the client has asked.
"""

from enum import IntEnum
from typing import Annotated

from msgspec import Meta, Struct, field

from ..media._symbols import CHUNK_SYMBOLS
from ..runtime._bounds import Count
from ._limits import MAX_CHUNKS_IN_CHANGE

SLOWEST_CLOCK, FASTEST_CLOCK = 1e-3, 1e6
# A year, either way.
MAX_POSITION_MS = 365 * 24 * 3600 * 1000

Mask = Annotated[bytes, Meta(max_length=CHUNK_SYMBOLS // 8)]
"""Little-endian: bit i stands for symbol i of a chunk."""
PositionMs = Annotated[int, Meta(ge=-MAX_POSITION_MS, le=MAX_POSITION_MS)]
Step = tuple[Annotated[int, Meta(ge=0, lt=CHUNK_SYMBOLS)], PositionMs]
"""A symbol of a chunk, and the play position of it and of those up to the next step."""


class StreamClass(IntEnum):
    VIEWER = 0
    """Each symbol is sent by its deadline, and sooner if it is wanted and the link has room."""
    DOWNLOAD = 1
    """It has no deadlines, and takes the room that viewers leave."""
    FILL = 2
    """For the cache. It goes last and uncoded, once for all the sites that wait for it."""
    PIN = 3
    """It rides in others' packets until the server finds that it must leave."""
    WISH = 4
    """It only ever rides, in the places that viewers and pins leave."""

    @property
    def rides(self) -> bool:
        return self >= StreamClass.PIN


class Clock(Struct, frozen=True, array_like=True, gc=False):
    """The play position that has been reached as the message arrives, and how fast it moves on."""

    position_ms: PositionMs
    speed: Annotated[float, Meta(ge=SLOWEST_CLOCK, le=FASTEST_CLOCK)]


AT_ONCE = Clock(0, 1)
"""The clock under which symbols at position 0 are due now."""


class Stretch(Struct, frozen=True, array_like=True, gc=False):
    """Asks for some symbols of one chunk. Its steps rise, and begin no later than the first of them."""

    video: Count
    chunk: Count
    mask: Mask
    steps: Annotated[list[Step], Meta(min_length=1, max_length=CHUNK_SYMBOLS)] = field(
        default_factory=lambda: [(0, 0)]
    )


class StreamChange(Struct, frozen=True, omit_defaults=True):
    """What is new of one stream. The first change with its `id` opens it, and gives it its `kind`."""

    id: Count | None = None
    """Without one, `add` makes a short stream that ends when it has been sent, and `drop` is for all."""
    drop: Annotated[list[tuple[Count, Count, Mask]], Meta(max_length=MAX_CHUNKS_IN_CHANGE)] = []
    """Each is a video, a chunk and the symbols that are no longer asked for."""
    add: Annotated[list[Stretch], Meta(max_length=MAX_CHUNKS_IN_CHANGE)] = []
    """In playing order, after all that were added before."""
    needed: Clock | None = None
    """Gives each symbol of a viewer its deadline."""
    wanted: Clock | None = None
    """Symbols up to `wanted_up_to_ms` are sent as this reaches them, if the link has room."""
    wanted_up_to_ms: PositionMs = 0
    kind: StreamClass = StreamClass.VIEWER
    again: bool = False
    """The symbols have been asked for before. Those that are no longer on their way come by unicast."""
