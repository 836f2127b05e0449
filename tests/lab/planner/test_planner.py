import csv
import json
import re
from dataclasses import replace
from pathlib import Path
from statistics import mean

import numpy as np
import pytest

from support.media import noise_library
from support.processes import CHECKOUT
from xorcast.cli import main
from xorcast.lab import Evening, Scenario, advise, run_evening
from xorcast.lab.planner import _viewing_model
from xorcast.lab.planner._flow_model import _taut
from xorcast.lab.planner._planner import _wire_factor
from xorcast.server import Request, ServerConfig
from xorcast.shared import Address, Policy


def test_a_trace_of_several_days_gives_json_when_a_planned_policy_wins(tmp_path, capsys):
    """Of 20 titles, one has four viewings in five."""
    rows = (f"{1_700_000_000 + 600 * at},{0 if at % 5 else at // 5 % 20}\n" for at in range(600))
    (trace := tmp_path / "trace.csv").write_text("time,title\n" + "".join(rows))
    options = "--clients=2", "--bit-rate=200k", "--fraction=0.2", "--lookahead=2", f"--trace={trace}"
    assert main(["plan", "--json", *options]) == 0
    assert json.loads(capsys.readouterr().out)["policy"] in ("auto", "hoca", "heca")


def test_titles_behind_a_link_count_under_the_option_that_the_warning_names(tmp_path, capsys, caplog):
    library = noise_library(tmp_path / "videos", 1, 10)
    (library / "Nature").symlink_to(noise_library(tmp_path / "elsewhere", 2, 10))
    command = ["plan", "--clients=2", f"--library={library}"]
    assert main(command) == 0
    assert "Library: 1 title" in capsys.readouterr().out
    assert "(--follow-links)" in caplog.text
    assert main([*command, "--follow-links"]) == 0
    said = capsys.readouterr().out
    assert "Library: 3 titles" in said
    assert re.search("xorcast server LIBRARY .* --follow-links", said)


VILLAGE = Scenario(8, 32, 100, 60, 200_000, 0.25, skew=0.8, lookahead_s=20, comes_at_random=True)


def peaks_bps(scenario, *policies):
    advice = advise(scenario, policies=policies)
    ordinary = {"none": advice.no_cache, "lru": advice.lru, "preloaded": advice.preloaded}
    return {
        name: it.peak_bps
        for name, it in (ordinary | {it.policy: it.prediction for it in advice.options}).items()
    }


def test_a_preloaded_cache_beats_lru_and_auto_beats_it_and_static():
    peaks = peaks_bps(VILLAGE, Policy.AUTO, Policy.STATIC)
    assert peaks["preloaded"] / peaks["none"] == pytest.approx(VILLAGE.popularity[25:].sum(), abs=0.02)
    assert peaks["auto"] < peaks["preloaded"] < peaks["lru"]
    assert peaks["auto"] < 0.9 * peaks["static"]


def test_sites_with_unequal_numbers_of_viewers_cost_more():
    at_random, dealt = (
        peaks_bps(replace(VILLAGE, comes_at_random=it), Policy.STATIC) for it in (True, False)
    )
    assert at_random["static"] > 1.15 * dealt["static"]


def test_with_one_site_a_preloaded_cache_is_as_good():
    advice = advise(replace(VILLAGE, clients=1), policies=[Policy.AUTO])
    assert (advice.is_worth_it, advice.needs_preload) == (False, True)


def test_the_flags_give_the_cache_size_as_it_was_given(capsys):
    assert main(["plan", "--clients=1", "--titles=2", "--duration=60", "--cache-size=500GB"]) == 0
    text = capsys.readouterr().out
    assert "To run it all the same" in text
    assert text.endswith("--cache-size 500GB\n")


def test_more_viewers_than_seats_are_refused(capsys):
    assert main(["plan", "--clients=2", "--viewers=3", "--one-viewer-a-site"]) != 0
    assert "3 viewers cannot each have one of 2 sites" in capsys.readouterr().err


def planned_per_watched(evening, fraction, lookahead_s):
    """The planner's loads as the simulator counts them: without headers, for each byte watched."""
    scenario = Scenario(
        *(evening.clients, evening.viewers, evening.titles, evening.duration_s, evening.bit_rate_bps),
        fraction,
        watched=0.72,
        lookahead_s=lookahead_s,
        comes_at_random=True,
        one_viewer_a_site=evening.one_viewer_a_site,
    )
    peaks = peaks_bps(scenario, Policy.AUTO)
    ours = peaks["auto"] / _wire_factor(scenario.symbol_size) / evening.viewers / evening.bit_rate_bps
    return [peaks["lru"] / peaks["none"], peaks["preloaded"] / peaks["none"], ours]


