"""The queue behind a user's merge rule: what the rule sees, and what is done with its answer."""

import re

import pytest
from hypothesis import given, strategies as st

from support.queues import drain, is_decodable, names, request
from support.rules import BROKEN, Pairs, Rule
from xorcast.server.coding.rules._merge_rules import choose_rule, make_queue


def queue_of(rule, *requests, strict=True):
    queue = make_queue(choose_rule(rule, None), strict=strict)
    for it in requests:
        queue.add(it)
    return queue


def test_a_rule_sees_each_clients_requests_earliest_first():
    seen = {}

    def look(view):
        seen["due"] = view.due.client, view.due.held_by, view.due.deadline
        seen["busy"] = list(view.busy_clients)
        seen["deadlines"] = [[it.deadline for it in view.pending(client)] for client in range(3)]
        seen["due is pending"] = view.due in view.pending(2)
        return [view.due]

    queue_of(Rule(look), request("a", 2, [0, 1], 1), request("b", 0, [], 9), request("c", 0, [], 5)).pop()
    assert seen == {
        "due": (2, {0, 1}, 1),
        "busy": [0, 2],
        "deadlines": [[5, 9], [], [1]],
        "due is pending": True,
    }


def test_a_request_that_is_wanted_early_is_the_due_one():
    wanted = request("c", 1, [0], 3)
    queue = queue_of(Pairs(), request("a", 0, [1], 1), request("b", 1, [0], 2), wanted)
    assert [names(queue.pop((1, wanted.symbol))), names(queue.pop())] == ["ac", "b"]


def test_a_repeat_brings_the_deadline_forward():
    queue = queue_of(Pairs(), request("a", 0, [1], 8), request("b", 1, [0], 9))
    queue.add(request("a", 0, [1], 2))
    queue.add(request("a", 0, [1], 5))
    assert (len(queue), queue.earliest_deadline_s(), names(queue.pop())) == (2, 2, "ab")


def test_clients_that_ask_for_one_symbol_may_share_it():
    everything = Rule(lambda view: [it for client in view.busy_clients for it in view.pending(client)])
    queue = queue_of(everything, request("a", 0, [2]), request("a", 1, [2]), request("b", 2, [0, 1]))
    assert list(map(names, drain(queue))) == ["aab"]


@pytest.mark.parametrize("fault", BROKEN)
def test_after_a_fault_the_due_symbol_goes_alone_and_the_log_says_so_once(fault, caplog):
    rule, said = BROKEN[fault]
    requests = [request(name, at % 2, [], at) for at, name in enumerate("abcd")]
    assert list(map(names, drain(queue_of(rule, *requests, strict=False)))) == list("abcd")
    (line,) = caplog.messages
    assert re.match(f"the merge rule support.rules:Rule failed: packet 1 .*{said}", line)


@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3), st.sets(st.integers(0, 3)), st.integers(0, 9))),
    st.randoms(),
)
def test_whatever_a_rule_picks_each_request_leaves_once_and_can_be_decoded(asked, rng):
    def pick(view):
        pending = [it for client in view.busy_clients for it in view.pending(client)]
        return [view.due, *rng.sample(pending, min(len(pending), rng.randint(0, 2)))]

    requests = [request(number, client, held - {client}, at) for number, client, held, at in asked]
    packets = drain(queue_of(Rule(pick), *requests, strict=False))
    assert all(map(is_decodable, packets))
    served = sorted((it.symbol.number, it.client) for packet in packets for it in packet)
    assert served == sorted({(number, client) for number, client, *_ in asked})
