"""`--policy hoca` and `heca`, the request log, and the planner."""

import asyncio
import json
import time
from unittest.mock import patch

import numpy as np
import pytest

from support import needs
from support.live import eventually
from support.media import random_file
from xorcast.cli import main
from xorcast.client.requests import _received
from xorcast.lab.media._clips import make_noise
from xorcast.lab.planner._planner import advise
from xorcast.lab.planner._scenario import Scenario
from xorcast.lab.traces._trace import read_trace
from xorcast.server.coding._closed_forms import partly_idle_limit, random_limit
from xorcast.server.policies import _planning
from xorcast.server.policies._demand import HALF_LIFE_S, STRETCHES, Demand
from xorcast.server.policies._grouping import allocate
from xorcast.server.policies._load_model import LoadModel
from xorcast.server.policies._policy import CachePolicy
from xorcast.shared.media._symbols import Video
from xorcast.shared.placement._plan import Policy
from xorcast.shared.runtime._errors import UserError
from xorcast.shared.wire._messages import Holds


def test_the_load_model_has_the_closed_forms_where_all_is_held_alike():
    one, half = np.ones(1), np.full(1, 0.5)
    assert LoadModel(4, None, 260).load(one, half) == pytest.approx(0.5 / random_limit(4, 0.5))
    assert LoadModel(3, 8, 260).load(one, half) == pytest.approx(0.5 / partly_idle_limit(3, 8, 0.5))
    assert LoadModel(4, 4, 260).load(np.array([0.3, 0.7]), np.array([0.0, 1])) == pytest.approx(0.3)


def test_demand_has_popularity_and_retention_and_fades():
    hit, other, unseen = (Video(bytes([at]) * 16, 256 * 100, 100) for at in range(3))
    demand = Demand({})
    for stop in [256] * 10 + [64] * 30:
        demand.add(hit, 0, stop)
    demand.add(other, 0, 64)
    views = demand.expected([hit, other, unseen])[0].reshape(3, 4)
    assert views[0] == pytest.approx([40, 10, 10, 10], rel=0.03)
    assert views[1, 0] > views[2, 0] > 3 * views[2, 1] > 0
    demand.fade(HALF_LIFE_S)
    assert demand.views[hit.content_id] == [20, 5, 5, 5]


@pytest.mark.parametrize("policy", [Policy.HOCA, Policy.HECA])
def test_ten_thousand_titles_are_planned_in_a_few_groups(policy):
    videos = [Video(at.to_bytes(16), 10**9 + at, 10_000) for at in range(10_000)]
    demand = Demand(
        {it.content_id: list(1e4 / rank * 0.9 ** np.arange(16)) for rank, it in enumerate(videos, 1)}
    )
    began_at_s = time.monotonic()
    popularity, sizes = demand.expected(videos)
    fractions = allocate(policy, popularity, sizes, 0.1, LoadModel(8, 8, 260), 8)
    print(f"{policy} planned in {time.monotonic() - began_at_s:.1f} s")
    assert 0.099 < fractions @ sizes / sizes.sum() <= 0.1
    assert (fractions[0] > 0.3, fractions[-1], len(set(fractions)) < 20) == (True, 0, True)


def test_even_demand_is_held_evenly():
    assert set(allocate(Policy.HECA, np.ones(500), np.ones(500), 0.5, LoadModel(4, 4, 260), 4)) == {0.5}


def test_a_symbol_that_a_cache_has_dropped_is_not_coded_against(network, short_videos):
    net = network(short_videos)
    players = net.watch_one_each()
    net.run(5)
    for number in range(4):
        net.to_server(0, Holds(number, []))
        net.clients[0].site.cache.holdings.clear()
    net.run()
    assert [bytes(it.data) for it in players] == [
        (short_videos / f"{at}.avi").read_bytes() for at in range(4)
    ]
    assert net.clients[0].counters.decode_failures == 0


