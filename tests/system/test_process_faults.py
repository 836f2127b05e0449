"""Processes that are killed or frozen while others watch."""

import asyncio
import signal
import socket
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import pytest

from support.live import eventually
from support.media import BYTES_PER_S, noise_library
from support.processes import stats, wait_until
from xorcast.lab.players._viewer import Viewer
from xorcast.shared.runtime._addresses import Address

ANY_PORT = "--listen=127.0.0.1:0"


@pytest.mark.slow
async def test_a_restart_of_the_server_costs_no_fill_no_hashing_and_little_gain(live, short_videos, tmp_path):
    options = {"slots": 2, "state_dir": tmp_path / "state"}
    server = await live.server(short_videos, **options)
    proxies = await live.clients(server, 2)
    bodies = asyncio.gather(*(live.get(proxy, f"{at}.avi", speed=5) for at, proxy in enumerate(proxies)))
    await eventually(lambda: proxies[0].client.counters.served_bytes > 16 * BYTES_PER_S)
    await live.stop(server)
    server = await live.server(short_videos, Address("127.0.0.1", urlsplit(server.url).port), **options)
    assert await bodies == [(short_videos / f"{at}.avi").read_bytes() for at in range(2)]
    assert [proxy.client.counters.connections for proxy in proxies] == [2, 2]
    assert (server.counters.fill_bytes, server.counters.hashed_bytes) == (0, 0)
    assert server.counters.coded_packets > 30


def start_clients(processes, server, count):
    clients = [processes.service("client", server.url, ANY_PORT, f"--seed={seed}") for seed in range(count)]
    wait_until(lambda: all(stats(client.url)["ready"] for client in clients))
    return clients


async def watch(http, client, video, speed=1):
    viewer = Viewer()
    await viewer.watch(http, f"{client.url}/videos/{video.name}", video, speed)
    return viewer.verified, viewer.finished, viewer.stalls


@pytest.mark.slow
async def test_nobody_stalls_if_a_killed_server_is_back_within_two_seconds(
    processes, live, short_videos, tmp_path
):
    with socket.create_server(("127.0.0.1", 0)) as sock:
        address = Address(*sock.getsockname())
    server = processes.service(
        "server", short_videos, f"--listen={address}", "--slots=4", f"--state-dir={tmp_path}/state"
    )
    clients = start_clients(processes, server, 4)
    results = asyncio.gather(
        *(watch(live.http, it, short_videos / f"{at}.avi") for at, it in enumerate(clients))
    )
    await asyncio.sleep(12)
    server.kill()
    await asyncio.sleep(2)
    # In this process, so that the outage does not depend on how fast Python starts.
    server = await live.server(short_videos, address, slots=4, state_dir=tmp_path / "state")
    assert await results == [(True, 1, 0)] * 4
    after = await live.stats(server)
    assert (after["hashed_bytes"], after["fill_bytes"], after["gain"] > 2) == (0, 0, True)
    assert [stats(client.url)["connections"] for client in clients] == [2] * 4


def resident_mb(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096 / 1e6


@pytest.mark.slow
async def test_a_frozen_client_and_a_paused_player_disturb_nobody(processes, live, tmp_path):
    videos = noise_library(tmp_path / "videos", 3, 1100)
    server = processes.service("server", videos, ANY_PORT, "--fraction=0.1", "--fill-rate=100M")
    frozen, pausing, watching = start_clients(processes, server, 3)
    async with (
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as http,
        http.get(f"{frozen.url}/videos/0.avi?speed=20") as thawed,
        http.get(f"{pausing.url}/videos/1.avi?speed=20") as paused,
    ):
        await asyncio.sleep(1)
        frozen.send_signal(signal.SIGSTOP)
        result, sizes_mb = asyncio.ensure_future(watch(http, watching, videos / "2.avi", speed=20)), []
        # By the first of these, the stores of recent symbols and datagrams are full.
        for position_s in 550, 1050:
            while (await live.stats(watching))["served_bytes"] < position_s * BYTES_PER_S:  # noqa: ASYNC110
                await asyncio.sleep(0.3)
            sizes_mb.append([resident_mb(process) for process in (server, pausing, watching)])
        assert await result == (True, 1, 0)
        print("MB resident in the server, the paused client and the watching one:", sizes_mb)
        # A store without a bound would grow by 40 MB. The allocator's own slack is up to about 5.
        assert all(after < before + 10 for before, after in zip(*sizes_mb, strict=True))
        # All that is left is the paused player's look-ahead, whose deadlines wait with it.
        assert len(stats(server.url)["clients"]) == 2
        assert stats(server.url)["pending_requests"] == stats(pausing.url)["pending_requests"] > 0
        assert stats(pausing.url)["served_bytes"] < 15_000_000

        frozen.send_signal(signal.SIGCONT)
        for response, name in (thawed, "0.avi"), (paused, "1.avi"):
            assert await response.content.readexactly(20_000_000) == (videos / name).read_bytes()[:20_000_000]
