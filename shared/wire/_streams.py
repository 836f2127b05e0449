"""A stream: all that one viewing is coming to, asked for by the chunk. docs/protocol.md is its reference.

Symbols are given play positions, and clocks turn those into times. So a pause or a change of speed is one
small message, however far ahead the client has asked.
"""

from typing import Annotated

from msgspec import Meta, Struct

from ..media._symbols import CHUNK_SYMBOLS
from ..placement._plan import Count
from ._limits import MAX_CHUNKS_IN_CHANGE

SLOWEST_CLOCK, FASTEST_CLOCK = 1e-3, 1e6
# A year, either way.
MAX_POSITION_MS = 365 * 24 * 3600 * 1000

Mask = Annotated[bytes, Meta(max_length=CHUNK_SYMBOLS // 8)]
"""Little-endian: bit i stands for symbol i of a chunk."""
PositionMs = Annotated[int, Meta(ge=-MAX_POSITION_MS, le=MAX_POSITION_MS)]
Step = tuple[Annotated[int, Meta(ge=0, lt=CHUNK_SYMBOLS)], PositionMs]
"""A symbol of a chunk, and the play position of it and of those up to the next step."""


class Clock(Struct, frozen=True, array_like=True, gc=False):
    """The play position that has been reached as the message arrives, and how fast it moves on."""

    position_ms: PositionMs
    speed: Annotated[float, Meta(ge=SLOWEST_CLOCK, le=FASTEST_CLOCK)]


class Stretch(Struct, frozen=True, array_like=True, gc=False):
    """Asks for some symbols of one chunk. Its steps rise, and begin no later than the first of them."""

    video: Count
    chunk: Count
    mask: Mask
    steps: Annotated[list[Step], Meta(min_length=1, max_length=CHUNK_SYMBOLS)]


class StreamChange(Struct, frozen=True, omit_defaults=True):
    """What is new of one stream. The first with its `id` opens it."""

    id: Count
    drop: Annotated[list[tuple[Count, Count, Mask]], Meta(max_length=MAX_CHUNKS_IN_CHANGE)] = []
    """Each is a video, a chunk and the symbols that are no longer asked for."""
    add: Annotated[list[Stretch], Meta(max_length=MAX_CHUNKS_IN_CHANGE)] = []
    """In playing order, after all that were added before."""
    needed: Clock | None = None
    """Gives each symbol its deadline. A stream that has never had one is a download."""
    wanted: Clock | None = None
    """Symbols up to `wanted_up_to_ms` are sent as this reaches them, if the link has room."""
    wanted_up_to_ms: PositionMs = 0
