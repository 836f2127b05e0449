"""The fetch stage: a read that is slow or fails holds up only those who need its bytes."""

import asyncio
import threading
import time

import pytest

from support.live import eventually
from support.media import noise_library
from support.virtual import assert_watched
from xorcast.lab.players._viewer import Viewer
from xorcast.server._packets import PlannedPacket, Request
from xorcast.server.library._library import UnreadableError
from xorcast.server.library._reader import POLL_EVERY_S, Read, SymbolReader
from xorcast.server.library.sources import _page_cache
from xorcast.server.pipeline._fetch_queue import FetchQueue
from xorcast.shared import Symbol, Video, now

VIDEOS = [Video(bytes([at]) * 16, 10**9, 10_000) for at in range(256)]


def plan(queue, now_s, *videos):
    """A packet with a symbol of each video, for the site of the same number. Gives its reads."""
    return queue.add([PlannedPacket([Request(at, Symbol(VIDEOS[at], 0), 0, 0) for at in videos])], now_s)


def sites_of(fetches):
    return [list(fetch.planned.sites) for fetch in fetches]


def test_a_packet_stays_whole_while_its_symbols_come_close_together_and_holds_up_no_other():
    queue = FetchQueue(10_000)
    first, second = plan(queue, 0, 0, 1)
    first.is_done = plan(queue, 0, 2)[0].is_done = True
    assert sites_of(queue.take_ready(0.4)) == [[2]]
    second.is_done = True
    assert (sites_of(queue.take_ready(0.45)), list(queue)) == ([[0, 1]], [])


def test_a_late_symbol_leaves_its_packet_and_its_video_is_avoided_until_it_has_come():
    queue = FetchQueue(10_000)
    due, there, rider = plan(queue, 0, 0, 1, 2)
    there.is_done = True
    assert (sites_of(queue.take_ready(0.6)), queue.take_late()) == ([[1]], None)
    assert queue.videos_to_avoid() == ({VIDEOS[0], VIDEOS[2]}, {VIDEOS[0]})
    due.is_done = rider.is_done = True
    queue.withdraw(2)
    assert (sites_of([queue.take_late()]), queue.videos_to_avoid()) == ([[0]], (set(), set()))


def test_the_queue_is_bounded_and_late_symbols_leave_room():
    queue, rooms = FetchQueue(10_000), []
    for _ in range(100):
        rooms.append((queue.has_room_for_spare, queue.has_room))
        plan(queue, 0, 0)
    assert (rooms.count((True, True)), rooms.count((False, True)), queue.has_room) == (25, 75, False)
    queue.take_ready(1)
    assert queue.has_room_for_spare


class StuckLibrary:
    """Every read of the first hundred videos waits until it is let go."""

    def __init__(self):
        self.let_go, self.stuck = threading.Event(), []
        self.catalog = self

    def name(self, video):
        return "a title"

    def prefetch(self, symbol, reads_on):
        pass

    def read(self, symbol):
        if symbol.video in VIDEOS[:100]:
            self.stuck.append(symbol)
            self.let_go.wait(60)
        return b"digest", b"data"


async def test_slow_files_take_only_some_threads_and_hold_up_no_other():
    reader = SymbolReader(library := StuckLibrary(), lambda: None)

    async def read(*symbols, until):
        reader.add(reads := [Read(symbol, True) for symbol in symbols])
        while not until(reads):
            reader.poll(now())
            await asyncio.sleep(POLL_EVERY_S)
        return reads

    try:
        for number in range(50):
            reader.add([Read(Symbol(VIDEOS[0], number), True)])
            reader.poll(now())
        await read(*(Symbol(it, 0) for it in VIDEOS[1:]), until=lambda reads: reads[-1].is_done)
        await read(until=lambda _: len(library.stuck) >= 103)
        assert [it.video for it in library.stuck].count(VIDEOS[0]) == 4
        library.let_go.set()
        await read(until=lambda _: len(library.stuck) == 149)
    finally:
        library.let_go.set()
        reader.close()


def test_beacons_go_on_while_every_read_hangs(network, short_videos):
    net = network(short_videos)
    net.loop.thread_delay_s = lambda job: 8 * (job == net.pipeline._reader._work)
    client = net.add_client(0)
    player = net.play(client, "0.avi", stop=100_000)
    net.run(7)
    assert (player.data, client.counters.datagrams >= 13, client.counters.deaf_spells) == (b"", True, 0)
    net.run()
    assert (len(player.data), net.counters.packets) == (100_000, 10)


def test_a_fill_that_fails_ends_nobodys_viewing(network, short_videos, caplog):
    net = network(short_videos)
    players, read = net.watch_one_each(2), net.library.read
    video = net.library.catalog.by_path["0.avi"]
    # The viewer's site holds this symbol, and so never asks for it.
    bad = video.symbol(0, net.clients[0].site.cache.held(video, 0).first)

    def read_all_but_one(symbol):
        if symbol == bad:
            raise UnreadableError("a bad sector")
        return read(symbol)

    net.library.read = read_all_but_one
    net.run(2)
    net.add_client(1, lacks=["0.avi"]).start_filling()
    net.run()
    assert_watched(players, short_videos)
    assert (net.counters.read_errors > 0, "a bad sector" in caplog.text) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("merge", "slow_comes"), [("sites-first", "first"), ("tau-fit", "first"), ("tau-fit", "last")]
)
async def test_while_every_read_of_a_title_takes_6_s_no_other_stalls(
    live, tmp_path, monkeypatch, caplog, merge, slow_comes
):
    root, read_at = noise_library(tmp_path / "library", 5, 25), _page_cache.read_at
    server = await live.server(root, merge=merge)
    proxies = await live.clients(server, 3)

    def read_slowly(path, *place):
        time.sleep(6 * path.endswith("0.avi"))
        return read_at(path, *place)

    def watch(viewer, site, title, speed=1):
        return viewer.watch(
            live.http, f"{proxies[site].url}/videos/{title}.avi", root / f"{title}.avi", speed
        )

    monkeypatch.setattr(_page_cache, "read_at", read_slowly)
    slow, others = [Viewer(), Viewer(user_agent="curl/8")], [Viewer() for _ in range(4)]

    async def watch_slow_title():
        if slow_comes == "last":
            sites = server.handler.pipeline.sites
            await eventually(lambda: all(site.pending for site in sites.values()))
        await asyncio.gather(watch(slow[0], 0, 0), watch(slow[1], 1, 0, None))

    waiting = asyncio.create_task(watch_slow_title())
    watching = [asyncio.create_task(watch(others[site], site, site + 1)) for site in range(3)]
    await eventually(lambda: "reading '0.avi' takes over 2 s" in caplog.text)
    await asyncio.gather(*watching, watch(others[3], 0, 4, None))
    assert [(it.finished, it.stalls) for it in others] == [(1, 0)] * 4
    print(f"{server.counters.coded_packets} of {server.counters.packets} packets were coded")
    assert "overloaded" not in caplog.text
    # τ-fit merges as requests come, so a slow title that comes first may take every partner away.
    if (merge, slow_comes) != ("tau-fit", "first"):
        assert server.counters.coded_packets > 50
    monkeypatch.setattr(_page_cache, "read_at", read_at)
    await waiting
    assert [it.finished for it in slow] == [1, 1]
    assert [it.client.counters.deaf_spells for it in proxies] == [0] * 3
