"""Each benchmark runs at a small size. Their figures are for people to read, and not asserted."""

import json
import os
import shutil
import sys

import pytest

from support import needs
from support.processes import xorcast
from xorcast.cli import main
from xorcast.lab.bench._players import programs_for
from xorcast.lab.bench.weather._wire import PROGRAMS as WEATHER_PROGRAMS
from xorcast.lab.players._cases import QUICK_CASES


def bench(tmp_path, name):
    run = xorcast("bench", "--quick", "--only", name, "--out", tmp_path, timeout=400)
    assert run.returncode == 0, run.stderr
    assert (tmp_path / f"bench-{name}.png").read_bytes().startswith(b"\x89PNG")
    rows = json.loads((tmp_path / "bench.json").read_text())[name]
    assert len(run.stdout.strip().splitlines()) == 2 + len(rows)
    return rows


@pytest.fixture
def _nginx():
    needs.namespaces()
    needs.program("nginx")


@pytest.mark.slow
@pytest.mark.usefixtures("_nginx")
def test_evening(tmp_path):
    found = bench(tmp_path, "evening")
    rows = lru, preloaded, ours = found[:3]
    assert [(row["run"], row["system"]) for row in found[3:]] == [("A week", row["system"]) for row in rows]
    assert all(row["read_mb"] > 0 and row["link_mb"] > 0 for row in found[3:])
    assert [row["system"] for row in rows] == ["nginx, LRU", "nginx, preloaded", "xorcast"]
    assert [row["read_mb"] for row in rows] == pytest.approx([ours["read_mb"]] * 3, rel=0.1)
    # With a cache that did nothing, it would be over 1.
    assert all(0 < row["per_watched"] < 0.8 for row in rows)
    assert lru["fill_mb"] == 0 < ours["fill_mb"] < preloaded["fill_mb"]


@pytest.mark.slow
@pytest.mark.usefixtures("_nginx")
def test_link(tmp_path):
    rows = bench(tmp_path, "link")
    assert [row["demand"] for row in rows] == ["even", "Zipf"]
    assert all(
        0 < row[f"{it}_mb"] < 5 < row[f"{it}_fill_mb"] + 5 for row in rows for it in ("nginx", "xorcast")
    )


@pytest.mark.slow
@pytest.mark.usefixtures("_nginx")
def test_capacity(tmp_path):
    assert [(row["system"], row["viewers"] > 0) for row in bench(tmp_path, "capacity")] == [
        ("nginx", True),
        ("xorcast", True),
    ]


@pytest.mark.slow
@pytest.mark.usefixtures("_nginx")
def test_weather(tmp_path):
    for program in WEATHER_PROGRAMS:
        needs.program(program)
    clean, lossy, sharing = bench(tmp_path, "weather")
    assert (clean["kept"], 0 < lossy["kept"] < 1.1, lossy["xorcast_mb"] > 0) == (1, True, True)
    assert 0 < sharing["link_used"] < 1.1
    assert sharing["download_kept"] > 0


@pytest.mark.slow
@pytest.mark.usefixtures("_nginx")
def test_starts(tmp_path):
    for program in WEATHER_PROGRAMS:
        needs.program(program)
    rows = bench(tmp_path, "starts")
    assert [it["viewings"] for it in rows] == [1]
    assert all(it["slowest_start_s"] < 6 for it in rows), "a viewer never started"


@pytest.mark.slow
@pytest.mark.usefixtures("_nginx")
def test_channels(tmp_path):
    rows = {(row["case"], row["system"]): row for row in bench(tmp_path, "channels")}
    ours, gateway = (rows["8 sites watch live", system]["per_watched"] for system in ("xorcast", "nginx"))
    assert (len(rows), 0 < ours < 0.5, gateway > 1) == (6, True, True)


@pytest.mark.slow
def test_queue(tmp_path):
    rows = bench(tmp_path, "queue")
    assert len({row["rule"] for row in rows}) == 6
    assert len({row["rule"] for row in rows if row["scan_requests_per_s"]}) == 3


@pytest.mark.slow
def test_data_path(tmp_path):
    needs.program("nginx")
    nginx, server, client = bench(tmp_path, "data-path")
    assert [row["process"] for row in (nginx, server, client)] == ["nginx", "server", "client"]
    assert all(row["cpu_s_per_gb"] > 0 for row in (nginx, server, client))
    assert (nginx["times_nginx"], server["symbol_size"]) == (1, 10_000)


@pytest.mark.slow
def test_crowd(tmp_path):
    rows = bench(tmp_path, "crowd")
    assert [row["viewers"] for row in rows] == [12, 4]
    assert all(row["symbols"] > 100 and 0 < row["on_time"] <= 1 for row in rows)
    assert all(row["gain"] > 1 and row["join_hold_s"] > 0 for row in rows)


@pytest.mark.slow
def test_players(tmp_path):
    for program in programs_for(QUICK_CASES):
        needs.program(program)
    rows = bench(tmp_path, "players")
    assert [row["case"] for row in rows] == [case.name for case in QUICK_CASES]
    assert all(row["nginx_start_s"] is not None and row["xorcast_start_s"] is not None for row in rows)


def test_a_missing_player_is_named_with_its_package(monkeypatch, capsys):
    monkeypatch.setattr(shutil, "which", lambda name, path=None: None if name == "vlc" else name)
    assert main(["bench", "--only", "players"]) == 1
    assert capsys.readouterr().err == "xorcast: vlc is not installed; install vlc-bin and vlc-plugin-base\n"


def test_without_playwright_it_names_the_extra(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "playwright", None)
    assert main(["bench", "--only", "players"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "needs playwright" in line
    assert ".[lab]" in line


@pytest.mark.slow
@pytest.mark.usefixtures("_nginx")
def test_library(tmp_path):
    values = {row["measure"]: row["value"] for row in bench(tmp_path, "library")}
    assert (values["100 titles: and"], 0 < values["100 titles: one more takes"] < 10) == (1, True)


@pytest.mark.slow
def test_pace(tmp_path):
    needs.program("vlc")
    rows = bench(tmp_path, "pace")
    assert [(row["gain"] > 1, row["stalls"]) for row in rows] == [(True, 0)] * 4


@pytest.mark.slow
def test_page(tmp_path):
    needs.program("chromium")
    assert [(row["shown"], row["median_s"] > 0) for row in bench(tmp_path, "page")] == [
        ("3 items", True),
        ("10 items", True),
        ("300 titles", True),
    ]


def test_without_root_it_says_what_can_still_be_run(monkeypatch, capsys):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert main(["bench"]) == 1
    assert "needs root" in (error := capsys.readouterr().err)
    assert "--only" in error
