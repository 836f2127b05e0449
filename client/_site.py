"""The client's core: it is given packets and the time, and says what to ask for. It has no socket or disk.

- A packet is decoded if it names this site, or has a symbol that a viewer is coming to or the cache lacks.
- A packet of a segment that it has yet to be told of waits for a while, as it may have outrun the news.
- Nothing from the shared link makes it raise: what is malformed or forged is dropped.
- On each new connection, and when it gives up on the shared link or returns to it, it asks for all anew.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from msgspec.structs import replace

from ..shared import (
    EMPTY,
    FIRST_SEGMENT_NUMBER,
    TCP_LINK,
    Detour,
    Part,
    ProtocolError,
    Rekey,
    Requests,
    Run,
    Segments,
    StreamClass,
    Symbol,
    Video,
    VideoCatalog,
    Welcome,
    unpack_body,
    unpack_table,
)
from ._counters import ClientCounters
from ._disk_queue import DiskQueue
from ._round_trip import RoundTrip
from .cache._cache import Cache
from .cache._files import Record
from .cache._fill_buffer import FillBuffer
from .channels._guide import Guide
from .link._feedback import Feedback
from .link._receiver import Receiver
from .requests._claims import Claims
from .requests._decoder import Decoding

# A loss is reported at once if a symbol is needed within this time and so many round trips.
_URGENT_S, _URGENT_ROUND_TRIPS = 1.5, 6
# For this long after a loss, a symbol that is overdue may have been in it.
_LOSS_MATTERS_FOR_S = 30.0
_UNLISTED = "the video is no longer in the server's library"
_EXPIRED = "the segment has left the catch-up"
_MOST_EARLY_BYTES, _EARLY_FOR_S = 16 << 20, 20.0


class Intake(Protocol):
    """Takes symbols for the cache off the link."""

    def wants(self, symbol: Symbol) -> bool: ...

    def put(self, symbol: Symbol, record: Record, now_s: float) -> object: ...


@dataclass
class _Connection:
    client: int
    """The number by which packets name this site."""
    catalog: VideoCatalog
    round_trip: RoundTrip
    fill_buffer: FillBuffer
    receiver: Receiver | None
    """None where packets come down the control link."""
    feedback: Feedback
    early: deque[tuple[float, bytes]]
    """Packets that wait for the news of their segments, each with when it came."""
    told_deaf: bool = False
    """What the server was last told."""


class Site:
    """Call `connect` when the server has sent its welcome, and give what arrives to `on_runs` or `on_body`.

    At `next_poll_s`, which any call may move, send what `poll` returns. Viewers read through `claims`, and
    the jobs on `disk` must be run.
    """

    def __init__(self, cache: Cache, counters: ClientCounters, token: str | None = None) -> None:
        self.cache = cache
        self.disk = DiskQueue()
        self.claims = Claims(cache, self.disk, counters)
        self.guide = Guide()
        self.recorder: Intake | None = None
        """For the segments of channels."""
        self.on_chunk_gathered: Callable[[], None] = lambda: None
        """Called when the fill buffer starts or completes a chunk."""
        self.on_sent: Callable[[Video], None] | None = None
        """Under LRS, called with the video of every symbol on the link."""
        self._counters = counters
        self._token = token
        self._connection: _Connection | None = None
        self._has_wanted = False
        self._lost_at_s = -math.inf

    @property
    def deafness(self) -> str | None:
        """Why this site has given up on the shared link, or None if it has not."""
        receiver = self._connection and self._connection.receiver
        return receiver.monitor.problem if receiver else None

    def connect(
        self, welcome: Welcome, catalog: VideoCatalog, round_trip: RoundTrip, now_s: float
    ) -> FillBuffer:
        """Start on a new control link. Returns the buffer in which symbols for the cache will gather."""
        receiver = None if welcome.link == TCP_LINK else Receiver(welcome, self._token, self._counters, now_s)
        fill_buffer = FillBuffer(self.cache, round_trip)
        feedback = Feedback(receiver, welcome.symbol_size, now_s)
        early = deque[tuple[float, bytes]](maxlen=_MOST_EARLY_BYTES // welcome.symbol_size)
        self._connection = _Connection(
            welcome.client, catalog, round_trip, fill_buffer, receiver, feedback, early
        )
        self.guide.connect(catalog, welcome.catch_up_s, round_trip)
        self.claims.sync.start_over()
        self.claims.stalls.on_new_connection()
        return fill_buffer

    def disconnect(self) -> None:
        self._connection = None

    def on_rekey(self, rekey: Rekey) -> None:
        if self._connection and self._connection.receiver:
            self._connection.receiver.reseal(rekey)

    def on_detour(self, detour: Detour, now_s: float) -> None:
        if self._connection and self._connection.receiver:
            self._connection.receiver.monitor.on_detour(detour.multicast_bps, now_s)

    def on_segments(self, message: Segments, now_s: float) -> list[Video]:
        """Gives those that have left the catch-up. Raises ProtocolError."""
        gone = self.guide.on_segments(message, now_s)
        for video in gone:
            self.claims.forget(video, _EXPIRED)
        if connection := self._connection:
            for came_at_s, body in [connection.early.popleft() for _ in range(len(connection.early))]:
                if now_s < came_at_s + _EARLY_FOR_S:
                    self._on_packet(connection, body, came_at_s)
        return gone

    def on_runs(self, runs: list[Run], now_s: float) -> None:
        """Take what one wake has read from the shared link."""
        if (connection := self._connection) and connection.receiver:
            self.claims.stalls.on_server_heard()
            for body in connection.receiver.on_runs(runs, partial(self._may_be_of_use, connection), now_s):
                self._on_packet(connection, body, now_s)

    def on_body(self, body: bytes, now_s: float) -> None:
        """Take a packet that has come by unicast."""
        if connection := self._connection:
            self.claims.stalls.on_server_heard()
            connection.feedback.on_body(len(body), now_s)
            self._on_packet(connection, body, now_s)

    def next_poll_s(self) -> float:
        """When to call `poll`: −inf for at once, and inf for never."""
        if (connection := self._connection) is None:
            return math.inf
        if connection.told_deaf != bool(self.deafness):
            return -math.inf
        listen_at_s = connection.receiver.next_poll_s() if connection.receiver else math.inf
        return min(self.claims.sync.next_poll_s(), listen_at_s, self._report_at_s(connection))

    def poll(self, now_s: float) -> Requests | None:
        """The batch to send to the server now, if any."""
        if (connection := self._connection) is None:
            return None
        claims, catalog, round_trip_s = self.claims, connection.catalog, connection.round_trip.time_s
        connection.feedback.is_urgent = self._poll_losses(connection, now_s)
        self._has_wanted = any(
            stream.has_wanted or (stream.awaited and stream.rider is StreamClass.PIN)
            for stream in claims.sync.streams
        )
        if has_switched := connection.told_deaf != bool(self.deafness):
            connection.told_deaf = not connection.told_deaf
            self._counters.deaf_spells += connection.told_deaf
            claims.sync.start_over()
        claims.sync.check(round_trip_s, now_s < self._lost_at_s + _LOSS_MATTERS_FOR_S, now_s)
        for video in claims.sync.videos_to_ask():
            if not catalog.offers(video):
                claims.fail(video, _UNLISTED)
        close, streams = claims.sync.poll(catalog.numbers, round_trip_s, now_s)
        if not (close or streams or has_switched or now_s >= self._report_at_s(connection)):
            return None
        needed_bytes, claims.unreported_bytes = claims.unreported_bytes, 0
        stalls, stalled_ms = claims.stalls.take()
        requests = Requests(close, streams, connection.told_deaf, stalls=stalls, stalled_ms=stalled_ms)
        requests = replace(requests, needed_bytes=needed_bytes, viewed=self._take_viewed(catalog))
        return connection.feedback.add_to(requests, now_s)

    def _on_packet(self, connection: _Connection, body: bytes, now_s: float) -> None:
        try:
            table, payload = unpack_body(body)
        except ProtocolError:
            return
        # A packet may outrun the news of a video, and the disk may fall behind the link.
        symbols = [symbol for part in table if (symbol := _symbol_of(part, connection.catalog))]
        if len(symbols) < len(table) and _is_early(table, connection.catalog):
            connection.early.append((now_s, body))
            return
        if len(symbols) < len(table) or not self.disk.has_room:
            self._lost_at_s = now_s
            return
        for part, symbol in zip(table, symbols, strict=True):
            if self.on_sent and part.video < FIRST_SEGMENT_NUMBER:
                self.on_sent(symbol.video)
            for_viewers = self._is_for_viewers(connection, part, symbol)
            if for_viewers or self._intake(connection, symbol).wants(symbol):
                self._decode(connection, payload, part, symbol, symbols, for_viewers, now_s)

    def _intake(self, connection: _Connection, symbol: Symbol) -> Intake:
        is_segment = symbol.video in connection.catalog.segments
        return self.recorder if is_segment and self.recorder else connection.fill_buffer

    def _is_for_viewers(self, connection: _Connection, part: Part, symbol: Symbol) -> bool:
        """Or for a pin or a wish."""
        claims = self.claims
        is_named, is_read = _names(connection, part), symbol.video in claims.readers
        if ((is_named or is_read) and claims.awaits(symbol)) or claims.riders.awaits(symbol):
            return claims.received.get(symbol) is None
        is_of_use = is_named or (is_read and not part.is_fill and claims.lies_ahead(symbol))
        return is_of_use and bool(claims.lacking(symbol.chunk, EMPTY.plus(symbol.place)))

    def _decode(
        self,
        connection: _Connection,
        payload: bytes,
        part: Part,
        target: Symbol,
        symbols: list[Symbol],
        for_viewers: bool,
        now_s: float,
    ) -> None:
        received = self.claims.received
        others = {symbol: received.get(symbol) for symbol in symbols if symbol is not target}
        decoding = Decoding(payload, target, part, others)
        if not all(stored or self.cache.has(symbol) for symbol, stored in others.items()):
            self._on_decoded(connection, decoding, for_viewers, now_s)
            return
        self.disk.submit(
            partial(decoding.run, self.cache.files),
            lambda _: self._on_decoded(connection, decoding, for_viewers, now_s),
            held_bytes=len(payload),
        )

    def _on_decoded(
        self, connection: _Connection, decoding: Decoding, for_viewers: bool, now_s: float
    ) -> None:
        symbol, part, data = decoding.target, decoding.part, decoding.data
        claims, is_named = self.claims, _names(connection, part)
        for unreadable in decoding.unreadable:
            self.cache.note_unreadable(unreadable.chunk, EMPTY.plus(unreadable.place))
        is_new = for_viewers and claims.received.get(symbol) is None
        if data and is_new:
            self._counters.decoded_symbols += 1
            self._counters.overheard_symbols += not is_named
            claims.accept(symbol, Record(part.digest, data), part.is_fill, is_served=is_named)
        intake = self._intake(connection, symbol)
        if data and intake.wants(symbol) and intake.put(symbol, Record(part.digest, data), now_s):
            self.on_chunk_gathered()
        if is_named and not data:
            self._counters.decode_failures += 1
            self._lost_at_s = now_s
            # What comes instead is uncoded. If even that fails, asking at once would only make a storm.
            if decoding.others and claims.awaits(symbol):
                claims.sync.ask_again(symbol.chunk, EMPTY.plus(symbol.place))

    def _may_be_of_use(self, connection: _Connection, start: bytes) -> bool:
        """Whether this site may have a use for the packet that starts so. Errs towards yes."""
        try:
            table = unpack_table(start)
        except ProtocolError:
            return True
        # A repair has an empty table.
        if self.on_sent or table is None or not table[0]:
            return True
        is_named = any(connection.client in part.clients for part in table[0])
        if is_named or _is_early(table[0], connection.catalog):
            return True
        return any(
            (symbol := _symbol_of(part, connection.catalog))
            and (
                self._is_for_viewers(connection, part, symbol)
                or self._intake(connection, symbol).wants(symbol)
            )
            for part in table[0]
        )

    def _poll_losses(self, connection: _Connection, now_s: float) -> bool:
        """Says whether there are any that cannot wait for the next report."""
        if (receiver := connection.receiver) is None:
            return False
        streams = self.claims.sync.streams
        is_live = self.guide.is_watching_live
        is_waiting = is_live or any(
            stream.awaited and stream.rider is not StreamClass.WISH for stream in streams
        )
        if receiver.poll(now_s) and is_waiting:
            self._lost_at_s = now_s
            self.guide.on_loss(now_s)
        if not receiver.nacks:
            return False
        if connection.fill_buffer.is_done and not is_waiting:
            # It waits for nothing, so what was lost was for others.
            receiver.give_up_losses()
            return False
        soon_s = now_s + _URGENT_S + _URGENT_ROUND_TRIPS * connection.round_trip.time_s
        timed = ((stream.first_position_s, stream.needed) for stream in streams if stream.needed)
        return is_live or any(first_s <= needed.position_at(soon_s) for first_s, needed in timed)

    def _report_at_s(self, connection: _Connection) -> float:
        feedback, claims = connection.feedback, self.claims
        feedback.is_eager = self._has_wanted or not connection.fill_buffer.is_done
        return feedback.next_s(bool(claims.unreported_bytes or claims.viewed or claims.stalls.has_news))

    def _take_viewed(self, catalog: VideoCatalog) -> list[tuple[int, int, int]]:
        viewed, self.claims.viewed, numbers = self.claims.viewed, {}, catalog.numbers
        return [(numbers[video], start, stop) for (video, stop), start in viewed.items() if video in numbers]


def _names(connection: _Connection, part: Part) -> bool:
    """Whether the server has sent the symbol for this site's viewers."""
    return connection.client in part.clients and not part.is_fill


def _is_early(table: list[Part], catalog: VideoCatalog) -> bool:
    return any(part.video >= FIRST_SEGMENT_NUMBER and part.video not in catalog.by_number for part in table)


def _symbol_of(part: Part, catalog: VideoCatalog) -> Symbol | None:
    video = catalog.by_number.get(part.video)
    return Symbol(video, part.number) if video and part.number < video.symbol_count else None
