"""Messages of the control link, one to a WebSocket frame. README.md is their reference.

A greeting's `protocol` field and the `refused` message keep their shape in every version, so that
any two versions can tell each other that they differ.
"""

from typing import Annotated, Any, NamedTuple, TypeVar

import msgpack
import msgspec
from msgspec import Meta, Struct

from ..media._symbols import CONTENT_ID_BYTES, DEFAULT_SYMBOL_SIZE, MAX_SYMBOL_SIZE, MIN_SYMBOL_SIZE
from ..media._time_index import TimeIndex
from ..placement._design import MAX_SLOTS, Design
from ..placement._plan import Fraction, Plan, Span
from ..runtime._bounds import Count
from ..runtime._errors import ProtocolError
from ..runtime._version import UNSTATED_VERSION
from ._channels import MAX_CHANNELS, MAX_RENDITIONS, Channel, ChannelName, News, Rendition
from ._limits import MAX_ARRIVALS, MAX_CLIENT_STREAMS, MAX_NACKS, MAX_REPORTED_ITEMS, MAX_WAIT_MS
from ._streams import Mask, StreamChange

PROTOCOL_VERSION = 1
EXTENSION = 2
"""The one signal of what a peer can do. Each end states it in its greeting."""
PAGE_COUNT = 512
MAX_HASHED_CHUNKS = 1024
# So a thousand titles cost a site less than 20 MB, whatever their pictures show.
MAX_POSTER_BYTES = 16_000
MAX_POPULAR_TITLES = 1024
MAX_PINNED_TITLES = 16_384
# How much of a site's limit video can take. Digests and whole blocks take the rest.
USABLE_SHARE = 0.97
MAX_ASKED_POSTERS = 4
"""How many a client may be waiting for."""
# Long enough for a night's outage of a NAS.
DEFAULT_GRACE_S = 24 * 3600.0
HEARTBEAT_S = 10.0
# How long the shared link may be idle. Clients judge by it when they have gone deaf.
BEACON_EVERY_S = 0.5
# What every IPv4 host must take (RFC 791), and the most that IP's length field can say.
MIN_MTU = 576
MAX_MTU = 65_535
SALT_BYTES = 32
_SHORTEST_BURST_S, _LONGEST_BURST_S = 0.15, 0.5
_MAX_ALL_RENDITIONS = MAX_CHANNELS * MAX_RENDITIONS

ContentId = Annotated[bytes, Meta(min_length=CONTENT_ID_BYTES, max_length=CONTENT_ID_BYTES)]
ClientName = Annotated[str, Meta(pattern=r"^[0-9A-Za-z_-]{1,64}\Z")]
Salt = Annotated[bytes, Meta(min_length=SALT_BYTES, max_length=SALT_BYTES)]
LinkKey = Annotated[bytes, Meta(min_length=32, max_length=32)]
Page = tuple[Annotated[int, Meta(ge=0, lt=PAGE_COUNT)], bytes]
"""A page's number, and digests of entries in it."""
Slot = Annotated[int, Meta(ge=0, lt=MAX_SLOTS)]
SymbolSize = Annotated[int, Meta(ge=MIN_SYMBOL_SIZE, le=MAX_SYMBOL_SIZE)]
Wait = Annotated[int, Meta(ge=0, le=MAX_WAIT_MS)]
Positions = Annotated[list[Annotated[int, Meta(ge=0, le=255)]], Meta(max_length=255)]
Amount = Annotated[float, Meta(ge=0, le=1e15)]
T = TypeVar("T")


def burst_s(symbol_size: int) -> float:
    """Packets that are due within this time leave together. It is shortest for small symbols."""
    return min(
        max(_SHORTEST_BURST_S * symbol_size / DEFAULT_SYMBOL_SIZE, _SHORTEST_BURST_S), _LONGEST_BURST_S
    )


class Message(Struct, frozen=True, omit_defaults=True, tag=str.lower):
    pass


