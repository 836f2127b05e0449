"""The plan stage: it is given sites' streams and the time, and says which packets are to leave.

- The link goes first to viewers whose symbols are due, then to what is wanted early, then to pins that are
  due, and then to fills. Pins keep to the rate of fills, but not to their hours.
- Nothing that can wait takes the link if a viewer's packet falls due before the link is free again.
- Packets that are due close together leave together, since a wake costs each end as much as several packets.
- A site that asks for a video which has gone is told so. A message that makes no sense raises ProtocolError,
  and one past a limit BusyError: the caller must then `remove` that site, and the others are unharmed.
"""

import math
from collections.abc import Callable, Collection
from itertools import count, pairwise

from ...shared import (
    CHUNK_SYMBOLS,
    BitSet,
    Holds,
    Placement,
    ProtocolError,
    Requests,
    StreamChange,
    StreamClass,
    Stretch,
    Symbol,
    Unavailable,
    Video,
    VideoCatalog,
    burst_s,
)
from .._counters import ServerCounters
from .._limits import MAX_CHUNKS_IN_MESSAGE, MAX_CLIENTS, BusyError
from .._pacer import Pacers
from .._packets import PlannedPacket
from ..coding._backlog import Backlog
from ..coding._riders import Effort
from ..coding.rules._queue import Queue
from ..sites._site import Site
from ..sites._stream import Addition, Chunk
from ._fill_schedule import DEFAULT_FILL_RATE_BPS, FillSchedule
from ._load_shedder import LoadShedder

GONE = "the video is no longer in the server's library"
BATCH_BYTES = 250_000
"""A batch fits the largest receive buffer that Linux allows by default."""

# Covers a late timer, the reading of the symbols, and a pause of the garbage collector.
_SEND_AHEAD_S = 0.12
# For pacing a packet that has yet to be encoded.
_TYPICAL_TABLE_BYTES = 200
_WHOLE_CHUNK = BitSet.between(0, CHUNK_SYMBOLS)


