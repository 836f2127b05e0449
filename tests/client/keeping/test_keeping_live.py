"""Sites keep what they watch, over real sockets and on real disks."""

import asyncio
import subprocess

import pytest

from support.live import eventually
from support.media import random_file
from xorcast.client.requests import _received
from xorcast.lab.media._clips import make_noise
from xorcast.shared import Policy

SIZE = 2_000_000


def library_of(root, count):
    return {(name := f"{chr(97 + at) * 2}.bin"): random_file(root / name, SIZE) for at in range(count)}


def disk_bytes(proxy):
    return 1024 * int(subprocess.check_output(["du", "-sk", proxy.client.config.cache_dir]).split()[0])


async def until_written(*proxies):
    """Or until it is clear that there is no room."""
    for proxy in proxies:
        proxy.client.site.claims.on_arrivals()
    await asyncio.sleep(0.4)
    await eventually(lambda: all(proxy.client.ready for proxy in proxies))


@pytest.mark.parametrize(
    ("titles", "size"),
    [(12, {"fraction": 0.25}), (12, {"cache_size_bytes": 3 * SIZE}), (24, {"cache_size_bytes": 6 * SIZE})],
    ids=str,
)
@pytest.mark.slow
async def test_sites_that_go_round_their_own_titles_soon_need_no_link(
    live, tmp_path, monkeypatch, titles, size
):
    # Real titles are far larger than what a site has in memory.
    monkeypatch.setattr(_received, "_UNCLAIMED_BYTES", SIZE)
    data = library_of(tmp_path / "library", titles)
    server = await live.server(tmp_path / "library", fraction=0.25, slots=3)
    proxies, names, costs = await live.clients(server, 3, **size), list(data), []
    await eventually(lambda: all(site.outlook for site in server.handler.pipeline.sites.values()))
    for round_number in range(5):
        if round_number == 4:
            for proxy in proxies:
                await live.stop(proxy)
            proxies = await live.clients(server, 3, **size)
        before = server.counters.sent_bytes + server.counters.fill_bytes
        for turn in range(3):
            watched = names[turn:9:3]
            assert await asyncio.gather(*map(live.get, proxies, watched)) == [data[name] for name in watched]
            await until_written(*proxies)
            assert max(map(disk_bytes, proxies)) <= size.get("cache_size_bytes", 10**9)
        costs.append(
            round((server.counters.sent_bytes + server.counters.fill_bytes - before) / (9 * SIZE), 3)
        )
    print("link bytes per byte watched, by round:", costs)
    assert (costs[0] > 0.4, max(costs[3:]) < 0.05) == (True, True)


async def test_what_a_site_has_watched_is_cache_and_is_coded_against(live, tmp_path):
    data = library_of(tmp_path / "library", 2)
    server = await live.server(tmp_path / "library", fraction=0)
    proxies = await live.clients(server, 2)
    for proxy, name in zip(proxies, data, strict=True):
        assert await live.get(proxy, name) == data[name] == await live.get(proxy, name)
    await eventually(
        lambda: [site.holdings.held_bytes for site in server.handler.pipeline.sites.values()] == [SIZE] * 2
    )
    assert [proxy.client.counters.needed_bytes for proxy in proxies] == [SIZE] * 2
    assert await asyncio.gather(*map(live.get, proxies, reversed(data))) == [*reversed(data.values())]
    assert server.counters.coded_packets > 0


@pytest.mark.parametrize("policy", [Policy.STATIC, Policy.HOCA])
async def test_under_the_papers_policies_a_site_keeps_nothing(live, tmp_path, policy):
    data = library_of(tmp_path / "library", 2)
    proxy = await live.client((await live.server(tmp_path / "library", policy=policy)).url)
    share_bytes = proxy.client.site.cache.stored_bytes()
    assert await live.get(proxy, "aa.bin") == data["aa.bin"]
    await until_written(proxy)
    assert proxy.client.site.cache.stored_bytes() == share_bytes


async def test_a_new_title_is_not_filled_and_sites_take_their_share_as_it_passes(live, tmp_path):
    library_of(root := tmp_path / "library", 8)
    server = await live.server(root, slots=2)
    watcher, other = await live.clients(server, 2)
    filled_bytes, new = (
        server.counters.fill_bytes,
        make_noise(tmp_path / "new.avi", 60, 1).rename(root / "new.avi"),
    )
    await eventually(
        lambda: all(proxy.client.find("new.avi") and proxy.client.ready for proxy in (watcher, other)), 30
    )
    video, size = other.client.find("new.avi"), new.stat().st_size
    # Only its opening is fetched. That is a twentieth, and goes twice if the sites ask at different moments.
    assert 0.02 * size < server.counters.fill_bytes - filled_bytes < 0.12 * size
    await live.stop(other)
    other = await live.client(server.url, 1)
    assert await live.get(watcher, "new.avi") == new.read_bytes()
    await eventually(lambda: other.client.site.cache.share_of(video))
    assert other.client.site.cache.held_bytes(video) == pytest.approx(size / 2, rel=0.05)
    assert server.counters.fill_bytes - filled_bytes < 0.12 * size


async def test_a_site_that_missed_a_new_title_fetches_its_share_once_it_is_much_watched(live, tmp_path):
    library_of(root := tmp_path / "library", 4)
    server = await live.server(root, replan_s=1)
    watcher, other = await live.clients(server, 2)
    await live.stop(other)
    data = random_file(root / "new.bin", SIZE)
    await eventually(lambda: watcher.client.find("new.bin"), 30)
    assert await live.get(watcher, "new.bin") == data
    other = await live.client(server.url, 1)
    await eventually(lambda: other.client.site.cache.share_of(other.client.find("new.bin")), 20)
    assert other.client.counters.fill_bytes == pytest.approx(SIZE / 2, rel=0.25)


async def test_a_library_that_more_than_doubles_is_filled_as_at_first(live, tmp_path):
    random_file(tmp_path / "library/small", 100_000)
    proxy = await live.client((await live.server(tmp_path / "library")).url)
    random_file(tmp_path / "library/large", SIZE)
    await eventually(lambda: proxy.client.find("large") and proxy.client.ready, 30)
    assert proxy.client.counters.fill_bytes > 0.4 * SIZE


async def test_a_seventh_slot_moves_nothing_at_the_six_and_the_seventh_site_is_coded(live, tmp_path):
    data, options = library_of(tmp_path / "library", 7), {"state_dir": tmp_path / "state"}
    server = await live.server(tmp_path / "library", slots=6, **options)
    for service in *await live.clients(server, 6), server:
        await live.stop(service)
    server = await live.server(tmp_path / "library", slots=7, **options)
    proxies = await live.clients(server, 7)
    assert [proxy.client.counters.fill_bytes > 0 for proxy in proxies] == [False] * 6 + [True]
    parts = []
    server.handler.pipeline.recent_packets = type(
        "Kept", (), {"append": lambda _, packet: parts.append(packet[1])}
    )()
    assert await asyncio.gather(*map(live.get, proxies, data)) == [*data.values()]
    assert any(len(packet) > 1 and any(6 in part.clients for part in packet) for packet in parts)
    assert sum(proxy.client.counters.decode_failures for proxy in proxies) == 0
