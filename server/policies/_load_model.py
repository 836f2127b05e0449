"""A quick estimate of what the queue sends when chunks are held at different fractions.

It is the rate of the paper's MAN scheme: each set of busy clients gets one XOR, as long as the
longest of its members' parts. It only has to rank plans, and the planner's figures do not come from it.
"""

import math

import numpy as np

from ._allocation import Floats

_STEPS = 100
# A look-ahead of n symbols lets about this many times log2(n) clients be coded together.
_CLIENTS_PER_DOUBLING = 1.5


class LoadModel:
    """The `load` for so many `busy` clients. Without `slots`, the placement is random."""

    def __init__(self, busy: float, slots: int | None, lookahead_symbols: float) -> None:
        reach = _CLIENTS_PER_DOUBLING * math.log2(max(lookahead_symbols, 2))
        self._clients = clients = max(1, round(min(busy, reach, slots or busy)))
        self._members = np.arange(1, clients + 1)[:, None]
        self._set_counts = np.array([math.comb(clients, size) for size in range(1, clients + 1)])
        self._grid = np.linspace(0, 1, (slots or _STEPS) + 1)
        # The share of a chunk that a given set of the busy clients holds, and no other of them.
        if slots:
            self._parts = np.zeros((clients, slots + 1))
            for others in range(clients):
                for holders in range(others, slots + 1):
                    ways = math.comb(slots - clients, holders - others)
                    self._parts[others, holders] = ways / math.comb(slots, holders)
        else:
            outsiders = clients + 1 - self._members
            self._parts = self._grid ** (self._members - 1) * (1 - self._grid) ** outsiders

    def load(self, shares: Floats, fractions: Floats) -> float:
        """Bytes sent for each byte watched, where each chunk has its share of the watching."""
        parts = np.array([np.interp(fractions, self._grid, row) for row in self._parts])
        order = np.argsort(parts, axis=1)
        # The chance that each chunk has the longest part in a set, whose members pick chunks independently.
        is_longest = np.diff(np.cumsum(shares[order], axis=1) ** self._members, axis=1, prepend=0)
        longest = (is_longest * np.take_along_axis(parts, order, axis=1)).sum(axis=1)
        return float(self._set_counts @ longest) / self._clients
