"""The best-fit rule: a packet is built when it falls due, from everything pending.

All requests for one symbol make one entry, so the symbol is sent once. Entries with the same
(wanted_by, held_by) fit alike, so only the earliest of each such kind is offered to the packer. If every
holder of the due symbol wants one that fits it exactly, those are taken with no search.
"""

import math
from bisect import bisect_left, insort

import numpy as np
from msgspec import Struct
from sortedcontainers import SortedKeyList

from ....shared import BitSet, Symbol
from ..._packets import Request, deadline_of
from ._packer import Offers, pack_around
from ._queue import Bundle

_MASK_BITS = 64
_FIRST_ROWS = 64
# With more kinds than this, each packet searches one part of them, once: a server has no time for more.
_MOST_OFFERS = 10_000
# A mean wait beyond this comes from a few far deadlines, such as a download's, and says nothing of the rest.
_MEAN_OVER_MEDIAN = 10

# Most symbols are wanted by one client, and a bundle for each would double the queue's memory.
Entry = Request | Bundle


class _Kind(Struct, eq=False, gc=False):
    """The entries that have one (wanted_by, held_by), by deadline. `row` is its place among the offers."""

    row: int
    entries: list[Entry]


def _requests_of(entry: Entry) -> list[Request]:
    return entry.requests if isinstance(entry, Bundle) else [entry]


