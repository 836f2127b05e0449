"""Designed placement: the holders of consecutive symbols follow a pattern, so that requests fit exactly.

A pattern says which slots hold each symbol at the design's own fraction. Ranks then put those slots
first, and order both the holders and the others by hash, so that a cache of any other size is a
subset or a superset of its slot's share. README.md has the definitions, which caches depend on.
"""

from collections.abc import Sequence
from enum import StrEnum
from functools import cache
from math import comb, gcd
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from ._placement import GOLDEN_GAMMA, RANK_LIMIT, Numbers, Table, counter_hash, rank_limit, stream_key
from ._plan import Fraction

MAX_SLOTS = 64

_SHIFT = np.uint64(32)
# For more slots than this, sorting the lots is quicker than comparing them.
_FEW_ROWS = 8


class Pattern(StrEnum):
    SUBSETS = "subsets"
    PARITY = "parity"
    BALANCED = "balanced"


class Design(Struct, frozen=True):
    """A designed `Placement`, whose placement ids are slots. The server sends it in its welcome."""

    pattern: Pattern
    slots: Annotated[int, Meta(ge=1, le=MAX_SLOTS)]
    fraction: Fraction = 0.0
    """The fraction that the subsets pattern is made for."""
    groups: Annotated[int, Meta(ge=2, le=MAX_SLOTS // 2)] = 2
    group_size: Annotated[int, Meta(ge=2, le=MAX_SLOTS)] = 2
    """With `groups`, the shape of the parity pattern, which is made for the fraction 1 / `group_size`."""

    def __str__(self) -> str:
        shape = f" ({self.groups} groups of {self.group_size})" if self.pattern is Pattern.PARITY else ""
        return f"{self.pattern}{shape} on {self.slots} slots"

    def ranks(self, placement_ids: Sequence[int], content_id: bytes, numbers: Numbers) -> Numbers:
        key, rows = stream_key(0, content_id), list(placement_ids)
        if self.pattern is Pattern.BALANCED:
            # Odd symbols reverse the order of the even ones: shares come out even, and the
            # two halves of a pair can be XORed for clients that watch the same video.
            pairs, pair_of = np.unique(numbers >> np.uint64(1), return_inverse=True)
            lots, dither = _draw_lots(key, self.slots, pairs)
            ranks = (((_places_in_order(lots, rows) << _SHIFT) + dither) // np.uint64(self.slots))[:, pair_of]
            return np.where(numbers & np.uint64(1), np.uint64(RANK_LIMIT - 1) - ranks, ranks)
        if self.pattern is Pattern.SUBSETS:
            limit = rank_limit(self.fraction)
            held = _subsets(self.slots, limit, key, numbers.tolist())
        else:
            limit = rank_limit(1 / self.group_size)
            held = _parity(self.slots, self.groups, self.group_size, key, numbers.tolist())
        lots, dither = _draw_lots(key, self.slots, numbers)
        spread = _spread(lots, rows, dither, held)
        # Holders are scaled into the ranks below the limit, and the others into those above it.
        below, above = np.uint64(limit), np.uint64(RANK_LIMIT - limit)
        return np.where(held[rows], spread * below >> _SHIFT, below + (spread * above >> _SHIFT))

    def held(
        self, placement_ids: Sequence[int], content_id: bytes, numbers: Numbers, limits: Numbers
    ) -> Table:
        if self.pattern is not Pattern.BALANCED or len(placement_ids) <= _FEW_ROWS:
            return self.ranks(placement_ids, content_id, numbers) < limits
        # Several times quicker for many slots: find the lot at which each symbol's holders end.
        pairs, pair_of = np.unique(numbers >> np.uint64(1), return_inverse=True)
        lots, dither = _draw_lots(stream_key(0, content_id), self.slots, pairs)
        is_odd = (numbers & np.uint64(1)).astype(np.bool_)
        bounds = np.where(is_odd, np.uint64(RANK_LIMIT) - limits, limits).astype(np.int64) * self.slots
        counts = (bounds - dither[pair_of].astype(np.int64) + RANK_LIMIT - 1) // RANK_LIMIT
        last_lots = np.sort(lots.T.copy(), axis=1)[pair_of, counts - 1]
        is_before = (lots[list(placement_ids)].take(pair_of, axis=1) <= last_lots) & (counts > 0)
        return np.asarray(is_before ^ is_odd)


def _draw_lots(key: int, slots: int, counters: Numbers) -> tuple[Numbers, Numbers]:
    """For each counter, a hash for each slot, and 32 bits that all slots share."""
    lanes = np.arange(slots + 1, dtype=np.uint64)[:, None]
    hashes = counter_hash(np.uint64(key), counters * np.uint64(MAX_SLOTS + 1) + lanes)
    return hashes[1:], hashes[0] >> _SHIFT


def _places_in_order(lots: Numbers, rows: list[int]) -> Numbers:
    """For the slots in `rows`, how many slots have drawn a lower lot."""
    if len(rows) <= _FEW_ROWS:
        return np.asarray((lots < lots[rows][:, None]).sum(axis=1, dtype=np.uint64))
    places, ranks = np.empty(lots.shape, np.uint64), np.arange(len(lots), dtype=np.uint64)[:, None]
    np.put_along_axis(places, lots.argsort(axis=0), ranks, axis=0)
    return places[rows]


def _spread(lots: Numbers, rows: list[int], dither: Numbers, sides: Table) -> Numbers:
    """Spaces the holders evenly over 2**32 in the order of their lots, and the other slots likewise.

    `sides` says which of the two each slot is. The result has only the slots in `rows`.
    """
    if len(rows) <= _FEW_ROWS:
        peers = sides == sides[rows][:, None]
        ahead = (peers & (lots < lots[rows][:, None])).sum(axis=1, dtype=np.uint64)
    else:
        order, places = lots.argsort(axis=0), np.empty(lots.shape, np.uint64)
        in_order = np.take_along_axis(sides, order, axis=0)
        counts = np.where(in_order, in_order.cumsum(axis=0), (~in_order).cumsum(axis=0))
        np.put_along_axis(places, order, counts - 1, axis=0)
        ahead = places[rows]
    peer_counts = np.where(sides[rows], sides.sum(axis=0), (~sides).sum(axis=0)).astype(np.uint64)
    return np.asarray(((ahead << _SHIFT) + dither) // peer_counts)


@cache
def _stride(period: int) -> int:
    """Steps of this size visit the whole period, and any short run of them is spread over it."""
    stride = period * GOLDEN_GAMMA >> 64
    while gcd(stride, period) != 1:
        stride += 1
    return stride


def _places(period: int, key: int, numbers: list[int]) -> list[int]:
    """Which entry of the pattern each symbol takes."""
    start, stride = key % period, _stride(period)
    return [(start + number * stride) % period for number in numbers]


def _subsets(slots: int, limit: int, key: int, numbers: list[int]) -> Table:
    """Where slots × fraction is not whole, two cycles of neighbouring sizes take turns."""
    fewer, surplus = divmod(slots * limit, RANK_LIMIT)
    if not surplus:
        ranks = np.array(_places(comb(slots, fewer), key, numbers))
        return _nth_subsets(slots, np.full(len(numbers), fewer), ranks)
    sizes, places = [], []
    for number in numbers:
        larger_before = number * surplus // RANK_LIMIT
        is_larger = (number + 1) * surplus // RANK_LIMIT > larger_before
        period = comb(slots, fewer + is_larger)
        turn = larger_before if is_larger else number - larger_before
        sizes.append(fewer + is_larger)
        places.append((key + turn * _stride(period)) % period)
    return _nth_subsets(slots, np.array(sizes), np.array(places))


@cache
def _binomials() -> NDArray[np.int64]:
    return np.array([[comb(n, k) for k in range(MAX_SLOTS + 1)] for n in range(MAX_SLOTS)], np.int64)


def _nth_subsets(slots: int, sizes: NDArray[np.int64], places: NDArray[np.int64]) -> Table:
    """Subsets of one size are numbered in the order of their bit masks."""
    held = np.empty((slots, len(sizes)), np.bool_)
    for slot in reversed(range(slots)):
        without_slot = _binomials()[slot, sizes]
        held[slot] = places >= without_slot
        places, sizes = places - without_slot * held[slot], sizes - held[slot]
    return held


def _parity(slots: int, groups: int, group_size: int, key: int, numbers: list[int]) -> Table:
    """One holder in each group, named by a word whose digits sum to 0. Further slots repeat."""
    places = _places(group_size ** (groups - 1), key, numbers)
    weights = [group_size**group for group in range(groups - 1)]
    digits = np.array([[place // weight % group_size for place in places] for weight in weights])
    words = np.vstack([digits, -digits.sum(axis=0) % group_size])
    group, member = np.divmod(np.arange(slots), group_size)
    return np.asarray(words[group % groups] == member[:, None])
