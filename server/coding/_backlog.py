"""Every stream of every site: it applies their changes, and takes symbols out of them to make packets.

- A symbol is held until it is due, as every moment in the backlog is a chance to merge.
- It is due when the link, at its rate, has just enough time left for all that is due soon after it.
- A symbol that several streams wait for is sent once.
- Fills go in the order in which each chunk was first asked for, so all sites get a chunk in one pass.
- A wish never causes a packet. Nor does a pin, until it is among its site's `due_pins`.
- Wishes are ignored while the streams take up half of the server's room for them.
- A change that makes no sense raises ProtocolError, and one past a limit raises BusyError. The caller must
  then `forget` that site, and the others are unharmed.
"""

import math
from bisect import insort_left
from collections.abc import Collection, Container, Iterable
from itertools import chain, count, islice, pairwise
from operator import attrgetter

from ...shared import (
    EMPTY,
    MAX_CLIENT_CHUNKS,
    MAX_CLIENT_STREAMS,
    MAX_STREAM_CHUNKS,
    BitSet,
    Placement,
    ProtocolError,
    StreamChange,
    StreamClass,
    Video,
)
from .._counters import ServerCounters
from .._limits import MAX_CHUNKS, BusyError
from .._packets import PlannedPacket, Request
from ..sites._site import Site, Sites
from ..sites._stream import Addition, Chunk, Route, Stream
from ._chunk_index import ChunkIndex
from ._forecast import Forecast
from ._queued_rule import QueuedRule
from ._riders import Effort, Waiting, fill_packet
from ._timetable import Timetable
from .rules._queue import Queue

_pins_by_s = attrgetter("pins_by_s")


