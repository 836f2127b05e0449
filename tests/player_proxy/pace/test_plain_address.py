"""Readers of a plain address, on real sockets. A request that took play time would outlast these tests."""

import asyncio
import socket
import sys

import pytest

from support.live import eventually
from support.media import BYTES_PER_S
from xorcast.lab.media._clips import make_noise
from xorcast.player_proxy.pace import _viewings
from xorcast.player_proxy.web._sockets import sending_smoothly, tune_listener
from xorcast.shared import Policy

RANGE_BYTES = 100_000


@pytest.fixture(scope="module")
def slow_film(tmp_path_factory):
    """An hour in 4 MB."""
    return make_noise(tmp_path_factory.mktemp("library") / "0.avi", 3600, 0, rate_bps=1)


async def read(live, proxy, start=0, stop=None, **headers):
    headers["Range"] = f"bytes={start}-{stop - 1 if stop else ''}"
    async with live.http.get(f"{proxy.url}/videos/0.avi", headers=headers, raise_for_status=True) as response:
        return await response.read()


@pytest.mark.parametrize("agent", ["curl/7.88.1", "Wget/1.21.3", "rclone/v1.60.1", "Lavf/59.27.100"])
async def test_download_tools_and_converters_do_not_wait_for_play_time(live, slow_film, agent):
    proxy = await live.client((await live.server(slow_film.parent)).url)
    assert await read(live, proxy, **{"User-Agent": agent}) == slow_film.read_bytes()


async def test_the_tail_comes_at_once(live, slow_film):
    proxy = await live.client((await live.server(slow_film.parent)).url, fraction=0)
    assert await read(live, proxy, slow_film.stat().st_size - 250_000) == slow_film.read_bytes()[-250_000:]


async def test_ranges_in_a_row_are_one_viewing_that_asks_for_nothing_twice(live, videos):
    server = await live.server(videos)
    proxy, data = await live.client(server.url, fraction=0), (videos / "0.avi").read_bytes()
    assert await read(live, proxy, 0, RANGE_BYTES) == data[:RANGE_BYTES]
    assert server.counters.requests == RANGE_BYTES // 10_000
    for start in range(RANGE_BYTES, 6 * RANGE_BYTES, RANGE_BYTES):
        overlap = 1234 * (start == 3 * RANGE_BYTES)
        got = await read(live, proxy, start - overlap, start + RANGE_BYTES)
        assert got == data[start - overlap : start + RANGE_BYTES]
    await eventually(lambda: len(server.handler.pipeline.scheduler.backlog) * 10_000 > 25 * BYTES_PER_S)
    assert server.counters.cancelled_requests == 0
    await eventually(lambda: len(server.handler.pipeline.scheduler.backlog) == 0)
    assert server.counters.requests == server.counters.packets + server.counters.cancelled_requests
    assert proxy.client.site.claims.claimed_bytes == 0


async def test_two_players_on_one_machine_keep_their_own_viewings(live, videos):
    proxy, data = await live.client((await live.server(videos)).url), (videos / "0.avi").read_bytes()
    url = f"{proxy.url}/videos/0.avi"
    async with live.http.get(url) as leaves, live.http.get(url) as stays:
        assert await leaves.content.readexactly(1000) == data[:1000]
        leaves.close()
        assert await stays.content.readexactly(10 * BYTES_PER_S) == data[: 10 * BYTES_PER_S]


async def test_viewers_behind_one_media_server_each_have_a_viewing(live, videos):
    """They share an address and a User-Agent, and read one title in ranges, by turns."""
    server = await live.server(videos)
    proxy, data = await live.client(server.url, fraction=0), (videos / "0.avi").read_bytes()
    for step in range(3):
        for place in 0, 0, 4_000_000:
            start = place + step * RANGE_BYTES
            assert await read(live, proxy, start, start + RANGE_BYTES) == data[start : start + RANGE_BYTES]
        assert proxy.client.site.claims.viewing_count == 3


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's TCP_INFO")
@pytest.mark.parametrize("asked_bytes", [50_000, 100_000])
def test_the_proxy_can_tell_how_large_a_players_socket_buffer_is(asked_bytes):
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.socket() as player:
        tune_listener(listener)
        player.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, asked_bytes)
        player.connect(listener.getsockname())
        with listener.accept()[0] as proxy, sending_smoothly(proxy, 10**7, 100) as buffer_bytes:
            for _ in range(40):
                proxy.sendall(bytes(20_000))
                player.recv(20_000, socket.MSG_WAITALL)
                told_bytes = buffer_bytes()
            assert 0.7 < told_bytes / player.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) <= 1.5


@pytest.mark.slow
async def test_mpv_may_hang_up_at_any_moment(live, videos):
    """Between two ranges too, when its viewing goes on without a socket. `live` fails on a traceback."""
    server = await live.server(videos)
    proxy, data = await live.client(server.url, fraction=0), (videos / "0.avi").read_bytes()
    headers = {"User-Agent": "libmpv", "Connection": "close"}
    async with live.http.get(f"{proxy.url}/videos/1.avi", headers=headers) as response:
        await response.content.readexactly(RANGE_BYTES)
        response.close()
    assert await read(live, proxy, 0, 3 * RANGE_BYTES, **headers) == data[: 3 * RANGE_BYTES]
    await eventually(lambda: len(server.handler.pipeline.scheduler.backlog) == 0)
    assert await read(live, proxy, 0, RANGE_BYTES, **headers) == data[:RANGE_BYTES]


@pytest.mark.slow
async def test_a_viewer_who_scrubs_costs_little_and_plays_on_once_it_stays(live, tmp_path, monkeypatch):
    film = make_noise(tmp_path / "library/0.avi", 120, 0, rate_bps=5e6)
    server, data, sent_bytes = await live.server(film.parent, policy=Policy.STATIC), film.read_bytes(), []
    for seed, seeks_in_scrub in enumerate([1000, _viewings._SEEKS_IN_SCRUB]):
        monkeypatch.setattr(_viewings, "_SEEKS_IN_SCRUB", seeks_in_scrub)
        proxy, before = await live.client(server.url, seed, fraction=0), server.counters.sent_bytes
        for seek in range(21):
            start, size = seek * 3_500_000, 200_000 if seek < 20 else 2_000_000
            if seek == 20:
                sent_bytes.append(server.counters.sent_bytes - before)
            async with live.http.get(
                f"{proxy.url}/videos/0.avi", headers={"Range": f"bytes={start}-"}
            ) as response:
                assert await response.content.readexactly(size) == data[start : start + size]
                await asyncio.sleep(0.1)
                response.close()
    print(
        f"20 seeks that read 4 MB cost {sent_bytes[1] / 1e6:.1f} MB, and would cost {sent_bytes[0] / 1e6:.1f}"
    )
    assert sent_bytes[1] < 0.5 * sent_bytes[0]
