"""The default rule, designed placement, shared symbols and openings, end to end in virtual time."""

import pytest
from hypothesis import given, strategies as st

from support import needs
from support.media import BYTES_PER_S
from xorcast.lab._scanning import scanned_library
from xorcast.server.coding.rules._merge_rules import BuiltInRule
from xorcast.server.policies._opening import find_opening
from xorcast.shared.media._symbols import Video
from xorcast.shared.placement._plan import Opening, Plan, Span

BEST = {"rule": BuiltInRule.SITES_FIRST, "opening_s": 4}


def watch(net, library, fractions, titles, apart_s):
    clients, players = [net.add_client(fraction) for fraction in fractions], []
    for client, title in zip(clients, titles, strict=True):
        players.append(net.play(client, f"{title}.avi"))
        net.run(apart_s)
    net.run()
    for player, title in zip(players, titles, strict=True):
        assert (player.data == (library / f"{title}.avi").read_bytes(), player.playout.stalls) == (True, 0)
    assert not any(client.counters.decode_failures for client in clients)


@pytest.mark.parametrize(
    ("slots", "fractions", "least"),
    [
        (8, [0.5] * 8, 3.9),
        (2, [0.5] * 4, 1.7),
        (4, [0.5, 0.5, 0.5, 0.3], 1.8),
        (64, [0.5] * 4, 1.8),
    ],
    ids=["a slot each", "more clients than slots", "a small cache", "idle slots"],
)
def test_whole_viewings_under_designed_placement(network, eight_videos, slots, fractions, least):
    net = network(eight_videos, slots=slots, **BEST)
    watch(net, eight_videos, fractions, range(len(fractions)), apart_s=1)
    assert net.gain > least


@pytest.mark.parametrize(("fraction", "most"), [(0, 1.1), (0.5, 0.6)])
def test_eight_viewers_of_one_video_share_its_symbols(network, videos, fraction, most):
    net = network(videos, slots=8, **BEST)
    watch(net, videos, [fraction] * 8, [0] * 8, apart_s=1 / 8)
    opening_packets = sum(size for at_s, size in net.sent if at_s < 1)
    assert (net.counters.sent_bytes - opening_packets) / (85 * BYTES_PER_S) < most


def test_a_viewer_far_behind_another_keeps_what_it_overhears(network, videos):
    net = network(videos, **BEST)
    watch(net, videos, [0, 0], [0, 0], apart_s=45)
    assert net.counters.sent_bytes / (90 * BYTES_PER_S) == pytest.approx(1.55, abs=0.05)
    assert net.clients[1].counters.overheard_symbols == pytest.approx(41 * 8.75, rel=0.05)


@pytest.mark.parametrize("opening_s", [0, 4])
def test_with_an_opening_a_start_waits_for_nothing(network, videos, opening_s):
    net = network(videos, rule=BuiltInRule.SITES_FIRST, delay_s=0.3, opening_s=opening_s)
    player = net.play(net.add_client(), "0.avi")
    net.run(10)
    assert player.playout.startup_s == pytest.approx(0 if opening_s else 0.6, abs=0.01)
    assert player.playout.stalls == 0


@given(st.integers(0, 10**6), st.floats(0, 1), st.integers(0, 10**4), st.integers(0, 10**3))
def test_openings_stay_within_the_budget(count, fraction, head, tail):
    video = Video(bytes(16), count * 1000, 1000)
    spans = Plan(1, fraction, openings={video.content_id: Opening(head, tail)}).spans(video)
    assert [0, *(span.stop for span in spans)] == [*(span.start for span in spans), count]
    held = sum((stop - start) * share for start, stop, share in spans)
    assert count * fraction - 1 <= held <= count * fraction + 1e-6
    assert sum(stop - start for start, stop, share in spans if share == fraction) >= count / 2 - 1


def test_the_ending_pays_for_the_opening():
    video = Video(bytes(16), 10**6, 1000)
    plan = Plan(1, 0.5, openings={video.content_id: Opening(40, 5)})
    assert plan.spans(video) == [Span(0, 40, 1), Span(40, 905, 0.5), Span(905, 995, 0.25), Span(995, 1000, 1)]


def test_an_index_at_the_end_of_a_real_file_is_held():
    media = needs.real_media()
    library = scanned_library(media, 10_000)
    video = library.catalog.by_path["bbb_trailer_moov_last.mp4"]
    library_plan = Plan(1, 0.5, openings={video.content_id: library.opening(video, 4, find_opening)})
    library.close()
    index_at = (media / "bbb_trailer_moov_last.mp4").read_bytes().rindex(b"moov") - 4
    assert library_plan.spans(video)[-1] == Span(index_at // 10_000, video.symbol_count, 1)
