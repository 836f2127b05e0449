"""One connected site. Other folders keep no table by site, so when the connection ends all of this goes."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

from ...shared import VERSION, Channel, Outlook, Rendition, Room, Tune, Video
from ._holdings import Holdings
from ._losses import Losses
from ._outbox import Outbox
from ._stream import Stream
from ._unread import UnreadCost
from .path._reception import Reception


@dataclass
class UnicastSpell:
    """A site has been told to go by unicast, since multicast is too slow for it."""

    multicast_bps: float
    until_s: float
    sent_bytes: int = 0
    """To its viewers and downloads, since that was last looked at."""


@dataclass(slots=True, eq=False)
class Site:
    number: int
    """By which packets name it. Another site may get it once this one has left."""
    name: str
    """It lasts across restarts."""
    holdings: Holdings
    label: str | None = None
    """What the operator calls the site."""
    key: str | None = None
    """The key of its own with which it came in, if any. The label is then that key's name."""
    fraction: float | None = None
    """With `cache_limit_bytes`, the site's own bounds on its cache, if it has any."""
    cache_limit_bytes: int | None = None
    version: str = VERSION

    room: Room | None = None
    """The latest that it has reported. Older clients report none, and get no outlook and no pins."""
    outlook: Outlook | None = None
    pins: list[int] | None = None
    """With `outlook`, what it was last told."""
    lacking: dict[int, int] = field(default_factory=dict)
    """Bytes of each pinned title, as far as it has said."""
    due_pins: set[Video] = field(default_factory=set)
    """The pinned files that can wait no longer for a ride. The earliest is to be whole by `pins_by_s`."""
    pins_by_s: float = math.inf
    pins_asked_at_s: float = -math.inf
    """When it was last seen to have asked for all of those."""

    tune: Tune | None = None
    """The latest that it has sent. Older clients send none."""
    channels: list[Channel] | None = None
    last_segments: dict[Rendition, int] = field(default_factory=dict)
    """With `channels`, what it was last told."""

    streams: dict[int, Stream] = field(default_factory=dict)
    """By id. Short streams, which have none on the wire, get negative ones."""
    lanes: list[Stream] = field(default_factory=list)
    """The streams of its viewers and downloads that may share packets with other sites."""
    riders: list[Stream] = field(default_factory=list)
    """In the order in which they get a free place: its pins, and then its wishes from the newest."""
    pending: int = 0
    """How many symbols its viewers and downloads wait for."""
    pending_fill: int = 0
    pending_riders: int = 0
    chunk_count: int = 0
    """Of all its streams."""

    outbox: Outbox = field(default_factory=Outbox)
    reception: Reception = field(default_factory=Reception)
    losses: Losses = field(default_factory=Losses)
    is_deaf: bool = False
    """It has given up on the shared link, and wants everything by unicast."""
    is_outrun: bool = False
    """The others' fill is too fast for its link, so its own goes by unicast."""
    ping: Callable[[int], Awaitable[None]] = lambda padding_bytes: asyncio.Future()
    """Sends so much padding and a ping, and waits for the answer."""
    takes_detours: bool = True
    detour: UnicastSpell | None = None

    unread: UnreadCost = field(default_factory=UnreadCost)
    needed_bytes: int = 0
    """What its players have read that its cache lacked."""
    lateness_s: float = 0.0
    """How long after its deadline the latest packet for it left; 0 if that was in time."""
    reports_stalls: bool = True

    def __str__(self) -> str:
        return f"the site {self.label or self.name!r}"


Sites = Mapping[int, Site]
"""The one table of connected sites, by number."""