@pytest.mark.parametrize("name", ["Fleet", "Cabin", "Village"])
def test_the_planner_is_within_a_tenth_of_the_simulated_evenings_in_the_manual(name):
    row = re.search(
        rf"^\| {name} \| `(.*)` \|(.*)", (CHECKOUT / "docs/reference/figures.md").read_text(), re.MULTILINE
    )
    clients, viewers, fraction = re.findall(r"[\d.]+", row[1])
    evening = Evening(int(clients), int(viewers), one_viewer_a_site="--one-viewer-a-site" in row[1])
    simulated = [float(it) for it in re.findall(r"[\d.]+", row[2])[:3]]
    assert planned_per_watched(evening, float(fraction), 600) == pytest.approx(simulated, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clients", "viewers", "seats", "fraction", "lookahead_s"),
    [(6, 24, False, 0.3, 130), (10, 20, False, 0.25, 30), (24, 18, True, 0.15, 60)],
)
def test_the_planner_is_within_a_tenth_of_the_simulator_on_other_evenings(
    clients, viewers, seats, fraction, lookahead_s
):
    evening = Evening(clients, viewers, 200, 600, 300_000, one_viewer_a_site=seats)
    config = ServerConfig(
        library=Path(),
        listen=Address("127.0.0.1", 0),
        slots=clients,
        fraction=fraction,
        lookahead_s=lookahead_s,
    )
    simulated = mean(run_evening(evening, config, seed).figures().link_per_watched for seed in range(3))
    assert planned_per_watched(evening, fraction, lookahead_s)[2] == pytest.approx(simulated, rel=0.1)


@pytest.mark.parametrize("lookahead_s", [5, 600])
def test_the_queue_runs_on_few_requests_however_large_the_deployment(monkeypatch, lookahead_s):
    """They are most of the planner's time: some 50 µs each."""
    requests = []
    monkeypatch.setattr(_viewing_model, "Request", lambda *it: requests.append(it) or Request(*it))
    scenario = Scenario(
        64, 5000, 1000, 2700, 5e6, 0.1, 0.8, 0.5, lookahead_s=lookahead_s, comes_at_random=True
    )
    advise(scenario, policies=[Policy.AUTO, Policy.STATIC, Policy.LRS, Policy.HOCA])
    assert 0 < len(requests) < 30_000


def test_a_taut_string_spreads_a_burst_over_the_time_since_it_was_asked_for():
    due, asked = np.array([[0.0, 0, 0, 0, 0, 0, 8, 8]]), np.array([[0.0, 0, 0, 8, 8, 8, 8, 8]])
    assert np.diff(_taut(due, asked))[0] == pytest.approx([0, 0, 2, 2, 2, 2, 0], abs=0.01)


@pytest.mark.slow
def test_the_load_is_drawn_against_cache_size_through_the_planned_point(tmp_path, capsys):
    options = (
        "--clients=16",
        "--titles=20",
        "--fraction=0.4",
    )
    assert main(["plan", "--json", f"--out={tmp_path}", *options]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "plan.csv").open() as file:
        rows = [it for it in csv.DictReader(file) if it["panel"] == "Peak" and "xorcast" in it["series"]]
    sizes_gb, loads_mbps = ([float(it[key]) for it in rows] for key in ("cache_gb", "mbps"))
    assert sizes_gb == sorted(sizes_gb)
    assert loads_mbps == sorted(loads_mbps, reverse=True)
    assert (loads_mbps[0], loads_mbps[-1]) == pytest.approx((1.053 * 16 * 3, 0), abs=0.2)
    planned_mbps = result["loads"][result["policy"]]["peak_bps"] / 1e6
    assert np.interp(0.4 * sizes_gb[-1], sizes_gb, loads_mbps) == pytest.approx(planned_mbps, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "--clients=1000000 --viewers=100000000 --titles=2",
        "--clients=64 --viewers=1 --titles=1",
        "--clients=3 --lookahead=0 --bit-rate=10k --watched=0.1",
        "--clients=65 --viewers=65 --one-viewer-a-site --fraction=0.999 --skew=5 --duration=10",
        "--fraction=0",
        "--fraction=1",
    ],
)
def test_no_load_is_out_of_bounds_at_the_edges_of_the_options(options, capsys):
    assert main(["plan", "--json", *options.split()]) == 0
    peaks = {name: it["peak_bps"] for name, it in json.loads(capsys.readouterr().out)["loads"].items()}
    assert all(0 <= it <= 1.02 * peaks["none"] for it in peaks.values()), peaks


def test_what_is_sent_ahead_to_a_viewer_who_leaves_is_counted():
    """Nearly all leave a title of 64 s, after 16 s on average, when 4 s more have fallen due."""
    peaks = peaks_bps(Scenario(4, 4, 10, 64, 1e6, fraction=0, watched=0.25), Policy.STATIC)
    assert peaks["static"] / _wire_factor(10_000) / 4e6 == pytest.approx(1.25, abs=0.02)


@pytest.mark.parametrize(("options", "watched"), [([], 0.5), (["--watched=0.9"], 0.9)])
def test_the_share_watched_is_the_traces_unless_it_is_given(tmp_path, capsys, options, watched):
    rows = (f"2024-03-01 09:{at:02}:00,{at % 3},{40 + 20 * (at % 2)}\n" for at in range(10))
    (tmp_path / "trace.csv").write_text("time,title,watch_percentage\n" + "".join(rows))
    assert main(["plan", "--json", "--clients=2", f"--trace={tmp_path}/trace.csv", *options]) == 0
    assert json.loads(capsys.readouterr().out)["scenario"]["watched"] == pytest.approx(watched)
