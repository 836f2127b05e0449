"""A real server, real clients and their proxies' loops, joined in memory and run in virtual time."""

import asyncio
import math
import os
from contextlib import AsyncExitStack, nullcontext
from itertools import count

from aiohttp import WSMessage, WSMsgType

from xorcast.client._config import ClientConfig
from xorcast.lab._scanning import scanned_library
from xorcast.lab.players._viewer import Playout
from xorcast.player_proxy.pace._delivery import deliver
from xorcast.player_proxy.pace._pace import pace_of_file
from xorcast.player_proxy.pace._playheads import Playhead
from xorcast.player_proxy.pace._timeline import FileTimeline
from xorcast.player_proxy.pace._viewing import Start, VideoUnavailableError, Viewing
from xorcast.player_proxy.pace._viewings import PlayerRequest
from xorcast.server._assembly import Assembly
from xorcast.server._config import ServerConfig
from xorcast.server._counters import ServerCounters
from xorcast.server._state import state_folder
from xorcast.server.coding.rules._merge_rules import BuiltInRule
from xorcast.shared import (
    PROTOCOL_VERSION,
    TCP_LINK,
    Address,
    Hello,
    Policy,
    Run,
    Seal,
    gain,
    no_progress,
    pack,
)

from .virtual_client import Stranger, VirtualClient
from .virtual_link import FRAME_HEADERS

SEAL = Seal(None, bytes(range(32)))
"""For tests that have no network. One that has makes its own `seal`."""
_NOWHERE = Address("127.0.0.1", 0)
_import_numbers = count()


def assert_watched(players, videos, stalls=0):
    """Of players that each watch the video of their own number."""
    are_whole = [it.data == (videos / f"{at}.avi").read_bytes() for at, it in enumerate(players)]
    assert are_whole == [True] * len(players)
    assert stalls is None or sum(player.playout.stalls for player in players) == stalls


class Player:
    """It reads until it holds `holds_s` of video, in one request or in ranges of `range_bytes`."""

    def __init__(self, client, video, wanted, make_viewing, playout, holds_s, range_bytes):
        self.playout, self.data, self.paused, self.problem = playout, bytearray(), False, None
        self.holds_s = holds_s
        self._client, self._key = client, (self, video)
        self._unread, self._range_bytes, self._make_viewing = wanted, range_bytes, make_viewing

    async def watch(self):
        client = self._client
        try:
            while self._unread:
                await self._until_hungry()
                wanted = self._unread[: self._range_bytes]
                continued = client.viewings.continued(self._key, 0, wanted.start)
                self._viewing = continued or self._make_viewing(wanted.start)
                request = PlayerRequest(self._key, 0, self._viewing.timeline.whole, wanted)
                self._stop = wanted.stop
                await deliver(client, client.viewings, self._viewing, request, self._take)
        except VideoUnavailableError as error:
            self.problem = str(error)

    async def _take(self, data):
        self.data += data
        self._unread = self._unread[len(data) :]
        self.playout.on_bytes(self._unread.start, self._client.net.now_s)
        if self._unread.start < self._stop:
            await self._until_hungry()

    async def _until_hungry(self):
        while True:
            if not self.paused:
                self.playout.advance(self._client.net.now_s)
                if self.playout.in_hand_s <= self.holds_s:
                    return
            await asyncio.sleep(0.1)


