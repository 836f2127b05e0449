"""Joins the stages: plan, fetch, encode and send.

- No stage waits for the one before it. One task turns them all, and only the reads happen elsewhere.
- A stage takes work only while the next has room, so a slow link or disk leaves symbols in their streams.
- Repairs, beacons and control messages never pass through the fetch stage.
- A symbol that cannot be read ends only the fills or the viewings that were waiting for it.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import closing

from ...shared import BEACON_EVERY_S, Alarm, Holds, Part, ProtocolError, Requests, Video, Warner, now
from .._counters import ServerCounters
from .._packets import EncodedPacket
from ..library._library import Library
from ..library._reader import POLL_EVERY_S, SymbolReader
from ..link._link import Link
from ..sites._site import Site
from ._encoder import encode
from ._fetch_queue import Fetch, FetchQueue
from ._recent_gain import RecentGain
from ._scheduler import GONE, Scheduler

LATE_S = 0.1
"""A packet that leaves this long after its deadline counts in `late_packets`."""

# The shortest sleeps after a send. A wake costs as much as several packets, but a paced link cannot make up
# for a long sleep. The longer one stays well within the time by which packets leave early.
_PACED_SLEEP_S, _UNPACED_SLEEP_S = 0.003, 0.016
# By now players have used most of what they had in hand, so the operator is warned.
_OVERLOADED_S = 3.0
_SHORT_OF_LINK = "the link", "raise --link-rate or --fraction, or serve fewer viewers"
_SHORT_OF_CPU = "the server", "give it a faster core, or split its sites into groups"
_PACKETS_ON_SHOW = 40


class Pipeline:
    """Keep `run` going as a task. `join` a site, pass on its messages, and have it `leave` at the end.

    The messages raise what the `Scheduler` does.
    """

    def __init__(self, scheduler: Scheduler, library: Library, link: Link, counters: ServerCounters) -> None:
        self.scheduler, self.sites, self.link = scheduler, scheduler.sites, link
        self.recent_gain = RecentGain(self.sites, counters)
        self.recent_packets: deque[tuple[int, list[Part]]] = deque(maxlen=_PACKETS_ON_SHOW)
        self.on_sent: Callable[[Video], None] | None = None
        """Under LRS, called with the video of each request that is served."""
        self.on_viewed: list[Callable[[Site, Video, range, float], None]] = []
        """Each is called with a run of symbols that a player has read, and the time."""
        self.on_channel_viewed: list[Callable[[Site, Video, range, float], None]] = []
        """Likewise, for the segments of channels."""
        self._catalog = library.catalog
        self._counters = counters
        self._alarm = Alarm()
        self._wake_at_s = self._sent_at_s = -math.inf
        self._fetches = FetchQueue(library.symbol_size)
        self._reader = SymbolReader(library, self._alarm.ring)
        self._warn, self._warn_of_load = Warner(every_s=600), Warner(every_s=60)
        link.on_room = self._alarm.ring

    def join(self, site: Site, now_s: float) -> None:
        self.scheduler.add(site, now_s)
        self._alarm.ring()

    def leave(self, site: Site, now_s: float) -> None:
        self.scheduler.remove(site)
        self._fetches.withdraw(site.number)
        self.link.on_sites_changed(now_s)

    def on_holds(self, site: Site, holds: Holds) -> None:
        self.scheduler.on_holds(site, holds)
        self.wake_if_sooner()

    def on_requests(self, site: Site, requests: Requests, now_s: float) -> None:
        self._count_viewing(site, requests, now_s)
        self.link.on_report(site, requests, now_s)
        coming = set()
        if any(change.again for change in requests.streams):
            coming = self.link.on_its_way(site, now_s)
            coming.update(*(fetch.planned.symbols_for(site.number) for fetch in self._fetches))
        self.scheduler.on_requests(site, requests, now_s, coming)
        self.link.on_sites_changed(now_s)
        self.wake_if_sooner()

    async def run(self) -> None:
        with closing(self._reader):
            while True:
                self._turn(now())
                least_sleep_s = _UNPACED_SLEEP_S if self.link.is_unpaced else _PACED_SLEEP_S
                self._wake_at_s = max(self._next_turn_s(), self._sent_at_s + least_sleep_s)
                await self._alarm.sleep_until(self._wake_at_s)

    def _turn(self, now_s: float) -> None:
        """From the last stage to the first, so that each makes room for the one before it."""
        scheduler, fetches, pacers = self.scheduler, self._fetches, self.scheduler.pacers
        if repaired_bytes := self.link.send_repairs(now_s):
            scheduler.fills.pacer.charge(repaired_bytes, now_s)
        if self.link.has_room:
            self._send(fetches.take_ready(now_s), now_s)
            # The time that was set aside for these has passed, so they take their turn anew.
            while self.link.has_room and pacers.link.free_at_s <= now_s and (late := fetches.take_late()):
                pacers.charge(scheduler.typical_wire_bytes, 0, now_s)
                self._send([late], now_s, was_held_up=True)
            scheduler.backlog.avoid(*fetches.videos_to_avoid())
        if not self.link.has_room:
            scheduler.shedder.rest()
        elif fetches.has_room:
            self._reader.add(fetches.add(scheduler.take_due(now_s, fetches.has_room_for_spare), now_s))
        self._reader.poll(now_s)

    def _next_turn_s(self) -> float:
        fetches = self._fetches
        # The longest sleep notices when the hours for filling begin.
        times_s = [self.link.next_due_s(), now() + (POLL_EVERY_S if any(fetches) else 2 * BEACON_EVERY_S)]
        if self.link.has_room and fetches.has_room:
            times_s.append(self.scheduler.next_due_s(fetches.has_room_for_spare))
        return min(times_s)

    def wake_if_sooner(self) -> None:
        if min(self.scheduler.next_due_s(), self.link.next_due_s()) < self._wake_at_s:
            self._alarm.ring()

    def _send(self, fetches: list[Fetch], now_s: float, was_held_up: bool = False) -> None:
        scheduler, counters = self.scheduler, self._counters
        sound = [fetch for fetch in self._without_failures(fetches) if fetch.reads]
        if not (packets := [encode(fetch.planned, fetch.reads, self._catalog.numbers) for fetch in sound]):
            return
        sent_before, typical_bytes = counters.sent_bytes, scheduler.typical_wire_bytes
        costs, self._sent_at_s = self.link.send(packets, now_s), now_s
        viewers_bytes = sum(len(packet.body) for packet in packets if not packet.planned.is_fill)
        cost_per_byte = (counters.sent_bytes - sent_before) / max(1, viewers_bytes)
        for packet, (shared_bytes, unicast_bytes) in zip(packets, costs, strict=True):
            # In place of what they were charged when it was planned.
            scheduler.pacers.charge(shared_bytes - typical_bytes, unicast_bytes, now_s)
            if packet.planned.is_fill:
                scheduler.fills.pacer.charge(shared_bytes + unicast_bytes - typical_bytes, now_s)
            else:
                self._count_sent(packet, cost_per_byte * len(packet.body), now_s)
                if not was_held_up:
                    self._warn_if_overloaded(now_s - packet.planned.deadline_s)

    def _without_failures(self, fetches: list[Fetch]) -> list[Fetch]:
        """Tells the sites whose symbols could not be read. The rest of each packet can still be decoded."""
        problems: dict[tuple[int, Video, bool], str] = {}
        for at, fetch in enumerate(fetches):
            failed = {}
            for symbol, read in fetch.reads.items():
                if read.problem or symbol.video not in self._catalog.numbers:
                    failed[symbol] = read.problem or GONE
            if failed:
                self._counters.read_errors += len(failed)
                for request in fetch.planned.requests:
                    if problem := failed.get(request.symbol):
                        problems[request.client, request.symbol.video, request.deadline_s == math.inf] = (
                            problem
                        )
                fetches[at] = fetch.without(failed)
        for (number, video, is_fill), problem in problems.items():
            self._warn(problem)
            self.scheduler.fail(self.sites[number], video, problem, is_fill)
        return fetches

    def _count_sent(self, packet: EncodedPacket, cost_bytes: float, now_s: float) -> None:
        """Pins and wishes, which have no deadline, bear no part of the cost of a viewer's packet."""
        counters, requests = self._counters, packet.planned.requests
        timed = [request for request in requests if request.deadline_s < math.inf]
        counters.early_symbols += len(requests) - len(timed)
        counters.packets += 1
        counters.coded_packets += len(packet.parts) > 1
        counters.late_packets += now_s > packet.planned.deadline_s + LATE_S
        self.recent_packets.append((counters.packets, packet.parts))
        for request in timed:
            site = self.sites[request.client]
            site.lateness_s = max(0.0, now_s - request.deadline_s)
            site.unread.on_sent(request, cost_bytes / len(timed), now_s)
            if self.on_sent and request.symbol.video not in self._catalog.segments:
                self.on_sent(request.symbol.video)

    def _warn_if_overloaded(self, lateness_s: float) -> None:
        if lateness_s > _OVERLOADED_S:
            what, remedy = _SHORT_OF_CPU if self.scheduler.shedder.is_far_behind else _SHORT_OF_LINK
            text = f"{what} is overloaded: packets leave {lateness_s:.1f} s late; {remedy}"
            self._warn_of_load(text, key="overload")

    def _count_viewing(self, site: Site, requests: Requests, now_s: float) -> None:
        self.recent_gain.before_report(now_s)
        site.needed_bytes += requests.needed_bytes
        self._counters.needed_bytes += requests.needed_bytes
        for number, start, stop in requests.viewed:
            if video := self._catalog.by_number.get(number):
                if not start < stop <= video.symbol_count:
                    raise ProtocolError(f"video {number} has no symbols from {start} to {stop}")
                site.unread.on_read(video, range(start, stop))
                for listener in self.on_channel_viewed if video in self._catalog.segments else self.on_viewed:
                    listener(site, video, range(start, stop), now_s)
