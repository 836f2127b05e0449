"""Which pattern a server picks when none is named, and when it keeps the one that it has."""

import json

import pytest

from support.processes import fetch, stats, wait_until
from support.release import unpack_release
from xorcast.lab.sim._gain_model import choose_load, simulate
from xorcast.server import DesignGoal, choose_design, choose_scheme
from xorcast.server.coding._closed_forms import partly_idle_limit
from xorcast.server.policies._coding_gain import gain_in_reach
from xorcast.shared import Pattern


@pytest.mark.parametrize(
    ("slots", "fraction", "symbols", "choice"),
    [
        (8, 0.5, 260, "subsets"),
        (8, 0.5, 20, "parity (4 groups of 2)"),
        (10, 0.5, 100, "parity (5 groups of 2)"),
        (10, 0.5, 400, "subsets"),
        (11, 0.5, 100, "parity (6 groups of 2)"),
        (12, 0.5, 37_500, "subsets"),
        (16, 0.25, 260, "parity (4 groups of 4)"),
        (16, 0.45, 260, "balanced"),
        (16, 0.5, 5250, "parity (8 groups of 2)"),
        (16, 0.5, 37_500, "subsets"),
        (20, 0.125, 260, "subsets"),
        (20, 0.5, 100, "balanced"),
        (24, 0.5, 1875, "parity (12 groups of 2)"),
        (32, 0.5, 5250, "balanced"),
        (32, 0.5, 37_500, "parity (16 groups of 2)"),
        (64, 0.25, 260, "balanced"),
    ],
)
def test_the_pattern_suits_the_look_ahead(slots, fraction, symbols, choice):
    assert str(choose_design(DesignGoal(slots, fraction, symbols), 1)) == f"{choice} on {slots} slots"


@pytest.mark.parametrize("symbols", [30, 260, 1875, 5250, 37_500, 150_000])
@pytest.mark.parametrize("slots", [48, 64])
def test_parity_is_not_chosen_where_its_slots_would_repeat(slots, symbols):
    assert choose_design(DesignGoal(slots, 0.5, symbols), 1).pattern is Pattern.BALANCED


def test_an_operators_evening_gets_no_parity():
    goal = DesignGoal(32, 0.25, 600)
    patterns = [choose_design(goal, 62.5, is_load_even=it).pattern for it in (True, False)]
    assert patterns == [Pattern.PARITY, Pattern.BALANCED]


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("slots", "fraction", "symbols"),
    [
        (6, 0.5, 30),
        (10, 0.5, 30),
        (16, 0.25, 20),
        slow(12, 0.25, 260),
        slow(16, 0.5, 260),
        slow(17, 0.5, 260),
        slow(20, 0.125, 260),
        slow(20, 0.25, 260),
        slow(24, 0.5, 260),
        slow(32, 0.5, 260),
        slow(64, 0.5, 260),
    ],
)
def test_no_pattern_clearly_beats_the_chosen_one_in_the_simulator(slots, fraction, symbols):
    load = choose_load(slots, fraction, lookahead_symbols=symbols)
    schemes = {it: choose_scheme(slots=slots, pattern=it) for it in Pattern}
    gains = {
        it: simulate(load, scheme, requests=max(2000, 3 * load.window)) for it, scheme in schemes.items()
    }
    assert gains[load.design(choose_scheme(slots=slots)).pattern] > 0.95 * max(gains.values())
    estimate = gain_in_reach(partly_idle_limit(slots, slots, fraction), slots, fraction, symbols)
    assert estimate == pytest.approx(gains[Pattern.BALANCED], rel=0.12)


async def test_a_design_made_for_the_former_default_stays_until_the_look_ahead_is_named(
    live, videos, tmp_path
):
    async def pattern(**options):
        server = await live.server(videos, slots=12, state_dir=tmp_path / "state", **options)
        await live.stop(server)
        return server.design.pattern

    assert [await pattern(lookahead_s=30), await pattern()] == [Pattern.PARITY] * 2
    assert [await pattern(lookahead_s=600), await pattern()] == [Pattern.SUBSETS] * 2
    assert await pattern(lookahead_s=30) is Pattern.PARITY


@pytest.mark.slow
def test_an_upgrade_from_the_release_fetches_nothing_again(processes, videos, tmp_path):
    older, state = unpack_release(tmp_path / "release"), tmp_path / "state"

    def run(*options, server_env=None, client_env=None):
        """Gives the server's /stats, once a client is ready and has played."""
        arguments = "--listen=127.0.0.1:0", "--slots=12", f"--state-dir={state}", *options
        server = processes.service("server", videos, *arguments, env=server_env)
        client = processes.service(
            "client", server.url, "--listen=127.0.0.1:0", f"--cache-dir={tmp_path}/cache", env=client_env
        )
        wait_until(lambda: stats(client.url)["ready"])
        assert fetch(f"{client.url}/videos/1.avi?speed=max") == (videos / "1.avi").read_bytes()
        found = stats(server.url)
        for process in client, server:
            process.terminate()
            process.wait(30)
        return found

    before = run(server_env=older, client_env=older)
    stored = (state / "slots.json").read_bytes()
    assert (before["pattern"], json.loads(stored)["goal"]["lookahead_s"]) == ("parity", 30)
    for client_env in older, None:
        after = run(client_env=client_env)
        assert (after["policy"], after["pattern"], after["fill_bytes"]) == ("auto", "parity", 0)
    assert (state / "slots.json").read_bytes() == stored

    # An older client takes a plan with a head too.
    (trace := tmp_path / "trace.csv").write_text("time,title\n" + "1700000000,1.avi\n" * 40)
    with_head = run(f"--demand={trace}", client_env=older)
    assert (with_head["fill_bytes"] > 0, with_head["needed_bytes"], with_head["packets"]) == (True, 0, 0)
