"""A site that has been admitted outlasts whatever a server says or does."""

import asyncio
import os

import aiohttp
import pytest
from aiohttp.test_utils import unused_port

from support.live import eventually
from support.media import noise_library, random_file
from support.virtual import assert_watched
from xorcast.client.cache._files import ChunkFiles
from xorcast.shared import Address, Entries, Filled, Index, ProtocolError, Refused, Unavailable


@pytest.mark.parametrize(
    "message",
    [Refused("go away"), b"\xc1", b"\x82\xa4type\xa3new\xa8protocol\x63", Entries([b"junk"], [])],
    ids=["a refusal", "no msgpack", "another version", "a bad page"],
)
def test_it_warns_and_dials_again_and_its_viewers_play_on(network, short_videos, caplog, message):
    net = network(short_videos)
    players = net.watch_one_each(2)
    net.run(10)
    net.to_client(0, message)
    net.run()
    assert_watched(players, short_videos)
    assert [client.counters.connections for client in net.clients] == [2, 1]
    assert caplog.text.count("Waiting for it, and playing what is cached") == 1


def test_news_of_a_video_that_it_does_not_know_is_ignored(network, short_videos):
    net = network(short_videos)
    players = net.watch_one_each(1)
    for message in Filled(99, 0), Index(99, None), Unavailable(99, "gone"):
        net.to_client(0, message)
    net.run()
    assert_watched(players, short_videos)
    assert net.clients[0].counters.connections == 1


def test_a_server_that_goes_on_refusing_ends_only_the_viewings_that_need_it(network, short_videos, caplog):
    net = network(short_videos)
    partly, wholly = net.add_client(), net.add_client(1)
    players = [net.play(client, "0.avi") for client in (partly, wholly)]
    net.run(2)
    net.pipeline.on_holds = net.pipeline.on_requests = refuse
    net.run()
    assert ("has been away" in players[0].problem, players[1].problem) == (True, None)
    assert players[1].data == (short_videos / "0.avi").read_bytes()
    assert partly.counters.connections < 25
    assert caplog.text.count("the server refused this client: no") == 2


def refuse(*_):
    raise ProtocolError("no")


def test_the_round_trip_leaves_out_the_wait_for_a_half_open_link_and_follows_the_path(network, short_videos):
    net = network(short_videos, delay_s=0.02)
    client, old = net.add_client(), net.connections[0]
    old.send_down(aiohttp.WSMessage(aiohttp.WSMsgType.CLOSE, b"", None))
    old.is_cut = True
    net.run(4)
    assert client.control is None
    net.run(1)
    assert client.control.round_trip.time_s == pytest.approx(0.04, abs=0.005)
    net.delay_s = 0.3
    net.run(70)
    assert client.control.round_trip.time_s == pytest.approx(0.6, abs=0.005)


@pytest.mark.parametrize("link", ["tcp", "udp://127.255.255.255:9"])
def test_symbols_that_are_late_and_not_lost_are_not_asked_for_again(network, tmp_path, link):
    """The first seconds of all thirty titles are due at once, and the link takes a while to bring them."""
    root = noise_library(tmp_path / "library", 30, 8)
    net = network(root, rate_bps=15e6, link=link)
    client = net.add_client()
    players = [net.play(client, f"{at}.avi") for at in range(30)]
    net.run()
    assert_watched(players, root, stalls=None)
    assert max(net.lateness_s) > 2
    assert (client.counters.repeated_requests, net.counters.packets) == (0, client.counters.requests)


def test_the_core_touches_no_disk_and_reports_on_while_the_disk_hangs(network, short_videos, monkeypatch):
    net, in_thread = network(short_videos), []
    players, run_in_executor = net.watch_one_each(2), net.loop.run_in_executor

    def run_marked(executor, job, *arguments):
        return run_in_executor(executor, lambda: (in_thread.append(1), job(*arguments), in_thread.pop())[1])

    def only_in_thread(function):
        return lambda *arguments: function(*arguments) if in_thread else pytest.fail("on the event loop")

    with monkeypatch.context() as patch:
        patch.setattr(net.loop, "run_in_executor", run_marked)
        for owner, name in (ChunkFiles, "read"), (ChunkFiles, "add"), (ChunkFiles, "append"), (os, "pread"):
            patch.setattr(owner, name, only_in_thread(getattr(owner, name)))
        net.run(10)
        net.loop.thread_delay_s = lambda job: 2
        net.run(6)
        net.loop.thread_delay_s = lambda job: 0
        net.run()
    assert_watched(players, short_videos, stalls=None)
    assert [(it.counters.deaf_spells, it.counters.connections) for it in net.clients] == [(0, 1)] * 2


@pytest.mark.parametrize("restarts", [1, 2])
async def test_a_title_that_is_replaced_while_the_server_is_away_ends_only_its_own_responses(
    live, tmp_path, restarts
):
    """With two restarts, the server has forgotten the old title's number before the site is back."""
    root, address = noise_library(tmp_path / "library", 2, 40), Address("127.0.0.1", unused_port())
    state = {"state_dir": tmp_path / "state", "grace_s": 0}
    server = await live.server(root, address, **state)
    proxy = await live.client(server.url, lookahead_s=2)
    replaced = asyncio.create_task(live.get(proxy, "0.avi", speed=2))
    kept = asyncio.create_task(live.get(proxy, "1.avi", speed=8))
    await eventually(lambda: proxy.client.counters.needed_bytes > 500_000)
    await live.stop(server)
    new = random_file(root / "0.avi", 400_000)
    for _ in range(restarts - 1):
        await live.stop(await live.server(root, **state))
    await live.server(root, address, **state)
    with pytest.raises(aiohttp.ClientPayloadError):
        await replaced
    assert await kept == (root / "1.avi").read_bytes()
    await eventually(lambda: proxy.client.find("0.avi") and proxy.client.find("0.avi").size == len(new))
    assert (await live.get(proxy, "0.avi"), proxy.client.counters.connections) == (new, 2)