class Hello(Message, frozen=True):
    """A client's first message: who it is, and what it can hold and take."""

    protocol: int
    name: ClientName
    seed: Annotated[int, Meta(ge=0)]
    slot: Slot | None = None
    mtu: Annotated[int, Meta(ge=MIN_MTU, le=MAX_MTU)] = MAX_MTU
    is_probe: bool = False
    fraction: Fraction | None = None
    cache_limit_bytes: Annotated[int, Meta(ge=0)] | None = None
    extension: Count = 0
    label: Annotated[str, Meta(max_length=64)] | None = None
    """What the operator calls the site."""
    symbol_size: SymbolSize | None = None
    """Of what its cache holds. None for an empty one."""
    version: Annotated[str, Meta(pattern=r"^[0-9A-Za-z.+!-]{1,32}\Z")] = UNSTATED_VERSION
    """Of the client's release, for operators. Nothing depends on it."""


class Arrival(NamedTuple):
    """When a packet began to arrive, by the client's clock, and how much it had received before."""

    number: Count
    at_ms: Count
    heard_bytes: Count


Arrivals = Annotated[list[Arrival], Meta(max_length=MAX_ARRIVALS)]


class Requests(Message, frozen=True):
    """A client's batch: changes to its streams, its reception report, and what its players have read."""

    close: Annotated[list[Count], Meta(max_length=MAX_CLIENT_STREAMS)] = []
    """The ids of streams that have ended."""
    streams: Annotated[list[StreamChange], Meta(max_length=MAX_CLIENT_STREAMS)] = []
    deaf: bool = False
    nack: Annotated[list[tuple[Count, Positions]], Meta(max_length=MAX_NACKS)] = []
    """Each is a packet and the positions of its lost datagrams. No positions means all."""
    accounted: tuple[Count, Count] | None = None
    """The start and stop of the packets of which it has every datagram that no `nack` has named."""
    arrivals: Arrivals = []
    unicast_arrivals: Arrivals = []
    """Of `Body` messages, which are numbered from 0."""
    needed_bytes: Count = 0
    viewed: Annotated[list[tuple[Count, Count, Count]], Meta(max_length=MAX_REPORTED_ITEMS)] = []
    """Each is a video, and the start and stop of a run of symbols."""
    stalls: Count = 0
    stalled_ms: Count = 0
    """With `stalls`, how often and how long its viewers have stood still since the last batch."""


class Holds(Message, frozen=True):
    """What a cache holds of one video: its placement's symbols in `spans`, less the `gaps` in some chunks."""

    video: Count
    spans: Annotated[list[Span], Meta(max_length=MAX_REPORTED_ITEMS)]
    gaps: Annotated[list[tuple[Count, Mask]], Meta(max_length=MAX_REPORTED_ITEMS)] = []


class Room(Message, frozen=True):
    """How a site uses its disk. It is sent whenever that changes."""

    limit_bytes: Count
    fraction: Fraction
    """Of its share."""
    lacking: Annotated[list[tuple[Count, Count]], Meta(max_length=MAX_PINNED_TITLES)] = []
    """Each is the key of a pinned title, and how many of its bytes the site lacks, if that is news."""


class Tune(Message, frozen=True):
    """Which channels the site's players have open, and which renditions they watch live."""

    open: Annotated[list[ChannelName], Meta(max_length=MAX_CHANNELS)] = []
    live: Annotated[list[Rendition], Meta(max_length=_MAX_ALL_RENDITIONS)] = []
    known: Annotated[list[tuple[Rendition, Count]], Meta(max_length=_MAX_ALL_RENDITIONS)] = []
    """In the first on a control link, the number of the last segment that it knows of each rendition."""


class Probe(Message, frozen=True):
    """Asks for a packet of padding, with which to test the link."""

    by_unicast: bool = False


class AskIndex(Message, frozen=True):
    """Asks for a video's time index, which comes as an `Index`."""

    video: Count


