"""`--policy auto`: its load model, its choice of a head, what it learns, and `--demand`."""

import json
import math

import msgspec
import numpy as np
import pytest

from support.live import eventually
from support.media import random_file
from xorcast.api import run_server
from xorcast.cli import main
from xorcast.lab.sim.evening._settled_plan import settled_plan
from xorcast.lab.traces._trace import read_history
from xorcast.server import Crowd, CrowdLoad, Demand, PastViewings, Planning, fill_bytes
from xorcast.server.coding._closed_forms import partly_idle_limit, random_limit
from xorcast.server.policies._demand import HALF_LIFE_S
from xorcast.server.policies.auto._crowd import CrowdMeter
from xorcast.server.policies.auto._split import REPAY_WITHIN_S
from xorcast.shared import (
    Design,
    Listing,
    ManifestSummary,
    Opening,
    Pattern,
    Plan,
    Policy,
    Span,
    UserError,
    Video,
    VideoCatalog,
)

VIDEOS = [Video(at.to_bytes(16), 1_700_000_000, 10_000) for at in range(1000)]
ZIPF = np.arange(1.0, 1001) ** -0.8 / (np.arange(1.0, 1001) ** -0.8).sum()
ENDLESS = 1e300


def balanced(slots):
    return Design(Pattern.BALANCED, slots)


def settle(popularity, policy=Policy.AUTO, sites=12, viewers=36, fraction=0.5, **options):
    options = {"design": balanced(sites), "lookahead_symbols": 37_500} | options
    return settled_plan(
        policy,
        VIDEOS,
        popularity,
        fraction=fraction,
        sites=sites,
        viewers_per_site=viewers / sites,
        **options,
    )


def held(plan, video):
    return sum((stop - start) * fraction for start, stop, fraction in plan.spans(video)) / video.symbol_count


def head(plan):
    return [at for at, video in enumerate(VIDEOS) if held(plan, video) == 1]


def test_the_model_has_the_closed_forms_for_one_viewer_a_site():
    assert CrowdLoad(Crowd.evenly(4, 4), None, ENDLESS).load(0, 0.5) == pytest.approx(
        0.5 / random_limit(4, 0.5)
    )
    assert CrowdLoad(Crowd.evenly(8, 3), balanced(8), ENDLESS).load(0, 0.3) == pytest.approx(
        0.7 / partly_idle_limit(3, 8, 0.3)
    )


def test_the_site_with_the_most_viewers_sets_the_load():
    """Of five viewers at one site, only one can share packets with the viewer at the other."""
    loads = [CrowdLoad(Crowd(it), balanced(2), ENDLESS).load(0, 0.5) for it in [(3, 3), (5, 1), (6,)]]
    assert loads == pytest.approx([0.5 * 3 / 6, 0.5 * 5 / 6, 0.5])


def test_sites_that_share_a_slot_count_as_one():
    assert CrowdLoad(Crowd.evenly(6, 6), balanced(2), ENDLESS).load(0, 0.5) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("sites", "viewers", "fraction", "least", "most"),
    [(32, 64, 0.25, 20, 70), (64, 48, 0.125, 5, 25), (12, 36, 0.5, 100, 220), (1, 3, 0.5, 450, 500)],
)
def test_the_most_watched_titles_are_whole_and_the_rest_even(sites, viewers, fraction, least, most):
    plan = settle(ZIPF, sites=sites, viewers=viewers, fraction=fraction, one_viewer_a_site=viewers < sites)
    whole, shares = head(plan), [held(plan, it) for it in VIDEOS]
    assert least <= len(whole) <= most
    assert whole == list(range(len(whole)))
    assert len(set(shares[len(whole) + 1 :])) == 1
    assert 0.99 * fraction < np.mean(shares) <= plan.fraction == fraction


