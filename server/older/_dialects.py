"""Translates between a client of any release and a server that knows only today's messages.

| `extension` | Asks for                            | Takes the catalog | Repair             |
|-------------|-------------------------------------|-------------------|--------------------|
| 2           | Streams                             | In pages          | Repair packets     |
| 1           | Streams, single symbols and fills   | In pages          | Repair packets     |
| 0           | Single symbols and fills            | Whole             | Its lost datagrams |
"""

from dataclasses import dataclass

from msgspec.structs import asdict, replace

from ...shared import (
    DEFAULT_SYMBOL_SIZE,
    EXTENSION,
    Arrival,
    Catalog,
    ClientMessage,
    Hello,
    Listing,
    Message,
    Rekey,
    Requests,
    StreamChange,
    StreamClass,
    Stretch,
    Welcome,
    unpack_from_client,
)
from .._counters import ServerCounters
from .._pacer import Pacers
from ..link._link import Link
from ..link._udp_link import UdpLink
from ..policies._publisher import Publisher
from ..sites._site import Site
from ._datagram_resender import DatagramResender
from ._messages import Fill, OlderClientMessage, OlderRequests, OlderWelcome
from ._single_requests import SingleRequests, withdrawals

# Counts lag behind what was sent by an unknown time, which matters less over a long one.
_LEAST_COUNTED_S = 0.5


class Dialects:
    """Gives each client's dialect.

    The look-aheads are for older clients: of single symbols, and of streams.
    """

    def __init__(
        self,
        link: Link,
        publisher: Publisher,
        pacers: Pacers,
        single_lookahead_s: float,
        stream_lookahead_s: float,
        counters: ServerCounters,
    ) -> None:
        self.link = link
        self.publisher = publisher
        self.single_lookahead_ms = round(1000 * single_lookahead_s)
        self.stream_lookahead_ms = round(1000 * stream_lookahead_s)
        self.resender = DatagramResender(link, pacers, counters) if isinstance(link, UdpLink) else None

    def of(self, hello: Hello) -> "Dialect":
        if hello.extension >= EXTENSION:
            return Dialect(self, hello.symbol_size)
        return (_Extension1 if hello.extension else _Extension0)(self, DEFAULT_SYMBOL_SIZE)


@dataclass
class Dialect:
    """Today's, which needs no translating."""

    _server: Dialects
    cached_symbol_size: int | None
    is_size_a_guess = False
    takes_site_key = True
    can_rename = True
    needs_whole_catalog = False

    def attach(self, site: Site) -> None:
        site.outbox.translate = self.outgoing

    def incoming(self, data: bytes, now_s: float) -> ClientMessage:
        """Raises ProtocolError."""
        message: ClientMessage = unpack_from_client(data)
        return message

    def outgoing(self, message: Message) -> Message | None:
        return message


class _Extension1(Dialect):
    is_size_a_guess = True

    def attach(self, site: Site) -> None:
        super().attach(site)
        self._site, self._singles = site, SingleRequests(site)
        site.takes_detours = False

    def incoming(self, data: bytes, now_s: float) -> ClientMessage:
        message: OlderClientMessage = unpack_from_client(data, OlderClientMessage)
        match message:
            case Fill(video, chunk, mask):
                fill = StreamChange(add=[Stretch(video, chunk, mask)], kind=StreamClass.FILL)
                return Requests(streams=[fill], deaf=self._site.is_deaf)
            case OlderRequests():
                return self._requests(message, now_s)
        return message

    def outgoing(self, message: Message) -> Message | None:
        if not isinstance(message, Welcome):
            return message
        # The times at which single symbols are wanted are ignored: only repeats are asked for singly.
        older = OlderWelcome(**asdict(message), stream_lookahead_ms=self._server.stream_lookahead_ms)
        single_ms = self._server.single_lookahead_ms
        return replace(older, lookahead_ms=single_ms, can_hasten=True, codes_repairs=True)

    def _requests(self, batch: OlderRequests, now_s: float) -> Requests:
        # A client that goes deaf, or hears again, asks for everything anew.
        close = batch.close + self._singles.close(everything=batch.deaf != self._site.is_deaf)
        streams = [withdrawals(batch.cancel)] if batch.cancel else []
        for change in batch.streams:
            streams.append(change if change.needed else replace(change, kind=StreamClass.DOWNLOAD))
        return replace(batch, close=close, streams=[*streams, *self._singles.changes(batch.want, now_s)])


class _Extension0(_Extension1):
    takes_site_key = False
    can_rename = False
    needs_whole_catalog = True
    """It deletes whatever a catalog does not list."""

    def attach(self, site: Site) -> None:
        super().attach(site)
        site.reports_stalls = self._has_catalog = False
        site.outbox.expect_no_reports()
        self._arrival: Arrival | None = None
        self._heard = self._lost = self._counted_bytes = 0

    def outgoing(self, message: Message) -> Message | None:
        if isinstance(message, Rekey):
            self._site.outbox.hang_up()  # It learns the new salt by dialling again.
            return None
        return self._catalog(message) if isinstance(message, Catalog) else super().outgoing(message)

    def _requests(self, batch: OlderRequests, now_s: float) -> Requests:
        if resender := self._server.resender:
            for packet, positions in () if batch.deaf else batch.nack:
                resender.nack(self._site, packet, positions, now_s)
        return replace(super()._requests(batch, now_s), nack=[], arrivals=self._arrivals(batch))

    def _arrivals(self, batch: OlderRequests) -> list[Arrival]:
        """It counts datagrams and times none. So the latest packet is taken to have arrived as it left."""
        link, before = self._server.link, self._arrival
        self._heard, self._lost = self._heard + batch.heard, self._lost + batch.lost
        if not (isinstance(link, UdpLink) and link.next_packet and self._heard + self._lost):
            return []
        sent = link.log.marks[link.next_packet - 1]
        if before and sent.at_s < before.at_ms / 1000 + _LEAST_COUNTED_S:
            return []
        heard_bytes = (sent.counted_bytes - self._counted_bytes) * self._heard // (self._heard + self._lost)
        heard_bytes += before.heard_bytes if before else 0
        self._arrival = Arrival(link.next_packet - 1, round(1000 * sent.at_s), heard_bytes)
        self._heard, self._lost, self._counted_bytes = 0, 0, sent.counted_bytes
        return [self._arrival]

    def _catalog(self, notice: Catalog) -> Catalog:
        """What a notice of changed pages stands for. A missing video has a name that is no title."""
        publisher = self._server.publisher
        changes = publisher.latest_changes if self._has_catalog else publisher.whole_catalog()
        self._has_catalog = True

        def listed(listing: Listing) -> Listing:
            is_missing = listing.number in publisher.missing
            return listing._replace(paths=[f".missing/{listing.content_id.hex()}"]) if is_missing else listing

        return replace(changes, videos=[*map(listed, changes.videos)], recent=notice.recent)
