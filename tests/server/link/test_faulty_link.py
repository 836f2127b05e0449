"""Loss, overload, deafness and meddling on the shared link, in virtual time."""

import math
import random

import pytest

from support.media import flip_byte
from support.virtual import assert_watched
from support.virtual_link import Bottleneck, lossy
from xorcast.server.coding.rules._merge_rules import BuiltInRule
from xorcast.shared import AT_ONCE, Requests, Run, Seal, StreamChange, StreamClass, Stretch

DESIGNED = {"rule": BuiltInRule.SITES_FIRST, "slots": 4, "opening_s": 4}
FULL_BYTES = 1472


@pytest.fixture(scope="module")
def videos(short_videos):
    return short_videos


def watch(net, videos, count=4, stalls=0, **options):
    players = net.watch_one_each(count, **options)
    net.run()
    assert_watched(players, videos, stalls)


def test_bytes_stay_exact_when_a_third_is_lost(network, videos):
    net = network(videos, delay_s=0.02, **DESIGNED)
    net.deliveries = lossy(0.3)
    watch(net, videos, stalls=None)
    counters = net.clients[0].counters
    assert counters.lost_datagrams / (counters.lost_datagrams + counters.datagrams) > 0.15
    assert net.counters.repair_bytes < 2 * net.counters.data_bytes


def test_bursts_reordering_and_duplicates_cause_no_stall(network, videos):
    net, rng = network(videos, delay_s=0.02, **DESIGNED), random.Random(3)

    def deliveries(client, datagram):
        in_burst = (net.now_s + client.number) % 7 < 0.8
        return [] if in_burst else [rng.random() * 0.03 for _ in range(1 + (rng.random() < 0.1))]

    net.deliveries = deliveries
    watch(net, videos)
    assert all(it.counters.duplicate_datagrams > 100 and not it.counters.deaf_spells for it in net.clients)
    assert net.gain > 1.3


def test_a_datagram_that_all_lose_is_mended_by_one_repair(network, videos):
    net, losers = network(videos, **DESIGNED), []

    def deliveries(client, datagram):
        if ((it := net.seal.open(datagram)).packet, it.position) == (50, 3) and client not in losers:
            losers.append(client)
            return []
        return [0]

    net.deliveries = deliveries
    watch(net, videos)
    assert [(it.counters.nacks, it.counters.repeated_requests) for it in net.clients] == [(1, 0)] * 4
    assert FULL_BYTES < net.counters.repair_bytes < FULL_BYTES + 100


def test_a_lost_last_packet_is_noticed_by_the_next_beacon(network, videos):
    net = network(videos)
    net.deliveries = lambda *_: [0] if net.now_s > 0.1 else []
    client = net.add_client(0)
    player = net.play(client, "0.avi", stop=5)
    net.run()
    assert (player.data, client.counters.nacks) == ((videos / "0.avi").read_bytes()[:5], 1)


def test_downloads_slow_down_for_a_bottleneck(network, videos):
    net = network(videos, rate_bps=8e6)
    net.link = Bottleneck(4e6, 0.05)
    clients = [net.add_client() for _ in range(4)]
    players = [net.play(client, f"{client.number}.avi", speed=math.inf) for client in clients]
    net.run(4)
    offered_bytes = net.wire_bytes
    net.run(6)
    assert 0.75 < 8 * (net.wire_bytes - offered_bytes) / 6 / 4e6 < 1.1
    net.run()
    assert_watched(players, videos, stalls=None)


@pytest.mark.slow
def test_viewers_who_need_more_than_the_link_has_do_not_drown_it_in_repairs(network, videos):
    net = network(videos, rule=BuiltInRule.NONE)
    net.link = Bottleneck(1e6, 0.2)
    players = net.watch_one_each()
    net.run()
    assert_watched(players, videos, stalls=None)
    needed_bytes = sum(client.counters.needed_bytes for client in net.clients)
    assert (net.counters.slowdowns > 0, 8 * needed_bytes / net.now_s > 0.75e6) == (True, True)


@pytest.mark.parametrize("loss", [0.3, 0.9])
def test_one_client_with_a_bad_link_slows_nobody(network, videos, loss):
    net, lose = network(videos, **DESIGNED), lossy(loss)
    net.deliveries = lambda client, _: lose() if client.number == 0 else [0]
    watch(net, videos)
    assert net.counters.slowdowns == 0
    assert [bool(client.counters.deaf_spells) for client in net.clients] == [loss > 0.5, False, False, False]


def test_an_overloaded_link_serves_the_earliest_deadline_and_says_how_late(network, videos, caplog):
    net = network(videos, rule=BuiltInRule.NONE, rate_bps=700_000)
    players = net.watch_one_each()
    net.run(25)
    assert net.backlog.start_by_s(0) > net.now_s - net.lateness_s[-1] - 0.2
    assert all(member.lateness_s > 1 for member in net.sites.values())
    due_s = [site.lanes[0].due_s for site in net.sites.values()]
    assert max(due_s) - min(due_s) < 1  # A run of cached symbols puts a site that far ahead.
    net.run()
    assert_watched(players, videos, stalls=None)
    assert net.counters.late_packets > 500
    assert net.counters.unicast_bytes == 0
    assert 0 < caplog.text.count("the link is overloaded") == pytest.approx(net.now_s / 60, abs=1)