class Backlog:
    """Without a `queue`, the rule is sites-first."""

    def __init__(
        self,
        sites: Sites,
        placement: Placement,
        queue: Queue | None,
        counters: ServerCounters,
        segments: Container[Video] = (),
    ) -> None:
        self.index = ChunkIndex(sites, placement)
        self.timetable = Timetable()
        self._sites = sites
        self._counters = counters
        self._rule = None if queue is None else QueuedRule(queue, sites, self.index, segments)
        self._forecast = Forecast(self.timetable.count_due)
        self._short_ids, self._fill_turns = count(-1, -1), count()
        self._slow: Collection[Video] = ()

    def __len__(self) -> int:
        return sum(site.pending for site in self._sites.values())

    def change(self, site: Site, change: StreamChange, additions: list[Addition], now_s: float) -> None:
        """Apply its clocks, and add its stretches, which have been checked one by one."""
        stream = self._open(site, change, now_s)
        stream.set_clocks(change.needed, change.wanted, change.wanted_up_to_ms, now_s)
        is_ignored = stream.kind is StreamClass.WISH and 2 * self._chunk_count() > MAX_CHUNKS
        added = self._extend(site, stream, additions, now_s) if additions and not is_ignored else EMPTY
        self._retime(stream)
        if self._rule and stream in site.lanes:
            self._rule.add(stream, BitSet(stream.pending) if change.needed else added)

    def drop(self, chunks: Iterable[Chunk], places: int) -> None:
        """Withdraw those places of each of the chunks."""
        streams = dict[Stream, None]()
        for chunk in chunks:
            self._withdrawn(chunk.stream, chunk.stream.drop(chunk, places))
            streams[chunk.stream] = None
        for stream in streams:
            self._retime(stream)

    def close(self, site: Site, stream_id: int) -> None:
        """Does nothing if there is no such stream."""
        if (stream := site.streams.pop(stream_id, None)) is None:
            return
        pending, stream.pending = BitSet(stream.pending), 0
        self._withdrawn(stream, pending)
        self.timetable.retime(stream)
        self._let_go(site, stream.chunks)
        for streams in site.lanes, site.riders:
            if stream in streams:
                streams.remove(stream)
        # Chunks and their stream refer to each other, and its sets should not wait for the collector.
        stream.chunks.clear()

    def forget(self, site: Site) -> None:
        for stream_id in list(site.streams):
            self.close(site, stream_id)
        for other in self._sites.values():
            for stream in other.streams.values():
                stream.held.pop(site.number, None)

    def avoid(self, slow: Collection[Video], paused: Collection[Video]) -> None:
        """No riders are to be taken from the `slow` videos, and no symbols at all from the `paused` ones."""
        changed = {*self.timetable.paused} ^ {*paused}
        self._slow, self.timetable.paused = slow, paused
        chunks = (chunk for video in changed for chunk in self.index.chunks_of(video))
        for stream in dict.fromkeys(chunk.stream for chunk in chunks):
            self.timetable.retime(stream)

    def start_by_s(self, packet_time_s: float) -> float:
        """When sending must start for every deadline to be met, or inf."""
        if (stream := self.timetable.most_urgent) is None:
            return math.inf
        return self._forecast.start_by_s(stream.due_s, packet_time_s) if packet_time_s else stream.due_s

    def most_urgent_pin(self) -> Stream | None:
        """Of those that are due."""
        for site in sorted((site for site in self._sites.values() if site.due_pins), key=_pins_by_s):
            for stream in filter(self.timetable.may_send, site.riders):
                if stream.kind is StreamClass.PIN and stream.front.video in site.due_pins:
                    return stream
        return None

    def take(self, stream: Stream, effort: Effort, is_wanted: bool = False) -> PlannedPacket:
        """The packet for a stream's earliest symbol. Only sites-first heeds the `effort`."""
        bit, by_unicast = stream.first_bit, EMPTY
        if stream.route is Route.UNICAST:
            served = [place for place in stream.all_waiting(bit) if place[0].client == stream.client]
            by_unicast = BitSet.of([stream.client])
        elif self._rule and not stream.rides:
            served = self._rule.fill_packet(stream, bit)
        else:
            busy = Waiting([] if self._rule else self._busy_sites(effort.most_riders), self._lanes_of)
            served = fill_packet((stream, bit), busy, effort, self._wishing())
            if self._rule:  # Its queue has the viewers' symbols, and must be the one to give them up.
                served = [place for place in served if place[0].rides]
        requests = self._remove(served)
        if self._forecast.is_in_use and not stream.rides:
            self._forecast.on_packet([request.deadline_s for request in requests])
        return PlannedPacket(requests, by_unicast, is_wanted=is_wanted)

    def take_fill(self) -> PlannedPacket:
        first = self.timetable.fills[0]
        symbol, served = first.symbol(first.first_bit), first.all_waiting(first.first_bit)
        finishes = BitSet.of(stream.client for stream, bit in served if stream.is_last_in_chunk(bit))
        sites = [self._sites[request.client] for request in self._remove(served)]
        by_unicast = BitSet.of(site.number for site in sites if site.is_deaf or site.is_outrun)
        requests = [Request(site.number, symbol, 0, math.inf) for site in sites]
        return PlannedPacket(requests, by_unicast, is_fill=True, finishes=finishes)

    def _open(self, site: Site, change: StreamChange, now_s: float) -> Stream:
        stream_id = next(self._short_ids) if change.id is None else change.id
        if stream_id not in site.streams:
            if len(site.streams) >= MAX_CLIENT_STREAMS:
                raise BusyError(f"a client may have at most {MAX_CLIENT_STREAMS:,} streams")
            route = Route.UNICAST if change.again or site.is_deaf else Route.CODED
            route = Route.FILL if change.kind is StreamClass.FILL else route
            site.streams[stream_id] = stream = Stream(site.number, stream_id, change.kind, route, now_s)
            if stream.rides:
                insort_left(site.riders, stream, key=attrgetter("kind"))
            elif route is Route.CODED:
                site.lanes.append(stream)
        return site.streams[stream_id]

    def _extend(self, site: Site, stream: Stream, additions: list[Addition], now_s: float) -> BitSet:
        self._let_go(site, stream.trim())
        self._check_room(site, stream, len(additions))
        positions_ms = [stream.last_position_ms, *(at_ms for added in additions for _, at_ms in added.steps)]
        if any(earlier > later for earlier, later in pairwise(positions_ms)):
            raise ProtocolError("a stream whose play positions go back")
        was_idle = not stream.pending
        chunks, added = stream.extend(additions, now_s)
        self.index.added(chunks)
        site.chunk_count += len(chunks)
        self._count(stream, len(added))
        if stream.route is Route.FILL:
            turns = (copy.stream.due_s for copy in stream.front.copies if copy.stream.route is Route.FILL)
            stream.set_turn(min(next(self._fill_turns), *turns))
        elif not stream.rides:
            self._counters.requests += len(added)
            if was_idle:  # These may be due at once.
                self.index.find_holders(stream.front)
        return added

    def _check_room(self, site: Site, stream: Stream, chunks: int) -> None:
        for whose, used, most in (
            ("a stream", len(stream.chunks), MAX_STREAM_CHUNKS),
            ("a client's streams", site.chunk_count, MAX_CLIENT_CHUNKS),
            ("the server's streams", self._chunk_count(), MAX_CHUNKS),
        ):
            if used + chunks > most:
                raise BusyError(f"{whose} may span at most {most:,} chunks; lower --lookahead")

    def _chunk_count(self) -> int:
        return sum(site.chunk_count for site in self._sites.values())

    def _let_go(self, site: Site, chunks: list[Chunk]) -> None:
        self.index.removed(chunks)
        site.chunk_count -= len(chunks)

    def _withdrawn(self, stream: Stream, bits: BitSet) -> None:
        self._count(stream, -len(bits))
        if stream.route is Route.FILL or stream.rides:
            return
        self._counters.cancelled_requests += len(bits)
        if self._rule and stream.route is Route.CODED:
            self._rule.withdraw(stream, bits)

    def _count(self, stream: Stream, symbols: int) -> None:
        site = self._sites[stream.client]
        if stream.rides:
            site.pending_riders += symbols
        elif stream.route is Route.FILL:
            site.pending_fill += symbols
        else:
            site.pending += symbols

    def _retime(self, stream: Stream) -> None:
        self.timetable.retime(stream)
        if stream.id < 0 and not stream.pending:
            self.close(self._sites[stream.client], stream.id)

    def _busy_sites(self, most_riders: int) -> list[int]:
        """In the order in which they may ride. The one with the longest backlog sets the link's load."""
        waiting = [site for site in self._sites.values() if site.pending and site.lanes]
        busy = [site.number for site in sorted(waiting, key=attrgetter("pending"), reverse=True)]
        if most_riders < len(busy):
            # The few places go to symbols that would soon take a packet of their own.
            urgent = (stream.client for stream in islice(self.timetable.by_deadline, len(busy)))
            return list(dict.fromkeys(chain(urgent, busy)))
        return busy

    def _wishing(self) -> Waiting[Stream] | None:
        """A site that hears no multicast would need a copy of the packet, which is no free ride."""
        sites = [site for site in self._sites.values() if site.pending_riders and not site.is_deaf]
        sites.sort(key=attrgetter("pending", "pending_riders"), reverse=True)
        return Waiting([site.number for site in sites], self._riders_of) if sites else None

    def _lanes_of(self, site: int) -> list[Stream]:
        return self._readable(self._sites[site].lanes)

    def _riders_of(self, site: int) -> list[Stream]:
        return self._readable([stream for stream in self._sites[site].riders if stream.pending])

    def _readable(self, streams: list[Stream]) -> list[Stream]:
        if self._slow:
            return [stream for stream in streams if stream.pending and stream.front.video not in self._slow]
        return streams

    def _remove(self, served: list[tuple[Stream, int]]) -> list[Request]:
        """One request for each site, however many of its streams wait for the symbol."""
        requests: dict[int, Request] = {}
        for stream, bit in dict.fromkeys(served):
            request = Request(stream.client, stream.symbol(bit), 0, stream.deadline_s(bit))
            earlier = requests.setdefault(stream.client, request)
            earlier.deadline_s = min(earlier.deadline_s, request.deadline_s)
            stream.remove(bit)
            self._count(stream, -1)
            if stream.is_past_step:
                self._retime(stream)
        return list(requests.values())
