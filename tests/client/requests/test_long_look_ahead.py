"""A look-ahead that is too long for memory, in virtual time."""

import errno
import os

import pytest

from support.media import BYTES_PER_S
from support.virtual import assert_watched
from xorcast.client.cache import _budget, _files
from xorcast.client.requests import _claims, _received
from xorcast.player_proxy.pace import _look_ahead

MEMORY_BYTES = 500_000


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(_received, "_CLAIMED_BYTES", MEMORY_BYTES // 5)
    monkeypatch.setattr(_received, "_UNCLAIMED_BYTES", MEMORY_BYTES // 5)
    monkeypatch.setattr(_claims, "_MOST_LOADED_BYTES", MEMORY_BYTES // 5)
    monkeypatch.setattr(_look_ahead, "MAX_AHEAD_BYTES", MEMORY_BYTES)
    monkeypatch.setattr(_look_ahead, "MAX_CLAIMED_BYTES", MEMORY_BYTES)


def watch(network, videos):
    """The second site plays four times as fast, so the first's symbols ride ever further ahead."""
    net = network(videos, slots=2)
    clients = [net.add_client() for _ in range(2)]
    players = [net.play(it, f"{it.number}.avi", speed=1 + 3 * it.number, lookahead_s=600) for it in clients]
    return net, players, clients[0]


def extras(client):
    return list(client.config.cache_dir.rglob("*.extra"))


@pytest.mark.usefixtures("little_memory")
def test_what_comes_early_waits_on_disk_and_under_static_goes_once_it_is_read(network, videos):
    net, players, client = watch(network, videos)
    share_bytes = client.site.cache.stored_bytes()
    net.run(25)
    assert client.keeper.waiting_bytes > 2_000_000 > 4 * client.site.claims.received.here.total_bytes
    net.run()
    assert_watched(players, videos)
    net.run(5)
    assert (net.gain > 1.8, extras(client), client.site.cache.stored_bytes()) == (True, [], share_bytes)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("spare_bytes", [0, 1_000_000])
def test_with_little_room_the_look_ahead_shrinks(network, videos, monkeypatch, spare_bytes):
    monkeypatch.setattr(_budget, "MOST_SPARE_BYTES", spare_bytes)
    net, players, client = watch(network, videos)
    net.run(20)
    assert client.site.claims.claimed_bytes == pytest.approx(MEMORY_BYTES + spare_bytes, rel=0.1)
    assert client.site.cache.disk_bytes <= client.keeper.limit_bytes
    net.run()
    assert_watched(players, videos)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize(
    ("code", "warning"), [(errno.ENOSPC, "the disk is full"), (errno.EIO, "cannot keep what comes")]
)
def test_a_disk_that_fails_shrinks_the_look_ahead_and_says_so_once(
    network, videos, monkeypatch, caplog, code, warning
):
    net, players, client = watch(network, videos)
    net.run(6)

    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(_files.os, "pwritev", fail)
    claimed_bytes = client.site.claims.claimed_bytes
    net.run(4)
    assert client.site.claims.claimed_bytes < 2_000_000 < 6_000_000 < claimed_bytes
    net.run()
    assert_watched(players, videos)
    assert caplog.text.count(warning) == len(net.clients)


@pytest.mark.usefixtures("little_memory")
def test_a_symbol_that_the_disk_damages_is_fetched_again(network, videos):
    net, players, client = watch(network, videos)
    net.run(25)
    with (next(iter(extras(client))).parent / "2.extra").open("r+b") as file:
        file.seek(5000)
        file.write(b"damage" * 4000)
    net.run()
    assert_watched(players, videos)
    assert client.counters.damaged_symbols == 3


@pytest.mark.usefixtures("little_memory")
def test_a_link_that_is_lost_in_mid_look_ahead_loses_no_byte(network, videos):
    net, players, client = watch(network, videos)
    net.deliveries = lambda client, _: [] if client.number == 0 and 8 < net.now_s < 14 else [0]
    net.run()
    assert_watched(players, videos)
    assert client.counters.deaf_spells == 1


def test_a_viewer_who_leaves_costs_no_more_than_with_a_short_look_ahead(network, videos):
    sent_bytes = []
    for lookahead_s in 30, 600:
        net = network(videos)
        player = net.play(net.add_client(), "0.avi", lookahead_s=lookahead_s)
        net.run(10)
        net.abort(player)
        net.run(60)
        sent_bytes.append(net.counters.sent_bytes)
    assert sent_bytes[1] == sent_bytes[0] < 16 * BYTES_PER_S * 0.6


def test_a_paused_viewer_is_sent_nothing_however_far_it_has_asked(network, videos):
    net = network(videos)
    player = net.play(net.add_client(0), "0.avi", lookahead_s=600)
    net.run(10)
    player.paused = True
    net.run(10)
    packets = net.counters.packets
    net.run(200)
    assert (net.counters.packets <= packets + 1, len(net.backlog) > 500) == (True, True)
