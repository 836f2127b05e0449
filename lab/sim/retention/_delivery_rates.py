"""Theorems 1 to 3 of Yang, Mohammadi Amiri and Gündüz: mean chunks sent in a slot.

MAN sends one XOR to each set of viewers, as long as the longest of their parts. With K viewers, a
part that exactly h others hold is q^h (1 − q)^(K − h) of its chunk. So a rate is a weighted sum of
those sizes, whose weights depend on the fractions only through their order; that gives its gradient.
"""

import math
from enum import StrEnum
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ....server import Floats, Problem
from ._audience import Audience

# Terms that add less than this are skipped.
_NEGLIGIBLE = 1e-7
# Bounds the memory of results that are kept for the optimiser's next step.
_REMEMBERED = 50_000


class Delivery(StrEnum):
    RAN = "ran"
    MAN = "man"
    PCD = "pcd"


class DeliveryRates:
    """Call `rate` for given fractions, or `problem` to have an allocator choose them.

    Fractions are in the order of `Audience.popularity.ravel()`. A place is a chunk's position in its file. A
    crowd says how many viewers of a slot are at each place, and its total is their sum. A makeup says the
    same of a set of viewers that shares one XOR.
    """

    def __init__(self, audience: Audience) -> None:
        self._audience = audience
        crowds = audience.crowds()
        self._crowds, self._chances = np.array([it[0] for it in crowds]), np.array([it[1] for it in crowds])
        self._totals, self._total_of = np.unique(self._crowds.sum(axis=1), return_inverse=True)
        # By crowd and by chunk: the chance that some viewer asks for it.
        self._is_asked = (1 - (1 - audience.choices) ** self._crowds[:, None, :]).reshape(len(crowds), -1)
        # For each total, how many sets of viewers there are with so many from each place.
        sets = np.zeros((len(self._totals), *(self._crowds.max(axis=0) + 1)))
        for (crowd, chance), total in zip(crowds, self._total_of, strict=True):
            ways = [np.array([math.comb(count, it) for it in range(count + 1)], float) for count in crowd]
            sets[total][tuple(slice(count + 1) for count in crowd)] += chance * reduce(
                np.multiply.outer, ways
            )
        makeups = np.argwhere(sets.any(axis=0))
        # These two go by the size of the set, from 1.
        self._makeups = [makeups[makeups.sum(axis=1) == size] for size in range(1, self._totals.max() + 1)]
        self._set_counts = [sets[:, *it.T] for it in self._makeups]
        # By crowd: how many pairs it has of each makeup.
        self._pair_counts = np.array(
            [[math.prod(map(math.comb, it[0], pair)) for pair in self._makeups[1].tolist()] for it in crowds]
            if self._makeups[1:]
            else []
        )
        self._by_place = (audience.choices[:, :, None] * np.eye(audience.chunks)).reshape(-1, audience.chunks)
        self._known_counts: dict[tuple[int, int, bytes], Floats] = {}
        self._last: tuple[Delivery, bytes, float, Floats] | None = None

    def rate(self, delivery: Delivery, fractions: Floats) -> float:
        return self._evaluate(delivery, fractions)[0]

    def problem(self, delivery: Delivery, memory: float) -> Problem:
        popularity = self._audience.popularity.ravel()
        return Problem(
            popularity,
            np.ones(len(popularity)),
            memory * self._audience.chunks,
            lambda fractions: self._evaluate(delivery, fractions)[0],
            lambda fractions: self._evaluate(delivery, fractions)[1],
        )

    def _evaluate(self, delivery: Delivery, fractions: Floats) -> tuple[float, Floats]:
        if delivery is Delivery.RAN:
            asked = self._chances @ self._is_asked
            return float(asked @ (1 - fractions)), -asked
        if self._last is None or self._last[:2] != (delivery, fractions.tobytes()):
            rate, gradient = 0.0, np.zeros(len(fractions))
            for holders in range(len(self._makeups)):
                others = np.maximum(self._totals - holders, 1)[:, None]
                sizes = fractions**holders * (1 - fractions) ** others
                slopes = (
                    holders * fractions ** max(holders - 1, 0) * (1 - fractions) - others * fractions**holders
                )
                weights = self._weights(delivery, holders, sizes)
                rate += float((weights * sizes).sum())
                gradient += (weights * slopes * (1 - fractions) ** (others - 1)).sum(axis=0)
            self._last = delivery, fractions.tobytes(), rate, gradient
        return self._last[2:]

    def _weights(self, delivery: Delivery, holders: int, sizes: Floats) -> Floats:
        """For each total, how often each chunk's part with this many holders sets the length of a packet."""
        if delivery is Delivery.MAN or holders > 1:
            return np.array([self._longest_counts(total, holders, row) for total, row in enumerate(sizes)])
        by_crowd = self._is_asked
        if holders:
            is_longest = np.array([self._is_longest(np.argsort(row), self._makeups[1]) for row in sizes])
            pairs = np.einsum("kcm,km->kc", is_longest[self._total_of], self._pair_counts)
            chains = np.maximum(self._crowds.sum(axis=1) - 1, 0)[:, None] * self._is_asked
            is_shorter = ((chains - pairs) * sizes[self._total_of]).sum(axis=1) < 0
            by_crowd = np.where(is_shorter[:, None], chains, pairs)
        weights = np.zeros(sizes.shape)
        np.add.at(weights, self._total_of, self._chances[:, None] * by_crowd)
        return weights

    def _longest_counts(self, total: int, holders: int, sizes: Floats) -> Floats:
        counts = self._set_counts[holders][total]
        if counts.sum() * sizes.max() < _NEGLIGIBLE:
            return np.zeros(len(sizes))
        order = np.argsort(sizes, kind="stable")
        if (key := (total, holders, order.tobytes())) not in self._known_counts:
            if len(self._known_counts) > _REMEMBERED:
                self._known_counts.clear()
            likely = counts > _NEGLIGIBLE * counts.sum()
            self._known_counts[key] = self._is_longest(order, self._makeups[holders][likely]) @ counts[likely]
        return self._known_counts[key]

    def _is_longest(self, order: NDArray[np.intp], makeups: NDArray[np.intp]) -> Floats:
        """By chunk and by makeup of a set: the chance that this chunk's part is the set's longest."""
        # In logarithms, with floors that keep clear of log(0) and of underflow.
        at_most = np.log(np.maximum(np.cumsum(self._by_place[order], axis=0), 1e-300))
        chances = np.exp(np.maximum(at_most @ makeups.T, -100))
        chances[1:] -= chances[:-1].copy()
        return np.asarray(chances[order.argsort()])
