"""Older clients' messages, in virtual time. tests/system/test_older_peers.py runs their real code."""

import pytest

from xorcast.server.older._messages import Fill, OlderRequests, Want
from xorcast.shared import MAX_WAIT_MS, Clock, StreamChange, StreamClass, Stretch, unpack_body


@pytest.fixture
def net(network, short_videos):
    return network(short_videos, lookahead_s=None)


def ask(stranger, *wants, seconds=0.1, **batch):
    stranger.send(OlderRequests(want=list(wants), **batch))
    stranger._net.run(seconds)


def test_each_is_welcomed_with_the_signals_that_it_knows(net):
    oldest, newer = (net.add_stranger(extension).heard for extension in (0, 1))
    signals = {
        "lookahead_ms": 30_000,
        "stream_lookahead_ms": 600_000,
        "can_hasten": True,
        "codes_repairs": True,
    }
    assert signals.items() <= oldest[0].items()
    assert signals.items() <= newer[0].items()
    assert [(len(it[1]["videos"]), "pages" in it[1]) for it in (oldest, newer)] == [(4, False), (0, True)]


def test_a_viewers_single_requests_stay_in_one_stream_and_each_leaves_by_its_deadline(net):
    stranger = net.add_stranger(0)
    for batch in range(20):
        wants = [
            Want(video, 300 * video + 5 * batch + at, 4000 + 100 * at - batch % 3)
            for video in (0, 1)
            for at in range(5)
        ]
        ask(stranger, *wants, seconds=0.5)
        assert len(stranger.site.streams) == 2
    net.run(5)
    assert (net.counters.packets, -0.3 < min(net.lateness_s) <= max(net.lateness_s) <= 0) == (200, True)
    ask(stranger)
    assert stranger.site.streams == {}


def test_a_repeat_brings_a_request_forward_and_a_cancel_withdraws_it_from_any_stream(net):
    stranger, stream = (
        net.add_stranger(1),
        StreamChange(0, add=[Stretch(0, 0, b"\x0c")], needed=Clock(-9000, 1)),
    )
    ask(stranger, Want(0, 0, 9000), Want(0, 1, 9000), streams=[stream])
    ask(stranger, Want(0, 1, 0), cancel=[(0, 0), (0, 2)])
    assert (net.counters.packets, stranger.site.pending) == (1, 1)
    net.run(10)
    assert [parts[0].number for _, parts in net.pipeline.recent_packets] == [1, 3]


@pytest.mark.parametrize("wait_ms", [None, MAX_WAIT_MS])
def test_a_download_is_sent_at_once(net, wait_ms):
    stranger, stream = net.add_stranger(1), StreamChange(0, add=[Stretch(1, 0, b"\1")], wanted=Clock(-500, 1))
    ask(stranger, Want(0, 0, wait_ms), streams=[stream])
    assert (net.counters.packets, stranger.site.streams[0].kind) == (1, StreamClass.DOWNLOAD)


@pytest.mark.parametrize("link", ["tcp", "udp://127.255.255.255:9"])
def test_a_symbol_that_is_merely_late_is_sent_once(network, short_videos, link):
    net = network(short_videos, link=link)
    stranger = net.add_stranger(1)
    ask(stranger, Want(0, 0, 0), Want(0, 1, 500), accounted=(0, 0))
    ask(stranger, Want(0, 0, 0, again=True), Want(0, 1, 0, again=True), seconds=1, accounted=(0, 0))
    assert (net.counters.packets, net.counters.unicast_bytes) == (2, 0)


def test_a_deaf_site_gets_everything_by_unicast_and_its_fill_too(net):
    stranger = net.add_stranger(0)
    ask(stranger, Want(0, 0, 3000))
    ask(stranger, Want(0, 0, 2000), deaf=True)
    stranger.send(Fill(1, 0, b"\3"))
    net.run(5)
    parts = [unpack_body(it["body"])[0][0] for it in stranger.heard if it["type"] == "body"]
    assert [(it.video, it.number, it.is_fill) for it in parts] == [(1, 0, True), (1, 1, True), (0, 0, False)]
    assert (net.counters.data_bytes, {"type": "filled", "video": 1, "chunk": 0} in stranger.heard) == (
        0,
        True,
    )


def sent_packet(net, *strangers, wait_ms=MAX_WAIT_MS - 1):
    """One that is sent at once, though its deadline is as given."""
    net.scheduler._eager = True
    for stranger in strangers:
        stranger.send(OlderRequests(want=[Want(0, 0, wait_ms)]))
    net.run(0.1)
    (sent,) = net.pipeline.link.sent.by_number.values()
    return sent


def test_lost_datagrams_go_again_once_for_all_up_to_a_cap_and_only_for_those_named(net):
    first, second, unnamed = (net.add_stranger(0) for _ in range(3))
    sent, heard = sent_packet(net, first, second), []
    net.send = heard.extend
    ask(unnamed, nack=[(sent.number, [])])
    first.send(OlderRequests(nack=[(sent.number, [0, 2, 200])]))
    ask(second, nack=[(sent.number, [2, 3])])
    assert [it for run in heard for it in run.datagrams] == [sent.run.datagram(at) for at in (0, 2, 3)]
    for _ in range(20):
        ask(first, nack=[(sent.number, [])])
    assert 7.5 < net.counters.repair_bytes / len(sent.run.data) < 9


def test_a_site_that_is_short_of_time_gets_its_datagram_by_unicast_once(net):
    sent = sent_packet(net, stranger := net.add_stranger(0), wait_ms=0)
    net.run(1)
    for _ in range(2):
        ask(stranger, nack=[(sent.number, [1])])
    assert [it["datagrams"] for it in stranger.heard if it["type"] == "repair"] == [[sent.run.datagram(1)]]


def test_a_storm_of_late_nacks_does_not_shut_the_link(network, short_videos):
    net = network(short_videos, rate_bps=2e6)
    stranger = net.add_stranger(0)
    ask(stranger, *(Want(0, at, 0) for at in range(400)), seconds=20)
    ask(stranger, nack=[(at, []) for at in range(400)])
    assert (net.counters.unicast_repairs > 0, net.pacers.link.free_at_s < net.now_s + 1.5) == (True, True)


def test_counts_of_datagrams_tell_the_loss(net):
    stranger = net.add_stranger(0)
    for batch in range(40):
        ask(stranger, *(Want(0, 10 * batch + at, 0) for at in range(10)), heard=72, lost=8, seconds=0.6)
    assert stranger.site.reception.path.loss == pytest.approx(0.1, abs=0.01)
