"""Lets a rule that keeps a queue of single requests fill packets from streams.

The streams say what is pending and which symbol is due, and the rule says what goes with it. A rule merges by
who held each symbol when it was asked for, so its packet is checked against what the sites hold now.
Such rules know nothing of sites that want the same symbol, so a channel's broadcast goes past them.
"""

from collections.abc import Container, Iterable

from ...shared import BitSet, Symbol, Video
from .._limits import MAX_CLIENT_REQUESTS, MAX_REQUESTS, BusyError
from .._packets import Request
from ..sites._site import Sites
from ..sites._stream import Route, Stream, waiting_for
from ._chunk_index import ChunkIndex
from .rules._queue import Queue

# Keeps the symbols of one step in order. A queue would search equal deadlines one by one.
_TIE_BREAK_S = 1e-7

_Place = tuple[Stream, int]


class QueuedRule:
    def __init__(self, queue: Queue, sites: Sites, index: ChunkIndex, segments: Container[Video]) -> None:
        self._segments = segments
        self._queue = queue
        self._sites = sites
        self._index = index

    def add(self, stream: Stream, bits: Iterable[int]) -> None:
        """For a symbol that is there already, the queue keeps the earlier deadline. Raises BusyError."""
        earliest_first, numbers = sorted(bits, reverse=True), list(self._sites)
        if self._sites[stream.client].pending > MAX_CLIENT_REQUESTS:
            raise BusyError(
                f"a client may wait for at most {MAX_CLIENT_REQUESTS:,} symbols; lower --lookahead"
            )
        if len(self._queue) > MAX_REQUESTS:
            raise BusyError(f"the server already has {MAX_REQUESTS:,} requests pending; lower --lookahead")
        for order, bit in enumerate(earliest_first):
            self._queue.add(self._request((stream, bit), numbers, order * _TIE_BREAK_S))

    def withdraw(self, stream: Stream, bits: Iterable[int]) -> None:
        """They have left the stream. Another stream of its site may still wait for them."""
        for symbol in map(stream.symbol, bits):
            if not self._places(stream.client, symbol):
                self._queue.cancel(stream.client, symbol)

    def fill_packet(self, stream: Stream, bit: int) -> list[_Place]:
        """Each stream that the packet serves, with its bit. The due symbol comes first."""
        if (symbol := stream.symbol(bit)).video in self._segments:
            waiting = [place for place in stream.all_waiting(bit) if not place[0].rides]
            if len(audience := {other.client for other, _ in waiting}) > 1:
                for site in audience:
                    self._queue.cancel(site, symbol)
                return waiting
        packet = self._queue.pop((stream.client, symbol))
        served = list[_Place]()
        for request in sorted(packet, key=lambda request: request.client != stream.client):
            places = self._places(request.client, request.symbol)
            if all(self._can_share(places[0], other) for other in served):
                served += places
            else:
                self._queue.add(self._request(places[0], list(self._sites)))
        return served

    def _places(self, site: int, symbol: Symbol) -> list[_Place]:
        waiting = waiting_for(self._index.copies(*symbol.chunk), symbol.place, Route.CODED)
        return [(stream, bit) for stream, bit in waiting if stream.client == site and not stream.rides]

    def _holders(self, place: _Place, sites: list[int]) -> list[int]:
        stream, bit = place
        self._index.find_holders(stream.chunk_of(bit))
        return stream.holders(bit, sites)

    def _can_share(self, one: _Place, other: _Place) -> bool:
        if one[0].symbol(one[1]) == other[0].symbol(other[1]):
            return True
        return bool(self._holders(one, [other[0].client]) and self._holders(other, [one[0].client]))

    def _request(self, place: _Place, sites: list[int], later_s: float = 0.0) -> Request:
        stream, bit = place
        held_by = int(BitSet.of(self._holders(place, sites)).minus(stream.client))
        return Request(stream.client, stream.symbol(bit), held_by, stream.deadline_s(bit) + later_s)
