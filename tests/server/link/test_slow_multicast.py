"""Links on which multicast is slower than unicast, as on most Wi-Fi."""

import json
import os

import pytest

from support.media import noise_library
from support.namespaces import GROUP, TOKEN, watch_one_each
from support.processes import XORCAST
from support.virtual import assert_watched
from support.virtual_link import Bottleneck
from xorcast.lab.media._clips import make_noise
from xorcast.server.sites.path._path import Path
from xorcast.server.sites.path._samples import Sample


def wifi(net, multicast_bps, queue_s):
    air = Bottleneck(multicast_bps, queue_s)
    delays_s = {}

    def deliveries(client, datagram):
        if client.number == 0:
            delays_s[0] = air.delay_s(len(datagram) + 42, net.now_s)
        return [] if delays_s[0] is None else [delays_s[0]]

    net.link, net.deliveries = Bottleneck(40e6, 0.1), deliveries


@pytest.fixture(scope="module")
def videos(tmp_path_factory):
    return noise_library(tmp_path_factory.mktemp("videos"), 4, 40)


@pytest.mark.parametrize(("sites", "queue_s"), [(1, 0.05), (1, 2), (4, 0.3)])
def test_viewers_who_need_more_go_by_unicast_and_their_sites_come_back(
    network, videos, sites, queue_s, caplog
):
    net = network(videos, slots=4, opening_s=4)
    clients = [net.add_client(0 if sites == 1 else 0.5) for _ in range(sites)]
    wifi(net, 430e3 if sites == 1 else 300e3, queue_s)
    players = [net.play(it, f"{it.number}.avi", speed=None, holds_s=6) for it in clients]
    net.run()
    assert_watched(players, videos, stalls=None)
    assert max(player.playout.stalled_s for player in players) < 2
    assert any("multicast carries only" in (it.site.deafness or "") for it in clients)
    assert "raise the access point's multicast rate" in caplog.text
    net.run(70)
    assert [it.site.deafness for it in clients] == [None] * sites


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    return noise_library(tmp_path_factory.mktemp("films"), 4, 110)


def test_after_a_rush_a_site_comes_back_while_its_viewer_plays_on(network, films):
    net = network(films, slots=4, opening_s=4)
    client = net.add_client(0)
    wifi(net, 1.5e6, 0.3)
    stayer = net.play(client, "0.avi", speed=None, holds_s=6)
    for number in 1, 2, 3:
        net.play(client, f"{number}.avi", stop=1_000_000, speed=None, holds_s=6)
    net.run(15)
    assert client.site.deafness
    stalls = stayer.playout.stalls
    net.run(75)
    assert (client.site.deafness, net.players) == (None, [stayer])
    net.run()
    assert_watched([stayer], films, stalls=None)
    assert (stayer.playout.stalls, client.counters.deaf_spells) == (stalls, 1)


def test_sites_that_would_each_fit_alone_do_not_all_come_back(network, films):
    net = network(films, slots=4, opening_s=4)
    clients = [net.add_client(0) for _ in range(4)]
    wifi(net, 1.5e6, 0.3)
    players = [net.play(it, f"{it.number}.avi", speed=None, holds_s=6) for it in clients]
    net.run(20)
    stalls = [player.playout.stalls for player in players]
    net.run()
    assert [player.playout.stalls for player in players] == stalls
    assert max(it.counters.deaf_spells for it in clients) == 1


def test_slow_multicast_that_is_fast_enough_is_kept(network, videos):
    net = network(videos, slots=4, opening_s=4)
    clients = [net.add_client() for _ in range(4)]
    wifi(net, 2e6, 0.3)
    players = [net.play(it, f"{it.number}.avi", speed=None, holds_s=6) for it in clients]
    net.run()
    assert_watched(players, videos)
    assert [it.counters.deaf_spells for it in clients] == [0] * 4


def test_a_link_that_is_full_for_unicast_too_stays_coded(network, videos):
    net = network(videos, slots=4, opening_s=4)
    clients = [net.add_client() for _ in range(4)]
    net.link = Bottleneck(400e3, 0.3)
    players = [net.play(it, f"{it.number}.avi", speed=None, holds_s=6) for it in clients]
    net.run()
    assert sum(player.playout.stalls for player in players)
    assert [it.counters.deaf_spells for it in clients] == [0] * 4


def test_the_rate_that_unicast_must_beat_is_right_from_the_first_short_sample():
    path = Path()
    path.on_sample(Sample(0, 0.02, 0.08, wire_bytes=120_000, datagrams=86, loss=0.5, queue_s=0.03), 0.1)
    assert path.best_bps == pytest.approx(6e6)


@pytest.mark.slow
def test_on_a_real_link_the_doctor_names_the_rate_and_a_player_gets_its_bytes(lan, tmp_path):
    make_noise(tmp_path / "library/0.avi", 15, 0, 3e6)
    origin, (site,) = lan.start(tmp_path / "library", 1, f"--link={GROUP}", "--fraction=0")
    for rule in (
        "qdisc add dev lan0 root handle 1: htb default 2",
        "class add dev lan0 parent 1: classid 1:1 htb rate 2mbit",
        "class add dev lan0 parent 1: classid 1:2 htb rate 50mbit",
        "qdisc add dev lan0 parent 1:1 pfifo limit 100",
        "filter add dev lan0 parent 1: protocol ip u32 match ip dst 224.0.0.0/4 flowid 1:1",
    ):
        origin.run("tc", *rule.split())
    said = site.run(*XORCAST, "doctor", origin.url, "--json", env=os.environ | {"XORCAST_TOKEN": TOKEN})
    rate = json.loads(said)["checks"]["rate"]
    assert (rate["status"], "access point's multicast rate" in rate["remedy"]) == ("warn", True)
    ((is_whole, stalls),) = watch_one_each([site], tmp_path / "library")
    assert (is_whole, stalls <= 1, site.stats()["mode"]) == (True, True, "unicast")
    assert site.stats()["stalled_ms"] < 2000
