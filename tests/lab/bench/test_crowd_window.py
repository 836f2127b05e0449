import math

import pytest

from xorcast.lab.bench._crowd import _BIT_RATE_BPS, _FULL_SIZES


def test_sixteen_sites_are_counted_over_one_whole_period_of_their_pattern():
    (size,) = (it for it in _FULL_SIZES if it.clients == 16)
    period_s = math.comb(16, 8) * size.symbol_size * 8 / _BIT_RATE_BPS
    assert (1 - size.settling) * size.duration_s == pytest.approx(period_s, abs=1)
