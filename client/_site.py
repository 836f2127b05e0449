"""The client without its sockets: it is given packets and the time, and says what to ask for.

Viewers claim the symbols ahead of them. A claimed symbol that the cache lacks is asked for once,
with the earliest deadline of its claims, and is cancelled when the last claim goes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..shared._addresses import TCP_LINK
from ..shared._catalog import VideoCatalog
from ..shared._counters import ClientCounters
from ..shared._errors import ProtocolError
from ..shared._limits import MAX_REPORTED_ITEMS, MAX_WAIT_MS
from ..shared._messages import Requests, Want, Welcome
from ..shared._packets import Part, unpack_body, unpack_table
from ..shared._symbols import Symbol, Video
from ._cache import Cache
from ._decoder import decode
from ._intake import Intake
from ._listener import Listener, Reception
from ._received import Received
from ._requester import Requester

_WORTH_REPORTING = 20  # datagrams
_REPORT_EVERY_S = 0.6
# A viewer that is behind another in the same video is served by what it overhears, this far ahead.
_OVERHEAR_BYTES = 8 << 20


@dataclass(eq=False)
class Reader:
    """One response to a player. It is woken when its next symbol arrives, or it gets a problem."""

    video: Video
    wake: Callable[[], None]
    unread: range
    problem: str | None = None


@dataclass
class _Connection:
    client: int
    catalog: VideoCatalog
    intake: Intake
    listener: Listener | None
    told_deaf: bool = False
    heard: int = 0
    lost: int = 0


class Site:
    def __init__(self, cache: Cache, counters: ClientCounters, token: str | None = None) -> None:
        self.cache = cache
        self.requester = Requester(counters)
        self.on_chunk_gathered: Callable[[], None] = lambda: None
        self.on_sent: Callable[[Video], None] | None = None
        self._counters = counters
        self._token = token
        self._received = Received()
        self._claims: dict[Symbol, set[Reader]] = {}
        self._readers: dict[Video, set[Reader]] = {}
        self._connection: _Connection | None = None
        self._unreported_bytes = 0
        self._viewed: dict[tuple[Video, int], int] = {}
        """Runs of symbols that players have read: where each starts, by where it stops."""
        self._report_at_s = -math.inf

    @property
    def deafness(self) -> str | None:
        """Why the shared link is not in use, if there is one."""
        return (
            self._connection.listener.hearing.problem
            if self._connection and self._connection.listener
            else None
        )

    def connect(self, welcome: Welcome, catalog: VideoCatalog, round_trip_s: float, now_s: float) -> Intake:
        listener = None
        if welcome.link != TCP_LINK:
            listener = Listener(welcome, self._token, round_trip_s, self._counters, now_s)
        self._connection = _Connection(welcome.client, catalog, Intake(self.cache, round_trip_s), listener)
        self.requester.round_trip_s = round_trip_s
        self.requester.start_over(now_s)
        return self._connection.intake

    def disconnect(self) -> None:
        self._connection = None

    def open(self, reader: Reader) -> None:
        self._readers.setdefault(reader.video, set()).add(reader)

    def close(self, reader: Reader) -> None:
        self._readers[reader.video].remove(reader)
        if not self._readers[reader.video]:
            del self._readers[reader.video]

    def claim(self, reader: Reader, symbol: Symbol, deadline_s: float) -> None:
        self._claims.setdefault(symbol, set()).add(reader)
        if not self._received.claim(symbol) and not self.cache.has(symbol):
            self.requester.want(symbol, deadline_s)

    def release(self, reader: Reader, symbol: Symbol) -> None:
        readers = self._claims[symbol]
        readers.remove(reader)
        if not readers:
            del self._claims[symbol]
            self._received.release(symbol)
            self.requester.drop(symbol)

    def read(self, symbol: Symbol, start: int, stop: int, now_s: float) -> bytes | None:
        """Checked bytes of a claimed symbol for a player, or None if they have yet to come."""
        received = self._received.get(symbol)
        if (data := received or self.cache.read(symbol)) is None:
            if symbol not in self.requester:
                self.requester.want(symbol, now_s)
            return None
        if received:
            fresh_bytes = self._received.mark_read(symbol, start, stop)
            self._counters.needed_bytes += fresh_bytes
            self._unreported_bytes += fresh_bytes
        self._counters.served_bytes += stop - start
        if stop == len(data):
            video, number = symbol.video, symbol.number
            self._viewed[video, number + 1] = self._viewed.pop((video, number), number)
        return data[start:stop]

    def fail(self, video: Video, problem: str) -> None:
        """End the responses that wait for a video which the server can no longer give."""
        for symbol, readers in self._claims.items():
            if symbol.video == video and symbol in self.requester:
                self.requester.drop(symbol)
                for reader in readers:
                    reader.problem = problem
                    reader.wake()

    def on_run(self, run: list[bytes], now_s: float) -> None:
        listener = self._connection and self._connection.listener
        if not listener or (body := listener.on_run(run, self._is_of_use, now_s)) is None:
            for data in run:
                self.on_datagram(data, now_s)
        elif body:
            self.on_packet(body, now_s)

    def on_datagram(self, data: bytes, now_s: float, by_unicast: bool = False) -> None:
        listener = self._connection and self._connection.listener
        if listener and (body := listener.on_datagram(data, now_s, by_unicast)):
            self.on_packet(body, now_s)

    def on_packet(self, body: bytes, now_s: float) -> None:
        """Decode what is for this client, what a viewer is coming to, and what the cache lacks."""
        if (connection := self._connection) is None:
            return
        try:
            table, payload = unpack_body(body)
            parts = {connection.catalog.symbol(part.video, part.number): part for part in table}
        except ProtocolError:
            return  # A packet may outrun the news of a video. If it mattered, it is asked for again.
        is_gathering = self.on_sent is not None or not connection.intake.is_done
        for symbol, part in parts.items():
            if self.on_sent:
                self.on_sent(symbol.video)
            named = connection.client in part.clients and not part.is_fill
            for_viewers = symbol not in self._received and (
                named or symbol in self.requester or (not part.is_fill and self._lies_ahead(symbol))
            )
            for_cache = is_gathering and connection.intake.wants(symbol)
            if not (for_viewers or for_cache):
                continue
            data = self._decode(payload, symbol, part.digest, [it for it in parts if it is not symbol])
            if data and for_viewers:
                self._accept(symbol, data, part, named)
            if data and for_cache and connection.intake.put(symbol, part.digest + data, now_s):
                self.on_chunk_gathered()
            if not data and named:
                self._counters.decode_failures += 1
                self.requester.want_again(symbol)

    def next_poll_s(self) -> float:
        if (connection := self._connection) is None:
            return math.inf
        if connection.told_deaf != bool(self.deafness):
            return -math.inf
        listen_at_s = connection.listener.next_poll_s() if connection.listener else math.inf
        return min(
            self.requester.next_poll_s(),
            listen_at_s,
            self._report_at_s if self._has_news(connection) else math.inf,
        )

    def poll(self, now_s: float) -> Requests | None:
        """The batch to send to the server now, if any."""
        if (connection := self._connection) is None:
            return None
        nack, heard, lost = connection.listener.poll(now_s) if connection.listener else Reception([], 0, 0)
        connection.heard, connection.lost = connection.heard + heard, connection.lost + lost
        if not self.requester and connection.intake.is_done:
            nack = []
        self._counters.nacks += len(nack)
        if has_switched := connection.told_deaf != bool(self.deafness):
            connection.told_deaf = not connection.told_deaf
            self._counters.deaf_spells += connection.told_deaf
            self.requester.start_over(now_s)
        want, cancel = self._poll_requests(connection.catalog, now_s)
        if not (
            want
            or cancel
            or nack
            or has_switched
            or (self._has_news(connection) and now_s >= self._report_at_s)
        ):
            return None
        requests = Requests(
            want,
            cancel,
            nack,
            self._unreported_bytes,
            connection.heard,
            connection.lost,
            connection.told_deaf,
            self._take_viewed(connection.catalog),
        )
        self._unreported_bytes = connection.heard = connection.lost = 0
        self._report_at_s = now_s + _REPORT_EVERY_S
        return requests

    def _has_news(self, connection: _Connection) -> bool:
        heard_enough = connection.heard + connection.lost >= _WORTH_REPORTING
        return bool(self._unreported_bytes or self._viewed) or heard_enough

    def _take_viewed(self, catalog: VideoCatalog) -> list[tuple[int, int, int]]:
        viewed, self._viewed, numbers = self._viewed, {}, catalog.numbers
        runs = [(numbers[video], start, stop) for (video, stop), start in viewed.items() if video in numbers]
        return runs[:MAX_REPORTED_ITEMS]

    def _poll_requests(self, catalog: VideoCatalog, now_s: float) -> tuple[list[Want], list[tuple[int, int]]]:
        asks, cancels = self.requester.poll(now_s)
        for video in {ask.symbol.video for ask in asks if ask.symbol.video not in catalog.listings}:
            self.fail(video, "the video is no longer in the server's library")
        numbers = catalog.numbers
        want = [
            Want(
                numbers[symbol.video],
                symbol.number,
                None if wait_s is None else min(int(wait_s * 1000), MAX_WAIT_MS),
                again,
            )
            for symbol, wait_s, again in asks
            if symbol.video in catalog.listings
        ]
        return want, [(numbers[symbol.video], symbol.number) for symbol in cancels if symbol.video in numbers]

    def _is_of_use(self, start: bytes) -> bool:
        """Errs towards yes."""
        if (connection := self._connection) is None or self.on_sent or not connection.intake.is_done:
            return True
        try:
            if (table := unpack_table(start)) is None:
                return True
            for part in table[0]:
                if connection.client in part.clients:
                    return True
                if (self._readers or self._claims) and self._is_awaited(
                    connection.catalog.symbol(part.video, part.number)
                ):
                    return True
        except ProtocolError:
            return True
        return False

    def _is_awaited(self, symbol: Symbol) -> bool:
        return symbol in self.requester or self._lies_ahead(symbol)

    def _lies_ahead(self, symbol: Symbol) -> bool:
        if (readers := self._readers.get(symbol.video)) is None:
            return False
        return any(symbol.offset in it.unread[:_OVERHEAR_BYTES] for it in readers) and not self.cache.has(
            symbol
        )

    def _decode(self, payload: bytes, symbol: Symbol, digest: bytes, others: list[Symbol]) -> bytes | None:
        if not all(it in self._received or self.cache.has(it) for it in others):
            return None
        data = decode(
            payload,
            symbol,
            digest,
            others,
            lambda it: self._received.get(it) or self.cache.read_unchecked(it),
        )
        if data is None:
            for other in others:
                self.cache.read(other)  # Finds the damaged one, and has it mended.
        return data

    def _accept(self, symbol: Symbol, data: bytes, part: Part, named: bool) -> None:
        self._counters.decoded_symbols += 1
        self._counters.overheard_symbols += not named
        self.requester.drop(symbol, served=named)
        self._received.put(symbol, data, part.is_fill)
        if symbol not in self._claims:
            self._received.release(symbol)
        for reader in self._claims.get(symbol, ()):
            if symbol.offset <= reader.unread.start:
                reader.wake()
