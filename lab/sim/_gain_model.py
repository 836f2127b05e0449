"""The paper's model, run on the server's own queue and placements.

Clients take turns to ask for the next symbol that they lack, each of a different video, and a
request is sent before `window` more arrive. Time is counted in requests.
"""

import heapq
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ...server import BuiltInRule, DesignGoal, Request, choose_design, make_queue
from ...shared import (
    CONTENT_ID_BYTES,
    DEFAULT_SYMBOL_SIZE,
    Design,
    Pattern,
    Placement,
    Progress,
    RandomPlacement,
    Symbol,
    Video,
    chunk_numbers,
    no_progress,
    rank_limit,
    row_masks,
)

_WARM_UP_WINDOWS = 2
_MEASURED_WINDOWS = 3
_MIN_REQUESTS = 40_000
# Who is idle and who has which bit rate matters, so a mixed load is drawn until this many have watched.
_MIXED_VIEWERS = 150
_MAX_DRAWS = 25
_PROGRESS_EVERY = 4096


@dataclass(frozen=True)
class Load:
    clients: int
    fraction: float
    window: int
    idle: int = 0
    rate_spread: float = 1.0
    """Bit rates are drawn, evenly on a log scale, from a range whose ends differ by this factor."""

    @property
    def lookahead_symbols(self) -> float:
        """How far the window reaches into a video of the middle bit rate, cached symbols included."""
        spread = self.rate_spread
        mean_rate = (spread**0.5 - spread**-0.5) / math.log(spread) if spread > 1.000001 else 1
        return self.window / ((self.clients - self.idle) * mean_rate * (1 - self.fraction))

    def reaching(self, lookahead_symbols: float) -> "Load":
        return replace(self, window=max(1, round(self.window * lookahead_symbols / self.lookahead_symbols)))


@dataclass(frozen=True)
class Scheme:
    rule: BuiltInRule
    tau: int | None = None
    slots: int | None = None
    """None for random placement."""
    pattern: Pattern | None = None

    def design(self, load: Load) -> Design | None:
        if self.slots is None:
            return None
        goal = DesignGoal(self.slots, load.fraction, load.lookahead_symbols, self.pattern)
        return choose_design(goal, symbols_per_s=1)


def simulate(
    load: Load,
    scheme: Scheme,
    seed: int = 0,
    requests: int | None = None,
    progress: Progress = no_progress,
) -> float:
    """The steady-state gain: requests served for each packet, over about `requests` after a warm-up."""
    rng, placement = random.Random(seed), scheme.design(load) or RandomPlacement()
    is_mixed = load.idle or load.rate_spread != 1
    draws = min(_MAX_DRAWS, -(-_MIXED_VIEWERS // (load.clients - load.idle))) if is_mixed else 1
    warm_up = _WARM_UP_WINDOWS * load.window
    measured = max(
        (requests or max(_MIN_REQUESTS, _MEASURED_WINDOWS * load.window)) // draws, 2 * load.window + 1
    )
    length, served, packets = warm_up + measured, 0, 0
    for draw in range(draws):
        queue = make_queue(scheme.rule, scheme.tau)
        for now, (client, symbol, held_by) in zip(
            range(length), arrivals(load, placement, rng), strict=False
        ):
            while (due := queue.start_by_s(0)) is not None and due <= now:
                packet = queue.pop()
                if now >= warm_up:
                    served, packets = served + len(packet), packets + 1
            queue.add(Request(client, symbol, held_by, now + load.window))
            if now % _PROGRESS_EVERY == 0:
                progress(draw * length + now, draws * length)
    progress(draws * length, draws * length)
    return served / packets


def arrivals(load: Load, placement: Placement, rng: random.Random) -> Iterator[tuple[int, Symbol, int]]:
    if isinstance(placement, Design):
        placement_ids = [client % placement.slots for client in range(load.clients)]
    else:
        placement_ids = [rng.getrandbits(64) for _ in range(load.clients)]
    watchers = rng.sample(range(load.clients), load.clients - load.idle)
    rates = {client: load.rate_spread ** rng.random() for client in watchers}
    videos = {
        client: Video(rng.randbytes(CONTENT_ID_BYTES), 1 << 53, DEFAULT_SYMBOL_SIZE) for client in rates
    }
    misses = {
        client: _misses(client, videos[client], placement, placement_ids, load.fraction) for client in rates
    }
    turns = sorted((rng.random() / rate, client) for client, rate in rates.items())
    while True:
        time, client = turns[0]
        heapq.heapreplace(turns, (time + 1 / rates[client], client))
        yield client, *next(misses[client])


def _misses(
    client: int, video: Video, placement: Placement, placement_ids: list[int], fraction: float
) -> Iterator[tuple[Symbol, int]]:
    """Each symbol that the client lacks, with who holds it."""
    limit = np.uint64(rank_limit(fraction))
    for numbers in map(chunk_numbers, count()):
        held = placement.ranks(placement_ids, video.content_id, numbers) < limit
        lacking = ~held[client]
        for number, held_by in zip(numbers[lacking].tolist(), row_masks(held.T[lacking]), strict=True):
            yield Symbol(video, number), held_by
