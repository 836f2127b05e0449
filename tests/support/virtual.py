"""The real server and client cores, joined in memory and run in virtual time."""

import heapq
import math
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count

from xorcast.client._counters import ClientCounters
from xorcast.client._site import Site
from xorcast.client.cache._cache import Cache
from xorcast.client.cache._masks import chunk_members
from xorcast.lab.players._viewer import Playout
from xorcast.player_proxy.pace._pace import pace_of_file
from xorcast.player_proxy.pace._playheads import Playhead
from xorcast.player_proxy.pace._timeline import FileTimeline
from xorcast.player_proxy.pace._viewing import BATCH_EVERY_S, Start, Viewing
from xorcast.player_proxy.pace._viewings import PlayerRequest, Viewings
from xorcast.server._counters import ServerCounters
from xorcast.server._origin import Origin
from xorcast.server.coding._encoder import encode
from xorcast.server.coding._merge_rules import BuiltInRule, make_queue
from xorcast.server.library._library import Library
from xorcast.server.link._links import UdpLink
from xorcast.server.link._outbox import frame_bytes
from xorcast.server.link._pacer import Pacer
from xorcast.server.link._transmitter import Transmitter
from xorcast.server.policies._design_choice import DesignGoal
from xorcast.server.policies._fill_queue import FillQueue
from xorcast.server.policies._slot_assignment import SeedAssignment, SlotAssignment
from xorcast.server.policies._static_plan import static_plan
from xorcast.shared.placement._placement import held_in_chunk
from xorcast.shared.runtime._counters import gain
from xorcast.shared.runtime._state_folder import StateFolder
from xorcast.shared.wire._messages import (
    PROTOCOL_VERSION,
    Body,
    Hello,
    Holds,
    Repair,
    Welcome,
    pack,
    unpack_from_client,
)
from xorcast.shared.wire._packets import Seal

SALT = bytes(range(32))
SEAL = Seal(None, SALT)
TICK_S = 0.001


def finish(coroutine):
    """Run a coroutine that never has to wait."""
    for _ in coroutine.__await__():
        raise AssertionError("the coroutine waited")


def assert_watched(players, videos, stalls=0):
    """Of players that each watch the video of their own number."""
    assert [it.data == (videos / f"{at}.avi").read_bytes() for at, it in enumerate(players)] == [True] * len(
        players
    )
    assert stalls is None or sum(player.playout.stalls for player in players) == stalls


class Player:
    """It reads until it holds `holds_s` of video, in one request or in ranges of `range_bytes`."""

    def __init__(self, client, video, wanted, make_viewing, playout, holds_s, range_bytes):
        self.playout, self.data, self.paused, self.take_at_s = playout, bytearray(), False, -math.inf
        self.holds_s = holds_s
        self._viewings, self._key = client.viewings, (self, video)
        self._unread, self._range_bytes = wanted, range_bytes
        self._make_viewing, self._response, self._leg = make_viewing, ExitStack(), None

    @property
    def is_done(self):
        return not self._unread

    def feed(self, now_s):
        while self._unread:
            self.playout.advance(now_s)
            if self.playout.in_hand_s > self.holds_s:
                self.take_at_s = now_s + 0.1
                return
            if self._leg is None:
                self._request()
            if not (data := self._viewing.take(self._leg, now_s)):
                self.take_at_s = self._viewing.next_take_s(self._leg, now_s)
                return
            self.data += data
            self._unread = range(self._unread.start + len(data), self._unread.stop)
            self.playout.on_bytes(self._unread.start, now_s)
            if not self._leg.reader.unread:
                self.hang_up()

    def hang_up(self):
        self._response.close()
        self._leg = None

    def _request(self):
        wanted = self._unread[: self._range_bytes]
        self._viewing = self._viewings.continued(self._key, 0, wanted.start) or self._make_viewing(
            wanted.start
        )
        request = PlayerRequest(self._key, 0, self._viewing.timeline.whole, wanted)
        self._leg = self._response.enter_context(
            self._viewings.responding(self._viewing, request, self._wake)
        )

    def _wake(self):
        if self.playout.in_hand_s <= self.holds_s:
            self.take_at_s = -math.inf


