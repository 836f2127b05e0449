"""The plan stage, under every merge rule."""

import math
import random
import tracemalloc

import msgpack
import pytest
from hypothesis import given, settings, strategies as st

from xorcast.lab._masks import held_in_chunk
from xorcast.server._counters import ServerCounters
from xorcast.server._limits import BusyError
from xorcast.server.coding.rules._merge_rules import BuiltInRule, make_queue
from xorcast.server.older._messages import Want
from xorcast.server.older._single_requests import SingleRequests, withdrawals
from xorcast.server.pipeline._load_shedder import LoadShedder
from xorcast.server.pipeline._scheduler import Scheduler
from xorcast.server.sites._holdings import Holdings
from xorcast.server.sites._site import Site
from xorcast.shared import (
    CHUNK_SYMBOLS,
    MAX_CHUNKS_IN_CHANGE,
    MAX_CLIENT_STREAMS,
    MAX_STREAM_CHUNKS,
    BitSet,
    Clock,
    Design,
    Holds,
    Listing,
    Pattern,
    ProtocolError,
    RandomPlacement,
    Requests,
    Span,
    StreamChange,
    StreamClass,
    Stretch,
    Unavailable,
    VideoCatalog,
    unpack_from_client,
    unpack_from_server,
)

CHUNKS = 3
WHOLE = (1 << CHUNK_SYMBOLS) - 1
SYMBOL_MS = 20
# By which a single request may be put off, less what packets leave early by.
JITTER_S = 0.14


class Group:
    """A scheduler on an unlimited link, and what each site really holds and waits for."""

    def __init__(self, sites, placement=None, rule=BuiltInRule.SITES_FIRST, chunks=CHUNKS):
        self.placement, self.catalog = placement or RandomPlacement(), VideoCatalog(256)
        size = chunks * CHUNK_SYMBOLS * 256
        self.catalog.apply(Listing(at, bytes([at]) * 16, size, None, [str(at)]) for at in range(4))
        self.scheduler = Scheduler({}, self.catalog, self.placement, make_queue(rule), ServerCounters())
        self.sites, self.backlog, self.adapters = self.scheduler.sites, self.scheduler.backlog, {}
        self.now_s, self.packets, self.held, self.deadlines_s = 0.0, [], {}, {}
        for site in range(sites):
            self.join(site)

    def join(self, placement_id):
        self.scheduler.add(
            site := Site(self.scheduler.free_number(), "site", Holdings(placement_id)), self.now_s
        )
        self.adapters[site.number] = SingleRequests(site)
        return site.number

    def hold(self, site, video, fraction):
        spans, content_id = (
            [Span(0, CHUNKS * CHUNK_SYMBOLS, fraction)],
            self.catalog.by_number[video].content_id,
        )
        masks = [held_in_chunk(self.placement, site, content_id, spans, it) for it in range(CHUNKS)]
        self.held[site, video] = sum(mask << at * CHUNK_SYMBOLS for at, mask in enumerate(masks))
        self.scheduler.on_holds(self.sites[site], Holds(video, spans))

    def lacking(self, site, video, start, stop):
        return (1 << stop) - (1 << start) & ~self.held.get((site, video), 0)

    def stream(self, site, stream_id, video, start, stop, wait_ms):
        lacking, stretches = self.lacking(site, video, start, stop), []
        for chunk in range(CHUNKS):
            if mask := lacking >> chunk * CHUNK_SYMBOLS & WHOLE:
                steps = [(it, (chunk * CHUNK_SYMBOLS + it - start) * SYMBOL_MS) for it in BitSet(mask)]
                stretches.append(Stretch(video, chunk, mask.to_bytes(32, "little"), steps))
        self.send(site, streams=[StreamChange(stream_id, add=stretches, needed=Clock(-wait_ms, 1))])
        self._expect(site, video, lacking, start, wait_ms)

    def singles(self, site, video, start, stop, wait_ms):
        lacking = self.lacking(site, video, start, stop)
        wants = [Want(video, it, wait_ms + (it - start) * SYMBOL_MS) for it in BitSet(lacking)]
        close = self.adapters[site].close(everything=False)
        self.send(site, close=close, streams=list(self.adapters[site].changes(wants, self.now_s)))
        self._expect(site, video, lacking, start, wait_ms)

    def send(self, site, **requests):
        self.scheduler.on_requests(self.sites[site], Requests(**requests), self.now_s)

    def run(self, seconds=math.inf):
        until_s = self.now_s + seconds
        while (due_s := max(self.scheduler.next_due_s(), self.now_s)) < until_s:
            self.now_s = due_s
            for planned in self.scheduler.take_due(due_s):
                self._check(planned.requests)
        self.now_s = until_s if seconds < math.inf else self.now_s

    def _expect(self, site, video, lacking, start, wait_ms):
        for number in BitSet(lacking):
            deadline_s = self.now_s + (wait_ms + (number - start) * SYMBOL_MS) / 1000
            key = site, video, number
            self.deadlines_s[key] = min(deadline_s, self.deadlines_s.get(key, math.inf))

    def _check(self, requests):
        parts = [(it.client, self.catalog.numbers[it.symbol.video], it.symbol.number) for it in requests]
        self.packets.append(parts)
        for site, *own in parts:
            others = {(video, number) for _, video, number in parts} - {tuple(own)}
            assert all(self.held.get((site, video), 0) >> number & 1 for video, number in others)
            assert self.now_s <= JITTER_S + self.deadlines_s.pop((site, *own))


