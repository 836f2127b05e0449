"""The stalls that a site counts, against those of the players themselves, in virtual time."""

import pytest
from aiohttp import WSMessage, WSMsgType

from support.media import BYTES_PER_S
from support.virtual_link import lose_everywhere
from xorcast.client._counters import ClientCounters
from xorcast.client.requests._stall_log import StallLog
from xorcast.player_proxy.pace._playheads import Report

PLAYERS = {
    "stated": {"speed": 1},
    "twice as fast": {"speed": 2},
    "plain": {"speed": None, "holds_s": 12},
    "ranges": {"speed": None, "holds_s": 8, "range_bytes": 200_000},
}


def cut_link(net, from_s, until_s):
    lose_everywhere(net, lambda at_s: from_s <= at_s < until_s, seed=1)


@pytest.mark.parametrize("player", PLAYERS)
def test_an_outage_is_counted_as_the_player_felt_it(network, short_videos, player):
    net = network(short_videos, opening_s=0)
    cut_link(net, 8, 34)
    client = net.add_client(0)
    playout = net.play(client, "0.avi", lookahead_s=2, **PLAYERS[player]).playout
    net.run()
    assert playout.stalled_s > 5
    assert client.counters.stalls == playout.stalls
    assert client.counters.stalled_ms / 1000 == pytest.approx(playout.stalled_s, abs=1.5)


def test_a_link_that_is_too_slow_gives_stall_after_stall(network, short_videos):
    net = network(short_videos, rate_bps=450e3)
    client = net.add_client(0)
    playout = net.play(client, "0.avi", speed=None).playout
    net.run()
    assert playout.stalls > 5
    assert client.counters.stalls == pytest.approx(playout.stalls, rel=0.2)
    assert client.counters.stalled_ms / 1000 == pytest.approx(playout.stalled_s, rel=0.1)


@pytest.mark.parametrize("player", [*PLAYERS.values(), {"speed": None}, {"speed": None, "agent": "Lavf/59"}])
def test_a_player_that_reads_ahead_waits_and_does_not_stall(network, short_videos, player):
    net = network(short_videos, rate_bps=1.7e6)
    client = net.add_client(0)
    playout = net.play(client, "0.avi", **player).playout
    net.run()
    assert (playout.stalls, client.counters.stalls, client.counters.stalled_ms) == (0, 0, 0)


def test_an_outage_that_the_player_rides_out_is_none(network, videos):
    net = network(videos)
    cut_link(net, 10, 22)
    client = net.add_client(0)
    playout = net.play(client, "0.avi", speed=None).playout
    net.run()
    assert (playout.stalls, client.counters.stalls) == (0, 0)


@pytest.mark.parametrize("start", [0, 30 * BYTES_PER_S])
def test_the_wait_at_a_start_or_a_seek_is_none(network, short_videos, start):
    net = network(short_videos)
    cut_link(net, 0, 8)
    client = net.add_client(0)
    player = net.play(client, "0.avi", start=start, speed=None)
    net.run(7)
    assert not player.data
    net.run()
    assert (client.counters.stalls, client.counters.stalled_ms) == (0, 0)


def test_a_slow_download_is_none(network, short_videos):
    net = network(short_videos, rate_bps=450e3)
    client = net.add_client(0)
    playout = net.play(client, "0.avi", speed=None, agent="curl/8").playout
    net.run()
    assert (playout.stalls > 0, client.counters.stalls) == (True, 0)


@pytest.mark.parametrize("report", [Report(9, paused=True), Report(20, waiting=True)])
def test_a_pause_or_a_short_seek_that_is_reported_during_an_outage_is_none(network, videos, report):
    net = network(videos)
    cut_link(net, 9, 25)
    client = net.add_client(0)
    player = net.play(client, "0.avi", lookahead_s=2)
    net.run(9)
    player._viewing.playhead.report = report
    net.run(15)
    assert client.counters.stalls == 0


def test_a_long_pause_of_a_full_player_is_none(network, short_videos):
    net = network(short_videos)
    client = net.add_client(0)
    player = net.play(client, "0.avi", speed=None, holds_s=12)
    net.run(15)
    player.paused = True
    net.run(100)
    player.paused = False
    net.run()
    assert client.counters.stalls == 0


def test_the_picture_and_the_sound_of_one_player_stall_once():
    log = StallLog(counters := ClientCounters())
    log.add(10, 11, is_new=True)
    log.add(10.5, 11.5, is_new=True)
    log.add(11, 12, is_new=False)
    assert (log.has_news, log.take(), log.has_news) == (True, (1, 2000), False)
    log.add(20, 20.5, is_new=True)
    assert (log.take(), counters.stalls, counters.stalled_ms) == ((1, 500), 2, 2500)


def test_the_server_hears_of_a_whole_stall_though_the_connection_was_lost_in_it(network, short_videos):
    net = network(short_videos, opening_s=0)
    client = net.add_client(0)
    playout = net.play(client, "0.avi", lookahead_s=2).playout
    net.run(8)
    connection, hears = net.connections[0], net.deliveries
    connection.is_cut, net.deliveries = True, lambda *_: []
    net.run(12)
    net.deliveries = hears
    connection.client_end.frames.put_nowait(WSMessage(WSMsgType.CLOSE, b"", None))
    net.run()
    assert playout.stalled_s > 5
    assert (net.counters.stalls, net.counters.stalled_ms / 1000) == (
        1,
        pytest.approx(playout.stalled_s, abs=1.5),
    )