class AskPages(Message, frozen=True):
    """Asks for the `Entries` by which these pages of the catalog differ from what the client has."""

    pages: Annotated[list[Page], Meta(max_length=PAGE_COUNT)]


class AskHashes(Message, frozen=True):
    """Asks for `Hashes` with which to check a copy of a video: one for each of `count` chunks.

    With no count, it asks for one for each symbol of the chunk.
    """

    video: Count
    chunk: Count
    count: Annotated[int, Meta(ge=0, le=MAX_HASHED_CHUNKS)] = 0


class AskPoster(Message, frozen=True):
    """Asks for a `Poster` of a picture, a video or a manifest. Equal manifests differ by their `path`."""

    video: Count
    path: str


class Welcome(Message, frozen=True):
    """The server's first message: the client's number, and how to read the shared link."""

    protocol: int
    salt: Salt
    client: Count
    link: str
    symbol_size: SymbolSize
    lookahead_ms: Wait
    design: Design | None = None
    """None for random placement."""
    slot: Slot = 0
    next_packet: Count = 0
    has_token: bool = False
    extension: Count = 0
    source: Annotated[str, Meta(max_length=64)] | None = None
    """The address that datagrams come from, where the group is a source-specific one."""
    numbering: Annotated[bytes, Meta(max_length=32)] = b""
    """While it stays the same, so does each video's number."""
    grace_s: Annotated[float, Meta(ge=0)] = DEFAULT_GRACE_S
    link_key: LinkKey | None = None
    """For a client with a site's key, under which it is wrapped."""
    keeps: bool = False
    """Whether sites are to keep what they watch. The papers' policies do not."""
    takes_wishes: bool = False
    catch_up_s: Amount = 0
    """How far back the channels reach. 0 for a server that has none."""

    def __post_init__(self) -> None:
        if self.design and self.slot >= self.design.slots:
            raise ValueError("the slot is not one of the design's")


class Listing(NamedTuple):
    """One video of the catalog. Without paths, it says that the video has left the library."""

    number: Count
    content_id: ContentId
    size: Count
    duration_ms: Count | None
    paths: list[str]


class ManifestSummary(NamedTuple):
    """What a client must know of a manifest to list it as a title. `parts` are the files that it names."""

    duration_ms: Count
    parts: list[str]
    is_adaptive: bool


class Catalog(Message, frozen=True):
    """What has changed in the library. On the wire it has the digests of `pages` in place of the rest."""

    videos: list[Listing]
    plan: Plan
    manifests: dict[str, ManifestSummary | None] = msgspec.field(default_factory=dict, name="playlists")
    recent: list[Count] = []
    """Under LRS, video numbers from the least recently sent."""
    pages: bytes | None = None
    """Numbers and digests."""
    is_scanning: bool = False


class Outlook(Message, frozen=True):
    """What a site cannot see by itself, and needs in order to choose what to keep."""

    views: Annotated[list[tuple[Count, Amount]], Meta(max_length=MAX_POPULAR_TITLES)]
    """The keys of the most watched titles, each with how often the mean site will watch it in a fortnight."""
    loads: Annotated[list[Annotated[list[Count], Meta(min_length=2)]], Meta(min_length=2)]
    """Link bytes for each thousand bytes watched that are not kept.

    Rows go by the part of all viewing that is kept, and columns by the share's fraction, evenly from 0 to 1.
    """

    def __post_init__(self) -> None:
        if len(set(map(len, self.loads))) > 1:
            raise ValueError("the loads are no table")


class Pins(Message, frozen=True):
    """The keys of all the titles that the site is to hold whole, from the most urgent.

    The site then asks anew for whatever it lacks of them.
    """

    titles: Annotated[list[Count], Meta(max_length=MAX_PINNED_TITLES)]


class Segments(Message, frozen=True):
    """All that is new of the channels. The first on a control link has news of every rendition."""

    now_ms: Count
    """The server's clock."""
    news: list[News] = []
    channels: Annotated[list[Channel], Meta(max_length=MAX_CHANNELS)] | None = None
    """None if they have not changed."""


