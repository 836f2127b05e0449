"""Repair packets, and the server's choice of what goes in each."""

import math
import random

import pytest
from hypothesis import given, strategies as st

from support.virtual import SEAL
from xorcast.client.link._kept import KeptDatagrams
from xorcast.client.link._udp_receiver import _joined
from xorcast.server._packets import PlannedPacket, Request
from xorcast.server.link._repair_scheduler import RepairScheduler
from xorcast.server.link._sent_packets import SentPackets
from xorcast.server.sites._holdings import Holdings
from xorcast.server.sites._site import Site
from xorcast.shared.wire._packets import Run, unpack_body
from xorcast.shared.wire._repairs import KEPT_FOR_REPAIR_BYTES, KEPT_FOR_REPAIR_S, pack_repair, unpack_repair


class Repairs(RepairScheduler):
    def __init__(self, sites):
        super().__init__({at: Site(at, str(at), Holdings(at)) for at in range(sites)}, SentPackets())

    def send(self, number, clients, deadline_s=100):
        run = SEAL.cut(number, random.Random(number).randbytes(3000 + number), 1000)
        planned = PlannedPacket([Request(client, (number,), 0, deadline_s) for client in clients])
        self._sent.remember(number, run, planned, 0)
        for client in clients:
            self._sites[client].losses.earn(run.count)
        return run

    def report(self, site, *report):
        super().report(self._sites[site], *report)

    def under_repair(self, site):
        return self._sites[site].losses.packets_under_repair


@given(st.integers(), st.integers(1, 20), st.floats(0, 0.4))
def test_each_site_recovers_all_that_it_lost_of_its_own_packets(seed, sites, loss):
    rng = random.Random(seed)
    repairs, kept = Repairs(sites), [KeptDatagrams() for _ in range(sites)]
    nacks, lacking = [{} for _ in kept], [set() for _ in kept]
    for number in range(20):
        named = rng.sample(range(sites), rng.randint(1, sites))
        for position, data in enumerate(repairs.send(number, named).datagrams):
            for site in range(sites):
                if rng.random() >= loss:
                    kept[site].keep(number, position, Run(data, len(data)), 0)
                    continue
                nacks[site].setdefault(number, []).append(position)
                lacking[site] |= {data} if site in named else set()
    for site in range(sites):
        repairs.report(site, list(nacks[site].items()), range(20), 0)
    number, wanted = 20, set().union(*lacking)
    while repairs.next_due_s < 100:
        body = repairs.pop(number, 3).body
        assert unpack_body(body)[0] == [], "an older client must take it for a beacon"
        for site in range(sites):
            lacking[site].discard(kept[site].recover(number, body))
        number += 1
    assert lacking == [set()] * sites
    assert number - 20 <= len(wanted) * 1.5


def test_a_loss_waits_for_others_and_a_lost_repair_is_made_again():
    repairs = Repairs(3)
    repairs.send(0, [0, 1, 2], deadline_s=2)
    for site in 0, 1, 2:
        repairs.report(site, [(0, [site])], range(1), 0)
    assert repairs.next_due_s == pytest.approx(1.2)
    assert [it.position for it in unpack_repair(1, repairs.pop(1, 1.21).body)[0]] == [0, 1, 2]
    repairs.report(0, [(0, [0])], range(1), 0)
    assert repairs.next_due_s > 100, "a NACK that crossed the repair must not bring a second"
    assert [it.number for it in repairs.under_repair(1)] == [0]
    repairs.report(1, [], range(2), 0)
    repairs.report(2, [(1, [])], range(2), 0)
    assert [it.position for it in unpack_repair(2, repairs.pop(2, 1.4).body)[0]] == [2]
    assert (repairs.under_repair(1), repairs.next_due_s > 100) == (set(), True)


def test_nothing_is_coded_against_a_packet_that_a_site_has_not_accounted_for_or_no_longer_keeps():
    for accounted, now_s in (range(1, 2), 3), (range(2), KEPT_FOR_REPAIR_S + 1):
        repairs = Repairs(3)
        for number in 0, 1:
            repairs.send(number, [number])
        repairs.report(0, [(0, [0])], range(2), 0)
        repairs.report(1, [(1, [0])], accounted, 0)
        assert len(unpack_repair(2, repairs.pop(2, now_s).body)[0]) == 1


def test_a_site_that_claims_to_lose_everything_gets_a_bounded_share():
    repairs, number, sent, made = Repairs(3), 0, 0, 0
    for _ in range(3000):
        sent += repairs.send(number, [0], deadline_s=0).count
        number += 1
        for _ in range(3):
            repairs.report(0, [(it, []) for it in range(max(0, number - 5), number)], range(number), number)
            while repairs.next_due_s < math.inf:
                made += (is_sent := bool(repairs.pop(number, math.inf)))
                number += is_sent
    assert 0.7 * sent < made <= 0.75 * sent + 300


@given(st.binary(max_size=200))
def test_a_malformed_repair_gives_nothing_that_opens(tail):
    kept, (data,) = KeptDatagrams(), SEAL.cut(0, b"x", 1000).datagrams
    kept.keep(0, 0, Run(data, len(data)), 0)
    assert kept.recover(5, pack_repair(5, {(0, 0): data})[:3] + tail) != data


def test_what_a_site_keeps_for_repair_is_bounded_in_bytes_and_in_time():
    kept, run = KeptDatagrams(), Run(bytes(KEPT_FOR_REPAIR_BYTES // 4), 1000)

    def has(packet):
        return kept.recover(99, pack_repair(99, {(packet, 0): bytes(1000)})) is None

    for packet in range(10):
        kept.keep(packet, 0, run, 0)
    assert [has(packet) for packet in (2, 3, 9)] == [False, True, True]
    kept.keep(10, 0, run, 2 * KEPT_FOR_REPAIR_S + 1)
    assert [has(packet) for packet in (9, 10)] == [False, True]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), max_size=20))
def test_datagrams_that_are_joined_into_runs_come_apart_as_they_came(places):
    packets = [SEAL.cut(number, bytes(3000), 1000).datagrams for number in range(3)]
    datagrams = [b"", *(packets[number][position] for number, position in places), *packets[0]]
    runs = _joined([Run(it, len(it) or 1) for it in datagrams])
    assert [it for run in runs for it in run.datagrams] == datagrams
    assert runs[-1].datagrams[-4:] == packets[0]
