"""What a channel costs the link, live and in the catch-up, in virtual time."""

import gc
import os
import subprocess

import pytest

from support.channels import TV, Source, Watcher
from support.virtual_link import Bottleneck, lose_everywhere, lossy
from xorcast.client.requests import _received
from xorcast.server.sites.path import _samples
from xorcast.shared import Policy, Tune

BYTES_PER_S = 700e3 / 8


@pytest.fixture
def small_memory(monkeypatch):
    """A real catch-up is far larger than what a site has in memory."""
    monkeypatch.setattr(_received, "_UNCLAIMED_BYTES", 1_000_000)


def cost_of(net, seconds):
    before = net.wire_bytes
    net.run(seconds)
    return net.wire_bytes - before


def broadcast(net, seconds):
    watcher = Watcher(net.clients[0], net.source)
    net.run(seconds)
    watcher.task.cancel()
    net.run(30)


def assert_smooth(watchers):
    assert [(watcher.is_in_order, watcher.stalls) for watcher in watchers] == [(True, 0)] * len(watchers)


@pytest.mark.parametrize("options", [{"slots": 8}, {"rule": "tau-fit"}, {"policy": Policy.LRS}], ids=str)
def test_a_rendition_crosses_the_link_once_and_only_while_it_is_watched(on_air, options):
    net = on_air(**options)
    clients = [net.add_client() for _ in range(8)]
    assert cost_of(net, 60) < 0.01 * 60 * BYTES_PER_S
    watchers = [Watcher(client, net.source) for client in clients]
    net.run(10)
    assert 1 < cost_of(net, 60) / (60 * BYTES_PER_S) < 1.1
    assert_smooth(watchers)
    assert max(max(watcher.delays_s[5:]) for watcher in watchers) < 2
    assert net.server.broadcaster.describe()[0]["live_sites"] == [f"client{at}" for at in range(8)]
    for watcher in watchers:
        watcher.task.cancel()
    net.run(30)
    assert cost_of(net, 60) < 0.01 * 60 * BYTES_PER_S
    assert net.server.broadcaster.describe()[0]["state"] == "idle"


@pytest.mark.parametrize(
    ("policy", "least", "most"),
    [(Policy.STATIC, 0.15, 0.22), (Policy.AUTO, 0, 0.03)],
)
@pytest.mark.slow
def test_the_broadcast_fills_the_caches_for_those_who_catch_up(on_air, small_memory, policy, least, most):
    net = on_air(slots=4, policy=policy)
    clients = [net.add_client() for _ in range(4)]
    filled_bytes = net.counters.fill_bytes
    broadcast(net, 640)
    held_share = clients[3].site.cache.segment_bytes / (640 * BYTES_PER_S)
    assert held_share == pytest.approx(0.55 if policy is Policy.STATIC else 1.1, rel=0.1)
    watchers = [Watcher(client, net.source, 240 + 140 * client.number) for client in clients]
    cost = cost_of(net, 200) / sum(watcher.read_bytes for watcher in watchers)
    print(f"the catch-up costs {cost:.3f}")
    assert (least < cost < most, net.counters.fill_bytes) == (True, filled_bytes)
    assert_smooth(watchers)
    assert sum(client.counters.decode_failures for client in clients) == 0


def test_a_viewer_who_catches_up_is_coded_with_the_viewer_of_a_file(on_air, small_memory, short_videos):
    net = on_air(root=short_videos, slots=2)
    late, other = net.add_client(), net.add_client()
    broadcast(net, 100)
    watcher, player = Watcher(late, net.source, 120), net.play(other, "0.avi")
    cost = cost_of(net, 50) / (watcher.read_bytes + len(player.data))
    assert (cost < 0.4, player.data) == (True, (short_videos / "0.avi").read_bytes())


def test_the_first_viewer_of_segments_that_were_never_sent_fills_the_other_sites(on_air):
    net = on_air(slots=2)
    first, other = net.add_client(), net.add_client()
    net.run(200)
    watcher = Watcher(first, net.source, 180)
    net.run(60)
    assert_smooth([watcher])
    assert 0.5 < other.site.cache.segment_bytes / net.counters.data_bytes < 0.6


def test_a_viewer_pauses_for_a_minute_and_goes_on(on_air):
    net = on_air()
    watcher = Watcher(net.add_client(), net.source)
    for watcher.is_paused, seconds in (False, 20), (True, 60), (False, 100):
        net.run(seconds)
    assert_smooth([watcher])
    assert 58 < len(watcher.indexes) < 66


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_live_viewers_do_not_stall_on_the_satellite_that_loses_a_twentieth(on_air, seed):
    net = on_air(Source(2e6), delay_s=0.3, rate_bps=10e6, slots=4)
    clients = [net.add_client() for _ in range(4)]
    net.link = Bottleneck(10e6, 0.3)
    lose_everywhere(net, lambda at_s: 0.05, seed)
    net.run(10)
    watchers = [Watcher(client, net.source) for client in clients]
    cost = cost_of(net, 120) / (120 * 2e6 / 8)
    print(f"{cost:.2f} times the channel; delays up to {max(max(w.delays_s[9:]) for w in watchers):.1f} s")
    assert_smooth(watchers)
    assert (cost < 1.7, min(len(watcher.indexes) for watcher in watchers) > 55) == (True, True)


