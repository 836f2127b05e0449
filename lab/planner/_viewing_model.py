"""How many packets a missed symbol costs: the flow model's figure, corrected by the server's own queue.

The queue is too slow for a whole evening at the whole look-ahead. So both play one short evening with a
short look-ahead, and their ratio brings in what a fluid lacks: patterns, starts, and early leavers.
"""

import math
import random
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...player_proxy import LEAD_S, MARGIN_S
from ...server import STRETCHES, BuiltInRule, Floats, Request
from ...shared import CONTENT_ID_BYTES, RANK_LIMIT, Design, Pattern, Symbol, Video
from .._masks import row_masks
from .._request_queue import queue_for
from ._audience import Audience, draw_audience
from ._flow_model import FlowModel
from ._scenario import Scenario, Viewings

_DUE_AHEAD_S = LEAD_S + MARGIN_S
# These trade exactness for the time that the planner takes. The flow model's count steps and viewers.
_FLOW_STEPS = 100, 1000
_FLOW_VIEWER_STEPS = 50_000
_MOST_FLOW_VIEWERS_A_SITE = 16
# The queue's count symbols.
_SHORTENED_LOOKAHEADS = 100, 1000
_MOST_PENDING = 5000
_MEASURED_SYMBOLS = 6000
_MOST_WATCHED_SYMBOLS = 100_000
# With less of the toll left than this, the queue would change the figure by two or three in a hundred.
_TOLL_WORTH_A_RUN = 1 / 3
# A longer title only adds more of the same steady state, so it is shortened, and its start with it.
_LONGEST_TITLE_LOOKAHEADS = 8
_SHORTENED_TO_AT_LEAST = 1000


