"""`xorcast sim evening`: what it counts, the caches that it compares with, and its command line."""

import json
from pathlib import Path

import numpy as np
import pytest

from xorcast.cli import main
from xorcast.lab._light_site import LightSite, LightTitle
from xorcast.lab.sim._group import VirtualGroup, listing_of
from xorcast.lab.sim.evening._audience import Evening, Title, Viewing, draw_audience
from xorcast.lab.sim.evening._run import simulated_symbol_size
from xorcast.lab.sim.evening._uncoded import fetched_bytes, preloaded, warmed_lru
from xorcast.server import ServerConfig
from xorcast.shared import Address, Design, LeastRecentlySent, Pattern, Plan, Video, VideoCatalog

SMALL = "--clients=4", "--viewers=6", "--titles=30", "--duration=120", "--bit-rate=200k"
# An hour each, at five symbols a second.
TITLES = [LightTitle(at, Video(bytes([at]) * 16, 180_000_000, 10_000), 3600) for at in range(8)]


def evening(capsys, *options):
    assert main(["sim", "evening", "--json", *SMALL, *options]) == 0
    return json.loads(capsys.readouterr().out)


def group_of(clients, merge=None):
    config = ServerConfig(Path(), Address("127.0.0.1", 0), merge=merge)
    design, catalog = Design(Pattern.BALANCED, clients), VideoCatalog(10_000)
    catalog.apply(map(listing_of, TITLES))
    sites = [LightSite(design, slot, Plan(1, 0.5)) for slot in range(clients)]
    group = VirtualGroup(config, design, catalog, sites)
    for number, site in enumerate(sites):
        group.report(number, map(site.holds, TITLES))
    return group


@pytest.mark.parametrize("merge", ["sites-first", "best-fit"])
def test_with_no_cache_the_link_carries_what_is_watched(capsys, merge):
    found = evening(capsys, "--fraction=0", "--titles=100", "--skew=0", f"--merge={merge}")
    assert (found["lru_per_watched"], found["best_uncoded_per_watched"]) == pytest.approx((1, 1))
    # A leaver's player has read a few seconds more than it played.
    assert (found["link_per_watched"], found["gain"]) == pytest.approx((1, 1), abs=0.04)


def test_with_the_whole_library_held_nothing_is_sent(capsys):
    found = evening(capsys, "--fraction=1")
    assert (found["link_per_watched"], found["gain"]) == (0, None)
    assert (found["lru_per_watched"], found["best_uncoded_per_watched"]) == pytest.approx((0, 0))


def test_the_scheme_and_the_policy_each_lower_the_load(capsys):
    # With fewer viewings, luck would outweigh the differences.
    larger = "--clients=12", "--viewers=24", "--bit-rate=100k", "--skew=1", "--fraction=0.25"
    unmerged, static = (evening(capsys, *larger, "--policy=static", *it) for it in (["--merge=none"], []))
    usual = evening(capsys, *larger)
    assert unmerged["link_per_watched"] == pytest.approx(0.75, abs=0.04)
    assert usual["link_per_watched"] < static["link_per_watched"] < 0.7 * unmerged["link_per_watched"]
    assert usual["link_per_watched"] < usual["best_uncoded_per_watched"] < usual["lru_per_watched"]
    assert (static["whole_titles"], usual["whole_titles"] > 0) == (0, True)
    assert (unmerged["lookahead_s"], usual["lookahead_s"]) == (30, 600)
    assert (usual["merge"], usual["policy"], usual["slots"]) == ("sites-first", "auto", 12)


def test_a_seed_gives_one_result(capsys):
    options = "--placement=random", "--duration=30"
    first, again, other = (evening(capsys, *options, f"--seed={it}") for it in (1, 1, 2))
    assert first == again
    assert first["link_per_watched"] != other["link_per_watched"]