class Network:
    """It is also the server's sender of datagrams. `close` it at the end."""

    mtu, header_bytes, copies, has_room = 1500, 28, 1, True

    def __init__(
        self,
        loop,
        root,
        folder,
        rule=BuiltInRule.SITES_FIRST,
        rate_bps=None,
        delay_s=0.002,
        symbol_size=10_000,
        opening_s=0,
        link="udp://127.255.255.255:9",
        **options,
    ):
        self.loop = loop
        self.delay_s = delay_s
        self.deliveries = lambda client, datagram: [0.0]
        """The extra delay of each copy of a datagram that a client gets: none is a loss."""
        self.is_segment_lost = lambda at_s: False
        self.link, self.site_links = None, {}
        """A `Bottleneck` that all sites are behind, and those of single sites."""
        self.is_setting_up = False
        """While a site is added, the network loses nothing, and control links take no time."""
        self.wire_bytes = 0
        """All that was offered to the link, as the kernel would count it."""
        self.counters = ServerCounters()
        self.library = scanned_library(root, symbol_size)
        self.clients, self.connections = [], {}
        self.sent = []
        """(time, bytes) of each send."""
        self.lateness_s = []
        self._strangers = count()
        self._root, self._folder = root, folder
        self._tasks, self._watching, self._errors = [], {}, []
        self.loop.set_exception_handler(lambda loop, context: self._errors.append(context))
        options = {"lookahead_s": 30, "gather_s": 0, "policy": Policy.STATIC} | options
        config = ServerConfig(
            root, _NOWHERE, link_rate_bps=rate_bps, merge=rule, opening_s=opening_s, **options
        )
        sender = None if link == TCP_LINK else self
        self.start(
            self._serve(
                Assembly(config, state_folder(folder, 0), link, sender, None, self.counters, no_progress)
            )
        )
        self._set_up(lambda: hasattr(self, "server") and self.server.publisher.has_scanned.is_set())

    @property
    def now_s(self):
        return self.loop.time()

    @property
    def gain(self):
        return gain(sum(client.counters.needed_bytes for client in self.clients), self.counters.sent_bytes)

    @property
    def players(self):
        return [player for player, task in self._watching.items() if not task.done()]

    def add_client(self, fraction=0.5, lacks=(), **options):
        """Its cache holds its share, but for the paths that it `lacks` until it starts filling."""
        number, drive = len(self.clients), self._folder / f"drive{next(_import_numbers)}"
        held = [path for path in self.library.catalog.by_path if path not in lacks] if fraction else []
        for path in held:
            (drive / path).parent.mkdir(parents=True, exist_ok=True)
            os.link(self._root / path, drive / path)
        (cache_dir := self._folder / f"cache{number}").mkdir(exist_ok=True)
        config = ClientConfig(
            "127.0.0.1:9",
            _NOWHERE,
            cache_dir,
            fraction=fraction,
            import_dir=drive if held else None,
            **options,
        )
        self.clients.append(client := VirtualClient(self, number, config))
        self.start(client.run())
        self._set_up(lambda: client.ready or client.held_back_fills)
        client.filler._reporter.tell(client.catalog.videos)
        self._set_up(lambda: client._connection.is_flushed)
        client.filler._drive = None
        client.control.round_trip.__init__()
        client.control.round_trip.add(2 * self.delay_s)
        if not lacks:
            client.start_filling()
        return client

    def add_stranger(self, extension, **hello):
        """A site that says only what the test has it `send`, as a client of any release."""
        stranger = Stranger(self, name := f"stranger{next(self._strangers)}")
        self.is_setting_up = True
        stranger.send(Hello(PROTOCOL_VERSION, name, 1000, extension=extension, **hello))
        self._set_up(lambda: stranger.site)
        return stranger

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
        player = Player(client, video, wanted, make_viewing, playout, holds_s, range_bytes)
        self._watching[player] = self.start(player.watch())
        return player

    def abort(self, player):
        self._watching.pop(player).cancel()

    def start(self, coroutine):
        self._tasks.append(task := self.loop.create_task(coroutine))
        return task

    def run(self, seconds=None):
        """For so long, or until every player has all its bytes."""
        if seconds:
            self._run(asyncio.sleep(seconds))
        elif self.players:
            self._run(asyncio.wait(self._watching.values(), timeout=3600))
            assert not self.players, "a player never got all its bytes"

    def run_until_filled(self, within_s):
        until_s = self.now_s + within_s
        while not all(client.is_filled for client in self.clients):
            assert self.now_s < until_s, "a cache was never filled"
            self.run(0.5)

    def close(self):
        self.is_setting_up = True
        for task in reversed(self._tasks):
            task.cancel()
            self.loop.run_until_complete(asyncio.wait([task]))
        self.loop.close()
        self.library.close()

    def reaching(self, local_host, mtu):
        return nullcontext()

    def send(self, runs):
        for run in runs:
            if self.is_setting_up:
                for client in self.clients:
                    self.later(0, client.hear, run)
                continue
            self.sent.append((self.now_s, len(run.data)))
            arrivals = {client: [] for client in self.clients}
            for datagram in run.datagrams:
                wire_bytes = len(datagram) + FRAME_HEADERS["udp"]
                on_link_s = self.queued_on_link(wire_bytes)
                for client, copies in arrivals.items():
                    if (queued_s := self.queued_at(client.number, wire_bytes, on_link_s)) is not None:
                        copies += [
                            (queued_s + extra_s, datagram) for extra_s in self.deliveries(client, datagram)
                        ]
            undisturbed = [(0, datagram) for datagram in run.datagrams]
            for client, copies in arrivals.items():
                # The kernel hands over whole a run that has come whole.
                if copies == undisturbed:
                    self.later(0, client.hear, run)
                else:
                    for extra_s, datagram in copies:
                        self.later(extra_s, client.hear, Run(datagram, len(datagram)))

    def queued_on_link(self, wire_bytes):
        """How long a frame waits on the shared link. None if it is dropped."""
        self.wire_bytes += wire_bytes
        return self.link.delay_s(wire_bytes, self.now_s) if self.link else 0

    def queued_at(self, site, wire_bytes, on_link_s):
        if on_link_s is None or site not in self.site_links:
            return on_link_s
        at_site_s = self.site_links[site].delay_s(wire_bytes, self.now_s + on_link_s)
        return at_site_s and on_link_s + at_site_s

    def to_server(self, client, message):
        data = message if isinstance(message, bytes) else pack(message)
        self.connections[client].send_up(WSMessage(WSMsgType.BINARY, data, None))

    def to_client(self, client, message):
        data = message if isinstance(message, bytes) else pack(message)
        self.connections[client].send_down(WSMessage(WSMsgType.BINARY, data, None))

    def later(self, extra_s, action, *arguments):
        self.loop.at(self.now_s + self.delay_s + extra_s, action, *arguments)

    async def _serve(self, assembly):
        async with AsyncExitStack() as stack:
            server = await assembly.start(stack, self.library)
            self.pipeline, self.seal = server.pipeline, server.roster._seal
            self.scheduler, self.sites = self.pipeline.scheduler, self.pipeline.sites
            self.backlog, self.pacers = self.scheduler.backlog, self.scheduler.pacers
            take_due = self.scheduler.take_due

            def take_and_time(now_s, *arguments):
                packets = take_due(now_s, *arguments)
                self.lateness_s += [now_s - planned.deadline_s for planned in packets]
                return packets

            self.scheduler.take_due, self.server = take_and_time, server
            await asyncio.Future()

    def _set_up(self, is_done):
        async def until_done():
            for turn in range(1, 100_000):
                if is_done():
                    break
                await asyncio.sleep(0 if turn % 50 else 0.002)
            for _ in range(20):
                await asyncio.sleep(0)

        self.is_setting_up = True
        self._run(until_done())
        self.is_setting_up = False
        assert is_done()

    def _run(self, coroutine):
        """Raises what any task or callback has."""
        self.loop.run_until_complete(coroutine)
        for task in self._tasks:
            if task.done() and not task.cancelled():
                task.result()
        self._tasks = [task for task in self._tasks if not task.done()]
        assert self._errors == []
