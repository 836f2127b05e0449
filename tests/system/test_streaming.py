"""A server and clients on real sockets, as players see them."""

import asyncio
import errno
import socket
from urllib.parse import quote

import pytest

from support import needs
from support.live import eventually
from support.media import BYTES_PER_S, SYMBOL, random_file
from xorcast.client.link import _udp_receiver
from xorcast.lab.players._viewer import Viewer
from xorcast.shared.runtime._addresses import parse_udp_link

SIZES = {"empty": 0, "one": 1, "short": 999, "exact": 2 * SYMBOL, "a b/é 100%#?.MP4": 300 * SYMBOL + 7}


@pytest.fixture
def files(tmp_path):
    return {name: random_file(tmp_path / "library" / name, size) for name, size in SIZES.items()}


@pytest.mark.parametrize("link", [None, "tcp"])
@pytest.mark.parametrize("fraction", [0, 0.5, 1])
async def test_odd_files_arrive_whole_at_any_fraction(live, tmp_path, files, fraction, link):
    server = await live.server(tmp_path / "library", link=link)
    proxies = await live.clients(server, 2, fraction=fraction)
    for name, data in files.items():
        path = quote(name)
        assert await asyncio.gather(*(live.get(proxy, path, speed=1) for proxy in proxies)) == [data, data]
    needed_bytes = proxies[0].client.counters.needed_bytes
    assert needed_bytes / sum(SIZES.values()) == pytest.approx(
        1 - fraction, abs=0.08 if fraction == 0.5 else 0
    )
    assert (server.counters.packets == 0) == (fraction == 1)


@pytest.mark.slow
async def test_real_clips_arrive_byte_for_byte(live):
    media = needs.real_media()
    server = await live.server(media)
    proxies, paths = await live.clients(server, 3), list(server.catalog.by_path)
    bodies = await asyncio.gather(
        *(live.get(proxies[at % 3], path, speed=10) for at, path in enumerate(paths))
    )
    assert bodies == [(media / path).read_bytes() for path in paths]
    assert len(paths) > 20
    assert server.counters.coded_packets > 20


async def test_bad_requests_get_their_status(live, videos):
    proxy = await live.client((await live.server(videos)).url, fraction=0)
    cases = {
        "no.avi": 404,
        "..%2F0.avi": 404,
        "0.avi?speed=0": 400,
        "0.avi?speed=nan": 400,
        "0.avi?speed=x": 400,
    }
    for path, status in cases.items():
        async with live.http.get(f"{proxy.url}/videos/{path}") as response:
            assert response.status == status


async def test_the_playlist_and_the_status_routes(live, videos):
    server = await live.server(videos)
    proxy = await live.client(server.url, fraction=0)
    await live.get(proxy, "0.avi", Range="bytes=0-4")

    async def text(url):
        async with live.http.get(url, raise_for_status=True) as response:
            return await response.text()

    assert f"#EXTINF:90,3.avi\n{proxy.url}/videos/3.avi\n" in await text(f"{proxy.url}/playlist.m3u")
    assert "xorcast_client_served_bytes_total 5.0" in await text(f"{proxy.url}/metrics")
    assert "xorcast_server_packets_total 1.0" in await text(f"{server.url}/metrics")
    assert [await text(url) for url in (f"{server.url}/healthz", f"{proxy.url}/readyz")] == [
        "ok\n",
        "ready\n",
    ]
    (packet,) = (await live.stats(server))["recent_packets"]
    assert packet["parts"] == [{"video": "0.avi", "symbol": 0, "clients": [0]}]


async def test_a_player_that_leaves_takes_its_requests_along(live, videos):
    server = await live.server(videos)
    proxy = await live.client(server.url, fraction=0)
    async with live.http.get(f"{proxy.url}/videos/0.avi") as response:
        await eventually(lambda: len(server.handler.pipeline.scheduler.backlog) > 200)
        response.close()
    await eventually(lambda: len(server.handler.pipeline.scheduler.backlog) == 0, timeout_s=10)
    assert server.counters.cancelled_requests > 200


@pytest.mark.slow
async def test_a_client_that_leaves_disturbs_nobody(live, videos):
    server = await live.server(videos)
    leaver, stayer = await live.clients(server, 2)
    body = asyncio.ensure_future(live.get(stayer, "1.avi", speed=10))
    async with live.http.get(f"{leaver.url}/videos/0.avi?speed=10"):
        await eventually(lambda: server.counters.coded_packets > 20)
        await live.stop(leaver)
    await eventually(lambda: len(server.handler.pipeline.sites) == 1)
    heir = await live.client(server.url, seed=9)
    assert await live.get(heir, "2.avi", speed=10) == (videos / "2.avi").read_bytes()
    assert await body == (videos / "1.avi").read_bytes()
    assert heir.client.counters.decode_failures == stayer.client.counters.decode_failures == 0


