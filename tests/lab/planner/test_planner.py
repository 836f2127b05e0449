import json
from dataclasses import replace

import pytest

from xorcast.cli import main
from xorcast.lab import Scenario, advise
from xorcast.shared import Policy


def test_a_trace_of_several_days_gives_json_when_a_planned_policy_wins(tmp_path, capsys):
    """Of 20 titles, one has four viewings in five."""
    rows = (f"{1_700_000_000 + 600 * at},{0 if at % 5 else at // 5 % 20}\n" for at in range(600))
    (trace := tmp_path / "trace.csv").write_text("time,title\n" + "".join(rows))
    options = "--clients=2", "--bit-rate=200k", "--fraction=0.2", "--lookahead=2", f"--trace={trace}"
    assert main(["plan", "--json", *options]) == 0
    assert json.loads(capsys.readouterr().out)["policy"] in ("auto", "hoca", "heca")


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


def test_more_viewers_than_seats_are_refused(capsys):
    assert main(["plan", "--clients=2", "--viewers=3", "--one-viewer-a-site"]) != 0
    assert "3 viewers cannot each have one of 2 sites" in capsys.readouterr().err