async def test_caches_move_to_what_is_watched_and_the_plan_outlasts_a_restart(live, tmp_path):
    for name in "abcdefgh":
        random_file(tmp_path / "library" / name, 1_280_000)
    options = {"policy": Policy.HECA, "fraction": 0.125, "replan_s": 0.5, "state_dir": tmp_path / "state"}
    server = await live.server(tmp_path / "library", **options)
    proxy = await live.client(server.url)

    def shares():
        return [
            round(proxy.client.site.cache.held_bytes(proxy.client.find(it)) / 1_280_000, 1) for it in "abc"
        ]

    # All but the first of these cost the link nothing, and count all the same.
    # A plan made in the middle of a viewing would stay, if the right one saved too little more.
    with patch.object(CachePolicy, "replan", return_value=[]):
        for name in "ab" * 4:
            await live.get(proxy, name, Range="bytes=0-639999")
        await eventually(lambda: server.counters.needed_bytes == proxy.client.counters.needed_bytes)
    await eventually(lambda: shares() == [0.5, 0.5, 0] and proxy.client.ready)
    assert proxy.client.site.cache.stored_bytes() <= 1_280_000
    filled_bytes = proxy.client.counters.fill_bytes
    for service in proxy, server:
        await live.stop(service)
    server = await live.server(tmp_path / "library", **options)
    proxy = await live.client(server.url)
    await asyncio.sleep(1.5)
    assert (shares(), server.counters.fill_bytes, server.counters.plans) == ([0.5, 0.5, 0], 0, 0)
    assert filled_bytes < 2 * 1_280_000


async def test_the_request_log_is_a_trace(live, tmp_path):
    for name in "a", '=b,"c"':
        random_file(tmp_path / "library" / name, 30_000)
    for _ in range(2):
        server = await live.server(tmp_path / "library", request_log=tmp_path / "log.csv", fraction=1)
        proxy, runs = await live.client(server.url), []
        server.handler.pipeline.on_viewed.append(lambda *run, runs=runs: runs.append(run))
        await asyncio.gather(live.get(proxy, "a"), live.get(proxy, '=b,"c"'))
        await eventually(lambda runs=runs: sum(len(run[2]) for run in runs) == 6)
        for service in proxy, server:
            await live.stop(service)
    assert sorted(read_trace(tmp_path / "log.csv").titles.tolist()) == [0, 0, 1, 1]
    assert (tmp_path / "log.csv").read_text().count(",/a,30000\n") == 2
    with pytest.raises(UserError, match="not a request log"):
        await live.server(tmp_path / "library", request_log=tmp_path / "library/a")


