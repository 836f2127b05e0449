"""Server, clients and players together in virtual time."""

import math
from contextlib import closing

import pytest
from hypothesis import given, settings, strategies as st

from support.media import BYTES_PER_S, SYMBOL, noise_library
from support.virtual import Network, assert_watched
from support.virtual_loop import VirtualLoop
from xorcast.lab.players._viewer import Playout
from xorcast.player_proxy import BATCH_EVERY_S
from xorcast.player_proxy.pace._clock import LEAD_S, PlaybackClock
from xorcast.player_proxy.pace._playheads import Report
from xorcast.player_proxy.pace._timeline import FileTimeline
from xorcast.server.coding.rules._merge_rules import BuiltInRule
from xorcast.shared.media._symbols import Video
from xorcast.shared.media._time_index import TimeIndex


@pytest.fixture(scope="module")
def tiny_videos(tmp_path_factory):
    return noise_library(tmp_path_factory.mktemp("short"), 3, 12)


viewings = st.tuples(
    st.integers(0, 2), st.integers(0, 900_000), st.floats(0.01, 3), st.sampled_from([None, 1, 2, math.inf])
)


@settings(max_examples=40)
@given(
    rule=st.just(BuiltInRule.SITES_FIRST) | st.sampled_from(BuiltInRule),
    sites=st.lists(
        st.tuples(st.sampled_from([0, 0.3, 0.5, 0.8, 1]), st.lists(viewings, max_size=2)), max_size=5
    ),
    symbol_size=st.sampled_from([3000, 10_000, 65_536]),
    slots=st.sampled_from([None, 2, 4, 16]),
)
def test_every_packet_decodes_and_none_leaves_late(
    tiny_videos, tmp_path_factory, rule, sites, symbol_size, slots
):
    net = Network(
        VirtualLoop(),
        tiny_videos,
        tmp_path_factory.mktemp("caches"),
        rule,
        symbol_size=symbol_size,
        slots=slots,
    )
    with closing(net):
        clients = [net.add_client(fraction) for fraction, _ in sites]
        expected = []
        for client, (_, plays) in zip(clients, sites, strict=True):
            for title, start, pause_s, speed in plays:
                player = net.play(client, f"{title}.avi", start, speed=speed)
                expected.append((player, (tiny_videos / f"{title}.avi").read_bytes()[start:]))
                net.run(pause_s)
        net.run()
    assert all(player.data == data for player, data in expected)
    assert all(
        client.counters.decode_failures == client.counters.repeated_requests == 0 for client in clients
    )
    assert max(net.lateness_s, default=0) <= 0


def test_requests_are_held_until_they_are_due(network, videos):
    net = network(videos)
    players = net.watch_one_each()
    net.run()
    assert_watched(players, videos)
    assert min(net.lateness_s) > -0.28
    assert net.gain > 1.75


def test_without_merging_there_is_only_overhead(network, videos):
    net = network(videos, rule=BuiltInRule.NONE)
    net.watch_one_each()
    net.run()
    assert net.counters.coded_packets == 0
    assert 0.97 < net.gain < 1


def test_a_link_too_slow_for_unicast_carries_four_viewers(network, videos):
    net = network(videos, rate_bps=1_100_000)
    players = net.watch_one_each(apart_s=5)
    net.run()
    assert_watched(players, videos)
    busiest = max(sum(size for at_s, size in net.sent if 0 <= at_s - from_s < 2) for from_s, _ in net.sent)
    assert 0.9 < busiest * 8 / 2 / 1_100_000 < 1.03


@pytest.mark.parametrize(
    ("rule", "slack_s"),
    [(BuiltInRule.FIRST_FIT, 0), (BuiltInRule.BEST_FIT, 0.1), (BuiltInRule.SITES_FIRST, 0.1)],
)
def test_a_paced_link_starts_early_enough_for_its_backlog(network, videos, rule, slack_s):
    """A rule that builds packets when they are due can only guess how many its backlog will make."""
    net = network(videos, rule=rule, rate_bps=1_100_000)
    net.watch_one_each()
    net.run(30)
    net.lateness_s.clear()
    net.run()
    assert min(net.lateness_s) < -0.08
    assert max(net.lateness_s) <= slack_s


def test_the_look_ahead_is_bounded_and_an_abort_cancels_it(network, videos):
    net = network(videos)
    player = net.play(net.add_client(0), "0.avi", lookahead_s=10)
    net.run(20)
    assert len(net.backlog) == pytest.approx(10 * BYTES_PER_S / SYMBOL, rel=0.1)
    assert len(player.data) / BYTES_PER_S == pytest.approx(20 + LEAD_S, abs=0.5)
    packets = net.counters.packets
    net.abort(player)
    net.run(20)
    assert (len(net.backlog), net.counters.packets) == (0, packets)


def test_the_clock_waits_through_a_pause(network, videos):
    net = network(videos)
    player = net.play(net.add_client(0), "0.avi", lookahead_s=10)
    net.run(10)
    player.paused = True
    net.run(600)
    assert net.counters.data_bytes < (10 + 10 + 3 * LEAD_S) * BYTES_PER_S
    player.paused = False
    net.run(10)
    # The pause and the end each fall somewhere between two writes.
    assert len(player.data) / BYTES_PER_S == pytest.approx(20 + 2 * LEAD_S, abs=2 * BATCH_EVERY_S)


