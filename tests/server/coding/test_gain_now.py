"""The gain of the last seconds, in virtual time."""

import pytest

from xorcast.server.coding.rules._merge_rules import BuiltInRule

DESIGNED = {"rule": BuiltInRule.SITES_FIRST, "slots": 4, "opening_s": 4}


def gains_over(net, seconds):
    gains = []
    for _ in range(2 * seconds):
        net.run(0.5)
        gains.append(net.pipeline.recent_gain.value(net.now_s))
    return gains


@pytest.mark.parametrize("speed", [1, None])
def test_it_never_passes_the_limit_and_reaches_it_in_steady_state(network, videos, speed):
    net = network(videos, **DESIGNED)
    net.watch_one_each(speed=speed)
    gains = gains_over(net, 105)
    assert 2.85 < max(filter(None, gains)) < 3
    assert gains[-1] is None


def test_reading_after_a_long_pause_is_not_free(network, videos):
    net = network(videos, **DESIGNED)
    (player,) = net.watch_one_each(1)
    net.run(10)
    player.paused = True
    net.run(120)
    player.paused = False
    gains = list(filter(None, gains_over(net, 30)))
    assert 0.9 < min(gains[4:]) <= max(gains) < 1


def test_what_is_sent_and_never_read_is_a_cost(network, videos):
    net = network(videos, rule=BuiltInRule.NONE)
    stays, pauses = net.watch_one_each(2)
    net.run(10)
    before = net.pipeline.recent_gain.value(net.now_s)
    # The server is not told of the pause, so it sends the rest of the look-ahead.
    pauses.paused, pauses._viewing.poll = True, lambda now_s: None
    after = gains_over(net, 30)[-1]
    assert (before, after) == (pytest.approx(0.96, abs=0.03), pytest.approx(0.5, abs=0.1))
    assert stays.playout.stalls == 0