@pytest.mark.parametrize("popularity", [np.zeros(1000), np.ones(1000)], ids=["none", "even"])
@pytest.mark.parametrize(("sites", "viewers"), [(1, 1), (4, 4), (32, 64)])
def test_with_no_demand_or_even_demand_the_plan_is_statics(popularity, sites, viewers):
    options = {"sites": sites, "viewers": viewers, "openings": {VIDEOS[0].content_id: Opening(250, 10)}}
    assert settle(popularity, **options) == settle(popularity, Policy.STATIC, **options)


@pytest.mark.parametrize("fraction", [0, 1])
def test_an_empty_or_a_full_cache_has_nothing_to_split(fraction):
    assert settle(ZIPF, fraction=fraction) == Plan(1, fraction)


def test_titles_outside_the_head_keep_their_openings():
    plan = settle(ZIPF, sites=1, openings={it.content_id: Opening(250, 10) for it in VIDEOS})
    assert plan.spans(VIDEOS[0]) == [Span(0, 170_000, 1)]
    first, middle, *_, last = plan.spans(VIDEOS[-1])
    assert (first, last, middle.fraction < 0.1) == (Span(0, 250, 1), Span(169_990, 170_000, 1), True)


def test_where_most_viewers_leave_early_the_head_is_the_beginnings():
    plan = settle(np.ones(1000), fraction=0.25, retention=lambda place: 1 if place < 1 / 16 else 0.05)
    assert np.mean([plan.spans(it)[0].fraction == 1 for it in VIDEOS]) > 0.9
    assert head(plan) == []


def test_auto_never_goes_on_the_wire():
    assert b"auto" not in msgspec.msgpack.encode(settle(ZIPF))
    with pytest.raises(ValueError, match="auto"):
        Plan(1, 0.5, policy=Policy.AUTO)


VILLAGE = Planning(Policy.AUTO, 0.5, 12, Crowd.at_random(12, 3), balanced(12), 37_500)
SIZES, EVEN = np.ones(1000), np.full(1000, 0.5)


@pytest.mark.parametrize("viewings", [30, 300, 30_000])
def test_luck_among_equal_titles_moves_no_cache(viewings):
    counts = np.random.default_rng(viewings).multinomial(viewings, np.full(1000, 1e-3))
    demand = Demand({video.content_id: [float(it)] * 16 for video, it in zip(VIDEOS, counts, strict=True)})
    assert set(VILLAGE.settle(*demand.evident(VIDEOS))) == {0.5}


def test_a_plan_must_repay_its_fill_so_the_head_grows_with_the_audience():
    model, heads = CrowdLoad(VILLAGE.crowd, VILLAGE.design, 37_500), []
    assert VILLAGE.revise(2 * ZIPF, SIZES, EVEN) is None
    for views in 200, 2000, 200_000:
        new = VILLAGE.revise(views * ZIPF, SIZES, EVEN)
        coming = views * math.log(2) / HALF_LIFE_S * REPAY_WITHIN_S
        assert coming * (model.load_of(ZIPF, EVEN) - model.load_of(ZIPF, new)) > fill_bytes(
            new - EVEN, SIZES, 12
        )
        heads.append((new == 1).sum())
    assert 0 < heads[0] < heads[1] < heads[2]


def test_a_settled_plan_stays_until_a_new_hit_which_moves_little():
    old, views = VILLAGE.settle(ZIPF, SIZES), 1000 * ZIPF
    assert VILLAGE.revise(views, SIZES, old) is None
    views[900] = 100
    new = VILLAGE.revise(views, SIZES, old)
    assert (new[900], fill_bytes(new - old, SIZES, 12)) == (1, 1)


@pytest.mark.parametrize("scale", [0.5, 1.5])
def test_a_plan_for_caches_of_another_size_is_replaced(scale):
    old = np.where(np.arange(1000) < 50, 1, 0.45 * scale)
    assert VILLAGE.revise(ZIPF, SIZES, old).mean() == pytest.approx(0.5, abs=0.002)


