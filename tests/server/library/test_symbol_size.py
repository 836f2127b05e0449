"""How a server comes by its symbol size."""

import shutil
from urllib.parse import urlsplit

import pytest

from support.live import eventually
from xorcast.lab.media._clips import make_noise
from xorcast.server import DesignGoal, TitleRate, choose_design, suitable_symbol_size
from xorcast.shared import Address


def title(minutes, bit_rate_bps):
    return TitleRate(60 * minutes * bit_rate_bps / 8, bit_rate_bps / 8)


@pytest.mark.parametrize(
    ("titles", "size"),
    [
        ([], 10_000),
        ([title(90, 128e3)], 10_000),
        ([title(90, 2e6)], 25_000),
        ([title(90, 5e6)], 62_000),
        ([title(90, 40e6)], 62_000),
        ([title(1, 5e6)], 18_000),
        ([title(90, 64e3), title(90, 2e6), title(90, 40e6)], 25_000),
    ],
)
def test_a_symbol_is_a_tenth_of_a_second_of_the_middle_title_within_bounds(titles, size):
    assert suitable_symbol_size(titles) == size


@pytest.fixture
def library(tmp_path):
    make_noise(tmp_path / "library/a.avi", 50, 0, 5e6)
    return tmp_path / "library"


async def test_a_new_server_chooses_and_one_with_state_keeps_its_size(live, library, tmp_path):
    server = await live.server(library, state_dir=tmp_path / "state")
    assert (await live.stats(server))["symbol_size"] == 15_000
    await live.stop(server)
    make_noise(library / "a.avi", 20, 0)
    assert (await live.server(library, state_dir=tmp_path / "state")).catalog.symbol_size == 15_000


async def test_a_server_that_has_lost_its_state_takes_the_size_of_the_sites_caches(live, library, tmp_path):
    server = await live.server(library, state_dir=tmp_path / "state", symbol_size=20_000)
    proxy = await live.client(server.url)
    filled_bytes = proxy.client.counters.fill_bytes
    await live.stop(server)
    shutil.rmtree(tmp_path / "state")
    address = Address("127.0.0.1", urlsplit(server.url).port)
    server = await live.server(library, address, state_dir=tmp_path / "state")
    await eventually(lambda: proxy.client.counters.connections == 2 and proxy.client.ready)
    assert (server.catalog.symbol_size, proxy.client.counters.fill_bytes) == (20_000, filled_bytes)
    assert await live.get(proxy, "a.avi") == (library / "a.avi").read_bytes()


@pytest.mark.parametrize(
    ("slots", "bit_rate_bps", "size", "pattern"),
    [
        (8, 5e6, 62_000, "subsets"),
        (16, 5e6, 14_000, "subsets"),
        (16, 3e6, 10_000, "subsets"),
        (64, 5e6, 62_000, "balanced"),
    ],
)
def test_symbols_are_smaller_where_that_lets_the_best_pattern_fit(slots, bit_rate_bps, size, pattern):
    goal, film = DesignGoal(slots, 0.5, 600), TitleRate(3600 * bit_rate_bps / 8, bit_rate_bps / 8)
    assert suitable_symbol_size([film], goal.pattern_symbol_s) == size
    assert choose_design(goal, film.bytes_per_s / size).pattern == pattern