def test_it_prints_a_table_and_draws_the_load(capsys, tmp_path):
    assert main(["sim", "evening", *SMALL, "--duration=30", f"--out={tmp_path}"]) == 0
    assert "Preloaded with the top titles" in capsys.readouterr().out
    assert (tmp_path / "evening.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / "evening.csv").read_text().splitlines()) == 1 + 4 * 75


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--one-viewer-a-site"], "6 viewers cannot each have one of 4 sites"),
        (["--policy=lrs"], "--policy lrs never settles"),
        (["--bit-rate=900G"], "would take too long"),
        (["--placement=random", "--slots=4"], "--slots has no meaning"),
        (["--duration=0"], "0 is not a number from 10"),
    ],
)
def test_bad_options_get_one_line(capsys, options, cause):
    assert main(["sim", "evening", *SMALL, *options]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_only_a_long_run_gets_a_coarser_symbol():
    assert simulated_symbol_size(Evening(viewers=8, bit_rate_bps=700e3)) == 10_000
    assert 10_000 < simulated_symbol_size(Evening(viewers=20)) < simulated_symbol_size(Evening()) == 65_536


def cost_of_a_leaver(lookahead_s, others):
    """The bytes of a minute and a half in which one more viewer comes, and goes after ten seconds."""
    group = group_of(8)
    for site in range(1, 1 + others):
        group.watch(site, TITLES[site], 0, 600)
    group.run_until(30)
    leaver = group.watch(0, TITLES[0], 0, lookahead_s)
    group.run_until(40)
    group.stop(0, leaver)
    group.run_until(90)
    return group.link_bytes


@pytest.mark.parametrize("others", [0, 1, 3])
def test_a_viewer_who_leaves_after_ten_seconds_costs_no_more_than_with_a_short_look_ahead(others):
    assert 0 < cost_of_a_leaver(600, others) <= cost_of_a_leaver(30, others)


def test_with_every_site_busy_a_leaver_displaces_few_riders():
    # Its longer backlog gives it an earlier turn at each packet, which now and then keeps another site out.
    assert cost_of_a_leaver(600, 7) <= 1.01 * cost_of_a_leaver(30, 7)


@pytest.mark.parametrize("merge", ["sites-first", "best-fit"])
def test_a_leaver_does_not_cancel_what_another_at_its_site_waits_for(merge):
    def link_bytes(has_leaver):
        group = group_of(2, merge)
        viewers = [group.watch(0, TITLES[0], 0, 30) for _ in range(1 + has_leaver)]
        group.run_until(10)
        for leaver in viewers[1:]:
            group.stop(0, leaver)
        group.run_until(60)
        return group.link_bytes

    # Half of the 64 s that were needed by then.
    assert link_bytes(True) == link_bytes(False) == pytest.approx(64 * 50_000 / 2, rel=0.03)


def test_a_preloaded_cache_fetches_the_parts_of_viewings_that_it_lacks():
    titles = [Title(8, 90, share) for share in (0.5, 0.3, 0.2)]
    held = preloaded(titles, 0.5)
    assert held.mean(axis=1) == pytest.approx([1, 0.5, 0])
    viewings = [Viewing(0, 0, 0, 0, 90), Viewing(0, 1, 0, 20, 70), Viewing(0, 2, 50, 0, 10)]
    assert fetched_bytes(held, titles, viewings, np.array([0, 20, 55, 200])) == pytest.approx([0, 0, 35, 55])


def test_the_warmed_lru_misses_as_often_as_a_real_one():
    titles, viewings = draw_audience(Evening(viewers=800, titles=40), 0)
    arrivals = [it for it in viewings if it.start_s > 0]
    chance = np.random.default_rng(0)
    cache = LeastRecentlySent(0.3 * sum(it.size_bytes for it in titles))
    missed_bytes = 0
    for at in chance.permutation(len(arrivals)):
        _, title, _, _, length_s = arrivals[at]
        minute_bytes = titles[title].size_bytes / 45
        for minute in range(int(np.ceil(length_s / 60))):
            missed_bytes += ((title, minute) not in cache) * minute_bytes * min(1, length_s / 60 - minute)
            cache.touch((title, minute))
            cache.hold((title, minute), minute_bytes)
    (expected_bytes,) = fetched_bytes(warmed_lru(titles, 0.3, chance), titles, arrivals, np.array([1e6]))
    assert missed_bytes == pytest.approx(expected_bytes, rel=0.05)
