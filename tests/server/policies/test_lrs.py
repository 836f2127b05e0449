"""`--policy lrs` on real sockets."""

import asyncio
import json
import random
from contextlib import suppress

import pytest

from support.live import eventually, held_bytes
from support.media import random_file
from xorcast.client._site import Site
from xorcast.client.requests import _received
from xorcast.shared.placement._plan import Policy

SIZE = 2_000_000
# Room for half of four titles, and not of five.
CACHE_BYTES = 4_700_000


@pytest.fixture
def titles(tmp_path, monkeypatch):
    """What a client has just played is not kept in memory, so that only its cache counts."""
    monkeypatch.setattr(_received, "_UNCLAIMED_BYTES", 0)
    return {name: random_file(tmp_path / "library" / name, SIZE) for name in "abcdefg"}


async def start(live, tmp_path, count, **options):
    server = await live.server(
        tmp_path / "library",
        policy=Policy.LRS,
        slots=4,
        link_rate_bps=60e6,
        state_dir=tmp_path / "state",
        **options,
    )
    return server, await live.clients(server, count, cache_size_bytes=CACHE_BYTES)


def held(proxy):
    return "".join(sorted(map(proxy.client.catalog.name, proxy.client.site.cache.videos())))


def disk_bytes(folder):
    total = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total


async def settle(server, proxies, names):
    def is_settled(client, proxy):
        reported_bytes = held_bytes(server, client)
        return held(proxy) == names and reported_bytes == pytest.approx(len(names) * SIZE / 2, rel=0.03)

    await eventually(lambda: all(is_settled(it.client.control.welcome.client, it) for it in proxies))


async def play(live, server, proxies, titles, names):
    """How many titles' worth the link carried."""
    before = server.counters.sent_bytes
    bodies = await asyncio.gather(
        *(live.get(proxy, name) for proxy, name in zip(proxies, names, strict=False))
    )
    assert bodies == [titles[name] for name in names]
    return (server.counters.sent_bytes - before) / SIZE


async def test_a_new_title_goes_out_uncoded_once_and_then_coded(live, tmp_path, titles):
    server, proxies = await start(live, tmp_path, 4)
    fullest_bytes = 0

    async def watch_the_disks():
        nonlocal fullest_bytes
        while True:
            fullest_bytes = max(fullest_bytes, *(disk_bytes(it) for it in tmp_path.glob("cache*")))
            await asyncio.sleep(0.02)

    watching = asyncio.create_task(watch_the_disks())
    assert await play(live, server, proxies, titles, "abcd") == pytest.approx(4, rel=0.05)
    assert server.counters.coded_packets == 0
    await settle(server, proxies, "abcd")
    assert await play(live, server, proxies, titles, "bcda") < 0.9
    await play(live, server, proxies, titles, "cd")
    assert await play(live, server, proxies, titles, "ef") == pytest.approx(2, rel=0.05)
    await settle(server, proxies, "cdef")
    assert await play(live, server, proxies, titles, "fecd") < 0.9
    watching.cancel()
    assert server.counters.fill_bytes == 0
    assert 0.85 * CACHE_BYTES < fullest_bytes <= CACHE_BYTES
    assert [(it.client.counters.evictions, it.client.counters.decode_failures) for it in proxies] == [
        (2, 0)
    ] * 4


async def test_lost_packets_and_partial_viewings_leave_gaps_that_the_server_knows(live, tmp_path, titles):
    server, proxies = await start(live, tmp_path, 3)
    site, rng = proxies[2].client.site, random.Random(0)
    site._on_packet = lambda *packet: rng.randrange(3) and Site._on_packet(site, *packet)
    await live.get(proxies[0], "a")
    await live.get(proxies[1], "b", Range=f"bytes=0-{SIZE // 2}")
    del site._on_packet
    shares = [0.75, 0.75, 0.5]
    await eventually(
        lambda: [held_bytes(server, at) / SIZE for at in range(3)] == pytest.approx(shares, abs=0.08)
    )
    await play(live, server, proxies, titles, "baa")
    assert server.counters.coded_packets > 10
    assert [it.client.counters.decode_failures for it in proxies] == [0] * 3
    await settle(server, proxies[:1], "ab")


async def test_the_order_outlasts_restarts_and_absence(live, tmp_path, titles):
    server, (stayer, absent) = await start(live, tmp_path, 2)
    for name in "abcd":
        await live.get(stayer, name)
    await settle(server, [stayer, absent], "abcd")
    await live.stop(absent)
    await live.get(stayer, "a")
    for service in stayer, server:
        await live.stop(service)
    assert len(json.loads((tmp_path / "state/demand.json").read_text())["recent"]) == 4
    server, proxies = await start(live, tmp_path, 2)
    await live.get(proxies[0], "e")
    await settle(server, proxies, "acde")


async def test_more_titles_at_once_than_the_caches_hold(live, tmp_path, titles):
    """Titles are evicted while packets that count on them are queued, and one is larger than a cache."""
    titles["h"] = random_file(tmp_path / "library/h", 6 * SIZE)
    server, proxies = await start(live, tmp_path, 4)
    await play(live, server, proxies, titles, "abcd")
    await settle(server, proxies, "abcd")
    await asyncio.gather(*(play(live, server, proxies, titles, names) for names in ("hefg", "bcda")))
    assert all(it.client.counters.evictions for it in proxies)
    assert max(map(disk_bytes, tmp_path.glob("cache*"))) <= CACHE_BYTES
    assert server.counters.fill_bytes == 0