class Scheduler:
    """It has no socket, disk or clock. At `next_due_s`, which any call may move, `take_due` packets.

    `wire_bytes` says what a body of that size takes of the link. Without a `queue` the rule is sites-first.
    """

    def __init__(
        self,
        sites: dict[int, Site],
        catalog: VideoCatalog,
        placement: Placement,
        queue: Queue | None,
        counters: ServerCounters,
        pacers: Pacers | None = None,
        fills: FillSchedule | None = None,
        wire_bytes: Callable[[int], int] = lambda body_bytes: body_bytes,
        eager: bool = False,
    ) -> None:
        self.sites = sites
        self.catalog = catalog
        self.pacers = pacers or Pacers(None)
        self.fills = fills or FillSchedule(DEFAULT_FILL_RATE_BPS, 0)
        self.backlog = Backlog(sites, placement, queue, counters, catalog.segments)
        self.shedder = LoadShedder()
        self._timetable = self.backlog.timetable
        self._counters = counters
        self._wire_bytes = wire_bytes
        self._eager = eager
        self._burst_s = burst_s(catalog.symbol_size)

    @property
    def typical_wire_bytes(self) -> int:
        """What the pacers are charged for each packet as it is planned."""
        return self._wire_bytes(self.catalog.symbol_size + _TYPICAL_TABLE_BYTES)

    @property
    def fill_rate_bps(self) -> float:
        """The most that fills and pins can get just now."""
        return min(self.fills.pacer.rate_bps, self.pacers.fill.rate_bps, self.pacers.link.rate_bps)

    def free_number(self) -> int:
        """For a new site: the lowest, which keeps sets of sites short."""
        if len(self.sites) >= MAX_CLIENTS:
            raise BusyError(f"the server already has {MAX_CLIENTS} clients")
        return next(number for number in count() if number not in self.sites)

    def add(self, site: Site, now_s: float) -> None:
        self.sites[site.number] = site
        self.fills.on_joined(bool(self._timetable.fills), now_s)

    def remove(self, site: Site) -> None:
        self.backlog.forget(site)
        del self.sites[site.number]

    def on_holds(self, site: Site, holds: Holds) -> None:
        if video := self.catalog.by_number.get(holds.video):
            site.holdings.report(video, holds.spans, holds.gaps)
            self.backlog.index.report(site.number, video)

    def on_requests(
        self, site: Site, requests: Requests, now_s: float, coming: Collection[Symbol] = ()
    ) -> None:
        """Apply the batch's streams. The symbols that are `coming` have been planned, and may yet arrive."""
        if sum(len(change.add) + len(change.drop) for change in requests.streams) > MAX_CHUNKS_IN_MESSAGE:
            raise ProtocolError(f"a message that changes more than {MAX_CHUNKS_IN_MESSAGE:,} chunks")
        for stream_id in requests.close:
            self.backlog.close(site, stream_id)
        for change in requests.streams:
            for number, chunk, mask in change.drop:
                if video := self.catalog.by_number.get(number):
                    self.backlog.drop(self._own_copies(site, video, chunk, change.id), BitSet.unpack(mask))
            self.backlog.change(site, change, self._additions(site, change, coming), now_s)

    def fail(self, site: Site, video: Video, problem: str, is_fill: bool) -> None:
        """End the site's fill, pin or wish of a video, or else its viewings of it, and tell it why."""
        own = (chunk for chunk in self.backlog.index.chunks_of(video) if chunk.stream.client == site.number)
        chunks = [chunk for chunk in own if _is_for_cache(chunk.stream.kind) == is_fill]
        self.backlog.drop(chunks, _WHOLE_CHUNK)
        if video in self.catalog.numbers:
            self._tell(site, Unavailable(self.catalog.numbers[video], problem, is_fill))

    def on_unlisted(self, video: Video) -> None:
        chunks = [chunk for chunk in self.backlog.index.chunks_of(video) if chunk.stream.pending_in(chunk)]
        waiting = [(chunk.stream.client, _is_for_cache(chunk.stream.kind)) for chunk in chunks]
        for number, is_fill in dict.fromkeys(waiting):
            self.fail(self.sites[number], video, GONE, is_fill)

    def next_due_s(self, takes_spare: bool = True) -> float:
        """When to call `take_due`: inf if nothing waits. No packet is due before the link is free."""
        if self.backlog.index.is_busy:
            return -math.inf
        link = self.pacers.link
        spare_s = min(self._wanted_due_s(), self._fill_due_s()) if takes_spare else math.inf
        viewers_s = self._viewers_due_s(link.duration_s(self.typical_wire_bytes))
        return max(min(viewers_s, spare_s), link.free_at_s)

    def take_due(self, now_s: float, takes_spare: bool = True) -> list[PlannedPacket]:
        """One batch. Unless it `takes_spare`, only what viewers need."""
        backlog, timetable, pacers, shedder = self.backlog, self._timetable, self.pacers, self.shedder
        shedder.on_batch(backlog.start_by_s(0) - _SEND_AHEAD_S - pacers.lead_s, now_s)
        if backlog.index.is_busy:
            backlog.index.work(shedder.index_up_to_s)
        packets, wire_bytes = list[PlannedPacket](), self.typical_wire_bytes
        packet_s, burst_until_s = pacers.link.duration_s(wire_bytes), now_s + self._burst_s
        effort = Effort(shedder.most_riders, int(shedder.reach))
        # Once one packet for viewers is taken, `until_s` moves on, so that the rest of a burst goes along.
        until_s = now_s
        if may_want := takes_spare and timetable.next_wanted_s <= burst_until_s:
            pacers.wanted.asked_at_s = now_s
        if may_fill := takes_spare and self._fill_allowed_s() <= now_s:
            pacers.fill.asked_at_s = now_s
        while len(packets) < max(1, BATCH_BYTES // wire_bytes) and pacers.link.free_at_s <= now_s:
            is_wanted = may_want and pacers.wanted.free_at_s <= now_s and timetable.next_wanted_s <= until_s
            has_spare = is_wanted or (may_fill and self._fill_due_s() <= now_s)
            is_due = self._viewers_due_s(packet_s) <= (now_s + packet_s if has_spare else until_s)
            if is_due and (stream := timetable.most_urgent):
                packets.append(backlog.take(stream, effort))
                until_s = burst_until_s
            elif is_wanted:
                stream = timetable.most_urgent_wanted(burst_until_s)
                packets.append(backlog.take(stream, effort, is_wanted=True))
                until_s = burst_until_s
            elif has_spare:
                pin = backlog.most_urgent_pin()
                packets.append(backlog.take(pin, effort) if pin else backlog.take_fill())
                self.fills.pacer.charge(wire_bytes, now_s)
            else:
                break
            pacers.charge(wire_bytes, 0, now_s)
        if not packets:
            shedder.rest()
        return packets

    def _additions(self, site: Site, change: StreamChange, coming: Collection[Symbol]) -> list[Addition]:
        additions, gone = [], set()
        for stretch in change.add:
            if not (video := self.catalog.by_number.get(stretch.video)) or not self.catalog.offers(video):
                gone.add(stretch.video)
                continue
            places = _checked_places(stretch, video)
            if change.again:
                # A second copy of a symbol that is merely late would only make the rest later.
                places = BitSet.of(at for at in places if video.symbol(stretch.chunk, at) not in coming)
                for copy in self._own_copies(site, video, stretch.chunk, None):
                    places = places.without(copy.stream.pending_in(copy))
            if places:
                additions.append(Addition(video, stretch.chunk, places, stretch.steps))
        for number in sorted(gone):
            self._tell(site, Unavailable(number, GONE, _is_for_cache(change.kind)))
        return additions

    def _own_copies(self, site: Site, video: Video, chunk: int, stream_id: int | None) -> list[Chunk]:
        """The chunk in one of the site's streams, or with no id in those of all its viewers."""
        own = [copy for copy in self.backlog.index.copies(video, chunk) if copy.stream.client == site.number]
        if stream_id is None:
            return [copy for copy in own if not _is_for_cache(copy.stream.kind)]
        return [copy for copy in own if copy.stream.id == stream_id]

    def _tell(self, site: Site, message: Unavailable) -> None:
        self._counters.control_bytes += site.outbox.send(message)

    def _viewers_due_s(self, packet_s: float) -> float:
        if self._eager and self._timetable.by_deadline:
            return -math.inf
        return self.backlog.start_by_s(packet_s) - _SEND_AHEAD_S - self.pacers.lead_s

    def _wanted_due_s(self) -> float:
        return max(self._timetable.next_wanted_s, self.pacers.wanted.free_at_s)

    def _fill_due_s(self) -> float:
        return max(self._fill_allowed_s(), self.pacers.fill.free_at_s)

    def _fill_allowed_s(self) -> float:
        if self.backlog.most_urgent_pin():
            return self.fills.pacer.free_at_s
        return self.fills.next_s() if self._timetable.fills else math.inf


def _is_for_cache(kind: StreamClass) -> bool:
    """No player waits for it."""
    return kind is StreamClass.FILL or kind.rides


def _checked_places(stretch: Stretch, video: Video) -> BitSet:
    if not (places := BitSet.unpack(stretch.mask)):
        raise ProtocolError("a stretch of no symbols")
    if (last := video.symbol(stretch.chunk, places.last).number) >= video.symbol_count:
        raise ProtocolError(f"video {stretch.video} has no symbol {last}")
    starts = [place for place, _ in stretch.steps]
    if places.first < starts[0] or any(earlier >= later for earlier, later in pairwise(starts)):
        raise ProtocolError("a stretch whose steps do not rise from its first symbol")
    return places
