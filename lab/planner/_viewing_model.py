"""Whole viewings on the server's own queue: starts, early leavers, and chunks at different fractions."""

import random
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from ...player_proxy import LEAD_S, MARGIN_S
from ...server import STRETCHES, BuiltInRule, Floats, Request, make_queue
from ...shared import CONTENT_ID_BYTES, RANK_LIMIT, Design, Symbol, Video, row_masks
from ._scenario import Scenario, Viewings

# A longer title only adds more of the same steady state, so it is shortened, and its start with it.
_LONGEST_TITLE_LOOKAHEADS = 8
_SHORTENED_TO_AT_LEAST = 1000
# These trade the model's exactness for the time that the planner takes. All count symbols.
_SHORTENED_LOOKAHEADS = 260, 2000
_MOST_PENDING = 12_000
_MEASURED_SYMBOLS = 12_000
_MOST_STEPS = 400_000


@dataclass
class _Viewing:
    video: Video
    began_at: int
    length: int
    lacking: deque[tuple[int, int]]
    """Each symbol that is yet to be asked for, with who holds it."""
    is_lacking: list[bool]
    """By symbol number."""
    asked: list[int] = field(default_factory=list)


def simulated_lookahead(scenario: Scenario, viewers: int) -> int:
    """As much of the scenario's look-ahead as there is time to simulate, in symbols."""
    shortest, longest = _SHORTENED_LOOKAHEADS
    return max(1, min(round(scenario.lookahead_symbols), longest, max(shortest, _MOST_PENDING // viewers)))


def packets_per_symbol(
    scenario: Scenario, viewings: Viewings, fractions: Floats, design: Design, viewers: int, seed: int
) -> float:
    """Packets sent for each symbol that is watched and not cached. Time is counted in symbols of video."""
    rng, queue = random.Random(seed), make_queue(BuiltInRule.SITES_FIRST)
    lookahead = simulated_lookahead(scenario, viewers)
    whole = max(STRETCHES, round(scenario.duration_s * scenario.symbols_per_s))
    count = min(whole, max(_LONGEST_TITLE_LOOKAHEADS * lookahead, _SHORTENED_TO_AT_LEAST))
    lead = (LEAD_S + MARGIN_S) * scenario.symbols_per_s * count / whole
    viewers = min(viewers, max(design.slots, _MOST_PENDING // lookahead))
    numbers = np.arange(count, dtype=np.uint64)

    def begin(client: int, now: int, is_under_way: bool) -> _Viewing:
        at, video = rng.randrange(len(fractions)), Video(rng.randbytes(CONTENT_ID_BYTES), count, 1)
        limits = fractions[at][numbers * STRETCHES // count] * RANK_LIMIT
        held = design.ranks(range(design.slots), video.content_id, numbers) < limits
        length = int(viewings.lengths[at]) * count // STRETCHES
        skipped = rng.randrange(length) if is_under_way else 0
        lacking = np.flatnonzero(~held[client][skipped:]) + skipped
        holders = zip(lacking.tolist(), row_masks(held.T[lacking]), strict=True)
        return _Viewing(video, now - skipped, length, deque(holders), (~held[client]).tolist())

    watching = [begin(at % design.slots, 0, is_under_way=True) for at in range(viewers)]
    packets = needed = now = 0
    warm_up = lookahead + round(lead)
    while now < 2 * warm_up or (needed < _MEASURED_SYMBOLS and now * viewers < _MOST_STEPS):
        for at, viewing in enumerate(watching):
            client = at % design.slots
            if now - viewing.began_at >= viewing.length:
                for number in viewing.asked:
                    queue.cancel(client, Symbol(viewing.video, number))
                viewing = watching[at] = begin(client, now, is_under_way=False)
            position = now - viewing.began_at
            needed += viewing.is_lacking[position] and now >= warm_up
            while viewing.lacking and viewing.lacking[0][0] <= position + lead + lookahead:
                number, held_by = viewing.lacking.popleft()
                viewing.asked.append(number)
                queue.add(
                    Request(client, Symbol(viewing.video, number), held_by, viewing.began_at + number - lead)
                )
        while (due := queue.start_by_s(0)) is not None and due <= now:
            queue.pop()
            packets += now >= warm_up
        now += 1
    return packets / needed if needed else 1.0
