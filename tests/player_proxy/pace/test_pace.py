"""The pace of a plain address, in virtual time."""

import math

import pytest

from support.media import BYTES_PER_S, noise_library
from support.virtual import assert_watched
from xorcast.client.cache import _budget
from xorcast.lab.media._clips import make_noise
from xorcast.player_proxy.pace import _look_ahead
from xorcast.player_proxy.pace._allowance import Allowance
from xorcast.player_proxy.pace._clock import LEAD_S, PlaybackClock
from xorcast.player_proxy.pace._pace import Pace, is_download, pace_of_file, pace_of_segments
from xorcast.player_proxy.pace._playheads import Playhead
from xorcast.player_proxy.pace._viewings import MAX_IDLE_VIEWINGS
from xorcast.server.coding.rules._merge_rules import BuiltInRule
from xorcast.shared.media._time_index import TimeIndex

DESIGNED = {"rule": BuiltInRule.SITES_FIRST, "slots": 4, "opening_s": 4}


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    return noise_library(tmp_path_factory.mktemp("films"), 4, 240)


def seconds_of(player):
    return len(player.data) / BYTES_PER_S


def test_it_hands_over_four_times_as_fast_at_first_and_then_twice(network, videos):
    net = network(videos)
    player = net.play(net.add_client(0), "0.avi", speed=None)
    had_s = []
    for _ in range(15):
        net.run(1)
        had_s.append(seconds_of(player))
    assert had_s[3] - had_s[0] == pytest.approx(3 * 4, abs=0.6)
    assert had_s[14] - had_s[9] == pytest.approx(5 * 2, abs=0.6)
    assert had_s[7] - 8 > 20


@pytest.mark.parametrize("delay_s", [0.002, 0.3])
@pytest.mark.parametrize("holds_s", [8, 60, math.inf])
@pytest.mark.slow
def test_a_speed_key_of_two_never_stalls(network, films, holds_s, delay_s):
    net = network(films, delay_s=delay_s, **DESIGNED)
    players = net.watch_one_each(2, speed=None, plays_at=2, holds_s=holds_s)
    net.run()
    assert_watched(players, films)


def test_a_full_player_costs_the_link_only_what_it_takes(network, films):
    net = network(films)
    player = net.play(net.add_client(0), "0.avi", speed=None, holds_s=30)
    net.run(60)
    sent_bytes = net.counters.data_bytes
    net.run(60)
    assert (net.counters.data_bytes - sent_bytes) / BYTES_PER_S == pytest.approx(60, abs=3)
    assert net.counters.data_bytes / BYTES_PER_S < seconds_of(player) + 10


def test_a_player_that_was_full_and_has_jumped_is_served_at_once(network, films):
    net = network(films)
    player = net.play(net.add_client(0), "0.avi", speed=None, holds_s=30)
    net.run(60)
    had_s, player.holds_s = seconds_of(player), 55
    net.run(0.1 + 0.3)  # The player takes up to the first to notice that it has room.
    assert seconds_of(player) > had_s + 25


def test_a_moment_of_pushing_back_does_not_unleash_the_rest(network, films):
    net = network(films)
    player = net.play(net.add_client(0), "0.avi", speed=None)
    net.run(20)
    had_s, player.paused = seconds_of(player), True
    net.run(5)
    player.paused = False
    net.run(5)
    assert seconds_of(player) - had_s == pytest.approx(10 * 2, abs=2)


@pytest.mark.parametrize("agent", ["Lavf/59", "curl/8"])
def test_converters_and_download_tools_get_the_file_at_once(network, videos, agent):
    net = network(videos)
    player = net.play(net.add_client(), "0.avi", speed=None, agent=agent)
    net.run()
    assert (player.data == (videos / "0.avi").read_bytes(), net.now_s < 0.5) == (True, True)


@pytest.mark.parametrize("agent", ["Lavf/59", "Wget/1.21", "VLC/3"])
@pytest.mark.slow
def test_what_is_only_wanted_takes_no_viewers_turn(network, films, agent):
    """The link carries the three at play time and no more, and the first has long had it alone."""
    net = network(films, rule=BuiltInRule.NONE, rate_bps=1_200_000, opening_s=4)
    greedy = net.play(net.add_client(), "3.avi", speed=None, agent=agent)
    net.run(30)
    players = [net.play(net.add_client(), f"{at}.avi", speed=None) for at in range(3)]
    net.run(0.5)
    had_s = seconds_of(greedy)
    net.run(20)
    assert had_s > 60
    assert seconds_of(greedy) < had_s + 1
    assert [player.playout.stalls for player in players] == [0] * 3
    assert min(map(seconds_of, players)) > 20 + LEAD_S


def test_under_overload_a_full_player_waits_while_another_starves(network, films):
    net = network(films, rule=BuiltInRule.NONE, rate_bps=1_600_000)
    full = net.play(net.add_client(0), "0.avi", speed=None, holds_s=50)
    net.run(60)
    starving = [net.play(net.add_client(0), f"{at}.avi", speed=None) for at in (1, 2)]
    net.run(0.5)
    symbols = net.clients[0].counters.decoded_symbols
    net.run(30)
    assert net.clients[0].counters.decoded_symbols == symbols
    assert min(map(seconds_of, starving)) > 30
    assert full.playout.stalls == 0


def gain_of_four(network, films, **options):
    net = network(films, **DESIGNED)
    players = net.watch_one_each(apart_s=1, speed=None, **options)
    net.run()
    assert_watched(players, films)
    return net.gain