@settings(max_examples=80)
@given(st.integers(), st.integers(1, 9), st.sampled_from([None, *Pattern]), st.sampled_from(BuiltInRule))
def test_with_streams_and_singles_mixed_every_packet_decodes_and_none_is_late(seed, sites, pattern, rule):
    rng, group = random.Random(seed), Group(sites, pattern and Design(pattern, sites, 0.5), rule)
    for site in range(sites):
        for video in range(4):
            group.hold(site, video, rng.choice([0, 0.3, 0.5, 0.5, 0.5, 0.8]))
    for stream_id in range(14):
        site, video, start = rng.randrange(sites), rng.randrange(4), rng.choice([0, rng.randrange(500)])
        asked = video, start, rng.randrange(start + 1, start + 268), rng.randrange(3000)
        match rng.randrange(6):
            case 0 | 1 | 2:
                group.stream(site, stream_id, *asked)
            case 3:
                group.singles(site, *asked)
            case 4:
                # A cache only shrinks here, since a site does not wait for what it holds.
                group.hold(site, video, 0)
            case 5:
                dropped = [key for key in group.deadlines_s if key[0] == site and rng.random() < 0.3]
                group.send(site, streams=[withdrawals([key[1:] for key in dropped])])
                group.deadlines_s = {key: it for key, it in group.deadlines_s.items() if key not in dropped}
        group.run(rng.choice([0, 0.3, 2]))
    group.run()
    assert (group.deadlines_s, len(group.backlog)) == ({}, 0)


@pytest.mark.parametrize("streaming", [4, 2, 0])
def test_streams_and_singles_share_packets_as_well_as_either_alone(streaming):
    group = Group(4, Design(Pattern.SUBSETS, 4, 0.5))
    for site in range(4):
        for video in range(4):
            group.hold(site, video, 0.5)
    for site in range(4):
        if site < streaming:
            group.stream(site, 0, site, 0, 720, 1000)
        else:
            group.singles(site, site, 0, 720, 1000)
    group.run()
    assert [len(packet) for packet in group.packets] == [3] * 480


def test_a_site_that_joins_is_coded_with_once_its_holdings_are_worked_out():
    group = Group(2)
    group.hold(0, 1, 1)
    group.stream(0, 0, 0, 0, 700, 1000)
    group.run(0.5)
    group.hold(1, 0, 1)
    group.stream(1, 0, 1, 0, 700, 500)
    group.run()
    assert [len(packet) for packet in group.packets] == [2] * 700


@pytest.mark.parametrize("rule", BuiltInRule)
def test_a_site_that_leaves_is_not_taken_for_the_next_with_its_number(rule):
    group = Group(2, rule=rule)
    group.hold(0, 1, 1)
    group.hold(1, 0, 1)
    group.stream(0, 0, 0, 0, 300, 1000)
    group.singles(0, 0, 300, 400, 1000)
    group.run(0.5)
    group.scheduler.remove(group.sites[1])
    del group.held[1, 0]
    assert group.join(7) == 1
    group.stream(1, 0, 1, 0, 300, 500)
    group.run()
    assert len(group.packets) == 700