def test_viewers_are_counted_for_each_site_and_quiet_hours_count_little():
    meter = CrowdMeter([], 0)
    assert meter.crowd is None
    for now_s in range(0, 3600, 5):
        for site, viewers in ("a", 2), ("b", 10), ("c", 1):
            meter.add(site, 5 * viewers, now_s)
    assert meter.crowd.viewers_by_site == pytest.approx((10, 2, 1))
    for now_s in range(3600, 7300, 5):
        meter.add("c", 5, now_s)
    assert meter.crowd.viewers_by_site == pytest.approx((131 / 14, 26 / 14, 13 / 14), rel=0.01)


def catalog_of(*paths):
    catalog = VideoCatalog(10_000)
    catalog.apply(Listing(at, at.to_bytes(16), 6_000_000, None, [path]) for at, path in enumerate(paths))
    return catalog


@pytest.mark.parametrize(
    ("name", "paths"),
    [
        ("/films/a.mp4", ["films/a.mp4"]),
        ("/videos/films/a.mp4", ["films/a.mp4"]),
        ("films/a", ["films/a.mp4"]),
        ("b", ["films/b.mkv"]),
        ("/show/index.m3u8", ["show/0.ts", "show/1.ts", "show/index.m3u8"]),
        ("/videos/show", ["show/0.ts", "show/1.ts"]),
    ],
)
def test_a_history_names_titles_as_logs_and_tables_do(name, paths, caplog):
    catalog = catalog_of(
        "films/a.mp4", "old/a.mp4", "films/b.mkv", "show/index.m3u8", "show/0.ts", "show/1.ts"
    )
    catalog.apply([], {"show/index.m3u8": ManifestSummary(0, ["show/0.ts", "show/1.ts"], False)})
    history = PastViewings(np.array([0.0, HALF_LIFE_S, HALF_LIFE_S]), np.array([0, 0, 1]), [name, "a.mp4"], 1)
    views, _ = history.recall(catalog, 4, 1)
    assert {catalog.name(video): count for video, count in views.items()} == dict.fromkeys(paths, 1.5)
    assert "1 title(s) of --demand are not in the library, such as 'a.mp4'" in caplog.text


def test_a_history_says_how_many_watch_at_once():
    """A title lasts ten minutes, and a viewing begins every 25 s."""
    history = PastViewings(np.arange(2000) * 25.0, np.zeros(2000, np.int64), ["a"], 6)
    crowd = history.recall(catalog_of("a"), 16, 1)[1].viewers_by_site
    assert (len(crowd), sum(crowd)) == (6, pytest.approx(25, rel=0.05))


@pytest.fixture
def library(tmp_path):
    for name in "abcdefgh":
        random_file(tmp_path / "library" / name, 640_000)
    return tmp_path / "library"


def write_trace(path, titles):
    path.write_text("time,title\n" + "".join(f"{1_700_000_000 + at},/{it}\n" for at, it in enumerate(titles)))
    return path


def shares(proxy):
    return [proxy.client.site.cache.held_bytes(proxy.client.find(it)) / 640_000 for it in "abc"]


async def test_a_server_learns_its_head_keeps_it_and_gives_it_up(live, library, tmp_path):
    options = {"fraction": 0.25, "slots": 2, "replan_s": 0.2, "state_dir": tmp_path / "state"}
    server = await live.server(library, **options)
    proxy = await live.client(server.url)
    even = shares(proxy)
    assert (even, (await live.stats(server))["policy"]) == ([pytest.approx(0.25, abs=0.1)] * 3, "auto")
    runs = []
    server.handler.pipeline.on_viewed.append(lambda *run: runs.append(run))
    # A client reports equal reads of one moment as one.
    for count in range(1, 5):
        await live.get(proxy, "a")
        await eventually(lambda count=count: sum(len(run[2]) for run in runs) == 64 * count)
    await eventually(lambda: shares(proxy)[0] == 1 and proxy.client.ready)
    for service in proxy, server:
        await live.stop(service)

    server = await live.server(library, **options | {"replan_s": 600})
    proxy = await live.client(server.url)
    assert (shares(proxy)[0], server.counters.fill_bytes) == (1, 0)
    for service in proxy, server:
        await live.stop(service)

    # Now all titles are watched alike, by many, and at two sites at once.
    stored = json.loads((file := tmp_path / "state/demand.json").read_text())
    views = {content_id: [1000] for content_id in stored["fractions"]}
    file.write_text(json.dumps(stored | {"views": views, "viewers_by_site": [1, 1], "watched_s": 1e6}))
    server = await live.server(library, **options)
    proxy = await live.client(server.url)
    # The site has watched the former head, and keeps it while there is room.
    await eventually(lambda: shares(proxy) == [1, *even[1:]])
    assert await live.get(proxy, "a") == (library / "a").read_bytes()


