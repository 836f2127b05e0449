"""Far, slow and lossy links in virtual time. Most weathers are played with several seeds."""

import random

import pytest
from msgspec.structs import replace

from support.media import noise_library
from support.virtual import assert_watched
from support.virtual_link import Bottleneck, Tcp, in_bursts, lose_everywhere, lossy
from xorcast.shared.wire._messages import Arrival, Requests

DESIGNED = {"slots": 4, "opening_s": 4}
SATELLITE = {"delay_s": 0.3, "rate_bps": 10e6, **DESIGNED}
NEW_TITLES = "4.avi", "5.avi", "6.avi", "7.avi"
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]


@pytest.fixture(scope="module")
def videos(tmp_path_factory):
    return noise_library(tmp_path_factory.mktemp("videos"), 8, 50)


@pytest.fixture(scope="module")
def sixteen_videos(tmp_path_factory):
    return noise_library(tmp_path_factory.mktemp("videos"), 16, 60)


def start_viewers(net, clients, seed):
    """As VLC does: on a plain address, with some seconds in hand."""
    rng, players = random.Random(seed), []
    for client in clients:
        players.append(net.play(client, f"{client.number}.avi", speed=None, holds_s=6))
        net.run(0.01 + rng.random())
    return players


def add_titles(net):
    for client in net.clients:
        client.start_filling()


def gain_on_the_wire(net):
    return sum(client.counters.needed_bytes for client in net.clients) / net.wire_bytes


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fade_on_an_idle_satellite_slows_nobody_after_it(network, videos, seed):
    net = network(videos, **SATELLITE)
    net.link = Bottleneck(10e6, 0.3)
    lose_everywhere(net, lambda now_s: 0.7 if 15 < now_s - seed < 17 else 0, seed)
    clients = [net.add_client() for _ in range(4)]
    players = start_viewers(net, clients[:1], seed)
    net.run(17 + seed - net.now_s)
    players += start_viewers(net, clients[1:], seed)
    assert net.pacers.link.rate_bps == 10e6
    net.run()
    assert_watched(players, videos)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("loss", [0.05, 0.1])
@pytest.mark.slow
def test_a_satellite_that_loses_some_of_everything(network, videos, loss, seed):
    net = network(videos, **SATELLITE)
    net.link = Bottleneck(10e6, 0.3)
    lose_everywhere(net, lambda _: loss, seed)
    players = start_viewers(net, [net.add_client() for _ in range(4)], seed)
    net.run()
    assert_watched(players, videos)
    assert (net.counters.slowdowns, net.gain > 1.5) == (0, True)


@pytest.mark.parametrize("seed", SEEDS)
def test_bursts_of_loss_that_differ_at_each_site(network, videos, seed):
    net = network(videos, **DESIGNED)
    net.link = Bottleneck(12e6, 0.1)
    in_bursts(net, seed)
    players = start_viewers(net, [net.add_client() for _ in range(4)], seed)
    net.run()
    assert_watched(players, videos)
    assert net.gain > 1.7


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_new_titles_do_not_fill_a_deep_queue(network, videos, seed):
    net = network(videos, delay_s=0.002 + 0.07 * seed, **DESIGNED)
    players = start_viewers(net, [net.add_client(lacks=NEW_TITLES) for _ in range(4)], seed)
    net.link = Bottleneck(4e6, 2)
    net.run(10)
    net.link.longest_wait_s = 0
    add_titles(net)
    net.run()
    net.run_until_filled(within_s=20)
    assert_watched(players, videos)
    assert net.link.longest_wait_s < 1


@pytest.mark.parametrize("seed", SEEDS)
def test_a_new_site_that_hears_no_multicast_gets_its_viewers_symbols_first_and_once(network, videos, seed):
    net = network(videos, delay_s=0.002 + 0.02 * seed, **DESIGNED)
    net.link, net.deliveries = Bottleneck(4e6, 2), lambda *_: []
    client = net.add_client(lacks=[it.name for it in videos.iterdir()])
    client.start_filling()
    net.run(0.01 + 2 * seed)
    players = start_viewers(net, [client], seed)
    net.run()
    assert_watched(players, videos)
    assert net.counters.unicast_bytes < 1.1 * len(players[0].data)
    net.run_until_filled(within_s=20)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fill_does_not_flood_a_slow_site_that_has_a_viewer(network, videos, seed):
    net = network(videos, rate_bps=10e6, **DESIGNED)
    net.site_links[0] = Bottleneck(2e6, [0.05, 0.1, 0.2, 0.5, 2][seed])
    players = start_viewers(net, [net.add_client(lacks=NEW_TITLES) for _ in range(4)], seed)
    net.run(10)
    add_titles(net)
    net.run()
    assert_watched(players, videos)
    assert net.gain > 1.8