def test_one_clock_puts_off_or_brings_forward_a_whole_stream():
    group = Group(1)
    group.stream(0, 0, 0, 0, 700, 1000)
    group.send(0, streams=[StreamChange(0, needed=Clock(-60_000, 1))])
    assert group.backlog.start_by_s(0) == 60
    group.send(0, streams=[StreamChange(0, needed=Clock(0, 4))])
    group.run(1)
    # Packets leave up to 0.27 s early.
    assert 4 * 1000 / SYMBOL_MS <= len(group.packets) <= 4 * 1270 / SYMBOL_MS


def test_a_drop_and_a_close_withdraw_only_their_own_stream():
    group = Group(1)
    for stream_id in 0, 1:
        group.stream(0, stream_id, 0, 0, 300, 1000)
    group.send(0, streams=[StreamChange(0, drop=[(0, 0, b"\xff")])])
    assert len(group.backlog) == 592
    group.send(0, close=[1, 99])
    group.run()
    assert [number for ((_, _, number),) in group.packets] == list(range(8, 300))


def stretch(**changes):
    return list(({"video": 0, "chunk": 0, "mask": b"\x06", "steps": [[1, 0], [2, 40]]} | changes).values())


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"add": [stretch(chunk=CHUNKS)]}, "has no symbol"),
        ({"add": [stretch(mask=b"\0")]}, "no symbols"),
        ({"add": [stretch(mask=bytes(33))]}, "malformed"),
        ({"add": [stretch(steps=[])]}, "malformed"),
        ({"add": [stretch(steps=[[2, 0]])]}, "steps do not rise"),
        ({"add": [stretch(steps=[[1, 0], [1, 0]])]}, "steps do not rise"),
        ({"add": [stretch(steps=[[0, 0], [256, 0]])]}, "malformed"),
        ({"add": [stretch(), stretch(chunk=1)]}, "positions go back"),
        ({"add": [stretch(steps=[[0, 0]])] * (MAX_CHUNKS_IN_CHANGE + 1)}, "malformed"),
        ({"needed": [0, 0]}, "malformed"),
        ({"needed": [0, math.nan]}, "malformed"),
        ({"wanted": [1 << 62, 1]}, "malformed"),
        ({"kind": 9}, "malformed"),
    ],
)
def test_a_malformed_stream_is_refused_and_adds_nothing(change, problem):
    group, frame = Group(1), msgpack.packb({"type": "requests", "streams": [{"id": 0} | change]})
    with pytest.raises(ProtocolError, match=problem):
        group.scheduler.on_requests(group.sites[0], unpack_from_client(frame), 0)
    assert (len(group.backlog), group.scheduler.next_due_s()) == (0, math.inf)


def test_a_message_with_too_much_work_in_it_is_refused_unread():
    changes = [StreamChange(0, drop=[(9, 0, b"\1")] * MAX_CHUNKS_IN_CHANGE)] * 17
    with pytest.raises(ProtocolError, match="more than 4,096 chunks"):
        Group(1).send(0, streams=changes)


def test_a_site_that_names_a_video_which_has_gone_is_told_so_and_keeps_the_rest():
    group, add = Group(1), [Stretch(9, 0, b"\1"), Stretch(0, 0, b"\3")]
    group.scheduler.on_holds(group.sites[0], Holds(9, [Span(0, 1, 1)]))
    group.send(0, streams=[StreamChange(0, drop=[(9, 0, b"\1")], add=add, needed=Clock(0, 1))])
    told = unpack_from_server(group.sites[0].outbox.pop(0))
    assert (type(told), told.video, told.is_fill, len(group.backlog)) == (Unavailable, 9, False, 2)


def test_all_sites_get_a_chunk_of_their_fill_in_one_pass_whenever_they_asked():
    group = Group(2)
    for site, masks in enumerate([(b"\3", b"\1"), (b"\6", b"\1")]):
        fills = [StreamChange(add=[Stretch(0, at, it)], kind=StreamClass.FILL) for at, it in enumerate(masks)]
        group.send(site, streams=fills)
    packets = group.scheduler.take_due(0)
    assert [(it.requests[0].symbol.number, list(it.sites), list(it.finishes)) for it in packets] == [
        (0, [0], []),
        (1, [0, 1], [0]),
        (2, [1], [1]),
        (256, [0, 1], [0, 1]),
    ]
    assert [(site.streams, site.pending_fill, site.chunk_count) for site in group.sites.values()] == [
        ({}, 0, 0)
    ] * 2