def test_viewers_at_one_client_share_requests_and_the_hastiest_sets_the_deadline(network, videos):
    net = network(videos)
    client, data = net.add_client(0), (videos / "0.avi").read_bytes()
    first = net.play(client, "0.avi")
    net.run(1)
    second = net.play(client, "0.avi", start=20 * BYTES_PER_S)
    net.run(0.1)
    assert len(second.data) > LEAD_S * BYTES_PER_S
    net.run()
    assert (first.data, second.data) == (data, data[20 * BYTES_PER_S :])
    assert net.counters.packets == math.ceil(len(data) / SYMBOL)
    assert client.counters.needed_bytes == len(data)


def test_a_viewer_who_leaves_cancels_only_what_no_other_has_claimed(network, videos):
    net = network(videos)
    client, data = net.add_client(0), (videos / "0.avi").read_bytes()
    stays = net.play(client, "0.avi", lookahead_s=10)
    net.run(1)
    alone = len(net.backlog)
    leaves = net.play(client, "0.avi", lookahead_s=30)
    net.run(0.1)
    assert len(net.backlog) > 2.5 * alone
    net.abort(leaves)
    net.run(0.1)
    assert len(net.backlog) == pytest.approx(alone, abs=BYTES_PER_S / SYMBOL)
    requests = net.counters.requests
    net.run()
    assert (stays.data, stays.playout.stalls, client.counters.repeated_requests) == (data, 0, 0)
    served = net.counters.requests - net.counters.cancelled_requests
    # A packet that leaves while both wait for its symbol serves two requests.
    assert (0 <= served - math.ceil(len(data) / SYMBOL) <= 2, net.counters.requests > requests) == (
        True,
        True,
    )
    assert (client.site.claims.readers, client.site.claims.awaited_count()) == ({}, 0)


def test_packets_that_are_due_close_together_leave_together(network, videos):
    net = network(videos)
    net.play(net.add_client(0), "0.avi", speed=8)
    net.run(2)
    net.sent.clear()
    net.run(4)
    assert len(net.sent) > 3 * len({at_s for at_s, _ in net.sent}) > 0


def test_only_bytes_that_a_player_read_count_as_needed_and_only_once(network, videos):
    net = network(videos)
    client = net.add_client(0)
    for start, stop in (100, 300), (200, 450), (100, 300):
        net.play(client, "0.avi", start, stop)
        net.run(1)
    assert (net.counters.needed_bytes, net.counters.packets, client.counters.served_bytes) == (350, 1, 650)


INDEX = TimeIndex(
    list(range(60)), list(range(0, 60_000, 1000)), keyframes_ms=[0, 10_000, 20_000, 30_400, 40_000]
)


@pytest.mark.parametrize(
    ("offset", "seen_before", "block_ms", "due_up_to"),
    [(0, False, 0, 3), (0, True, 0, 13), (10, False, 0, 23), (30, False, 0, 43), (0, False, 5000, 6)],
    ids=["start", "seek into the first seconds", "seek", "seek from just before a keyframe", "clusters"],
)
def test_what_a_player_needs_in_order_to_start_is_due_at_once(offset, seen_before, block_ms, due_up_to):
    index = TimeIndex(INDEX.offsets, INDEX.times_ms, INDEX.keyframes_ms, block_ms)
    extra_s = FileTimeline(Video(bytes(16), 60, 1), index).extra_lead_s(offset, offset > 0 or seen_before)
    assert PlaybackClock(offset, extra_s, 1, now_s=100).due_up_to_s(100) == due_up_to


def test_speed_scales_the_clock_but_not_the_lead():
    clock = PlaybackClock(0, 0, 2, now_s=100)
    assert clock.due_up_to_s(100 + 15 - LEAD_S) == 30


def test_the_timeline_goes_by_the_index_where_the_bit_rate_varies():
    index = TimeIndex([0, 100, 9000, 9100], [0, 40_000, 41_000, 80_000], keyframes_ms=[0])
    part = FileTimeline(Video(bytes(16), 9100, 1), index).whole
    assert [part.time_s(offset) for offset in (99, 100, 8999, 9000)] == [0, 40, 40, 41]


def test_a_reported_pause_stops_the_clock():
    clock = PlaybackClock(0, 0, 1, now_s=0)
    clock.advance(now_s=5, handed_over_s=59)
    clock.follow(Report(position_s=5, paused=True), reachable_s=59)
    due_up_to_s = clock.due_up_to_s(5)
    clock.advance(now_s=500, handed_over_s=59)
    assert clock.due_up_to_s(500) == due_up_to_s


def test_the_built_in_viewer_notices_stalls():
    playout = Playout(INDEX, size=60, speed=1, now_s=0)
    for received, now_s in (3, 0.5), (5, 3), (6, 9), (20, 9.5), (60, 20):
        playout.on_bytes(received, now_s)
    playout.advance(500)
    assert (playout.startup_s, playout.stalls) == (0.5, 1)
