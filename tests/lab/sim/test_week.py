"""`xorcast sim week`, and that no demand makes xorcast send much more than an ordinary cache."""

import json
import os
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from support import needs
from xorcast.cli import main
from xorcast.lab import Week, read_trace, run_week
from xorcast.lab.sim.week._made_up import Habits, make_up_trace
from xorcast.lab.sim.week._ordinary import ordinary_fetches
from xorcast.server import ServerConfig
from xorcast.shared import Address, Policy

SMALL = Habits(sites=4, viewers=8, titles=60, days=6, regions=2)


def figures_of(
    trace, titles=SMALL.titles, fraction=0.25, count_days=2, new_titles=0, symbols=25_000, **options
):
    week = Week(trace, titles, 2700, 5e6, (fraction,), count_days, new_titles)
    config = ServerConfig(Path(), Address("127.0.0.1", 0), slots=week.sites, fraction=fraction, **options)
    return run_week(week, config, most_symbols=symbols).figures()


@pytest.fixture
def rounds(tmp_path):
    """Three sites, which each go round their own three titles for ten days."""
    rows = (
        f"{1_700_000_000 + 86_400 * day + 3000 * turn},site {site},{'abc'[site]}{'xyz'[turn]}.mp4\n"
        for day in range(10)
        for turn in range(3)
        for site in range(3)
    )
    (tmp_path / "rounds.csv").write_text("time,site,title\n" + "".join(rows))
    return (
        f"--trace={tmp_path / 'rounds.csv'}",
        "--titles=16",
        "--fraction=0.25",
        "--bit-rate=30k",
        "--duration=2700",
    )


@pytest.mark.slow
def test_sites_that_repeat_themselves_cost_nothing_as_under_lru_and_the_planner_says_so(
    rounds, capsys, tmp_path
):
    assert main(["sim", "week", *rounds, "--count-days=3", "--json", f"--out={tmp_path}"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [found[f"{key}_per_watched"] for key in ("link", "fill", "lru", "best_ordinary")] == [0] * 4
    assert (tmp_path / "week.png").stat().st_size > 10_000
    assert main(["sim", "week", *rounds, "--count-days=3", "--json", "--policy=static"]) == 0
    assert json.loads(capsys.readouterr().out)["link_per_watched"] > 0.45
    assert main(["plan", *rounds, "--json"]) == 0
    advice = json.loads(capsys.readouterr().out)
    assert (advice["scenario"]["clients"], advice["loads"]["lru"]["mean_bps"], advice["worth_it"]) == (
        3,
        0,
        False,
    )


@pytest.mark.slow
def test_the_planner_takes_unequal_disks(capsys):
    def peak_bps(*fractions):
        options = "--clients=3", "--titles=40", "--bit-rate=20k", "--skew=0", "--busy=1", "--json"
        assert main(["plan", *options, *(f"--fraction={fraction}" for fraction in fractions)]) == 0
        return json.loads(capsys.readouterr().out)["loads"]["auto"]["peak_bps"]

    assert peak_bps(0.15, 0.5, 0.85) > 1.25 * peak_bps(0.5)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--titles=5", "the trace has 9 titles"),
        ("--policy=lrs", "sim online"),
        ("--new-titles=2", "from 0 to 1"),
    ],
)
def test_bad_input_gets_one_line(rounds, capsys, option, cause):
    assert main(["sim", "week", *rounds, option]) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_its_lru_is_that_of_a_real_cache_of_slices():
    week = Week(make_up_trace(replace(SMALL, repeats=0.2), 1), SMALL.titles, 2700, 5e6, (0.25,), 3)
    caches, missed = [OrderedDict() for _ in range(SMALL.sites)], 0
    for start_s, site, title, share in week.viewings():
        for part in range(int(np.ceil(45 * share))):
            missed += (
                caches[site].pop((title, part), min(1, 45 * share - part))
                * (start_s > week.counted_from_s)
                / 45
            )
            caches[site][title, part] = 0
            if len(caches[site]) > 0.25 * SMALL.titles * 45:
                caches[site].popitem(last=False)
    fetched = ordinary_fetches(week, week.viewings(), [])
    assert fetched.lru.sum() == pytest.approx(missed, rel=0.03)
    assert fetched.best.sum() <= min(fetched.lru.sum(), fetched.preloaded.sum())


@pytest.mark.slow
def test_it_never_looks_ahead():
    """The link's bytes up to a time are the same, whatever is watched after it."""
    trace = make_up_trace(replace(SMALL, days=3), 2)
    later = np.arange(len(trace.titles)) > len(trace.titles) - 30
    sent = []
    for titles in trace.titles, np.where(later, trace.titles[::-1], trace.titles):
        week = Week(replace(trace, titles=titles), SMALL.titles, 2700, 5e6, (0.25,), 1)
        config = ServerConfig(Path(), Address("127.0.0.1", 0), slots=4, fraction=0.25)
        times_s, amounts = run_week(week, config, most_symbols=1).amounts["xorcast"]
        sent.append((amounts[times_s <= (trace.times_s - trace.times_s[0])[later][0]].sum(), amounts.sum()))
    assert 0 < sent[0][0] == sent[1][0] < sent[0][1] != sent[1][1]


@pytest.mark.slow
def test_new_titles_are_overheard_under_auto_and_filled_under_static():
    trace = make_up_trace(SMALL, 3)
    auto, static = (
        figures_of(trace, new_titles=0.05, policy=policy) for policy in (Policy.AUTO, Policy.STATIC)
    )
    assert auto.fill_per_watched < static.fill_per_watched / 2
    assert auto.link_per_watched + auto.fill_per_watched < 1.05 * auto.lru_per_watched


@pytest.mark.slow
def test_schools_leave_a_common_head_for_their_own_favourites():
    trace = read_trace(needs.real_media().parent / "traces/week-schools.csv")
    found = figures_of(trace, 1000, count_days=3, symbols=400_000)
    assert found.link_per_watched + found.fill_per_watched < 0.9 * found.best_ordinary_per_watched


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("XORCAST_TEST_SWEEP", "3"))))
def test_no_demand_costs_much_more_than_lru(seed):
    chance = np.random.default_rng(seed)
    sites, fraction = int(chance.choice([1, 2, 3, 6, 12])), float(chance.choice([0.05, 0.1, 0.25, 0.5]))
    habits = Habits(
        sites=sites,
        viewers=max(1, round(sites * chance.choice([0.5, 1, 3]))),
        titles=200,
        days=30,
        regions=sites,
        local=float(chance.choice([0, 0.5, 1])),
        repeats=float(chance.choice([0, 0.3, 0.6, 0.9])),
        next_episodes=float(chance.choice([0, 0.4])),
    )
    found = figures_of(make_up_trace(habits, seed), 200, fraction, 10, 0.01, symbols=100_000)
    ratio = (found.link_per_watched + found.fill_per_watched) / found.lru_per_watched
    print(
        f"{ratio:.3f} times LRU's {found.lru_per_watched:.3f}, with {fraction} of the library, for {habits}"
    )
    assert ratio <= 1.05
