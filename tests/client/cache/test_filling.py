"""Filling caches over the shared link."""

import asyncio
from datetime import datetime, timedelta

import pytest

from support.live import eventually
from support.media import random_file
from xorcast.client.cache import _budget
from xorcast.server.pipeline import _fill_schedule
from xorcast.server.pipeline._fill_hours import parse_hours
from xorcast.server.pipeline._fill_schedule import FillSchedule
from xorcast.shared.runtime._errors import UserError

SIZE = 8_000_000


def disk_bytes(proxy):
    return proxy.client.filler._fitter.disk_bytes(proxy.client.filler.share)


@pytest.fixture
def library(tmp_path):
    for name in "ab":
        random_file(tmp_path / "library" / name, SIZE // 2)
    return tmp_path / "library"


@pytest.mark.parametrize("slots", [None, 8])
async def test_one_pass_fills_eight_caches(live, library, slots):
    server = await live.server(library, slots=slots, gather_s=1)
    proxies = await live.clients(server, 8)
    assert [proxy.client.counters.fill_bytes / SIZE for proxy in proxies] == pytest.approx(
        [0.5] * 8, abs=0.06
    )
    assert 1 < server.counters.fill_bytes / SIZE < 1.07
    assert server.counters.packets == 0


def test_a_latecomer_costs_only_what_it_missed(network, library):
    net = network(library, fraction=1, fill_rate_bps=20e6)
    net.add_client(1, lacks=["a", "b"]).start_filling()
    net.run(1.2)
    missed = net.counters.fill_bytes
    net.add_client(1, lacks=["a", "b"]).start_filling()
    net.run_until_filled(within_s=10)
    assert SIZE + missed / 2 < net.counters.fill_bytes < 1.08 * SIZE + missed < 1.5 * SIZE


async def test_a_fill_keeps_to_its_rate_and_resumes(live, library):
    server, loop = await live.server(library, fraction=1, fill_rate_bps=20e6), asyncio.get_running_loop()
    began_at_s, proxy = loop.time(), await live.client(server.url, ready=False)
    await eventually(lambda: proxy.client.counters.fill_bytes >= SIZE / 2)
    assert loop.time() - began_at_s > SIZE / 2 * 8 / 20e6
    await live.stop(proxy)
    assert (await live.client(server.url)).client.counters.fill_bytes <= SIZE / 2


async def test_the_spare_room_is_part_of_the_size_but_takes_nothing_that_a_cache_holds(
    live, library, monkeypatch
):
    server, size_bytes = await live.server(library), SIZE // 2

    async def start(prefix):
        proxy = await live.client(server.url, prefix=prefix, cache_size_bytes=size_bytes)
        await live.stop(proxy)
        held_bytes = disk_bytes(proxy)
        assert held_bytes + proxy.client.site.claims.disk_room_bytes <= size_bytes
        return held_bytes

    with monkeypatch.context() as as_older:
        as_older.setattr(_budget, "SPARE_SHARE", 0)
        older_bytes = await start("older")
    assert await start("new") <= 0.98 * size_bytes < await start("older") == older_bytes


async def test_the_spare_room_gives_way_where_the_plan_would_just_fit(live, library):
    server = await live.server(library, slots=2)
    planned_bytes = disk_bytes(proxy := await live.client(server.url))
    await live.stop(proxy)
    tight = await live.client(server.url, prefix="tight", cache_size_bytes=planned_bytes + 20_000)
    assert tight.client.filler.share.fraction == 0.5


async def test_outside_its_hours_playback_goes_on_and_the_fill_waits(live, library, monkeypatch):
    class Clock:
        moment = datetime(2030, 1, 1, 21, 59)
        now = classmethod(lambda cls: cls.moment)

    monkeypatch.setattr(_fill_schedule, "datetime", Clock)
    server = await live.server(library, fill_hours=parse_hours("22-6"))
    proxy = await live.client(server.url, ready=False)
    await eventually(lambda: any(site.pending_fill for site in server.handler.pipeline.sites.values()))
    assert await live.get(proxy, "a") == (library / "a").read_bytes()
    assert (server.counters.fill_bytes, proxy.client.ready) == (0, False)
    Clock.moment += timedelta(minutes=1)
    await live.until_ready(proxy)
    assert server.counters.fill_bytes > 0.45 * SIZE


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("1-3", [1, 2]),
        ("22:30-02:00", [0, 1, 23]),
        ("0-24", list(range(24))),
        ("01:00 - 02:00, 23-24", [1, 23]),
    ],
)
def test_hours_as_people_type_them(text, hours):
    assert [hour for hour in range(24) if parse_hours(text).include(datetime(2030, 1, 1, hour))] == hours


@pytest.mark.parametrize("text", ["night", "3-3", "25-1", "1:60-2", "1-24:30", "1-2,"])
def test_other_hours_are_refused(text):
    with pytest.raises(UserError, match="22:30-06:00"):
        parse_hours(text)


def test_a_pass_waits_for_clients_that_keep_coming_but_not_for_ever():
    fills, starts_s = FillSchedule(1e9, gather_s=2), []
    for now_s in 100, 101, 109, 150:
        fills.on_joined(is_any_filling=bool(starts_s), now_s=now_s)
        starts_s.append(fills.next_s())
    assert starts_s == [102, 103, 110, 110]