class Entries(Message, frozen=True):
    added: list[bytes]
    gone: list[Page]


class Hashes(Message, frozen=True):
    asked: AskHashes
    hashes: bytes


class Poster(Message, frozen=True):
    asked: AskPoster
    webp: Annotated[bytes, Meta(max_length=MAX_POSTER_BYTES)] | None
    """Empty if the file has no picture to give. None if it cannot be read just now."""


class Rekey(Message, frozen=True):
    """Packets from `next_packet` on have another seal, because a site has been removed."""

    salt: Salt
    next_packet: Count
    link_key: LinkKey | None = None


class Index(Message, frozen=True):
    video: Count
    index: TimeIndex | None


class Unavailable(Message, frozen=True):
    """The server can no longer read this video."""

    video: Count
    reason: str
    is_fill: bool = False
    """Only a fill has met the fault, so viewers need not give up."""


class Body(Message, frozen=True):
    """A packet, by unicast."""

    body: bytes


class Padding(Message, frozen=True):
    """Tests how fast unicast is."""

    data: bytes


class Detour(Message, frozen=True):
    """Has a site go by unicast, since multicast reaches it too slowly; or, with no rate, come back."""

    multicast_bps: Count | None = None


class Filled(Message, frozen=True):
    """All that the client asked for of this chunk has been sent."""

    video: Count
    chunk: Count


class Refused(Message, frozen=True):
    """The server's last message to a client. With `retry`, it may go better later."""

    reason: str
    retry: bool = False
    rename: bool = False
    """Another client has this one's name, as when both were cloned from one disk."""


ClientMessage = Hello | Requests | Holds | Room | Tune | AskIndex | AskPages | AskHashes | AskPoster | Probe
ServerMessage = (
    Welcome
    | Catalog
    | Outlook
    | Pins
    | Segments
    | Entries
    | Index
    | Hashes
    | Poster
    | Unavailable
    | Body
    | Filled
    | Rekey
    | Padding
    | Detour
    | Refused
)


class VersionMismatchError(ProtocolError):
    def __init__(self, theirs: object) -> None:
        super().__init__(f"protocol version {theirs!r:.20} is not {PROTOCOL_VERSION}")
        self.theirs = f"{theirs!r:.20}"


def pack(value: object) -> bytes:
    return msgpack.packb(msgspec.to_builtins(value, builtin_types=(bytes,)))


def unpack(data: bytes, expected: type[T]) -> T:
    """Parse and validate. Raises ProtocolError, whatever is wrong with `data`."""
    return _convert(_parse(data), expected)  # type: ignore[no-any-return]


def unpack_from_client(data: bytes, expected: object = ClientMessage) -> Any:
    """One of the `expected` union of messages."""
    return _convert(_same_version(_parse(data)), expected)


def unpack_from_server(data: bytes) -> ServerMessage:
    return _convert(_same_version(_parse(data)), ServerMessage)  # type: ignore[no-any-return]


def _parse(data: bytes) -> object:
    try:
        # msgpack allocates whatever nested arrays claim, so first see that the data bears them out.
        checker = msgpack.Unpacker(max_buffer_size=len(data) + 1)
        checker.feed(data)
        checker.skip()
        return msgpack.unpackb(data)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ProtocolError(f"not msgpack ({error or type(error).__name__})") from error


def _same_version(parsed: object) -> object:
    if isinstance(parsed, dict) and parsed.get("protocol", PROTOCOL_VERSION) != PROTOCOL_VERSION:
        raise VersionMismatchError(parsed["protocol"])
    return parsed


def _convert(parsed: object, expected: Any) -> Any:
    try:
        return msgspec.convert(parsed, expected, builtin_types=(bytes,))
    except (msgspec.ValidationError, RecursionError) as error:
        raise ProtocolError(f"malformed message ({error})") from error