@pytest.mark.slow
async def test_tcp_fan_out_shows_that_it_saves_nothing(live, videos):
    server = await live.server(videos, link="tcp")
    proxies = await live.clients(server, 4)
    await asyncio.gather(*(live.get(proxy, f"{at}.avi", speed=10) for at, proxy in enumerate(proxies)))
    await eventually(
        lambda: server.counters.needed_bytes == sum(it.client.counters.needed_bytes for it in proxies)
    )
    stats = await live.stats(server)
    assert stats["fanout_bytes"] == 3 * stats["data_bytes"]
    assert stats["gain"] < 0.5 < 1.2 < stats["shared_link_gain"]


async def test_the_link_rate_is_kept(live, tmp_path):
    random_file(tmp_path / "library/a", 500_000)
    proxy = await live.client((await live.server(tmp_path / "library", link_rate_bps=4e6)).url, fraction=0)
    began_at_s = asyncio.get_running_loop().time()
    await live.get(proxy, "a")
    assert asyncio.get_running_loop().time() - began_at_s > 0.98


async def test_a_tiny_socket_buffer_loses_no_bytes(live, videos, monkeypatch):
    monkeypatch.setattr(_udp_receiver, "BUFFER_BYTES", 30_000)
    server = await live.server(videos)
    proxy = await live.client(server.url, fraction=0)
    assert (
        await live.get(proxy, "0.avi", Range="bytes=0-1999999") == (videos / "0.avi").read_bytes()[:2_000_000]
    )
    assert server.counters.repair_bytes > 0


async def test_a_kernel_without_batched_sends_is_served_one_datagram_at_a_time(live, videos, monkeypatch):
    refusals, sendmsg = [], socket.socket.sendmsg

    def refuse_batches(sock, buffers, notes):
        if notes:
            refusals.append(notes)
            raise OSError(errno.EIO, "no checksum offload")
        return sendmsg(sock, buffers)

    monkeypatch.setattr(socket.socket, "sendmsg", refuse_batches)
    server = await live.server(videos, mtu=600, symbol_size=65_536)
    assert await live.get(await live.client(server.url), "0.avi") == (videos / "0.avi").read_bytes()
    assert (len(refusals), server.counters.send_errors) == (1, 0)


async def test_other_senders_on_the_link_are_ignored(live, videos):
    ours = await live.server(videos)
    theirs = await live.server(videos, link=ours.link)
    proxies = [await live.client(server.url, seed) for seed, server in enumerate([ours, theirs])]
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        for junk in b"", b"x", bytes(500):
            sock.sendto(junk, parse_udp_link(ours.link))
    bodies = await asyncio.gather(*(live.get(proxy, f"{at}.avi") for at, proxy in enumerate(proxies)))
    assert bodies == [(videos / f"{at}.avi").read_bytes() for at in range(2)]
    assert all(proxy.client.counters.foreign_datagrams > 100 for proxy in proxies)


async def test_the_built_in_viewer_notices_wrong_and_missing_bytes(live, videos, tmp_path):
    proxy = await live.client((await live.server(videos)).url, fraction=1)
    (tmp_path / "longer").write_bytes((videos / "0.avi").read_bytes() + b"!")
    for original, problem in (videos / "1.avi", "wrong bytes"), (tmp_path / "longer", "bytes of"):
        viewer = Viewer()
        await viewer.watch(live.http, f"{proxy.url}/videos/0.avi", original)
        assert not viewer.verified
        assert problem in viewer.problem


@pytest.mark.slow
async def test_the_pace_allows_for_what_was_played_while_the_index_was_late(live, videos, monkeypatch):
    proxy = await live.client((await live.server(videos, opening_s=7)).url)
    time_index = proxy.client.time_index

    async def late_index(video):
        await asyncio.sleep(4.5)
        return await time_index(video)

    monkeypatch.setattr(proxy.client, "time_index", late_index)
    viewer = Viewer()
    await viewer.watch(live.http, f"{proxy.url}/videos/0.avi", videos / "0.avi", stop=10 * BYTES_PER_S)
    assert (viewer.verified, viewer.stalls) == (True, 0)
