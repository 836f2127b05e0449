"""Where sites differ in their viewings or their disks, the planner replays each, as `sim week` does."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...server import DEFAULT_LOOKAHEAD_S, STRETCHES, ServerConfig
from ...shared import Address, Progress
from ..sim.week._run import WeekFigures, run_week
from ..sim.week._week import DAY_S, Week
from ..traces._trace import Trace
from ._replay import dealt
from ._scenario import Scenario

# The latest demand says most about what is to come. These bounds keep the answer to about a minute.
_COUNTED_DAYS, _MOST_COUNTED_VIEWINGS, _MOST_VIEWINGS = 3, 1500, 30_000
_SYMBOLS = 400_000
_MADE_UP_VIEWINGS = 8000


def replay_by_site(scenario: Scenario, seed: int, progress: Progress) -> WeekFigures:
    """Under the default policy. Its symbols are coarse, so the link's figure is corrected for that."""
    trace = _latest(scenario.trace) if scenario.trace else _made_up(scenario, seed)
    trace = replace(trace, clients=dealt(trace, scenario.clients))
    counted = min(_MOST_COUNTED_VIEWINGS, -(-len(trace.times_s) // 2))
    days = min(_COUNTED_DAYS, (trace.times_s[-1] - trace.times_s[-counted] + 1e-3) / DAY_S)
    fractions = scenario.fractions or (scenario.fraction,)
    week = Week(trace, scenario.titles, scenario.duration_s, scenario.bit_rate_bps, fractions, float(days))
    lookahead_s = None if scenario.lookahead_s == DEFAULT_LOOKAHEAD_S else scenario.lookahead_s
    config = ServerConfig(
        Path(),
        Address("127.0.0.1", 0),
        slots=scenario.clients,
        fraction=scenario.fraction,
        lookahead_s=lookahead_s,
    )
    result = run_week(week, config, seed, progress, _SYMBOLS)
    return replace(
        figures := result.figures(), link_per_watched=figures.link_per_watched * result.with_real_symbols
    )


def _latest(trace: Trace) -> Trace:
    latest = slice(-_MOST_VIEWINGS, None)
    return replace(
        trace,
        times_s=trace.times_s[latest],
        titles=trace.titles[latest],
        clients=trace.clients[latest],
        shares=trace.shares[latest],
    )


def _made_up(scenario: Scenario, seed: int) -> Trace:
    titles, lengths = scenario.viewings(seed, _MADE_UP_VIEWINGS)
    chance, shares = np.random.default_rng(seed), lengths / STRETCHES
    times_s = chance.exponential(scenario.duration_s * shares.mean() / scenario.viewers, len(titles)).cumsum()
    # With no next episodes, since nothing is known of any.
    names = tuple(f"{2 * number}.mp4" for number in range(scenario.titles))
    return Trace(
        times_s, titles, "made-up", names, chance.integers(scenario.clients, size=len(titles)), shares
    )