def test_a_slow_site_with_no_viewer_does_not_slow_the_fill_of_the_others(network, videos):
    net = network(videos, rate_bps=10e6, **DESIGNED)
    net.site_links[0] = Bottleneck(2e6, 0.2)
    slow, *others = [net.add_client(lacks=NEW_TITLES) for _ in range(4)]
    add_titles(net)
    net.run(25)  # They lack 17.5 MB between them, which would take it 70 s.
    assert [it.is_filled for it in (slow, *others)] == [False, True, True, True]
    net.run_until_filled(within_s=60)


@pytest.mark.parametrize(
    ("delay_s", "queue_s", "loss"),
    [(0.01, 0.3, 0), (0.3, 0.3, 0), (0.01, 0.02, 0), (0.01, 0.3, 0.1), (0.01, 0.3, 0.3)],
)
def test_a_fill_finds_the_rate_of_a_link_that_it_has_to_itself(network, videos, delay_s, queue_s, loss):
    net = network(videos, delay_s=delay_s, **DESIGNED)
    net.link, net.deliveries = Bottleneck(4e6, queue_s), lossy(loss)
    for _ in range(2):
        net.add_client(lacks=[it.name for it in videos.iterdir()]).start_filling()
    net.run(10)
    offered_bytes = net.link.offered_bytes
    net.run(30)
    assert 0.85 < 8 * (net.link.offered_bytes - offered_bytes) / 30 / 4e6 < 1.06


@pytest.mark.parametrize("is_deaf", [False, True])
@pytest.mark.parametrize("delay_s", [0.002, 0.05])
def test_a_fill_yields_to_other_peoples_tcp_and_comes_back(network, videos, delay_s, is_deaf):
    net = network(videos, delay_s=delay_s, **DESIGNED)
    net.link, net.deliveries = Bottleneck(4e6, 0.3), lossy(is_deaf)
    net.add_client(1, lacks=[it.name for it in videos.iterdir()]).start_filling()
    net.run(10)
    download = Tcp(net).keep_full()
    # TCP leaves its slow start at the first queue that it meets, and then takes a while to grow.
    net.run(20)
    delivered_bytes = download.delivered_bytes
    net.run(10)
    assert 8 * (download.delivered_bytes - delivered_bytes) / 10 > 0.8 * 4e6
    download.on_room = lambda: None
    net.run(15)
    offered_bytes = net.link.offered_bytes
    net.run(10)
    assert 8 * (net.link.offered_bytes - offered_bytes) / 10 > 0.8 * 4e6


def test_viewers_do_not_yield_to_other_peoples_tcp(network, videos):
    net = network(videos, delay_s=0.02, **DESIGNED)
    net.link = Bottleneck(4e6, 2)
    players = start_viewers(net, [net.add_client() for _ in range(4)], 0)
    net.run(5)
    Tcp(net).keep_full()
    net.run()
    assert_watched(players, videos)


@pytest.mark.parametrize(("sites", "loss", "kept"), [(16, 0.05, 0.9), (4, 0.3, 0.6)])
@pytest.mark.slow
def test_one_repair_mends_the_losses_of_many_sites(network, sixteen_videos, sites, loss, kept):
    gains = []
    for it in 0, loss:
        net = network(sixteen_videos, delay_s=0.01, slots=sites, opening_s=4)
        net.deliveries = lossy(it)
        players = net.watch_one_each(sites, lookahead_s=600)
        net.run()
        assert_watched(players, sixteen_videos)
        gains.append(gain_on_the_wire(net))
    print(gains, net.counters)
    assert gains[1] >= kept * gains[0]