def test_downloads_and_filling_take_only_the_time_that_viewers_leave(network, videos):
    net = network(videos, rule=BuiltInRule.SITES_FIRST, rate_bps=1_000_000, opening_s=4)
    players, other = net.watch_one_each(2), net.add_client(0)
    download = net.play(other, "3.avi", stop=1_000_000, speed=math.inf)
    net.counters.fill_bytes = 0
    net.run(1)
    fill = StreamChange(add=[Stretch(2, 0, b"\xff" * 32)], kind=StreamClass.FILL)
    net.to_server(other.number, Requests(streams=[fill]))
    net.run(10)
    assert (len(download.data) > 400_000, net.counters.fill_bytes) == (True, 0)
    net.run()
    assert_watched(players, videos)
    assert net.counters.fill_bytes > 1_000_000
    assert max(net.lateness_s[10:]) < 0.1


@pytest.mark.parametrize(("rate_bps", "least", "most"), [(None, 0.9, 1.2), (1_000_000, 1.4, 2.2)])
def test_eager_delivers_at_once_and_codes_as_the_queue_grows(network, videos, rate_bps, least, most):
    net = network(videos, rule=BuiltInRule.SITES_FIRST, rate_bps=rate_bps, eager=True, opening_s=4)
    players = net.watch_one_each(apart_s=0.13)
    net.run(5)
    busy_share = net.wire_bytes * 8 / (rate_bps or 1) / net.now_s
    assert busy_share > 0.97 if rate_bps else len(net.backlog) < 5
    net.run()
    assert_watched(players, videos)
    assert least < net.gain < most


@pytest.mark.parametrize(("from_s", "to_s"), [(0, 20), (10, 25)], ids=["from the start", "from mid-film"])
def test_a_deaf_client_goes_on_by_unicast_and_comes_back(network, videos, from_s, to_s):
    net = network(videos, **DESIGNED)
    net.deliveries = lambda client, _: [] if client.number == 0 and from_s <= net.now_s < to_s else [0]
    players = net.watch_one_each()
    net.run(to_s)
    assert [member.is_deaf for member in net.sites.values()] == [True, False, False, False]
    net.run(3)
    unicast_bytes = net.counters.unicast_bytes
    net.run()
    assert_watched(players, videos)
    assert net.counters.unicast_bytes == unicast_bytes > 300_000
    assert (net.clients[0].counters.deaf_spells, net.sites[0].is_deaf) == (1, False)


def test_a_path_that_drops_full_datagrams_counts_as_deaf(network, videos):
    net = network(videos, **DESIGNED)
    net.deliveries = lambda client, datagram: [] if client.number == 0 and len(datagram) > 1400 else [0]
    watch(net, videos)
    assert net.clients[0].counters.deaf_spells in range(1, 6)


def test_foreign_altered_and_replayed_datagrams_are_dropped_and_counted(network, videos):
    net, heard = network(videos, **DESIGNED), []
    net.deliveries = lambda client, datagram: heard.append(datagram) or [0]
    players = net.watch_one_each()
    net.run(20)
    sound, client = heard[100], net.clients[0]
    altered = [sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :] for at in range(5, len(sound))]
    forged = Seal("a guess", net.seal.salt).cut(10**6, b"xyz", 1000).datagrams
    foreign = [b"", sound[:20], *Seal(None, bytes(32)).cut(0, b"xyz", 1000).datagrams]
    for datagram in [*altered, *forged, *foreign, *heard[:500]]:
        client.site.on_runs([Run(datagram, len(datagram) or 1)], net.now_s)
    net.run()
    assert_watched(players, videos)
    counters = client.counters
    assert (counters.forged_datagrams, counters.foreign_datagrams, counters.duplicate_datagrams) == (
        len(altered) + 1,
        3,
        500,
    )
    assert counters.nacks == counters.decode_failures == 0


def test_damage_in_a_cache_never_reaches_a_player(network, videos, tmp_path):
    net, rng = network(videos, **DESIGNED), random.Random(2)
    players = net.watch_one_each()
    for file in sorted((tmp_path / "cache0").rglob("*.chunk")):
        for _ in range(8):
            flip_byte(file, rng.randrange(100, file.stat().st_size))
    net.run()
    assert_watched(players, videos)
    assert net.clients[0].counters.damaged_symbols > 20
    assert [client.counters.decode_failures > 0 for client in net.clients] == [True, False, False, False]


def test_a_symbol_that_is_asked_for_again_while_it_is_read_is_not_sent_twice(network, videos):
    net = network(videos)
    client, stretch = net.add_client(fraction=0).number, Stretch(0, 0, b"\x20")
    net.loop.thread_delay_s = lambda job: 0.4 * (job == net.pipeline._reader._work)
    for again in False, True:
        net.to_server(client, Requests(streams=[StreamChange(add=[stretch], needed=AT_ONCE, again=again)]))
        net.run(0.2)
    net.run(1)
    assert (net.counters.packets, net.counters.unicast_bytes) == (1, 0)