@pytest.fixture
def plan(capsys):
    def run(options):
        assert main(["plan", "--json", "--bit-rate=200k", *options.split()]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_the_planner_says_where_an_ordinary_cache_is_as_good(plan):
    result = plan("--clients 1 --skew 0 --fraction 0.5")
    assert (result["worth_it"], "ordinary cache" in result["verdict"]) == (False, True)
    assert result["loads"]["lru"]["peak_bps"] == pytest.approx(
        result["loads"]["none"]["peak_bps"] / 2, rel=0.05
    )


def test_the_planner_measures_a_library_and_counts_a_playlist_as_one_title(capsys):
    media = needs.real_media()
    assert main(["plan", "--json", "--clients=1", f"--library={media}"]) == 0
    found = json.loads(capsys.readouterr().out)["scenario"]
    library_bytes = sum(it.stat().st_size for it in media.rglob("*") if it.is_file())
    assert found["titles"] == len(list(media.iterdir()))
    assert found["titles"] * found["duration_s"] * found["bit_rate_bps"] / 8 == pytest.approx(library_bytes)


def test_the_planner_takes_the_bit_rate_from_a_library_or_asks_for_it(capsys, tmp_path):
    arguments = ["plan", "--json", "--clients=1", f"--library={tmp_path}"]
    random_file(tmp_path / "notes.bin", 1000)
    assert main(arguments) != 0
    assert "--bit-rate" in capsys.readouterr().err
    for seed in range(3):
        make_noise(tmp_path / f"{seed}.avi", 20, seed, 200_000)
    assert main(arguments) == 0
    found = json.loads(capsys.readouterr().out)["scenario"]
    assert (found["titles"], found["bit_rate_bps"]) == (3, pytest.approx(200_000, rel=0.05))


def test_the_planner_takes_popularity_and_busy_hours_from_a_trace(plan, tmp_path):
    """Of 20 titles, one has nine viewings in ten. Viewers come in every other hour."""
    rows = [
        f"{1_700_000_000 + 7200 * (at // 40) + at % 40},{at},{0 if at % 10 else 1 + at // 10 % 19}\n"
        for at in range(2000)
    ]
    (tmp_path / "trace.csv").write_text("time,client,title\n" + "".join(rows))
    result = plan(f"--clients 1 --fraction 0.1 --duration 60 --trace {tmp_path}/trace.csv")
    assert (result["scenario"]["titles"], result["scenario"]["busy"]) == (20, pytest.approx(50 / 99))
    assert result["loads"]["lru"]["peak_bps"] / result["loads"]["none"]["peak_bps"] == pytest.approx(
        0.1, abs=0.03
    )


@pytest.mark.slow
def test_the_planner_finds_the_known_gain_of_even_demand(plan):
    result = plan("--clients 4 --skew 0 --titles 50 --cache-size 2.32GB --busy 1")
    assert result["loads"]["lru"]["peak_bps"] / result["loads"]["static"]["peak_bps"] == pytest.approx(
        2.9, abs=0.25
    )
    assert result["flags"] == {
        "server": "--policy auto --slots 4 --pattern subsets --fraction 0.5",
        "client": "--cache-size 2320MB",
    }


# The planner reckons with symbols of 10 kB, so its look-ahead is as many symbols as the server's.
SCENARIO = Scenario(4, 12, 60, 48, 175_000, 0.2, skew=1, watched=0.5, lookahead_s=120)
SETTLED_S, MEASURED_S = 20, 100


async def wire_rate_bps(live, tmp_path, policy):
    """The same viewings under each policy, in real time, after the server has seen many like them."""
    root, size = tmp_path / "library", (tmp_path / "library/0.avi").stat().st_size
    options = {"slots": 4, "fraction": SCENARIO.fraction, "symbol_size": 2500, "replan_s": 5}
    server = await live.server(root, policy=policy, lookahead_s=30, fill_rate_bps=20e6, gather_s=1, **options)
    proxies = await live.clients(server, 4, prefix=policy)

    async def teach(proxy, history):
        for title, length in history:
            await live.get(proxy, f"{title}.avi", Range=f"bytes=0-{size * length // STRETCHES - 1}")

    async def view(proxy, viewings):
        for title, length in viewings:
            # The planner's viewers read at play time. On a plain address these would read twice as far.
            async with live.http.get(f"{proxy.url}/videos/{title}.avi?speed=1") as response:
                reading = asyncio.ensure_future(response.read())
                try:
                    await asyncio.sleep(SCENARIO.duration_s * length / STRETCHES)
                    assert not reading.done() or reading.result() == (root / f"{title}.avi").read_bytes()
                finally:
                    reading.cancel()

    def wire_bytes():
        return server.counters.sent_bytes + server.counters.fill_bytes + 42 * server.counters.datagrams

    async def measure():
        await eventually(lambda: all(it.client.ready for it in proxies), 200)
        viewings = zip(*SCENARIO.viewings(9, 66), strict=True)
        viewers = [asyncio.create_task(view(proxies[at % 4], viewings)) for at in range(SCENARIO.viewers)]
        await asyncio.sleep(SETTLED_S)
        before, filled_bytes = wire_bytes(), server.counters.fill_bytes
        await asyncio.sleep(MEASURED_S)
        sent_bytes = wire_bytes() - before
        for viewer in viewers:
            assert viewer.cancel() or viewer.result() is None
        print(
            f"{policy}: {server.counters.plans} plans, {server.counters.fill_bytes - filled_bytes} B of fill"
        )
        return 8 * sent_bytes / MEASURED_S

    if policy.is_allocated:
        history = zip(*SCENARIO.viewings(1, 180), strict=True)
        # A plan from a part of the history could last until the measurement, and be replaced during it.
        with patch.object(_planning, "WORTH_MOVING", 1):
            await asyncio.gather(*(teach(proxy, history) for proxy in proxies))
            await asyncio.sleep(1)
        await eventually(lambda: server.counters.plans)
        await asyncio.sleep(2)
    return measure()


@pytest.mark.slow
async def test_hoca_sends_less_than_static_and_the_planner_foresees_it(live, tmp_path, monkeypatch):
    # On a library this small, what a client keeps in memory would be a second cache.
    monkeypatch.setattr(_received, "_UNCLAIMED_BYTES", 0)
    (tmp_path / "library").mkdir()
    for title in range(SCENARIO.titles):
        make_noise(tmp_path / f"library/{title}.avi", SCENARIO.duration_s, title, SCENARIO.bit_rate_bps)
    predicted = {
        it.policy: it.prediction.peak_bps
        for it in advise(SCENARIO, policies=[Policy.STATIC, Policy.HOCA]).options
    }
    runs = [await wire_rate_bps(live, tmp_path, policy) for policy in (Policy.STATIC, Policy.HOCA)]
    static_bps, hoca_bps = await asyncio.gather(*runs)
    print(f"live, in b/s: static {static_bps:.0f}, hoca {hoca_bps:.0f}; predicted {predicted}")
    assert hoca_bps < 0.8 * static_bps
    assert predicted[Policy.HOCA] == pytest.approx(hoca_bps, rel=0.15)