@pytest.mark.slow
def test_the_fill_of_sixteen_lossy_sites_costs_little_more_than_the_library(network, short_videos):
    net = network(short_videos, delay_s=0.01, slots=16)
    net.deliveries = lossy(0.05)
    for _ in range(16):
        net.add_client(lacks=[it.name for it in short_videos.iterdir()]).start_filling()
    net.run_until_filled(within_s=30)
    print(net.wire_bytes / net.library.catalog.total_bytes, net.now_s)
    assert net.wire_bytes <= 1.15 * net.library.catalog.total_bytes


@pytest.mark.parametrize("seed", SEEDS)
def test_a_site_that_reports_nonsense_stalls_nobody_and_costs_a_bounded_share(network, videos, seed):
    net, rng = network(videos, **DESIGNED), random.Random(seed)
    net.link = Bottleneck(4e6, 0.3)
    *honest, liar = [net.add_client() for _ in range(4)]
    to_server, scale = net.to_server, [1, 1e3, 1e6, 1e9, 1e15][seed]

    def lie(client, message):
        if client == liar.number and isinstance(message, Requests):
            latest = net.pipeline.link.next_packet
            recent = range(max(0, latest - 50), latest + 1)
            arrivals = [Arrival(rng.choice(recent), *(int(rng.random() * scale) for _ in "ab")) for _ in "ab"]
            message = replace(
                message,
                nack=[(it, []) for it in recent],
                accounted=(0, latest),
                arrivals=arrivals,
                unicast_arrivals=arrivals,
            )
        to_server(client, message)

    net.to_server = lie
    players = start_viewers(net, [*honest, liar], seed)
    net.run()
    assert_watched(players[:-1], videos)
    assert net.counters.repair_bytes < 2 * net.counters.data_bytes


def test_the_beacons_of_an_idle_satellite_tell_its_loss_so_that_a_start_carries_parity(network, videos):
    net = network(videos, **SATELLITE)
    client, net.deliveries = net.add_client(), lossy(0.1)
    net.run(120)
    assert net.sites[0].reception.path.loss == pytest.approx(0.1, abs=0.04)
    net.play(client, "0.avi")
    net.run(0.5)
    assert 0.2 < net.counters.repair_bytes / net.counters.data_bytes < 0.6


def test_what_is_prefetched_with_the_index_is_sent_once(network, videos):
    net = network(videos, **SATELLITE)
    client, video = net.add_client(), net.library.catalog.by_path["0.avi"]
    client.site.claims.ask_at_once(video, range(700_000), net.now_s)
    client.flush()
    net.run(0.5)
    assert net.counters.packets > 10
    players = [net.play(client, "0.avi")]
    net.run()
    assert_watched(players, videos)
    assert net.counters.packets == client.counters.decoded_symbols == client.counters.requests


def test_one_arrival_that_is_timed_too_early_does_not_starve_a_fill(network, videos):
    net = network(videos, **DESIGNED)
    client, to_server = net.add_client(lacks=NEW_TITLES), net.to_server

    def mistime(number, message):
        if getattr(message, "arrivals", None):
            net.to_server = to_server
            message = replace(message, arrivals=[it._replace(at_ms=0) for it in message.arrivals])
        to_server(number, message)

    net.run(5)
    net.to_server = mistime
    client.start_filling()
    net.run_until_filled(within_s=15)
    assert net.to_server == to_server


@pytest.mark.parametrize(
    ("delay_s", "loss", "is_long"), [(0.3, 0.1, True), (0.3, 0, False), (0.01, 0.1, False)]
)
def test_a_far_and_lossy_link_gets_longer_openings_for_good(network, videos, delay_s, loss, is_long):
    net = network(videos, delay_s=delay_s, slots=4, opening_s=None)
    client, video = net.add_client(), net.library.catalog.by_path["0.avi"]

    def head(net):
        return net.server.publisher.whole_catalog().plan.openings[video.content_id].head

    usual, net.deliveries = head(net), lossy(loss)
    net.play(client, "0.avi")
    net.run(40)
    assert head(net) / usual == pytest.approx(2 if is_long else 1, abs=0.2)
    assert all(client.site.cache.has(video.symbol(0, at)) for at in range(head(net)))
    assert net.library._store.fact("has_long_openings") == (is_long or None)
