"""Which symbols a cache holds: a pure function that both ends compute, so no list is ever sent.

Each client has a placement id: its seed under random placement, its slot under a designed one. A placement
gives each symbol a rank below 2**32 for each id, and a cache that holds the fraction q keeps the ranks below
q * 2**32. So a change of q adds or drops symbols and never reshuffles them. Caches on disk depend on the
ranks: the test vectors in tests/shared/placement must never change.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from ..media._symbols import CHUNK_SYMBOLS
from ._plan import Span

RANK_LIMIT = 1 << 32
MAX_SEED = (1 << 64) - 1
# 2**64 over the golden ratio: the step of SplitMix64.
GOLDEN_GAMMA = 0x9E3779B97F4A7C15

Numbers = NDArray[np.uint64]
Table = NDArray[np.bool_]


class Placement(Protocol):
    def ranks(self, placement_ids: Sequence[int], content_id: bytes, numbers: Numbers) -> Numbers:
        """A row for each placement id, and a column for each symbol."""

    def held(
        self, placement_ids: Sequence[int], content_id: bytes, numbers: Numbers, limits: Numbers
    ) -> Table:
        """Which of those ranks are below `limits`, which has one for each symbol."""


@dataclass(frozen=True)
class RandomPlacement:
    """The paper's placement: each symbol is held independently of the others."""

    def ranks(self, placement_ids: Sequence[int], content_id: bytes, numbers: Numbers) -> Numbers:
        keys = np.array([stream_key(seed, content_id) for seed in placement_ids], np.uint64)
        return counter_hash(keys[:, None], numbers) >> np.uint64(32)

    def held(
        self, placement_ids: Sequence[int], content_id: bytes, numbers: Numbers, limits: Numbers
    ) -> Table:
        return self.ranks(placement_ids, content_id, numbers) < limits


def stream_key(seed: int, content_id: bytes) -> int:
    return int.from_bytes(blake3(seed.to_bytes(8, "big") + content_id).digest(8), "big")


def counter_hash(key: Numbers | np.uint64, counters: Numbers) -> Numbers:
    """Outputs `counters` of the SplitMix64 stream that starts from `key`."""
    state = key + (counters + np.uint64(1)) * np.uint64(GOLDEN_GAMMA)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
    return state


def rank_limit(fraction: float) -> int:
    return round(fraction * RANK_LIMIT)


def chunk_limits(spans: Iterable[Span], chunk: int) -> Numbers:
    """For each symbol of the chunk, the rank below which it is held."""
    first, limits = chunk * CHUNK_SYMBOLS, np.zeros(CHUNK_SYMBOLS, np.uint64)
    for start, stop, fraction in spans:
        limits[max(start - first, 0) : max(stop - first, 0)] = rank_limit(fraction)
    return limits
