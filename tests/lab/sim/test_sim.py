"""The simulator against the paper's figures, and against a reference model of best-fit."""

import json

import pytest

from support.figures import check_gain_figure
from xorcast.cli import main
from xorcast.lab.sim._gain_model import Load, simulate
from xorcast.server._scheme import Scheme
from xorcast.server.coding._closed_forms import random_limit
from xorcast.server.coding.rules._merge_rules import BuiltInRule

slow = pytest.mark.slow
MIXED = "--rate-spread 4 --lookahead-symbols 260"


@pytest.fixture
def sim(capsys):
    def run(options):
        assert main(["sim", "gain", "--json", *options.split()]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def row(clients, fraction, window):
    return f"--clients {clients} --fraction {fraction} --window {window}"


@pytest.mark.parametrize(
    ("setting", "rule", "reference"),
    [
        (row(4, 0.5, 200), "--merge first-fit", 1.91),
        (row(10, 0.5, 500), "--tau 2", 3.50),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (row(4, 0.5, 200), "--merge perfect-fit", 2.01),
                (row(8, 0.5, 400), "--merge first-fit", 2.67),
                (row(8, 0.5, 400), "--tau 1", 3.08),
                (row(10, 0.5, 500), "--merge first-fit", 2.92),
                (row(10, 0.5, 500), "--merge perfect-fit", 1.38),
                (row(10, 0.5, 2000), "--merge first-fit", 2.92),
                (row(10, 0.5, 2000), "--merge perfect-fit", 2.15),
                (row(10, 0.5, 2000), "--tau 1", 3.93),
                (row(10, 0.5, 50_000), "--merge first-fit", 2.92),
                (row(16, 0.5, 2080), "--merge first-fit", 3.52),
                (row(16, 0.5, 2080), "--tau 4", 4.58),
                (row(32, 0.25, 6240), "--merge first-fit", 2.85),
                (row(32, 0.25, 6240), "--tau 8", 3.30),
                (row(1000, 0.75, 1000), "--merge first-fit", 10.9),
            ]
        ),
    ],
)
def test_the_papers_rules_give_the_papers_gains(sim, setting, rule, reference):
    assert sim(f"{setting} {rule}")["gain"] == pytest.approx(reference, rel=0.03)


@slow
def test_perfect_fit_nears_the_limit_in_a_long_queue(sim):
    assert 4.5 < sim(f"{row(10, 0.5, 50_000)} --merge perfect-fit")["gain"] < 4.55 * 1.03


@pytest.mark.parametrize(
    ("clients", "fraction", "window", "random", "designed"),
    [(4, 0.5, 200, 2.08, 3), (8, 0.5, 400, 3.36, 5), (10, 0.5, 500, 3.78, 5), (10, 0.5, 2000, 4.26, 6)],
)
def test_best_fit_reaches_the_reference_in_a_short_run(clients, fraction, window, random, designed):
    for slots, reference in (None, random), (clients, designed):
        gain = simulate(
            Load(clients, fraction, window), Scheme(BuiltInRule.BEST_FIT, slots=slots), requests=5000
        )
        assert 0.97 * reference <= gain <= 1.06 * reference


@slow
@pytest.mark.parametrize(
    ("options", "reference"),
    [
        (row(16, 0.5, 2080), 5.10),
        (f"{row(16, 0.5, 2080)} --placement designed", 8.00),
        (row(32, 0.25, 6240), 3.79),
        (f"{row(32, 0.25, 6240)} --placement designed", 4.00),
        *(
            (f"--clients {clients} --watching {watching} {MIXED} {pattern}", reference)
            for clients, watching, references in [
                (8, 6, [2.28, 2.36, 2.63, 2.65]),
                (16, 10, [3.29, 3.33, 3.57]),
                (32, 20, [4.90, 3.74, 5.19]),
            ]
            for pattern, reference in zip(
                ["", "--pattern parity", "--pattern balanced", "--pattern subsets"], references, strict=False
            )
        ),
    ],
)
def test_best_fit_reaches_the_reference(sim, options, reference):
    result = sim(options)
    assert 0.97 * reference <= result["gain"] <= 1.01 * result["designed_limit"]


@pytest.mark.parametrize(("clients", "fraction", "window"), [(3, 0.7, 60), (7, 0.3, 500), (13, 0.6, 300)])
def test_the_order_of_the_schemes_holds_elsewhere(clients, fraction, window):
    schemes = (
        Scheme(BuiltInRule.FIRST_FIT),
        Scheme(BuiltInRule.BEST_FIT),
        Scheme(BuiltInRule.BEST_FIT, slots=clients),
    )
    first, best, designed = (simulate(Load(clients, fraction, window), it, requests=3000) for it in schemes)
    assert 1 < first < best < designed <= clients * fraction + 1
    assert best < 1.02 * random_limit(clients, fraction)


def test_a_seed_fixes_the_result():
    load, scheme = Load(5, 0.5, 20, idle=1, rate_spread=3), Scheme(BuiltInRule.BEST_FIT)
    gains = [simulate(load, scheme, seed, requests=500) for seed in (1, 1, 2)]
    assert gains[0] == gains[1] != gains[2]


def test_the_closed_forms_stand_beside_the_result(sim):
    result = sim(f"{row(10, 0.5, 1)} --merge none")
    assert (result["gain"], round(result["random_limit"], 2), result["designed_limit"]) == (1, 5.00, 6)
    assert random_limit(10, 0) == 1


@slow
def test_the_figures_come_with_their_numbers(tmp_path):
    assert main(["sim", "figures", "--quick", "--only=2", "--only=3", "--out", str(tmp_path)]) == 0
    for number in 2, 3:
        check_gain_figure(tmp_path, number)
