import random

from hypothesis import given, settings, strategies as st

from support.queues import drain, is_decodable, names, request
from xorcast.server.coding.rules._best_fit import BestFitQueue
from xorcast.server.coding.rules._merge_rules import BuiltInRule, choose_rule


def packets(*requests):
    queue = BestFitQueue()
    for it in requests:
        queue.add(it)
    return [names(packet) for packet in drain(queue)]


def test_it_is_the_default_unless_a_threshold_is_given():
    assert (choose_rule(None, None), choose_rule(None, 1)) == (BuiltInRule.SITES_FIRST, BuiltInRule.TAU_FIT)


def test_it_passes_over_a_partner_that_would_shut_a_third_out():
    assert packets(
        request("A", 1, {2, 3}, 0),
        request("X", 2, {1}, 1),
        request("B", 2, {1, 3}, 2),
        request("C", 3, {1, 2}, 3),
    ) == ["ABC", "X"]


def test_of_two_that_fit_alike_the_earlier_goes():
    assert packets(request("A", 1, {2}, 0), request("Y", 2, {1}, 9), request("X", 2, {1}, 5)) == ["AX", "Y"]


def test_an_idle_holder_is_worth_nothing():
    assert packets(request("A", 1, {2, 7}, 0), request("Y", 2, {1, 7}, 9), request("X", 2, {1}, 8)) == [
        "AX",
        "Y",
    ]


def test_the_client_with_the_longer_backlog_goes_first():
    backlog = [request(name, 3, set(), 20) for name in "DEF"]
    found = packets(request("A", 1, {2, 3}, 0), request("B", 2, {1}, 5), request("C", 3, {1}, 6), *backlog)
    assert found[0] == "AC"


def test_a_symbol_that_several_want_goes_once_and_is_coded_where_all_can_decode():
    shared = [request("A", 1, {3, 4}, 5), request("A", 2, {3, 4}, 0)]
    assert packets(*shared, request("B", 3, {1}, 1), request("C", 4, {1, 2}, 2)) == ["AAC", "B"]


@settings(max_examples=60)
@given(st.sampled_from([1, 2, 5, 12, 64, 70]), st.sampled_from([0.2, 0.5, 0.9]), st.integers())
def test_any_history_gives_full_decodable_packets_in_deadline_order(clients, fraction, seed):
    rng, queue, pending = random.Random(seed), BestFitQueue(), {}
    holders = [{client for client in range(clients) if rng.random() < fraction} for _ in range(400)]

    def pop():
        packet, earliest_s = queue.pop(), min(pending.values())
        keys = {(it.client, it.symbol.number) for it in packet}
        assert is_decodable(packet)
        assert all(it.deadline_s == pending[it.client, it.symbol.number] for it in packet)
        assert min(pending.pop(key) for key in keys) == earliest_s
        wanters, numbers = map(set, zip(*keys, strict=True))
        common = set.intersection(*(holders[number] for number in numbers))
        for other in {number for _, number in pending}:
            their_wanters = {client for client, number in pending if number == other}
            assert other not in numbers
            assert not (their_wanters <= common and wanters <= holders[other]), "one more would have fitted"

    for _ in range(400):
        roll, client, number = rng.random(), rng.randrange(clients), rng.randrange(400)
        if roll < 0.06 and pending:
            pop()
        elif roll < 0.15 and pending:
            client, number = rng.choice(list(pending))
            assert queue.cancel(client, request(number, client, ()).symbol)
            assert not queue.cancel(client, request(number, client, ()).symbol)
            del pending[client, number]
        elif client not in holders[number]:
            deadline_s = rng.randrange(50)
            queue.add(request(number, client, holders[number], deadline_s))
            pending[client, number] = min(deadline_s, pending.get((client, number), 99))
        assert (len(queue), queue.earliest_deadline_s()) == (
            len(pending),
            min(pending.values(), default=float("inf")),
        )
    while pending:
        pop()