class BestFitQueue:
    """A `Queue` whose `add` only files a request, and whose `pop` chooses riders for the one that is due."""

    def __init__(self) -> None:
        self._entries: dict[Symbol, Entry] = {}
        self._by_deadline: SortedKeyList[Entry, float] = SortedKeyList(key=deadline_of)
        self._deadline_sum_s = 0.0
        self._backlogs: dict[int, int] = {}
        self._busy = self._pending = self._searches = 0
        """`_busy` is a mask of the clients that have a request pending."""
        self._kinds: dict[tuple[int, int], _Kind] = {}
        self._rows: list[_Kind] = []
        columns = np.uint64, np.uint64, float, np.intp
        self._offers = Offers(*(np.zeros(_FIRST_ROWS, kind) for kind in columns))
        self._stale_rows: set[int] = set()
        """Offers are brought up to date only before a search, which a perfect fit does without."""

    def __len__(self) -> int:
        return self._pending

    def add(self, request: Request) -> None:
        client, entry = request.client, self._entries.setdefault(request.symbol, request)
        if entry is request:
            self._list(request)
        else:
            self._unlist(entry)
            requests = _requests_of(entry)
            if earlier := next((other for other in requests if other.client == client), None):
                earlier.deadline_s = min(earlier.deadline_s, request.deadline_s)
                self._enter(requests)
                return
            self._enter([*requests, request])
        self._backlogs[client] = self._backlogs.get(client, 0) + 1
        self._busy |= 1 << client
        self._pending += 1

    def cancel(self, client: int, symbol: Symbol) -> bool:
        if symbol not in self._entries or client not in BitSet(self._entries[symbol].wanted_by):
            return False
        self._unlist(entry := self._entries.pop(symbol))
        self._count_off(client)
        if others := [request for request in _requests_of(entry) if request.client != client]:
            self._enter(others)
        return True

    def earliest_deadline_s(self) -> float:
        return self._by_deadline[0].deadline_s if self._pending else math.inf

    def pop(self, request: tuple[int, Symbol] | None = None) -> list[Request]:
        first = self._entries[request[1]] if request else self._by_deadline[0]
        if (riders := self._perfect_riders(first)) is None:
            riders = self._best_riders(first)
        requests: list[Request] = []
        for entry in first, *riders:
            self._unlist(entry)
            requests += _requests_of(entry)
            del self._entries[requests[-1].symbol]
        for served in requests:
            self._count_off(served.client)
        return requests

    def _perfect_riders(self, first: Entry) -> list[Entry] | None:
        """A symbol for every holder, with no cached copy wasted: no search can do better."""
        if not first.held_by & self._busy:
            return []
        footprint, riders = first.wanted_by | first.held_by, []
        for client in BitSet(first.held_by):
            if (kind := self._kinds.get((1 << client, footprint ^ 1 << client))) is None:
                return None
            riders.append(kind.entries[0])
        return riders

    def _best_riders(self, first: Entry) -> list[Entry]:
        for row in self._stale_rows:
            if row < len(self._rows):
                self._offer(row, self._rows[row].entries[0])
        self._stale_rows.clear()
        earliest_s, middle_s = (self._by_deadline[at].deadline_s for at in (0, len(self._entries) // 2))
        mean_s = self._deadline_sum_s / len(self._entries)
        # Deadlines spread evenly over a look-ahead have their mean halfway along it.
        lookahead_s = 2 * min(mean_s - earliest_s, _MEAN_OVER_MEDIAN * (middle_s - earliest_s))
        self._searches += 1
        # The part that is searched moves on by half its length each time.
        start = self._searches * _MOST_OFFERS // 2 % (max(0, len(self._rows) - _MOST_OFFERS) + 1)
        stop = min(start + _MOST_OFFERS, len(self._rows))
        offers = Offers(*(column[start:stop] for column in self._offers))
        rows = pack_around(first, offers, self._backlogs, lookahead_s, len(self._rows) <= _MOST_OFFERS)
        return [self._rows[start + row].entries[0] for row in rows]

    def _count_off(self, client: int) -> None:
        self._pending -= 1
        if left := self._backlogs[client] - 1:
            self._backlogs[client] = left
        else:
            del self._backlogs[client]
            self._busy ^= 1 << client

    def _enter(self, requests: list[Request]) -> None:
        entry: Entry = requests[0]
        if len(requests) > 1:
            entry = Bundle(requests, 0)
            entry.summarise()
        self._entries[requests[0].symbol] = entry
        self._list(entry)

    def _list(self, entry: Entry) -> None:
        self._by_deadline.add(entry)
        self._deadline_sum_s += entry.deadline_s
        if (kind := self._kinds.get(key := (entry.wanted_by, entry.held_by))) is None:
            kind = self._kinds[key] = _Kind(len(self._rows), [entry])
            self._rows.append(kind)
        elif entry.deadline_s >= kind.entries[-1].deadline_s:
            kind.entries.append(entry)
        else:
            insort(kind.entries, entry, key=deadline_of)
        if kind.entries[0] is entry:
            self._stale_rows.add(kind.row)

    def _unlist(self, entry: Entry) -> None:
        self._by_deadline.remove(entry)
        self._deadline_sum_s -= entry.deadline_s
        kind = self._kinds[key := (entry.wanted_by, entry.held_by)]
        if (entries := kind.entries)[0] is not entry:
            del entries[entries.index(entry, bisect_left(entries, entry.deadline_s, key=deadline_of))]
            return
        del entries[0]
        self._stale_rows.add(kind.row)
        if not entries:
            del self._kinds[key]
            # The last row fills the hole, which keeps the offers dense.
            if (last := self._rows.pop()) is not kind:
                last.row, self._rows[kind.row] = kind.row, last

    def _offer(self, row: int, entry: Entry) -> None:
        """Write an entry into the columns, which widen and grow as need be."""
        wanted_by, held_by = entry.wanted_by, entry.held_by
        if (wanted_by | held_by) >> _MASK_BITS and self._offers.wanted_by.dtype != object:
            wanters, holders = self._offers.wanted_by.astype(object), self._offers.held_by.astype(object)
            self._offers = self._offers._replace(wanted_by=wanters, held_by=holders)
        while row >= len(self._offers.wanted_by):
            self._offers = Offers(*(np.tile(column, 2) for column in self._offers))
        offers = self._offers
        offers.wanted_by[row], offers.held_by[row] = wanted_by, held_by
        offers.deadlines_s[row], offers.clients[row] = entry.deadline_s, wanted_by.bit_length() - 1