class ViewingModel:
    """Gives `packets_per_symbol` for one scenario. `fractions` always has a row for each of the viewings."""

    def __init__(self, scenario: Scenario, viewings: Viewings, seed: int) -> None:
        self._scenario = scenario
        self._viewings = viewings
        self._seed = seed
        self._errors: dict[Design, float] = {}
        """The queue's packets over the flow model's. Policies share one run, so its luck cannot rank them."""

    def packets_per_symbol(self, fractions: Floats, design: Design, peak: int, typical: int) -> list[float]:
        """For each symbol that is watched and not cached, with each of these two numbers of viewers."""
        correction = self._correction(fractions, design, typical)
        return [correction * self._flow(fractions, design, it) for it in (peak, typical)]

    def _flow(self, fractions: Floats, design: Design, viewers: int) -> float:
        scenario = self._scenario
        drawn = min(viewers, _MOST_FLOW_VIEWERS_A_SITE * scenario.clients)
        steps = int(np.clip(_FLOW_VIEWER_STEPS // drawn, *_FLOW_STEPS))
        step_s = scenario.duration_s / STRETCHES
        model = FlowModel(
            design, scenario.lookahead_s / step_s, scenario.lookahead_symbols, _DUE_AHEAD_S / step_s
        )
        audience = draw_audience(scenario, self._viewings, drawn, steps, self._seed)
        return model.packets_per_symbol(audience, fractions, slice(STRETCHES, -STRETCHES), viewers / drawn)

    def _correction(self, fractions: Floats, design: Design, viewers: int) -> float:
        """From a short evening of viewers who are dealt out evenly."""
        if not ((fractions > 0) & (fractions < 1)).any():
            return 1.0
        scenario = replace(self._scenario, comes_at_random=False)
        cut = _shorten(scenario, viewers, missed=float(1 - fractions.mean()))
        if design.pattern is Pattern.PARITY and design.group_size ** (design.groups - 1) > cut.lookahead:
            design = Design(Pattern.BALANCED, design.slots)
        steps = cut.counted.stop + STRETCHES
        audience = draw_audience(scenario, self._viewings, cut.viewers, steps, self._seed)
        short, whole, unlimited = (
            FlowModel(design, cut.lookahead / cut.step, it, cut.lead / cut.step).packets_per_symbol(
                audience, fractions, cut.counted
            )
            for it in (cut.lookahead, scenario.lookahead_symbols, math.inf)
        )
        # With unlimited delay the flow model is a known bound. What it misjudges is the toll of a look-ahead,
        # so its error shrinks as that toll does.
        toll_left = min(1, (whole - unlimited) / (short - unlimited)) if short > unlimited else 1
        if toll_left < _TOLL_WORTH_A_RUN:
            return 1.0
        if design not in self._errors:
            packets, needed = _ShortEvening(audience, fractions, design, cut, self._seed).play()
            self._errors[design] = packets / needed / short if packets and needed else 1.0
        return math.pow(self._errors[design], toll_left)


class _Cut(NamedTuple):
    """The size of a short evening. Its times are in symbols of video, but `counted` is in steps."""

    viewers: int
    lookahead: int
    lead: float
    step: int
    counted: slice


def _shorten(scenario: Scenario, viewers: int, missed: float) -> _Cut:
    shortest, longest = _SHORTENED_LOOKAHEADS
    affordable = max(shortest, min(longest, _MOST_PENDING // viewers))
    lookahead = max(1, min(affordable, round(scenario.lookahead_symbols)))
    viewers = min(viewers, scenario.clients * max(1, _MOST_PENDING // affordable // scenario.clients))
    whole = scenario.duration_s * scenario.symbols_per_s
    title = min(whole, max(_LONGEST_TITLE_LOOKAHEADS * lookahead, _SHORTENED_TO_AT_LEAST))
    step = math.ceil(title / STRETCHES)
    lead = _DUE_AHEAD_S * scenario.symbols_per_s * title / whole
    warm_up = math.ceil((lookahead + lead) / step)
    watched = min(_MEASURED_SYMBOLS / missed, _MOST_WATCHED_SYMBOLS)
    measured = int(np.clip(math.ceil(watched / viewers / step), warm_up, _FLOW_STEPS[1]))
    return _Cut(viewers, lookahead, lead, step, slice(warm_up, warm_up + measured))


@dataclass
class _Viewing:
    site: int
    video: Video
    began_at: int
    is_lacking: list[bool]
    """By symbol number."""
    unasked: deque[tuple[int, int]]
    """Each symbol that is yet to be asked for, with who holds it."""
    asked: list[int] = field(default_factory=list)


class _ShortEvening:
    """An audience on the server's own queue, to `play` once. Time is counted in symbols of video."""

    def __init__(self, audience: Audience, fractions: Floats, design: Design, cut: _Cut, seed: int) -> None:
        self._audience = audience
        self._fractions = fractions
        self._design = design
        self._cut = cut
        self._chance = random.Random(seed)
        self._queue = queue_for(BuiltInRule.SITES_FIRST)

    def play(self) -> tuple[int, int]:
        """The packets that were sent in the counted steps, and the symbols that were needed."""
        queue, (_, lookahead, lead, step, counted) = self._queue, self._cut
        watching = [self._begin(viewer, 0) for viewer in range(len(self._audience.site))]
        packets = needed = 0
        for now in range(counted.stop * step):
            if now and now % step == 0:
                for viewer in np.flatnonzero(self._audience.stretch[:, now // step] == 0).tolist():
                    self._leave(watching[viewer])
                    watching[viewer] = self._begin(viewer, now // step)
            is_counted = now >= counted.start * step
            for it in watching:
                needed += is_counted and it.is_lacking[now - it.began_at]
                while it.unasked and it.began_at + it.unasked[0][0] <= now + lead + lookahead:
                    number, held_by = it.unasked.popleft()
                    it.asked.append(number)
                    queue.add(
                        Request(it.site, Symbol(it.video, number), held_by, it.began_at + number - lead)
                    )
            while queue.earliest_deadline_s() <= now:
                queue.pop()
                packets += is_counted
        return packets, needed

    def _begin(self, viewer: int, at_step: int) -> _Viewing:
        audience, design, step, at = self._audience, self._design, self._cut.step, (viewer, at_step)
        site, skipped = int(audience.site[at]), int(audience.stretch[at]) * step
        video = Video(self._chance.randbytes(CONTENT_ID_BYTES), STRETCHES * step, 1)
        limits = self._fractions[audience.viewing[at]].repeat(step) * RANK_LIMIT
        numbers = np.arange(len(limits), dtype=np.uint64)
        held = design.ranks(range(design.slots), video.content_id, numbers) < limits
        lacking = np.flatnonzero(~held[site][skipped:]) + skipped
        unasked = deque(zip(lacking.tolist(), row_masks(held.T[lacking]), strict=True))
        return _Viewing(site, video, at_step * step - skipped, (~held[site]).tolist(), unasked)

    def _leave(self, viewing: _Viewing) -> None:
        for number in viewing.asked:
            self._queue.cancel(viewing.site, Symbol(viewing.video, number))
