"""The public API, through its public names and on asyncio's own event loop."""

import asyncio
import json
import re
import tempfile
from contextlib import AsyncExitStack
from dataclasses import FrozenInstanceError, asdict

import pytest

from support.media import noise_library
from support.processes import CHECKOUT, fetch, stats
from support.rules import BROKEN, Pairs
from xorcast import api
from xorcast.api import MergeRuleError, UserError, run_client, run_server, simulate_gain
from xorcast.cli import main


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return noise_library(tmp_path_factory.mktemp("videos"), 2, 30)


async def play_both(library, merge):
    """Gives the stopped server and clients, and the server's last /stats."""
    async with run_server(library, slots=2, merge=merge) as server, AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(run_client(server.url)) for _ in range(2)]
        for client in clients:
            await client.wait_until_ready()
        assert server.gain is None
        urls = [f"{client.url}/videos/{at}.avi?speed=8" for at, client in enumerate(clients)]
        played = await asyncio.gather(*(asyncio.to_thread(fetch, url) for url in urls))
        assert played == [(library / f"{at}.avi").read_bytes() for at in range(2)]
        return server, clients, await asyncio.to_thread(stats, server.url)


@pytest.mark.slow
def test_a_rule_of_ones_own_gains_live_and_nothing_is_left_behind(tmp_path_factory, tmp_path, monkeypatch):
    # At this speed the first 32 s are due at once, and are coded only if both players happen to ask together.
    library = noise_library(tmp_path_factory.mktemp("long"), 2, 160)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    server, clients, shown = asyncio.run(play_both(library, Pairs()))
    counters = server.counters()
    assert shown["merge"] == "support.rules:Pairs"
    assert counters.keys() <= shown.keys()
    assert counters["coded_packets"] > counters["packets"] / 2
    assert server.gain == counters["needed_bytes"] / counters["sent_bytes"]
    assert clients[0].counters()["served_bytes"] == (library / "0.avi").stat().st_size
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("fault", ["exits", "never ends"])
def test_a_broken_rule_costs_players_nothing(library, caplog, fault):
    server, clients, _ = asyncio.run(play_both(library, BROKEN[fault][0]))
    assert server.counters()["coded_packets"] == 0
    assert [client.counters()["decode_failures"] for client in clients] == [0, 0]
    assert sum("the merge rule support.rules:Rule failed" in line for line in caplog.messages) == 1


def test_a_client_that_is_refused_ends_its_block(library):
    async def join():
        async with run_server(library, token="right") as server:
            with pytest.raises(UserError, match="token"):
                async with run_client(server.url, token="wrong") as client:
                    await client.wait_until_ready()
            with pytest.raises(UserError, match="has stopped"):
                await client.wait_until_ready()
            async with run_client(server.url, token="right", fraction=0) as client:
                await client.wait_until_ready()

    asyncio.run(join())


async def test_the_callers_own_error_leaves_the_blocks_as_it_is(library):
    with pytest.raises(KeyError, match="mine"):
        async with run_server(library) as server, run_client(server.url):
            raise KeyError("mine")


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"fraction": 2}, "fraction=2 is not a number from 0 to 1"),
        ({"fraction": float("nan")}, "fraction=nan"),
        ({"slots": 2.5}, "slots=2.5 is not a whole number from 1 to 64"),
        ({"link_rate_bps": "50M"}, "link_rate_bps='50M' is not a number"),
        ({"token": "two\nlines"}, "one line of printable ASCII"),
        ({"listen": "8700"}, "HOST:PORT"),
        ({"merge": "worst-fit"}, "not one of 'best-fit'"),
        ({"merge": len}, "is no merge rule"),
    ],
)
async def test_a_bad_argument_is_named(library, arguments, said):
    with pytest.raises(UserError, match=said):
        async with run_server(library, **arguments):
            pass


def test_the_simulator_gives_what_the_command_prints(capsys):
    result = simulate_gain(clients=3, fraction=0.4, window=30, watching=2, slots=3, merge="first-fit", seed=7)
    options = "--clients=3 --fraction=0.4 --window=30 --watching=2 --slots=3 --merge=first-fit --seed=7"
    assert main(["sim", "gain", "--json", *options.split()]) == 0
    assert asdict(result).items() <= json.loads(capsys.readouterr().out).items()
    with pytest.raises(FrozenInstanceError):
        result.gain = 9


def test_pairs_are_all_that_two_clients_need():
    assert simulate_gain(clients=2, slots=2, merge=Pairs()).gain == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("fault", BROKEN)
def test_the_simulator_names_the_first_bad_packet(fault):
    rule, said = BROKEN[fault]
    with pytest.raises(MergeRuleError, match=f"support.rules:Rule failed: packet 1 .*{said}"):
        simulate_gain(merge=rule)


def test_the_simulator_counts_packets_and_keeps_the_cause():
    class Tires(Pairs):
        calls = 0

        def merge(self, queue):
            self.calls += 1
            if self.calls == 17:
                raise LookupError("tired")
            return super().merge(queue)

    with pytest.raises(MergeRuleError, match="packet 17 ") as raised:
        simulate_gain(merge=Tires())
    assert isinstance(raised.value.__cause__, LookupError)


def test_the_page_names_all_that_is_public():
    page = (CHECKOUT / "docs/guides/python.md").read_text()
    assert [name for name in api.__all__ if not re.search(rf"\b{name}\b", page)] == []
