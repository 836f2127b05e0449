"""Sites' troubles and the day of history, in virtual time."""

import json
from datetime import date, datetime, timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support.media import random_file
from support.processes import CHECKOUT
from support.virtual_link import lose_everywhere, lossy
from xorcast.server._state import state_folder
from xorcast.server.monitoring._history import DAY_S, FILE, Day, Point, load_history
from xorcast.server.monitoring._sites import Trouble
from xorcast.server.sites._holdings import Holdings
from xorcast.server.sites._site import Site
from xorcast.server.web._access import dashboard_path
from xorcast.server.web._site_keys import SiteKeys
from xorcast.shared import Policy, Span

EPOCH_S = 1_800_000_000


@pytest.fixture
def watched(network, short_videos, tmp_path):
    """Makes a network with a `monitor`. Each is the same server, started again."""

    def make(after_s=0, **options):
        net = network(short_videos, **options)
        net.monitor, net.keyed_names, net.skipped_s = net.server.monitor, set(), after_s
        net.monitor._keyed_names = lambda: net.keyed_names
        net.monitor._clock = lambda: EPOCH_S + net.skipped_s + net.now_s
        return net

    return make


def run(net, seconds):
    net.run(seconds + 0.001)


def skip(net, seconds):
    net.skipped_s += seconds
    net.monitor.sample(seconds)


def join(net, name, label=None, key=None):
    site = Site(net.scheduler.free_number(), name, Holdings(ord(name[0])), label, key)
    net.pipeline.join(site, net.now_s)
    net.monitor.on_joined(site)
    return site


def view(net, site, video):
    net.monitor.on_viewed(site, net.library.catalog.by_number[video], range(10), net.now_s)


def troubles(net):
    return [it["troubles"] for it in net.monitor.sites()]


def test_a_good_evening_has_no_trouble_and_saves_what_coding_gains(watched, short_videos):
    net = watched(slots=4)
    net.watch_one_each()
    run(net, 20)
    assert [(it["playing"], it["title"]) for it in net.monitor.sites()] == [
        (True, f"{n}.avi") for n in range(4)
    ]
    assert troubles(net) == [[]] * 4
    run(net, 52)
    day, library_bytes = net.monitor.report(DAY_S)["day"], net.library.catalog.total_bytes
    assert (day["watched_bytes"], day["sent_bytes"]) == (library_bytes, net.counters.sent_bytes)
    assert day["ordinary_cache_bytes"] == library_bytes
    assert day["ordinary_cache_bytes"] > 2 * day["sent_bytes"]
    assert not any(it["playing"] for it in net.monitor.sites())


def test_an_ordinary_cache_wins_when_a_site_watches_one_title_again_and_again(watched):
    net = watched()
    client = net.add_client()
    for _ in range(3):
        net.play(client, "0.avi", speed=8)
        run(net, 10)
    assert net.counters.watched_bytes == 3 * net.library.catalog.by_path["0.avi"].size
    assert net.counters.ordinary_cache_bytes == net.counters.watched_bytes / 3


@pytest.mark.parametrize("policy", [Policy.LRS, Policy.AUTO])
def test_the_ordinary_cache_has_the_sites_real_limit(watched, policy):
    """Under LRS a site holds far less than its limit at first."""
    net = watched(policy=policy)
    size = max(video.size for video in net.library.catalog.videos)
    client = net.add_client(0.25 if policy is Policy.AUTO else 0, cache_size_bytes=3 * size)
    for number in 0, 1, 2, 0, 1, 2:
        net.play(client, f"{number}.avi", speed=8)
        run(net, 10)
    assert net.counters.ordinary_cache_bytes == net.counters.watched_bytes / 2


def test_unequal_disks_get_one_warning(watched, caplog):
    net = watched()
    for fraction in 0.5, 0.85, 0.15, 0.5:
        net.add_client(fraction)
    assert caplog.text.count("disks are unequal, from 15% to 85%") == 1


