"""Designed placement: its patterns, the choice among them, and the keeping of slots."""

import asyncio
import json
from itertools import combinations
from math import ceil, floor

import numpy as np
import pytest
from blake3 import blake3
from hypothesis import given, settings, strategies as st

from support.live import eventually
from support.media import random_file
from xorcast.lab._masks import chunk_numbers
from xorcast.server.policies._design_choice import DesignGoal, choose_design
from xorcast.server.policies._slot_assignment import SlotAssignment
from xorcast.shared import running
from xorcast.shared.placement._design import Design, Pattern
from xorcast.shared.placement._placement import rank_limit
from xorcast.shared.runtime._state_folder import StateFolder
from xorcast.shared.wire._messages import Hello

CONTENT_ID = bytes(range(16))


def ranks(design, count, placement_ids=None, first=0):
    return design.ranks(
        placement_ids or range(design.slots), CONTENT_ID, np.arange(first, first + count, dtype=np.uint64)
    )


def holders(design, fraction, count):
    return [tuple(np.flatnonzero(column)) for column in (ranks(design, count) < rank_limit(fraction)).T]


@pytest.mark.parametrize(
    ("design", "fingerprint"),
    [
        (Design(Pattern.SUBSETS, 8, 0.5), "c7c905cf3f45"),
        (Design(Pattern.SUBSETS, 64, 0.3), "5493f2943998"),
        (Design(Pattern.PARITY, 14, groups=4, group_size=3), "9abda250f237"),
        (Design(Pattern.BALANCED, 33), "2ed11fdfa7c3"),
    ],
    ids=str,
)
def test_ranks_never_change(design, fingerprint):
    assert blake3(ranks(design, 300, first=10**9).astype(">u8").tobytes()).hexdigest(6) == fingerprint


def test_subsets_go_through_every_subset_in_each_period():
    found = holders(Design(Pattern.SUBSETS, 8, 0.5), 0.5, 140)
    assert sorted(found[:70]) == list(combinations(range(8), 4))
    assert found[70:] == found[:70]


def test_between_two_sizes_each_has_its_own_cycle():
    assert sorted(holders(Design(Pattern.SUBSETS, 5, 0.5), 0.5, 20)) == sorted(
        [*combinations(range(5), 2), *combinations(range(5), 3)]
    )


def test_parity_names_one_holder_in_each_group_by_every_word_of_the_code():
    found = holders(Design(Pattern.PARITY, 11, groups=3, group_size=3), 1 / 3, 9)
    words = [[slot - 3 * group for group, slot in enumerate(it[:3])] for it in found]
    assert sorted(words) == [[a, b, -(a + b) % 3] for a in range(3) for b in range(3)]
    assert all((slot in it) == (slot + 9 in it) for it in found for slot in (0, 1))


def test_balanced_symbols_come_in_opposite_pairs():
    found = holders(Design(Pattern.BALANCED, 32), 0.5, 100)
    assert len(set(found)) == 100
    assert all(
        sorted(even + odd) == list(range(32)) for even, odd in zip(found[::2], found[1::2], strict=True)
    )


@settings(max_examples=60)
@given(
    st.integers(1, 64), st.floats(0, 1), st.floats(0, 1), st.sampled_from([None, *Pattern]), st.floats(0, 99)
)
def test_any_slots_and_fraction_give_each_cache_its_size(slots, fraction, other, pattern, lookahead_s):
    design = choose_design(DesignGoal(slots, fraction, lookahead_s, pattern), 8.75)
    table = ranks(design, 2048)
    for share in fraction, other:
        assert (table < rank_limit(share)).mean(axis=1) == pytest.approx(share, abs=0.06)
    assert (ranks(design, 5, [slots - 1], first=7) == table[-1, 7:12]).all()
    assert table.max() < 2**32
    if design.pattern is not Pattern.PARITY:
        counts = set((table < rank_limit(fraction)).sum(axis=0).tolist())
        assert counts <= {floor(slots * fraction), ceil(slots * fraction)}


