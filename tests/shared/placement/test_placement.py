import numpy as np
import pytest
from blake3 import blake3

from xorcast.lab._masks import held_in_chunk
from xorcast.server.sites._holdings import Holdings, held_table
from xorcast.shared import BitSet
from xorcast.shared.media._symbols import Symbol, Video, digest
from xorcast.shared.placement._placement import RandomPlacement
from xorcast.shared.placement._plan import Plan, Span

CONTENT_ID = bytes(range(16))
VIDEO = Video(CONTENT_ID, 10**9, 10_000)


def held(seed, fraction, content_id=CONTENT_ID):
    spans = [Span(0, 100 * 256, fraction)]
    masks = [held_in_chunk(RandomPlacement(), seed, content_id, spans, chunk) for chunk in range(100)]
    return {chunk * 256 + bit for chunk, mask in enumerate(masks) for bit in BitSet(mask)}


def documented_rank(seed, number):
    """As shared/placement/README.md words it, in plain integers."""
    key = int.from_bytes(blake3(seed.to_bytes(8, "big") + CONTENT_ID).digest()[:8], "big")
    x = (key + (number + 1) * 0x9E3779B97F4A7C15) % 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return (x ^ x >> 31) >> 32


@pytest.mark.parametrize(
    ("seed", "number", "rank"),
    [
        (0, 0, 1463247797),
        (0, 1, 770769518),
        (1, 0, 2473812946),
        (18446744073709551615, 1000000000, 1495611662),
    ],
)
def test_ranks_never_change(seed, number, rank):
    assert RandomPlacement().ranks([seed], CONTENT_ID, np.array([number], np.uint64))[0, 0] == rank
    assert documented_rank(seed, number) == rank


def test_digests_never_change_and_cover_the_symbols_place():
    assert digest(Symbol(VIDEO, 5), b"xorcast").hex() == "148ca2e78ca3bb1a811641567377322c"
    places = Symbol(VIDEO, 5), Symbol(VIDEO, 6), Symbol(VIDEO._replace(content_id=bytes(16)), 5)
    assert len({digest(symbol, b"xorcast") for symbol in places}) == 3


@pytest.mark.parametrize("fraction", [0.1, 0.5, 0.9])
def test_caches_hold_their_fraction_independently(fraction):
    ours = held(1, fraction)
    assert len(ours) / 25_600 == pytest.approx(fraction, abs=0.01)
    for theirs in held(2, fraction), held(1, fraction, bytes(16)):
        assert len(ours & theirs) / 25_600 == pytest.approx(fraction**2, abs=0.01)


def test_a_larger_fraction_only_adds_symbols():
    assert set() == held(1, 0) < held(1, 0.3) < held(1, 0.31) < held(1, 1) == set(range(25_600))


def test_spans_apply_symbol_by_symbol():
    spans = [Span(250, 258, 1), Span(258, 300, 0), Span(300, 301, 1)]
    found = [
        list(BitSet(held_in_chunk(RandomPlacement(), 0, CONTENT_ID, spans, chunk))) for chunk in range(3)
    ]
    assert found == [list(range(250, 256)), [0, 1, 44], []]


def test_a_plan_gives_each_video_its_spans():
    plan = Plan(1, 0.5, {CONTENT_ID: [Span(0, 9, 1)]})
    assert plan.spans(VIDEO) == [Span(0, 9, 1)]
    assert plan.spans(Video(bytes(16), 25_000, 10_000)) == [Span(0, 3, 0.5)]


def test_a_cache_of_another_size_scales_the_plan():
    plan = Plan(1, 0.5, {CONTENT_ID: [Span(0, 9, 1), Span(9, 18, 0)]})
    found = {own: [span.fraction for span in plan.spans(VIDEO, own)] for own in (0.2, 0.52, 0.75, 1)}
    assert found == {0.2: [0.4, 0], 0.52: [1, 0], 0.75: [1, 0.5], 1: [1, 1]}


def test_the_server_counts_only_on_what_was_reported():
    holdings, expected = Holdings(1), sorted(number for number in held(1, 0.5) if number < 600)
    gap = sum(1 << number - 512 for number in expected[-2:]).to_bytes(32, "little")
    holdings.report(VIDEO, [Span(0, 600, 0.5)], gaps=[(2, gap)])
    (row,) = held_table(RandomPlacement(), [holdings], VIDEO, range(4))
    assert row.nonzero()[0].tolist() == expected[:-2]
    holdings.report(VIDEO, [])
    assert holdings == Holdings(1)
