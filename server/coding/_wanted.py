"""Requests that a player wants before it needs them, which get only the link's spare time.

Of those whose time has come, the one that is needed first goes first. So a player with little in hand
goes before a full one, and a download, which is never needed, goes last.
"""

import math
from operator import attrgetter

from msgspec import Struct
from sortedcontainers import SortedKeyList

from ...shared import Symbol
from ._queue import Request


class _Entry(Struct, eq=False, gc=False):
    client: int
    symbol: Symbol
    wanted_s: float
    needed_s: float
    is_wanted_now: bool = False


class WantedQueue:
    """An index beside the backlog's queues. At `next_s`, `most_needed` names the request to serve."""

    def __init__(self) -> None:
        self._by_client: dict[int, dict[Symbol, _Entry]] = {}
        self._wanted_later: SortedKeyList[_Entry, float] = SortedKeyList(key=attrgetter("wanted_s"))
        self._wanted_now: SortedKeyList[_Entry, float] = SortedKeyList(key=attrgetter("needed_s"))
        self.count = 0

    def add(self, request: Request, wanted_s: float) -> None:
        """A repeat keeps the earlier of each time."""
        entry = _Entry(request.client, request.symbol, wanted_s, request.deadline_s)
        if earlier := self.discard(request.client, request.symbol):
            entry.wanted_s = min(entry.wanted_s, earlier.wanted_s)
            entry.needed_s = min(entry.needed_s, earlier.needed_s)
        self._by_client.setdefault(request.client, {})[request.symbol] = entry
        self._wanted_later.add(entry)
        self.count += 1

    def discard(self, client: int, symbol: Symbol) -> _Entry | None:
        if entry := self._by_client.get(client, {}).pop(symbol, None):
            (self._wanted_now if entry.is_wanted_now else self._wanted_later).remove(entry)
            self.count -= 1
        return entry

    def forget(self, client: int) -> None:
        for symbol in list(self._by_client.get(client, ())):
            self.discard(client, symbol)

    def next_s(self) -> float:
        if not self.count:
            return math.inf
        return -math.inf if self._wanted_now else self._wanted_later[0].wanted_s

    def most_needed(self, wanted_by_s: float) -> Request | None:
        """The earliest deadline among those that are wanted by then."""
        while self._wanted_later and self._wanted_later[0].wanted_s <= wanted_by_s:
            entry = self._wanted_later.pop(0)
            entry.is_wanted_now = True
            self._wanted_now.add(entry)
        if not self._wanted_now:
            return None
        entry = self._wanted_now[0]
        return Request(entry.client, entry.symbol, 0, entry.needed_s)