def test_stalls_reach_the_server_and_are_unknown_of_an_older_client(watched):
    net = watched()
    lose_everywhere(net, lambda at_s: 6 < at_s < 20, seed=1)
    client, _ = net.add_client(0), net.add_stranger(0)
    net.play(client, "0.avi", lookahead_s=2)
    run(net, 30)
    new, older = net.monitor.sites()
    assert (new["stalls"], new["day_stalls"], new["troubles"][0]) == (1, 1, "stalling")
    assert new["stalled_ms"] == client.counters.stalled_ms == net.counters.stalled_ms > 5000
    assert (older["stalls"], older["day_stalled_ms"]) == (None, None)
    run(net, 60)
    assert "stalling" not in troubles(net)[0]


def test_each_site_is_given_its_own_trouble(watched):
    net, lose = watched(), lossy(0.15)
    net.deliveries = lambda client, datagram: [[0], [], lose()][client.number]
    net.watch_one_each(3)
    run(net, 16)
    assert [set(it) - {"late"} for it in troubles(net)] == [set(), {"deaf"}, {"lossy"}]


def test_a_full_link_makes_sites_late(watched):
    net = watched(rate_bps=300e3)
    net.play(net.add_client(0), "0.avi")
    run(net, 20)
    assert "late" in troubles(net)[0]
    assert net.monitor.link_bps == pytest.approx(300e3, rel=0.1)


def test_sites_that_fill_or_share_a_slot(watched):
    net = watched(slots=2, rate_bps=1e6)
    net.add_client(), net.add_client(lacks=["0.avi"]).start_filling(), net.add_client()
    run(net, 2)
    assert troubles(net) == [["sharing"], ["filling"], ["sharing"]]


def test_a_site_is_gone_until_it_is_back_replaced_removed_or_long_forgotten(watched):
    net = watched()

    def gone():
        return [it["label"] for it in net.monitor.sites() if it["troubles"] == ["gone"]]

    labels = ["back", "replaced", "removed", "lost"]
    clients = [
        join(net, name, label, key=label == "removed") for name, label in zip("abcd", labels, strict=True)
    ]
    join(net, "f", "lost")  # A namesake that was there all along replaces nobody.
    net.keyed_names = {"removed"}
    for client in clients:
        net.monitor.on_left(client)
        net.pipeline.leave(client, net.now_s)
    skip(net, 3600)
    assert (gone(), net.monitor.sites()[0]["unseen_s"]) == (labels, 3600)
    join(net, "a", "back"), join(net, "e", "replaced"), net.keyed_names.clear()
    skip(net, 2)
    assert gone() == ["lost"]
    skip(net, 7 * DAY_S)
    assert [it["name"] for it in net.monitor.sites()] == ["a", "f", "e"]