def test_a_far_link_that_loses_nothing_adds_only_its_own_delay(on_air):
    net = on_air(delay_s=0.3)
    watcher = Watcher(client := net.add_client(), net.source)
    net.run(20)
    for _ in range(20):
        net.run(0.1)
        newest = client.site.guide.shown(TV, net.now_s)[-1]
        unshown = len(net.source.listed_at_s) - 1 - (newest.start_ms // 2000)
        assert not unshown or net.now_s < net.source.listed_at_s[newest.start_ms // 2000 + 1] + 2 + 0.3
    assert_smooth([watcher])


def test_neither_a_fill_nor_a_download_delays_a_channel(on_air, eight_videos):
    net = on_air(root=eight_videos, rate_bps=2e6)
    net.link, paths = Bottleneck(2e6, 0.3), [path.name for path in eight_videos.iterdir()]
    watching, busy = net.add_client(), net.add_client(lacks=paths)
    watcher = Watcher(watching, net.source)
    net.run(20)
    alone_s, watched = max(watcher.delays_s[5:]), len(watcher.indexes)
    busy.start_filling()
    net.run(20)
    download = net.play(busy, "7.avi", speed=None, agent="curl/8")
    net.run(20)
    assert min(len(download.data), net.counters.fill_bytes) > 1_500_000
    assert max(watcher.delays_s[watched:]) < alone_s + 0.35
    assert_smooth([watcher])


def test_a_deaf_site_watches_by_unicast(on_air):
    net = on_air()
    net.deliveries, watcher = lossy(1), Watcher(net.add_client(), net.source)
    net.run(40)
    assert (watcher.is_in_order, len(watcher.indexes) > 18) == (True, True)


def test_a_small_disk_holds_less_of_each_segment_and_keeps_to_its_limit(on_air, short_videos):
    net = on_air(root=short_videos, catch_up_s=120, policy=Policy.AUTO)
    net.add_client()
    small = net.add_client(fraction=None, cache_size_bytes=14_000_000)
    watcher = Watcher(net.clients[0], net.source)
    for _ in range(6):
        net.run(40)
        used_kb = int(subprocess.check_output(["du", "-sk", small.config.cache_dir]).split()[0])
        assert 1024 * used_kb <= 14_000_000
    assert small.filler.share.fraction >= 0.5
    assert 2_500_000 < small.site.cache.segment_bytes < 5_500_000
    assert_smooth([watcher])


def test_a_site_that_dials_again_is_told_only_what_is_new(on_air):
    net = on_air(Source(20e3))
    client = net.add_client()
    net.run(2000)
    before = net.counters.control_bytes
    net.sites[0].outbox.hang_up()
    net.run(3)
    assert (client.counters.connections, net.counters.control_bytes - before < 3000) == (2, True)
    told = client.site.guide.windows[TV].segments
    kept = net.server.broadcaster.catch_up.windows[TV].segments
    assert (len(told) > 1000, told) == (True, kept[: len(told)])


def test_a_site_may_name_channels_that_are_not_there(on_air):
    net = on_air()
    stranger = net.add_stranger(2)
    stranger.send(Tune(["radio"], [("radio", 3), ("tv", 9)], [(("radio", 3), 5), (TV, 7)]))
    net.run(10)
    assert (net.counters.packets, "refused" in {message["type"] for message in stranger.heard}) == (0, False)


@pytest.mark.slow
def test_a_day_leaves_memory_disk_and_the_catalog_flat(on_air, tmp_path, monkeypatch):
    """CI runs one hour of it."""
    hours = float(os.environ.get("XORCAST_TEST_CHANNEL_HOURS", "1"))
    # At their real sizes, these would take hours to fill up.
    monkeypatch.setattr(_received, "_UNCLAIMED_BYTES", 200_000)
    monkeypatch.setattr(_samples, "_LOGGED_SENDS", 1000)
    net = on_air(Source(80e3), catch_up_s=300, slots=2, policy=Policy.AUTO)
    clients = net.add_client(), net.add_client()
    watchers, revision, measures = [Watcher(clients[0], net.source)], net.library.catalog.revision, []
    net.run(200)
    watchers.append(Watcher(clients[1], net.source, 150))
    for _ in range(4):
        net.run(900 * hours)
        assert_smooth(watchers)
        for log in net.sent, net.lateness_s, *(log for w in watchers for log in (w.indexes, w.delays_s)):
            del log[:-1]
        gc.collect()
        numbers = sum(
            len(catalog.numbers) for catalog in (net.library.catalog, *(c.catalog for c in clients))
        )
        disk_bytes = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
        measures.append((numbers, disk_bytes, len(gc.get_objects())))
    print("videos with numbers, bytes on disk, objects:", measures)
    assert net.library.catalog.revision is revision
    assert measures[-1] == pytest.approx(measures[1], rel=0.05)
