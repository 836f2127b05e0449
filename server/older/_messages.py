"""The messages and keys that only older clients send or understand. See shared/wire/README.md."""

from msgspec import Struct, field

from ...shared import (
    AskHashes,
    AskIndex,
    AskPages,
    AskPoster,
    Count,
    Hello,
    Holds,
    Mask,
    Message,
    Probe,
    Requests,
    Wait,
    Welcome,
)


class Want(Struct, frozen=True, array_like=True, gc=False):
    """A request for one symbol, by video number and symbol number."""

    video: Count
    number: Count
    wait_ms: Wait | None
    """Until it is needed. None, or the longest wait, is for a download."""
    again: bool = False


class OlderRequests(Requests, frozen=True, tag="requests"):
    want: list[Want] = field(default_factory=list)
    cancel: list[tuple[Count, Count]] = field(default_factory=list)
    """Each is a video and a symbol."""
    heard: Count = 0
    lost: Count = 0
    """With `heard`, datagrams since the last batch."""


class Fill(Message, frozen=True):
    """Asks for the symbols of one chunk that a cache lacks."""

    video: Count
    chunk: Count
    mask: Mask


class OlderWelcome(Welcome, frozen=True, tag="welcome"):
    stream_lookahead_ms: Wait | None = None
    """For a client that asks for streams. `lookahead_ms` is for one that asks for single symbols."""
    can_hasten: bool = False
    codes_repairs: bool = False


class Repair(Message, frozen=True):
    """Lost datagrams, by unicast."""

    datagrams: list[bytes]


OlderClientMessage = (
    Hello | OlderRequests | Holds | Fill | AskIndex | AskPages | AskHashes | AskPoster | Probe
)