def test_a_day_is_kept_across_a_restart_and_no_more(watched, tmp_path):
    net = watched()
    client = join(net, "client0", "ferry")
    client.holdings.report(net.library.catalog.videos[0], [Span(0, 400, 1)])
    for minute in range(2 * 24 * 60):
        net.counters.data_bytes += 1000
        if minute % 60 == 30:
            view(net, client, 1 + minute // 1440)
            net.monitor.on_stalls(client, 1, 0)
        skip(net, 60)
    net.monitor.save()
    before, again = net.monitor.report(DAY_S), watched(after_s=net.skipped_s)
    assert (len(before["points"]), before["day"]["sent_bytes"], before["day"]["stalls"]) == (
        1440,
        1_440_000,
        24,
    )
    assert [it["title"] for it in before["titles"]] == [
        net.library.catalog.name(net.library.catalog.by_number[2])
    ]
    assert again.monitor.report(DAY_S) == before
    assert [(it["label"], it["troubles"]) for it in again.monitor.sites()] == [("ferry", ["gone"])]
    assert (tmp_path / "history.json").stat().st_size < 400_000

    # The model still holds what the site has watched.
    view(again, join(again, "client0"), 2)
    assert (again.counters.watched_bytes, again.counters.ordinary_cache_bytes) == (100_000, 0)


def test_a_clock_that_is_set_back_leaves_no_points_in_the_future(watched):
    net = watched()
    for _ in range(10):
        skip(net, 60)
    net.skipped_s = 90
    net.monitor.sample(2)
    assert [it.at_s - EPOCH_S for it in net.monitor.report(DAY_S)["points"]] == [60, 90]


DAMAGE = {
    "cut short": '{"format": 1, "minutes": [{"at',
    "not JSON": "\x7fELF",
    "newer": '{"format": 2}',
    "negative": '{"format": 1, "minutes": [{"at_s": 1, "span_s": -1}]}',
    "backwards": '{"format": 1, "sites": {"a": {"cache": {"titles": {"1": [[5, 2]]}}}}}',
    "nested": '{"format": 1, "a": ' + "[" * 100_000,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_history_is_set_aside(watched, tmp_path, caplog, damage):
    (tmp_path / "history.json").write_text(DAMAGE[damage])
    net = watched()
    skip(net, 2)
    net.monitor.save()
    assert (len(caplog.records), "anew" in caplog.text) == (1, True)
    assert (tmp_path / "history.damaged").read_text() == DAMAGE[damage]
    assert len(json.loads((tmp_path / "history.json").read_text())["minutes"]) == 1


def test_a_history_that_cannot_be_written_is_a_warning(watched, tmp_path, caplog):
    (tmp_path / "history.part").mkdir()
    watched().monitor.save()
    assert "cannot write" in caplog.text


async def test_the_routes_are_keyed_and_a_name_is_only_a_label(live, tmp_path):
    token, label, state = "a token of the test's own", 'a "b"} \\ <c>', state_folder(tmp_path / "state", 0)
    random_file(tmp_path / "library/a", 200_000)
    server = await live.server(tmp_path / "library", token=token, state_dir=state.path)
    await live.client(server.url, token=token, name=label)

    async def get(path, bearer=""):
        async with live.http.get(
            server.url + path, headers={"Authorization": f"Bearer {bearer}"}
        ) as response:
            return response.status, await response.text()

    keyed, key = dashboard_path(token), SiteKeys(state).add("ferry")
    asked = [
        ("/history", ""),
        ("/history", key),
        (keyed + "history", key),
        ("/history", token),
        (keyed + "history", ""),
    ]
    assert [(await get(*it))[0] for it in asked] == [401, 403, 403, 200, 200]
    for span in "0", "-1", "nan", "86401", "²", "9" * 5000:
        assert (await get(f"/history?span_s={span}", token))[0] == 400
    families = text_string_to_metric_families((await get("/metrics", token))[1])
    samples = [it for family in families for it in family.samples if it.labels]
    assert {it.labels["site"] for it in samples} == {label}
    assert [it.value for it in samples if it.name.endswith(("_connected", "_stalls_total"))] == [1, 0]
    await live.stop(server)
    assert [
        it["label"] for it in json.loads((state.path / "history.json").read_text())["sites"].values()
    ] == [label]


def test_each_trouble_is_explained():
    manual, page = (
        (CHECKOUT / it).read_text() for it in ("docs/troubleshooting.md", "server/pages/sites.js")
    )
    assert [it for it in Trouble if f"| `{it}` |" not in manual or f"\n  {it}: [" not in page] == []


def test_link_bytes_are_kept_by_day_for_a_year_and_older_files_give_their_last_day(tmp_path):
    state, noon_s = state_folder(tmp_path, 0), datetime(2030, 1, 1, 12).timestamp()
    history = load_history(state)
    for day in range(500):
        for minute in range(2):
            history.add(Point(noon_s + day * DAY_S + 60 * minute, 60, sent_bytes=day, fill_bytes=1))
    state.write(FILE, history)
    days = load_history(state).days
    assert (len(days) > 366, len(days) < 400) == (True, True)
    assert days[date(2030, 1, 1) + timedelta(days=499)] == Day(sent_bytes=998, fill_bytes=2)
    stored = json.loads((tmp_path / FILE).read_text())
    del stored["days"]
    (tmp_path / FILE).write_text(json.dumps(stored))
    assert list(load_history(state).days.values()) == [Day(sent_bytes=998, fill_bytes=2)]