@pytest.mark.parametrize("holds_s", [20, math.inf])
@pytest.mark.slow
def test_readers_of_ranges_gain_as_those_that_ask_once(network, films, holds_s):
    once = gain_of_four(network, films, holds_s=holds_s)
    gains = [gain_of_four(network, films, holds_s=holds_s, range_bytes=it) for it in (256 << 10, 1 << 20)]
    print(f"gain {once:.2f} in one request; in ranges of 256 KiB and 1 MiB {gains[0]:.2f} and {gains[1]:.2f}")
    assert once > 2.5
    assert min(gains) > 0.9 * once


def test_a_player_behind_a_download_tool_gains_once_it_is_full(network, films):
    net = network(films, **DESIGNED)
    net.watch_one_each(apart_s=1, speed=None, agent="rclone/v1", holds_s=10, range_bytes=1 << 20)
    net.run(90)
    assert net.pipeline.recent_gain.value(net.now_s) > 2.8


def test_a_reader_of_ranges_that_leaves_takes_its_look_ahead_along(network, videos):
    net = network(videos)
    client = net.add_client(0)
    net.play(client, "0.avi", stop=1_000_000, speed=None, range_bytes=100_000)
    net.run()
    assert (len(net.backlog) > 200, len(client.viewings)) == (True, 1)
    net.run(15)
    assert (len(net.backlog), len(client.viewings), client.site.claims.claimed_bytes) == (0, 0, 0)
    assert net.counters.data_bytes < 1_000_000 + 10 * BYTES_PER_S


def test_no_readers_make_the_proxy_claim_more_than_its_limits(network, videos, monkeypatch):
    monkeypatch.setattr(_look_ahead, "MAX_CLAIMED_BYTES", 5_000_000)
    monkeypatch.setattr(_budget, "MOST_SPARE_BYTES", 0)
    net = network(videos)
    client, data = net.add_client(0), (videos / "0.avi").read_bytes()
    for at in range(MAX_IDLE_VIEWINGS + 50):
        net.play(client, "1.avi", at * 20_000, at * 20_000 + 20, speed=None, range_bytes=10)
    net.run()
    assert len(client.viewings) == MAX_IDLE_VIEWINGS
    assert 4_000_000 < client.site.claims.claimed_bytes < 5_100_000
    player = net.play(client, "0.avi", speed=None)
    net.run()
    assert (player.data == data, player.playout.stalls) == (True, 0)


def test_the_clock_learns_from_a_full_player():
    paused, fast = (PlaybackClock(0, 0, 1, now_s=0) for _ in range(2))
    for clock in paused, fast:
        clock.advance(now_s=10, handed_over_s=90, is_full=True)
    paused.advance(now_s=1000, handed_over_s=90, is_full=True)
    fast.advance(now_s=110, handed_over_s=290, is_full=True)
    assert (90 - paused.playhead_s, 290 - fast.playhead_s) == (45, 90)


PLAIN, STATED, REPORTING = Playhead(), Playhead(2, is_stated=True), Playhead(is_stated=True, reports=True)


@pytest.mark.parametrize(
    ("agent", "playhead", "kind", "pace"),
    [
        ("VLC/3.0.18 LibVLC/3.0.18", PLAIN, {}, Pace.FOLLOWING),
        ("VLC/3.0.18 LibVLC/3.0.18", STATED, {}, Pace.STATED),
        ("libmpv", PLAIN, {"is_read_through": True}, Pace.UNLIMITED),
        ("libmpv", PLAIN, {"is_read_across": True}, Pace.UNLIMITED),
        ("VLC/3.0.18", PLAIN, {"is_read_across": True}, Pace.FOLLOWING),
        ("Lavf/59.27.100", PLAIN, {}, Pace.UNLIMITED),
        ("Lavf/59.27.100", STATED, {}, Pace.STATED),
        ("Mozilla/5.0", REPORTING, {}, Pace.STATED),
        ("Mozilla/5.0", REPORTING, {"is_read_through": True}, Pace.UNLIMITED),
        ("Mozilla/5.0", REPORTING, {"is_play_time": False}, Pace.FOLLOWING),
    ],
)
def test_the_pace_of_a_file(agent, playhead, kind, pace):
    assert pace_of_file(agent, playhead, TimeIndex([0], [0], [], **kind)) is pace


def test_vlc_and_players_that_may_switch_renditions_are_never_held_back():
    agents = "Mozilla/5.0", "libmpv", "VLC/3.0"
    paces = [[pace_of_segments(it, PLAIN, is_adaptive) for it in agents] for is_adaptive in (True, False)]
    assert paces == [
        [Pace.UNLIMITED, Pace.FOLLOWING, Pace.UNLIMITED],
        [Pace.FOLLOWING, Pace.FOLLOWING, Pace.UNLIMITED],
    ]


@pytest.mark.parametrize(("hop_s", "rate"), [(0, 2), (1, 2), (30, 60)])
def test_a_hop_by_reading_on_never_takes_a_second(hop_s, rate):
    allowance = Allowance(edge_s=60, lead_s=3, is_unlimited=False, now_s=0)
    allowance.advance(0, handed_over_s=60, clock=PlaybackClock(0, 0, 1, now_s=0), hop_s=hop_s)
    assert allowance.timing.position_at(10 / rate) == 60 + 10


def test_a_download_tool_may_still_state_a_speed():
    assert [is_download("curl/8.0", playhead) for playhead in (PLAIN, STATED)] == [True, False]


def test_a_thin_video_starts_with_a_whole_block(network, tmp_path):
    make_noise(tmp_path / "thin/0.avi", 120, 0, rate_bps=64_000)
    net = network(tmp_path / "thin")
    player = net.play(net.add_client(0), "0.avi", speed=None)
    net.run(0.1)
    assert 256 << 10 <= len(player.data) < 300_000
