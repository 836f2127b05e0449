"""The sites-first rule: a packet is built when it falls due, from streams and single requests alike.

A symbol that several sites wait for is sent once, for all of them that can decode its packet.
"""

import math

from ....shared import Symbol
from .._queue import Request
from ._forecast import Forecast
from ._lane import Lanes, Place
from ._riders import choose_riders
from ._singles import Singles
from ._stream import Stream
from ._streams import Streams


class SitesFirstQueue:
    """The default `Queue`, and the only one that takes `streams`.

    The requests that `pop` returns have no `held_by`. A site in `apart` shares no packet with another.
    """

    def __init__(self) -> None:
        self._lanes = Lanes()
        self._backlogs = self._lanes.backlogs
        self.streams = Streams(self._lanes)
        self._forecast = Forecast(self._count_due)
        self.apart: set[int] = set()
        self._singles = Singles(self._lanes)

    def __len__(self) -> int:
        return sum(self._backlogs.values())

    def pending(self, client: int) -> int:
        return self._backlogs.get(client, 0)

    def has(self, client: int, symbol: Symbol) -> bool:
        return any(lane.client == client for lane, _ in self._places(symbol))

    def add(self, request: Request) -> None:
        self._singles.add(request)

    def cancel(self, client: int, symbol: Symbol) -> bool:
        own = [place for place in self._places(symbol) if place[0].client == client]
        return bool(self._take(symbol, own))

    def forget(self, client: int) -> None:
        self.streams.forget(client)
        self._singles.forget(client)
        self._lanes.by_site.pop(client, None)
        self._backlogs.pop(client, None)
        self.apart.discard(client)

    def start_by_s(self, packet_time_s: float) -> float | None:
        if (earliest_s := min(self._earliest_s())) == math.inf:
            return None
        return self._forecast.start_by_s(earliest_s, packet_time_s) if packet_time_s else earliest_s

    def pop(self, request: tuple[int, Symbol] | None = None) -> list[Request]:
        client, symbol = request or self._most_urgent()
        places = self._places(symbol)
        if client in self.apart:
            packet = self._take(symbol, [it for it in places if it[0].client == client])
        else:
            packet = self._pack(symbol, [it for it in places if it[0].client not in self.apart])
        if self._forecast.is_in_use:
            self._forecast.on_packet([it.deadline_s for it in packet])
        return packet

    def _earliest_s(self) -> tuple[float, float]:
        """Of the streams, and of the single requests."""
        streams, singles = self.streams.by_deadline, self._singles.by_deadline
        return streams[0].due_s if streams else math.inf, singles[0].deadline_s if singles else math.inf

    def _most_urgent(self) -> tuple[int, Symbol]:
        stream_s, single_s = self._earliest_s()
        if single_s < stream_s:
            request = self._singles.by_deadline[0]
            return request.client, request.symbol
        stream = self.streams.by_deadline[0]
        return stream.client, stream.symbol(stream.earliest(stream.pending))

    def _places(self, symbol: Symbol) -> list[Place]:
        places: list[Place] = list(self.streams.places(symbol))
        if symbol in self._singles.wanters:
            places += self._singles.places(symbol)
        return places

    def _pack(self, symbol: Symbol, places: list[Place]) -> list[Request]:
        """A packet for all who wait for the symbol at these places, with riders."""
        backlogs, first = self._backlogs, places[0]
        wanters = list({lane.client: None for lane, _ in places})
        # The site with the longest backlog sets the link's load, so it has the first chance.
        busy = sorted(filter(backlogs.__getitem__, backlogs), key=backlogs.__getitem__, reverse=True)
        holders = [
            it for it in first[0].holders(first[1], busy) if it not in wanters and it not in self.apart
        ]
        riders = choose_riders(wanters, holders, busy, self._lanes.by_site)
        packet = self._take(symbol, places)
        for rider in riders:
            lane, bit = rider
            if len(sharers := self._places(symbol := lane.symbol(bit))) > 1:
                sharers = [it for it in sharers if self._can_share(it[0].client, rider, [first, *riders])]
            packet += self._take(symbol, sharers)
        return packet

    def _can_share(self, site: int, rider: Place, parts: list[Place]) -> bool:
        """Whether the site, which waits for the rider's symbol, can take it from a packet of these parts."""
        if site == rider[0].client:
            return True
        return site not in self.apart and all(it is rider or it[0].holders(it[1], [site]) for it in parts)

    def _take(self, symbol: Symbol, places: list[Place]) -> list[Request]:
        """One request for each site, however many of its lanes wait for the symbol."""
        requests: dict[int, Request] = {}
        for lane, bit in places:
            deadline_s, earlier = lane.deadline_s(bit), requests.get(lane.client)
            if earlier is None or deadline_s < earlier.deadline_s:
                requests[lane.client] = Request(lane.client, symbol, 0, deadline_s)
            lane.remove(bit)
            if bit >= lane.pending.bit_length() and isinstance(lane, Stream):
                self.streams.retime(lane)
        return list(requests.values())

    def _count_due(self, by_s: float) -> int:
        streams = self.streams.by_deadline.irange_key(max_key=by_s)
        return sum(it.count_due(by_s) for it in streams) + self._singles.by_deadline.bisect_key_right(by_s)