@dataclass
class VirtualClient:
    """It is also the server's outbox for that client."""

    number: int
    site: Site
    counters: ClientCounters
    network: "Network"
    viewings: Viewings

    def send(self, message):
        self.network.over_tcp(("down", self.number), self._receive, message)
        return frame_bytes(len(pack(message)))

    def _receive(self, message, now_s):
        if isinstance(message, Body):
            self.site.on_packet(message.body, now_s)
        for datagram in message.datagrams if isinstance(message, Repair) else ():
            self.site.on_datagram(datagram, now_s, by_unicast=True)


class Network:
    """It is also the server's sender of datagrams."""

    mtu, header_bytes, copies = 1500, 28, 1

    def __init__(
        self,
        root,
        folder,
        rule=BuiltInRule.SITES_FIRST,
        rate_bps=None,
        delay_s=0.002,
        symbol_size=10_000,
        slots=None,
        opening_s=0,
        eager=False,
    ):
        self.now_s = 0.0
        self.delay_s = delay_s
        self.deliveries = lambda client, datagram: [0.0]
        """The extra delay of each copy of a datagram that a client gets: none is a loss."""
        self.is_segment_lost = lambda: False
        self.counters = ServerCounters()
        self.library = Library(root, symbol_size)
        self.clients = []
        self.players = []
        self.sent = []
        """(time, bytes) of each send."""
        self.lateness_s = []
        pacer, self._outboxes, self._tcp_free_at_s = Pacer(rate_bps), {}, {}
        self._link = UdpLink(self, SEAL, self._outboxes, pacer, self.counters)
        self._assignment = SeedAssignment()
        if slots:
            state = StateFolder(folder, "server", "state", "--state-dir")
            self._assignment = SlotAssignment(state, DesignGoal(slots, 0.5, 30), self.library.symbols_per_s)
        catalog, self.fills = self.library.catalog, FillQueue(1e9, 0)
        self._plan = static_plan(self.library, catalog.videos, 0.5, opening_s)
        self.origin = Origin(
            catalog, make_queue(rule), self.fills, self._assignment, pacer, self._link, self.counters, eager
        )
        self.transmitter = Transmitter(self.origin, self.library, self._link, self._outboxes, self.counters)
        self._folder = folder
        self._events = []
        self._tickets = count()

    @property
    def gain(self):
        return gain(sum(client.counters.needed_bytes for client in self.clients), self.counters.sent_bytes)

    def add_client(self, fraction=0.5, takes_streams=True):
        seed, counters, catalog = len(self.clients), ClientCounters(), self.library.catalog
        number = self.origin.join(Hello(PROTOCOL_VERSION, f"client{seed}", seed), self.now_s)
        placement_id = self.origin.members[number].placement_id
        cache = Cache(self._folder / f"cache{seed}", counters)
        for video in catalog.videos:
            spans = self._plan.spans(video, fraction)
            for chunk in range(video.chunk_count):
                if mask := held_in_chunk(
                    self._assignment.placement, placement_id, video.content_id, spans, chunk
                ):
                    symbols = chunk_members(video, chunk, mask)
                    cache.draft(video, chunk, mask, [b"".join(self.library.read(it)) for it in symbols])
                    cache.commit(video, chunk, mask)
            self.origin.on_holds(number, Holds(catalog.numbers[video], spans))
        site = Site(cache, counters)
        welcome = Welcome(
            *(PROTOCOL_VERSION, SALT, number, "udp://virtual", 256, 0),
            next_packet=self._link.next_packet,
            can_hasten=True,
            stream_lookahead_ms=0 if takes_streams and self.origin.backlog.surveyor else None,
        )
        site.connect(welcome, catalog, 2 * self.delay_s, self.now_s)
        self._outboxes[number] = VirtualClient(number, site, counters, self, Viewings(lambda: self.now_s))
        self.clients.append(self._outboxes[number])
        return self.clients[-1]

    def watch_one_each(self, count=4, apart_s=0, **options):
        clients, players = [self.add_client() for _ in range(count)], []
        for client in clients:
            players.append(self.play(client, f"{client.number}.avi", **options))
            if apart_s:
                self.run(apart_s)
        return players

    def play(
        self,
        client,
        path,
        start=0,
        stop=None,
        speed=1.0,
        lookahead_s=30.0,
        agent="VLC/3",
        plays_at=None,
        holds_s=math.inf,
        range_bytes=None,
    ):
        """`speed` is what the address says: None for a plain one. `plays_at` is the player's own."""
        video = self.library.catalog.by_path[path]
        index, wanted = self.library.time_index(video), range(start, video.size if stop is None else stop)
        playhead = Playhead(speed or 1, is_stated=speed is not None)
        timeline, pace = FileTimeline(video, index), pace_of_file(agent, playhead, index)

        def make_viewing(offset):
            start = Start(timeline.whole.time_s(offset), self.now_s)
            return Viewing(client.site.claims, timeline, pace, playhead, lookahead_s, start)

        playout = Playout(index, video.size, plays_at or speed or 1, self.now_s)
        self.players.append(Player(client, video, wanted, make_viewing, playout, holds_s, range_bytes))
        return self.players[-1]

    def abort(self, player):
        player.hang_up()
        self.players.remove(player)

    def run(self, seconds=None):
        """For so long, or until every player has all its bytes."""
        until_s = self.now_s + (seconds or 3600)
        while self.now_s < until_s and (seconds or self.players):
            self._step()
            self.now_s = min(max(self._next_wake_s(), self.now_s + TICK_S), until_s)
        assert seconds or not self.players, "a player never got all its bytes"

    async def send(self, runs):
        for run in runs:
            self.sent.append((self.now_s, len(run.data)))
            for client in self.clients:
                for datagram in run.datagrams:
                    for extra_s in self.deliveries(client, datagram):
                        self._later(extra_s, client.site.on_datagram, datagram)
        return 0

    def over_tcp(self, stream, action, *arguments):
        """A lost segment is sent again after a timeout, and holds up all behind it."""
        extra_s = 0
        while self.is_segment_lost():
            extra_s += 2 * self.delay_s + 0.2
        self._tcp_free_at_s[stream] = max(self._tcp_free_at_s.get(stream, 0), self.now_s + extra_s) + 1e-9
        self._later(self._tcp_free_at_s[stream] - self.now_s, action, *arguments)

    def _later(self, extra_s, action, *arguments):
        heapq.heappush(
            self._events, (self.now_s + self.delay_s + extra_s, next(self._tickets), action, arguments)
        )

    def _step(self):
        while self._events and self._events[0][0] <= self.now_s:
            _, _, action, arguments = heapq.heappop(self._events)
            action(*arguments, self.now_s)
        for player in [it for it in self.players if not it.paused and it.take_at_s <= self.now_s]:
            player.feed(self.now_s)
            if player.is_done:
                self.players.remove(player)
        for client in self.clients:
            client.viewings.poll()
            if client.site.next_poll_s() <= self.now_s and (requests := client.site.poll(self.now_s)):
                self.over_tcp(("up", client.number), self._on_requests, client.number, pack(requests))
        finish(self._link.send_due(self.now_s))
        while due := self.origin.take_due(self.now_s):
            self.lateness_s += [self.now_s - planned.deadline_s for planned in due]
            finish(self.transmitter.send(encode(self.library, due), self.now_s))

    def _on_requests(self, client, frame, now_s):
        self.transmitter.on_requests(client, unpack_from_client(frame), now_s)

    def _next_wake_s(self):
        times = [
            self.origin.next_due_s(),
            self._link.next_due_s(),
            self.now_s + BATCH_EVERY_S / 2,
            *(event[0] for event in self._events[:1]),
        ]
        times += [player.take_at_s for player in self.players if not player.paused]
        times += [client.site.next_poll_s() for client in self.clients]
        return min((time for time in times if time is not None), default=math.inf)
