import random
from copy import copy

import pytest
from hypothesis import given, settings, strategies as st

from support.queues import LinearScan, drain, is_decodable, mask, names, paper_misfit, request
from xorcast.server.coding.rules._tau_fit import FIRST_FIT, PERFECT_FIT, TauFitQueue, misfit
from xorcast.server.coding.rules._unmerged import UnmergedQueue

NO_MERGING = -1

EXAMPLE_2 = [("A", 1, {2, 3}), ("B", 2, {1}), ("C", 2, {1, 3}), ("D", 3, {1, 2}), ("E", 1, {2})]


def queue_of(tau):
    return UnmergedQueue() if tau == NO_MERGING else TauFitQueue(tau)


def packets_of(tau, requests):
    queue = queue_of(tau)
    for deadline_s, arguments in enumerate(requests):
        queue.add(request(*arguments, deadline_s))
    return [names(packet) for packet in drain(queue)]


def test_example_2_takes_two_packets_for_five_requests():
    assert packets_of(PERFECT_FIT, EXAMPLE_2) == ["ACD", "BE"]


def test_example_2_under_the_other_rules():
    assert packets_of(FIRST_FIT, EXAMPLE_2) == ["AB", "CD", "E"]
    assert packets_of(NO_MERGING, EXAMPLE_2) == list("ABCDE")


def test_example_4_a_hasty_merge_shuts_out_a_later_request():
    requests = [("B", 2, {1}), ("C", 2, {1, 3}), ("A", 1, {2, 3}), ("D", 3, {1, 2})]
    assert packets_of(FIRST_FIT, requests) == ["AB", "CD"]
    assert packets_of(PERFECT_FIT, requests) == ["B", "ACD"]


def test_example_5_misfits():
    assert misfit(mask({1}), mask({2, 3}), mask({2}), mask({1})) == 1
    assert misfit(mask({1}), mask({2, 3}), mask({2}), mask({1, 3})) == 0
    assert misfit(mask({1}), mask({2, 3}), mask({2}), mask({3})) is None


@given(st.lists(st.tuples(st.sampled_from("KS-"), st.sampled_from("KSS-")), min_size=1, max_size=6))
def test_misfit_is_the_papers(roles):
    sets = [{at for at, role in enumerate(roles) if role[side] == kind} for side in (0, 1) for kind in "KS"]
    found = misfit(*map(mask, sets))
    assert (float("inf") if found is None else found) == paper_misfit(*sets)


def test_a_more_urgent_request_takes_its_packet_forward():
    queue = TauFitQueue(FIRST_FIT)
    for arguments in [
        ("X", 3, set(), 1),
        ("A", 1, {2}, 5),
        ("B", 2, {1}, 6),
        ("B", 2, {1}, 0),
        ("B", 2, {1}, 9),
    ]:
        queue.add(request(*arguments))
    assert (len(queue), queue.earliest_deadline_s()) == (3, 0)
    assert [names(packet) for packet in drain(queue)] == ["AB", "X"]


def test_a_cancelled_request_gives_back_its_deadline_and_its_room():
    queue, hasty = TauFitQueue(FIRST_FIT), request("B", 2, {1}, 1)
    queue.add(request("A", 1, {2, 3}, 5))
    queue.add(hasty)
    assert [queue.cancel(2, hasty.symbol), queue.cancel(2, hasty.symbol)] == [True, False]
    queue.add(request("D", 3, {1}, 6))
    assert queue.earliest_deadline_s() == 5
    assert [names(packet) for packet in drain(queue)] == ["AD"]


def compare_with_scan(tau, clients, steps, rng, pop_chance):
    def view(packet):
        return [(it.client, it.symbol.number, it.deadline_s) for it in packet]

    queue, scan, made = queue_of(tau), LinearScan(tau), []
    for step in range(steps):
        roll = rng.random()
        if roll < pop_chance and len(scan):
            packet = queue.pop()
            assert view(packet) == view(scan.pop())
            assert is_decodable(packet)
        elif roll > 0.93 and made:
            old = rng.choice(made)
            assert queue.cancel(old.client, old.symbol) == scan.cancel(old.client, old.symbol)
        else:
            client = rng.randrange(clients)
            held_by = {other for other in range(clients) if other != client and rng.random() < 0.6}
            new = copy(rng.choice(made)) if roll > 0.85 and made else request(step, client, held_by)
            # Few values, so that ties are common. Only merging depends on their order.
            new.deadline_s = rng.random() if tau == NO_MERGING else rng.randrange(40)
            made.append(new)
            queue.add(copy(new))
            scan.add(copy(new))
        assert len(queue) == len(scan)
    assert list(map(view, drain(queue))) == list(map(view, drain(scan)))


@settings(max_examples=150)
@given(
    st.sampled_from([NO_MERGING, 0, 1, 2, 3, FIRST_FIT]), st.sampled_from([1, 2, 3, 5, 8, 70]), st.integers()
)
def test_the_index_makes_the_same_choices_as_a_plain_scan(tau, clients, seed):
    compare_with_scan(tau, clients, 120, random.Random(seed), pop_chance=0.15)


@pytest.mark.parametrize("tau", [0, 1, 2])
def test_so_does_the_look_up_that_long_queues_use(tau, monkeypatch):
    monkeypatch.setattr("xorcast.server.coding.rules._tau_fit._LOOK_UP_COST", 0)
    look_ups, nearby = [], TauFitQueue._nearby
    monkeypatch.setattr(TauFitQueue, "_nearby", lambda *args: look_ups.append(1) or nearby(*args))
    compare_with_scan(tau, 9, 600, random.Random(tau), pop_chance=0.02)
    assert len(look_ups) > 100