def test_a_planner_that_lags_takes_fewer_riders_until_it_has_caught_up():
    group = Group(12, Design(Pattern.SUBSETS, 12, 0.9))
    for site in range(12):
        for video in range(4):
            group.hold(site, video, 0.9)
    for site in range(12):
        group.stream(site, 0, site % 4, 0, 768, 1000)
    scheduler = group.scheduler
    while scheduler.backlog.index.is_busy:
        scheduler.take_due(0)

    def most_symbols(now_s):
        return max(len({it.symbol for it in packet.requests}) for packet in scheduler.take_due(now_s))

    # The first batch after a rest has had no time to lag, however late it is.
    sizes = [most_symbols(now_s) for now_s in (1, 1.6)]
    assert (sizes[0] > 5, sizes[1], scheduler.shedder.is_far_behind) == (True, 5, True)
    while scheduler.take_due(1.6):
        pass
    assert (most_symbols(4) > 5, scheduler.shedder.is_far_behind) == (True, False)


def test_lag_that_lasts_shortens_the_reach_for_long_and_one_pause_does_not():
    shedder = LoadShedder()
    for now_s in 0, 30:
        shedder.on_batch(0, now_s)
    assert shedder.reach > 100_000
    for tick in range(300):
        shedder.on_batch(0, 30 + tick / 100)
    assert shedder.reach == 1400
    shedder.rest()
    shedder.on_batch(3633, 3633)
    assert shedder.reach == pytest.approx(2800, abs=1)


@pytest.mark.parametrize(("reach", "parts"), [(600, 1), (700, 2)])
def test_riders_come_only_from_within_the_reach(reach, parts):
    """Of the second site's stream, the first holds only what lies 650 symbols on."""
    group = Group(2)
    group.hold(1, 0, 1)
    group.scheduler.on_holds(group.scheduler.sites[0], Holds(1, [Span(650, 768, 1)]))
    group.stream(0, 0, 0, 0, 1, 1000)
    group.stream(1, 0, 1, 0, 768, 60_000)
    while group.backlog.index.is_busy:
        group.scheduler.take_due(0)
    group.scheduler.shedder.reach = reach
    assert [len(packet.requests) for packet in group.scheduler.take_due(1)] == [parts]


def test_a_slow_video_gives_no_riders_and_a_paused_one_nothing():
    group = Group(2)
    group.hold(0, 1, 1)
    group.hold(1, 0, 1)
    group.stream(0, 0, 0, 0, 100, 1000)
    group.stream(1, 0, 1, 0, 100, 60_000)
    second = group.catalog.by_number[1]
    group.backlog.avoid({second}, set())
    group.run(10)
    group.backlog.avoid({second}, {second})
    assert ([len(it) for it in group.packets], group.scheduler.next_due_s()) == ([1] * 100, math.inf)
    group.backlog.avoid(set(), set())
    group.run()
    assert group.deadlines_s == {}


@pytest.mark.parametrize("kind", ["streams", "chunks"])
def test_streams_past_a_limit_are_refused_and_leave_no_memory_behind(kind):
    group, add = Group(1), [Stretch(0, 0, b"\1", [(0, 0)])] * MAX_CHUNKS_IN_CHANGE
    changes = {
        "streams": [StreamChange(at) for at in range(MAX_CLIENT_STREAMS + 1)],
        "chunks": [StreamChange(0, add=add)] * (MAX_STREAM_CHUNKS // len(add) + 1),
    }[kind]
    tracemalloc.start()
    try:
        for change in changes[:-1]:
            group.send(0, streams=[change])
        with pytest.raises(BusyError, match=f"at most 4,096 {kind}"):
            group.send(0, streams=changes[-1:])
        group.scheduler.remove(group.sites[0])
        left_bytes, most_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert (left_bytes < 1e6, most_bytes < 8e6, len(group.backlog)) == (
        True,
        True,
        0,
    )
