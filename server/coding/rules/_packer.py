"""Chooses the riders of a symbol that has fallen due.

Starting from that symbol, it adds the best offer that can join until none can. An offer scores for
each of the packet's remaining holders that it keeps, since only those can still join. It also has
a merit of its own, which is higher the harder it would be to place later: few holders, an early
deadline, a client with a long backlog. Idle clients join nothing, so they do not count as holders.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._packets import Request
from ._queue import Bundle

# The weights of a merit, where keeping one holder scores 1. A symbol with many holders is easy to place.
# A packet serves a client once, so the client with the longest backlog sets the number of packets.
_HOLDER_COST = 0.5
_BACKLOG_MERIT = 3.0
# In look-aheads. Deadlines that lie further off, as those of downloads do, count alike.
_FAR = 4.0
# With many clients a greedy choice often goes wrong, so several packets are grown and the best is kept.
_CLIENTS_PER_TRY = 6
_MAX_TRIES = 8
# In choosing among those packets, a point of merit above the mean is worth this much of a symbol.
_MERIT_IN_SYMBOLS = 0.25
# Below this many offers, plain Python is quicker than numpy.
_FEW = 40
_SHORTEST_LOOKAHEAD_S = 1e-3


class Offers(NamedTuple):
    """Columns, with a row for each kind of request. Masks are uint64, or Python's own past 64 clients."""

    wanted_by: NDArray[Any]
    held_by: NDArray[Any]
    deadlines_s: NDArray[Any]
    clients: NDArray[Any]


class _Candidates(NamedTuple):
    wanted_by: NDArray[Any]
    held_by: NDArray[Any]
    merits: NDArray[np.float64]


def pack_around(
    first: Request | Bundle, offers: Offers, backlogs: Mapping[int, int], lookahead_s: float, may_retry: bool
) -> list[int]:
    """The rows of `offers` to send with `first`. `backlogs` counts each busy client's requests."""
    rows = _joinable(offers.wanted_by, offers.held_by, first.wanted_by, first.held_by)
    if len(rows) < 2:
        return list(rows.tolist())
    busy = sum(1 << client for client in backlogs)
    weights = np.zeros(busy.bit_length())
    weights[list(backlogs)] = list(backlogs.values())
    held_by = offers.held_by[rows] & busy
    spare = (offers.deadlines_s[rows] - first.deadline_s) / max(lookahead_s, _SHORTEST_LOOKAHEAD_S)
    merits = (
        (weights * (_BACKLOG_MERIT / max(backlogs.values())))[offers.clients[rows]]
        - _HOLDER_COST * np.bitwise_count(held_by).astype(float)
        - np.clip(spare, -_FAR, _FAR)
    )
    candidates = _Candidates(offers.wanted_by[rows], held_by, merits)
    scores = np.bitwise_count(held_by & first.held_by) + merits
    tries = min(len(backlogs) // _CLIENTS_PER_TRY, _MAX_TRIES) if may_retry else 1
    if tries < 2:
        return list(rows[_grow(candidates, int(scores.argmax()), first.held_by)].tolist())
    worth = 1 + _MERIT_IN_SYMBOLS * (merits - merits.mean())
    starts = np.argpartition(-scores, min(tries, len(rows)) - 1)[:tries].tolist()
    packets = [_grow(candidates, start, first.held_by) for start in starts]
    return list(rows[max(packets, key=lambda packet: worth[packet].sum())].tolist())


def _joinable(wanted_by: NDArray[Any], held_by: NDArray[Any], wanters: int, holders: int) -> NDArray[np.intp]:
    """The rows whose symbol all of `wanters` hold, and whose own wanters are all among `holders`."""
    return np.nonzero((held_by & wanters == wanters) & (wanted_by & holders == wanted_by))[0]


def _grow(candidates: _Candidates, best: int, holders: int) -> list[int]:
    """Take candidate `best`, and then the best that can still join, until none can."""
    wanted_by, held_by, merits = candidates
    chosen, places = [], np.arange(len(merits))
    while True:
        chosen.append(int(places[best]))
        holders &= int(held_by[best])
        left = _joinable(wanted_by, held_by, int(wanted_by[best]), holders)
        places, wanted_by, held_by, merits = places[left], wanted_by[left], held_by[left], merits[left]
        if len(left) <= _FEW:
            break
        best = int((np.bitwise_count(held_by & holders) + merits).argmax())
    # The same loop in plain Python, on rows of (wanted_by, held_by, merit, place).
    few = list(zip(wanted_by.tolist(), held_by.tolist(), merits.tolist(), places.tolist(), strict=True))
    while few:
        wanters, held, _, place = max(few, key=lambda row: (row[1] & holders).bit_count() + row[2])
        chosen.append(place)
        holders &= held
        few = [row for row in few if row[1] & wanters == wanters and row[0] & holders == row[0]]
    return chosen
