"""The online paper's examples and figures, and the order that its policy keeps."""

import json

import pytest

from support import needs
from xorcast.cli import main
from xorcast.lab.sim._online import coded_rate, lrs, lru, random_eviction
from xorcast.shared.placement._recency import LeastRecentlySent

A, B, C, D = range(4)


@pytest.fixture
def online(capsys):
    def run(options, *more):
        assert main(["sim", "online", "--json", *options.split(), *map(str, more)]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("memory", [0, 0.5, 1, 2])
def test_example_1(memory):
    half = memory / 2
    assert coded_rate(half, 2) == pytest.approx(half * (1 - half) + 2 * (1 - half) ** 2)


def test_example_4():
    steps = [(B, C), (B, D), (D, B), (A, C)]
    rates = [lrs(steps[: at + 1], 1, 3, warm_up=at, start=[A, B, C]).rate for at in range(4)]
    assert rates == pytest.approx([10 / 9, 15 / 9, 10 / 9, 15 / 9])


def test_lru_learns_only_from_its_own_requests():
    steps = [(A, B), (B, A), (B, A)]
    assert [lru(steps, 2), lrs(steps, 2, 2).rate, random_eviction(steps, 2, 2, 0).rate] == [
        4 / 3,
        2 / 3,
        2 / 3,
    ]


def test_titles_of_unequal_size_leave_from_the_least_recent():
    order = LeastRecentlySent(10)
    assert [order.hold(title, size) for title, size in zip("abc", (4, 3, 3), strict=True)] == [[]] * 3
    order.touch("a")
    assert order.hold("d", 5) == ["b", "c"]
    assert order.hold("a", 6) == ["d"]
    assert (order.hold("e", 11), list(order)) == (["e"], ["a"])


@pytest.mark.parametrize(("memory", "of_lru", "of_coded"), [(250, 22.7, 3.6), (1000, 6.2, 0.3)])
def test_fig_2(online, memory, of_lru, of_coded):
    setting = "--files 1000 --clients 30 --arrival 0.1 --steps 10000 --alpha 1.1 --lookahead-symbols 0"
    result = online(setting, "--memory", memory)
    rates = result["rates"]
    assert [rates["lru"], rates["coded-lrs"]] == pytest.approx([of_lru, of_coded], rel=0.05)
    assert result["bounds"]["lower"] < rates["coded-lrs"] < rates["coded-random"] < result["bounds"]["upper"]
    assert rates["coded-lrs"] < rates["uncoded-lrs"] < rates["lru"]


def test_alpha_is_tuned_and_the_real_queue_falls_short_of_unlimited_delay(online):
    setting = "--files 100 --clients 8 --memory 40 --steps 1500"
    tuned = online(setting, "--lookahead-symbols", 20)
    given = [online(setting, "--alpha", it, "--lookahead-symbols", 0) for it in (1, 2)]
    assert all(tuned["rates"]["coded-lrs"] < it["rates"]["coded-lrs"] for it in given)
    assert tuned["rates"]["coded-lrs"] < tuned["queue_rates"]["random"] < tuned["rates"]["uncoded-lrs"]


@pytest.mark.slow
def test_coded_lrs_beats_lru_on_a_real_trace(online):
    trace = needs.real_media().parent / "traces/movietweetings-100k.dat"
    result = online("--clients 30 --memory 1000 --trace", trace)
    print(result)
    assert result["rates"]["lru"] >= 1.4 * result["rates"]["coded-lrs"]
