"""The paper's model, run on the server's own queue and placements.

Clients take turns to ask for the next symbol that they lack, each of a different video, and a
request is sent before `window` more arrive. Time is counted in requests.
"""

import heapq
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np

from ...server import DesignGoal, Request, Scheme, choose_design
from ...shared import (
    CONTENT_ID_BYTES,
    DEFAULT_SYMBOL_SIZE,
    Design,
    Placement,
    Progress,
    RandomPlacement,
    Symbol,
    UserError,
    Video,
    no_progress,
    rank_limit,
)
from .._masks import chunk_numbers, row_masks
from .._request_queue import queue_for

# The default window. With half-size caches, it is about 11 s of 700 kb/s video.
WINDOW_PER_VIEWER = 50
# A client that held everything would never ask.
MAX_SIMULATED_FRACTION = 0.999

# The queue starts empty, and fills in the first window. Longer runs trade time for a steadier result.
_WARM_UP_WINDOWS = 2
_MEASURED_WINDOWS = 3
_MIN_REQUESTS = 40_000
# Who is idle and who has which bit rate matters, so a mixed load is drawn until this many have watched.
_MIXED_VIEWERS = 150
_MAX_DRAWS = 25
_PROGRESS_EVERY = 4096
# Nearer to 1 than this, the formula for the mean bit rate comes to 0 / 0.
_LEAST_SPREAD = 1.000001
_ENDLESS_VIDEO_BYTES = 1 << 53


@dataclass(frozen=True)
class Load:
    """Who asks for symbols, and how long each request may wait. Give it to `simulate`."""

    clients: int
    fraction: float
    window: int
    idle: int = 0
    rate_spread: float = 1.0
    """Bit rates are drawn, evenly on a log scale, from a range whose ends differ by this factor."""

    @property
    def watching(self) -> int:
        return self.clients - self.idle

    @property
    def lookahead_symbols(self) -> float:
        """How far the window reaches into a video of the middle bit rate, cached symbols included."""
        spread = self.rate_spread
        mean_over_middle = (spread**0.5 - spread**-0.5) / math.log(spread) if spread > _LEAST_SPREAD else 1
        return self.window / (self.watching * mean_over_middle * (1 - self.fraction))

    def reaching(self, lookahead_symbols: float) -> "Load":
        """The same load, with the window that gives this look-ahead."""
        return replace(self, window=max(1, round(self.window * lookahead_symbols / self.lookahead_symbols)))

    def design(self, scheme: Scheme) -> Design | None:
        """What a server would choose for this load; None for random placement."""
        if scheme.slots is None:
            return None
        goal = DesignGoal(scheme.slots, self.fraction, self.lookahead_symbols, scheme.pattern)
        return choose_design(goal, symbols_per_s=1)


def choose_load(
    clients: int,
    fraction: float,
    window: int | None = None,
    watching: int | None = None,
    rate_spread: float = 1.0,
    lookahead_symbols: int | None = None,
) -> Load:
    """None stands for an option that was not given. Raises `UserError` if the others disagree."""
    watching = watching or clients
    if watching > clients:
        raise UserError(f"--watching {watching} is more than the {clients} clients; raise --clients")
    if window and lookahead_symbols:
        raise UserError("--window and --lookahead-symbols say the same thing; give one of them")
    load = Load(clients, fraction, window or WINDOW_PER_VIEWER * watching, clients - watching, rate_spread)
    return load.reaching(lookahead_symbols) if lookahead_symbols else load


def simulate(
    load: Load,
    scheme: Scheme,
    seed: int = 0,
    requests: int | None = None,
    progress: Progress = no_progress,
) -> float:
    """The steady-state gain: requests served for each packet, over about `requests` after a warm-up.

    Raises `MergeRuleError` at the first packet on which a user's rule fails.
    """
    rng, placement = random.Random(seed), load.design(scheme) or RandomPlacement()
    is_mixed = load.idle or load.rate_spread != 1
    draws = min(_MAX_DRAWS, math.ceil(_MIXED_VIEWERS / load.watching)) if is_mixed else 1
    requests = requests or max(_MIN_REQUESTS, _MEASURED_WINDOWS * load.window)
    warm_up = _WARM_UP_WINDOWS * load.window
    # However many draws there are, each is measured for over two windows, so that packets leave in it.
    length = warm_up + max(requests // draws, 2 * load.window + 1)
    served = packets = 0
    for draw in range(draws):
        queue = queue_for(scheme.rule, scheme.tau, strict=True)
        for now, (client, symbol, held_by) in enumerate(islice(arrivals(load, placement, rng), length)):
            while queue.earliest_deadline_s() <= now:
                packet = queue.pop()
                if now >= warm_up:
                    served, packets = served + len(packet), packets + 1
            queue.add(Request(client, symbol, held_by, now + load.window))
            if now % _PROGRESS_EVERY == 0:
                progress(draw * length + now, draws * length)
    progress(draws * length, draws * length)
    return served / packets


def arrivals(load: Load, placement: Placement, rng: random.Random) -> Iterator[tuple[int, Symbol, int]]:
    """Requests without end, each as its client, its symbol and who holds that."""
    if isinstance(placement, Design):
        placement_ids = [client % placement.slots for client in range(load.clients)]
    else:
        placement_ids = [rng.getrandbits(64) for _ in range(load.clients)]
    watchers = rng.sample(range(load.clients), load.watching)
    rates = {client: load.rate_spread ** rng.random() for client in watchers}
    videos = {
        client: Video(rng.randbytes(CONTENT_ID_BYTES), _ENDLESS_VIDEO_BYTES, DEFAULT_SYMBOL_SIZE)
        for client in rates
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