@pytest.mark.parametrize(
    ("titles", "is_even"), [("abcd" * 9, True), ("a" * 36, False)], ids=["even", "skewed"]
)
async def test_the_theoretical_gain_is_given_while_the_plan_is_even(live, videos, tmp_path, titles, is_even):
    names = [f"{ord(it) % 4}.avi" for it in titles]
    server = await live.server(
        videos, history=read_history(write_trace(tmp_path / "trace.csv", names)), slots=1
    )
    proxy = await live.client(server.url)
    async with live.http.get(f"{proxy.url}/videos/3.avi?speed=1"):
        await eventually(lambda: server.handler.pipeline.sites[0].pending)
        assert ((await live.stats(server))["theoretical_gain"] is not None) == is_even


async def test_demand_gives_the_first_plan_and_is_taken_in_once(live, library, tmp_path):
    trace, file = write_trace(tmp_path / "trace.csv", "b" * 30 + "acd"), tmp_path / "state/demand.json"
    options = {"fraction": 0.25, "slots": 1, "state_dir": file.parent, "demand": trace}
    async with run_server(library, **options) as server:
        proxy = await live.client(server.url)
        assert (shares(proxy)[1], server.counters()["plans"]) == (1, 0)
        await live.stop(proxy)
    file.write_text(json.dumps(json.loads(file.read_text()) | {"views": {}}))
    async with run_server(library, **options):
        pass
    assert json.loads(file.read_text())["views"] == {}


async def test_a_plan_that_hoca_once_left_is_not_taken_up(live, library, tmp_path):
    history, options = (
        read_history(write_trace(tmp_path / "t.csv", "a" * 30)),
        {"state_dir": tmp_path / "state"},
    )
    await live.stop(
        await live.server(library, policy=Policy.HOCA, history=history, fraction=0.125, **options)
    )
    assert json.loads((tmp_path / "state/demand.json").read_text())["fractions"]
    proxy = await live.client((await live.server(library, **options)).url)
    plan = proxy.client._connection._order.plan
    assert (plan.fraction, any(plan.by_video.values())) == (0.5, False)


@pytest.mark.parametrize(
    ("text", "option", "cause"),
    [
        (None, "--policy=auto", "check --demand"),
        ("time,title\nsoon,a\n", "--policy=auto", "line 2: 'soon' is not a time"),
        (
            "time,title\n1700000000,z\n",
            "--policy=auto",
            "no title of --demand is in the library, such as 'z'",
        ),
        ("time,title\n1700000000,a\n", "--policy=lrs", "--demand has no meaning for --policy lrs"),
    ],
)
def test_bad_demand_is_refused_in_a_line(library, tmp_path, capsys, text, option, cause):
    if text:
        (tmp_path / "t.csv").write_text(text)
    assert main(["server", str(library), "--listen=127.0.0.1:0", f"--demand={tmp_path}/t.csv", option]) != 0
    assert cause in capsys.readouterr().err.splitlines()[-1]


async def test_the_api_names_the_policies(library):
    with pytest.raises(UserError, match="policy='lru' is not one of auto, static"):
        async with run_server(library, policy="lru"):
            pass
