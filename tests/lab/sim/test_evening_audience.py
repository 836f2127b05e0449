"""The draw of an evening's titles and viewings."""

from collections import Counter
from itertools import pairwise
from statistics import geometric_mean, mean

import pytest

from xorcast.lab.sim.evening._audience import Evening, draw_audience
from xorcast.shared import UserError


def test_a_seed_gives_one_evening():
    assert draw_audience(Evening(), 1) == draw_audience(Evening(), 1) != draw_audience(Evening(), 2)


def test_titles_have_zipf_popularity_and_spread_bit_rates():
    titles = draw_audience(Evening(), 0).titles
    rates_bps = [it.bit_rate_bps for it in titles]
    assert sum(it.popularity for it in titles) == pytest.approx(1)
    assert titles[0].popularity / titles[9].popularity == pytest.approx(10**0.8)
    assert max(rates_bps) / min(rates_bps) == pytest.approx(3, rel=0.01)
    assert geometric_mean(rates_bps) == pytest.approx(5e6, rel=0.01)
    assert titles[0].size_bytes == pytest.approx(rates_bps[0] * 2700 / 8)


def test_titles_and_leavers_come_in_their_exact_proportions():
    titles, viewings = draw_audience(Evening(viewers=640), 0)
    arrivals = [it for it in viewings if it.start_s > 0]
    stays_s = [it.length_s for it in arrivals if it.length_s < 2700]
    assert len(stays_s) == round(0.3 * len(arrivals))
    assert mean(stays_s) == pytest.approx(180, rel=0.02)
    counts = Counter(it.title for it in arrivals)
    assert all(abs(counts[at] - it.popularity * len(arrivals)) <= 2 for at, it in enumerate(titles))


def test_the_mean_number_watch_from_the_start_to_the_end():
    viewings = draw_audience(Evening(viewers=640), 0).viewings
    assert sum(it.start_s == 0 for it in viewings) == 640
    assert all(it.length_s > 0 and it.position_s + it.length_s <= 2700.001 for it in viewings)
    for now_s in range(500, 4501, 1000):
        assert sum(it.start_s <= now_s < it.end_s for it in viewings) == pytest.approx(640, rel=0.1)


def test_every_time_scales_with_the_duration():
    long, short = Evening(), Evening(duration_s=270)
    assert (long.counted_from_s, long.end_s) == pytest.approx((25 * 60, 75 * 60))
    assert (short.counted_from_s, short.end_s) == pytest.approx((150, 450))
    ends_s = [it.end_s / 10 for it in draw_audience(long, 0).viewings]
    assert [it.end_s for it in draw_audience(short, 0).viewings] == pytest.approx(ends_s)


def test_sites_can_have_one_viewer_each():
    viewings = draw_audience(Evening(clients=8, viewers=8, one_viewer_a_site=True), 0).viewings
    assert len(viewings) > 16
    for site in range(8):
        assert all(a.end_s <= b.start_s for a, b in pairwise(it for it in viewings if it.site == site))
    with pytest.raises(UserError, match="9 viewers cannot each have one of 8 sites"):
        Evening(clients=8, viewers=9, one_viewer_a_site=True)
