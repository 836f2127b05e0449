"""The next episode rides free."""

import asyncio

import pytest

from support.virtual_link import lossy
from xorcast.lab.media._clips import make_noise
from xorcast.lab.players._viewer import Viewer, video_url
from xorcast.shared import Policy

SHOWS = "Ash", "Birch", "Cedar"


@pytest.fixture(scope="module")
def shows(tmp_path_factory):
    root = tmp_path_factory.mktemp("shows")
    paths = [f"{show}/Episode {number}.avi" for show in SHOWS for number in (1, 2)]
    for seed, path in enumerate(paths):
        make_noise(root / path, 40, seed)
    make_noise(root / "Film.avi", 60, len(paths))
    return root


def cost_of(net, shows, watching):
    before, players = net.counters.sent_bytes, [net.play(client, path) for client, path in watching]
    net.run()
    net.run(5)
    assert [
        player.data == (shows / path).read_bytes()
        for player, (_, path) in zip(players, watching, strict=True)
    ] == [True] * len(players)
    assert sum(player.playout.stalls for player in players) == 0
    return net.counters.sent_bytes - before


def evening(network, shows, wishes, loss=0):
    """What a film alone costs after three first episodes, and what the three next episodes then cost."""
    net = network(shows, slots=4, policy=Policy.AUTO)
    *fans, loner = [net.add_client() for _ in range(4)]
    for client in net.clients:
        client.keeper.choice.may_wish = wishes
    net.deliveries = lossy(loss)
    for fan, show in zip(fans, SHOWS, strict=True):
        net.play(fan, f"{show}/Episode 1.avi", stop=1_000_000)
    net.run()
    net.run(5)
    film_bytes = cost_of(net, shows, [(loner, "Film.avi")])
    return (
        film_bytes,
        cost_of(net, shows, [(fan, f"{show}/Episode 2.avi") for fan, show in zip(fans, SHOWS, strict=True)]),
        net,
    )


def test_next_episodes_ride_with_a_lone_viewer_and_then_cost_little(network, shows, tmp_path):
    film_bytes, next_bytes, net = evening(network, shows, wishes=True)
    network.elsewhere()
    plain_film_bytes, plain_next_bytes, plain = evening(network, shows, wishes=False)
    print(
        f"the film: {film_bytes / plain_film_bytes:.3f}; next episodes: {next_bytes / plain_next_bytes:.3f}"
    )
    assert (film_bytes / plain_film_bytes < 1.05, next_bytes / plain_next_bytes < 0.6) == (True, True)
    assert net.counters.early_symbols > 100 > 1 > plain.counters.early_symbols
    # What came by a wish counts towards the gain once it is read.
    assert net.counters.needed_bytes == plain.counters.needed_bytes


@pytest.mark.slow
async def test_so_they_do_over_real_sockets(live, shows):
    async def cost_of_watching(server, watching, stop=None):
        before, viewers = server.counters.sent_bytes, [Viewer() for _ in watching]
        await asyncio.gather(
            *(
                viewer.watch(live.http, video_url(proxy.url, path), shows / path, 2, stop)
                for viewer, (proxy, path) in zip(viewers, watching, strict=True)
            )
        )
        assert [viewer.problem for viewer in viewers] == [None] * len(viewers)
        await asyncio.sleep(5)
        return server.counters.sent_bytes - before

    async def costs(wishes):
        server = await live.server(shows, slots=4)
        *fans, loner = proxies = await live.clients(server, 4, prefix=str(wishes))
        for proxy in proxies:
            proxy.client.keeper.choice.may_wish = wishes
        first, second = (
            [(fan, f"{show}/Episode {number}.avi") for fan, show in zip(fans, SHOWS, strict=True)]
            for number in (1, 2)
        )
        await cost_of_watching(server, first, 1_000_000)
        return await cost_of_watching(server, [(loner, "Film.avi")]), await cost_of_watching(server, second)

    film, episodes = (
        ours / plain for ours, plain in zip(*await asyncio.gather(costs(True), costs(False)), strict=True)
    )
    print(f"the film: {film:.3f}; next episodes: {episodes:.3f}")
    assert (film < 1.05, episodes < 0.6) == (True, True)


def test_wishes_that_are_lost_cost_no_wrong_byte_and_no_stall(network, shows):
    assert evening(network, shows, wishes=True, loss=0.05)[2].counters.early_symbols > 100


def test_a_wish_never_causes_a_packet_and_a_glance_makes_none(network, shows):
    net = network(shows, slots=2, policy=Policy.AUTO)
    clients = [net.add_client() for _ in range(2)]
    net.play(clients[0], "Ash/Episode 1.avi")
    net.play(clients[1], "Birch/Episode 1.avi", stop=200_000)
    net.run()
    net.run(5)
    packets = net.counters.packets
    net.run(600)
    assert [site.pending_riders > 0 for site in net.sites.values()] == [True, False]
    assert net.counters.packets == packets


def test_wishes_take_no_viewers_place(network, shows):
    packets = []
    for wishes in True, False:
        net = network(shows, slots=3, policy=Policy.AUTO)
        for _ in SHOWS:
            net.add_client().keeper.choice.may_wish = wishes
        cost_of(
            net,
            shows,
            [(client, f"{show}/Episode 1.avi") for client, show in zip(net.clients, SHOWS, strict=True)],
        )
        packets.append(net.counters.packets)
        network.elsewhere()
    assert packets[0] <= 1.01 * packets[1]


def test_a_viewing_looks_ahead_to_the_end_of_its_title_unless_told_otherwise(network, shows):
    for options, lookahead_s in ({"lookahead_s": None}, 3600), ({"lookahead_s": 45}, 45):
        found_s = network(shows, policy=Policy.AUTO, **options).add_client().lookahead_s
        assert min(found_s, 3600) == lookahead_s


@pytest.mark.parametrize(
    ("reads_s", "holds_s", "is_viewing"), [(1.5, 0.1, False), (1.5, 5, False), (8, 4, True)]
)
def test_a_probe_is_no_viewing_and_makes_no_wish(network, shows, reads_s, holds_s, is_viewing):
    net = network(shows, slots=2, policy=Policy.AUTO)
    player = net.play(client := net.add_client(), "Ash/Episode 1.avi", speed=None, agent="Kodi/20")
    net.run(reads_s)
    player.paused = True
    net.run(holds_s)
    net.abort(player)
    net.run(10)
    assert len(player.data) > 0.15 * (shows / "Ash/Episode 1.avi").stat().st_size
    assert net.counters.watched_bytes == pytest.approx(len(player.data) * is_viewing, abs=10_000)
    assert len(client.keeper.choice.wished) == is_viewing
    assert bool(net.counters.needed_bytes) == is_viewing