@given(st.integers(1, 64), st.integers(0, 999), st.lists(st.floats(0, 1), min_size=1, max_size=5))
def test_the_short_cut_to_what_is_held_agrees_with_the_ranks(slots, first, fractions):
    design, numbers = Design(Pattern.BALANCED, slots), np.arange(first, first + 300, dtype=np.uint64)
    limits = np.resize(np.array([*map(rank_limit, fractions), 0, 2**32, 2**31], np.uint64), 300)
    ids = [*range(slots), 0]
    assert (
        design.held(ids, bytes(16), numbers, limits) == (design.ranks(ids, bytes(16), numbers) < limits)
    ).all()


def assignment(tmp_path, slots=3, symbols_per_s=8.75):
    return SlotAssignment(
        StateFolder(tmp_path, "server", "state", "--state-dir"), DesignGoal(slots, 0.5, 30), symbols_per_s
    )


def assign(slots, name, taken=(), slot=None):
    return slots.assign(Hello(1, name, 0, slot), {f"other{at}": it for at, it in enumerate(taken)})


async def test_a_newcomer_does_not_take_the_slot_of_a_client_that_is_away(tmp_path):
    for name, slot in zip("abacb", [0, 1, 0, 2, 1], strict=True):
        async with running((restarted := assignment(tmp_path)).run()):
            assert assign(restarted, name, slot=0) == slot
            await asyncio.sleep(0)


def test_clients_beyond_the_slots_share_those_least_in_use(tmp_path):
    slots = assignment(tmp_path)
    assert [assign(slots, name) for name in "abcd"] == [0, 1, 2, 0]
    assert assign(slots, "e", taken=[0, 1]) == 2


def test_clients_restore_a_lost_roll_and_fewer_slots_reseat_them(tmp_path):
    assert [
        assign(assignment(tmp_path), name, slot=slot) for name, slot in [("c", 2), ("a", 0), ("b", 1)]
    ] == [
        2,
        0,
        1,
    ]
    assert assign(assignment(tmp_path, slots=2), "c", slot=2) == 0


def test_a_library_of_other_bit_rates_does_not_change_the_design(tmp_path):
    assert [assignment(tmp_path, 10, rate).placement.pattern for rate in (9, 1)] == [Pattern.SUBSETS] * 2
    (tmp_path / "slots.json").unlink()
    assert assignment(tmp_path, 10, 1).placement.pattern is Pattern.PARITY


@pytest.mark.parametrize("keep_state", [True, False])
async def test_a_slot_outlasts_restarts_of_either_side(live, tmp_path, keep_state):
    data, state_dir = random_file(tmp_path / "library/a", 900_000), tmp_path / "state" if keep_state else None
    for order in [0, 1, 2], [2, 0, 1]:
        server = await live.server(tmp_path / "library", slots=4, state_dir=state_dir)
        proxies = [await live.client(server.url, seed) for seed in order]
        assert [(await live.stats(proxy))["slot"] for proxy in proxies] == order
        assert await live.get(proxies[0], "a") == data
        for service in *proxies, server:
            await live.stop(service)
    assert server.counters.fill_bytes == 0
    if keep_state:
        stored = json.loads((state_dir / "slots.json").read_text())
        assert (stored["format"], sorted(stored["slots"].values())) == (1, [0, 1, 2])


async def test_an_opening_plays_while_the_server_is_away(live, videos):
    server = await live.server(videos, slots=4)
    proxy = await live.client(server.url)
    await live.stop(server)
    await eventually(lambda: proxy.client.control is None)
    data = (videos / "0.avi").read_bytes()
    assert await live.get(proxy, "0.avi", speed=1, Range="bytes=0-349999") == data[:350_000]
    assert await live.get(proxy, "0.avi", speed=1, Range="bytes=-14400") == data[-14_400:]


@pytest.mark.parametrize("pattern", Pattern)
def test_the_ranks_of_a_seat_do_not_depend_on_how_many_are_asked_for(pattern):
    design, numbers = Design(pattern, 20, 0.3, groups=3), chunk_numbers(2)
    alone = [design.ranks([placement_id], bytes(16), numbers)[0].tolist() for placement_id in range(20)]
    assert design.ranks(range(20), bytes(16), numbers).tolist() == alone
