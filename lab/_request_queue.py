"""The merge rules as queues of single requests, which is how the papers' models ask for symbols.

A server's sites-first rule works on streams. Here the same rule gets one lane of requests for each site.
"""

import math
import sys
from collections import defaultdict

import numpy as np
from sortedcontainers import SortedKeyList

from ..server import Effort, Queue, Request, Rule, Waiting, fill_packet, make_queue
from ..shared import BitSet, Symbol, Video
from ._masks import row_masks

# A lane is packed again when it has this many more bits than twice its pending requests.
_SPARE_BITS = 128
_ALL_EFFORT = Effort(most_riders=sys.maxsize, reach=sys.maxsize)


def queue_for(rule: Rule, tau: int | None = None, strict: bool = False) -> Queue:
    queue = make_queue(rule, tau, strict)
    return SitesFirstQueue() if queue is None else queue


class SitesFirstQueue:
    def __init__(self) -> None:
        self._by_deadline: SortedKeyList[Request, float] = SortedKeyList(
            key=lambda request: request.deadline_s
        )
        self._lanes: dict[int, _Lane] = {}
        self._wanters: dict[Symbol, list[_Lane]] = {}
        self._by_chunk = defaultdict[tuple[Video, int], list[_Lane]](list)
        """Each lane is under the chunk that it last asked for."""

    def __len__(self) -> int:
        return len(self._by_deadline)

    def add(self, request: Request) -> None:
        if (lane := self._lanes.get(request.client)) is None:
            lane = self._lanes[request.client] = _Lane(request.client, self._wanters)
        if request.symbol in lane.bit_of:
            if lane.deadline_s(lane.bit_of[request.symbol]) <= request.deadline_s:
                return
            self.cancel(request.client, request.symbol)
        lane.append(request)
        self._wanters.setdefault(request.symbol, []).append(lane)
        self._by_deadline.add(request)
        if lane.chunk != request.symbol.chunk:
            self._move(lane, request.symbol.chunk)

    def cancel(self, client: int, symbol: Symbol) -> bool:
        if (lane := self._lanes.get(client)) is None or symbol not in lane.bit_of:
            return False
        self._take(lane, lane.bit_of[symbol])
        return True

    def earliest_deadline_s(self) -> float:
        return self._by_deadline[0].deadline_s if self._wanters else math.inf

    def pop(self, request: tuple[int, Symbol] | None = None) -> list[Request]:
        client, symbol = request or (self._by_deadline[0].client, self._by_deadline[0].symbol)
        backlogs = {site: len(lane.bit_of) for site, lane in self._lanes.items() if lane.pending}
        busy, due = sorted(backlogs, key=backlogs.__getitem__, reverse=True), self._lanes[client]
        served = fill_packet(
            (due, due.bit_of[symbol]), Waiting(busy, lambda site: [self._lanes[site]]), _ALL_EFFORT
        )
        return [self._take(lane, bit) for lane, bit in dict.fromkeys(served)]

    def _take(self, lane: "_Lane", bit: int) -> Request:
        self._by_deadline.remove(request := lane.take(bit))
        self._wanters[request.symbol].remove(lane)
        if not self._wanters[request.symbol]:
            del self._wanters[request.symbol]
        return request

    def _move(self, lane: "_Lane", chunk: tuple[Video, int]) -> None:
        if lane.chunk:
            self._by_chunk[lane.chunk].remove(lane)
        self._by_chunk[chunk].append(lane)
        for changed in filter(None, (lane.chunk, chunk)):
            together = self._by_chunk[changed]
            for member in together:
                member.peers = [other.client for other in together if other is not member]
            if not together:
                del self._by_chunk[changed]
        lane.chunk = chunk


class _Lane:
    """Bits rise in the order of arrival, which is near enough to that of the deadlines."""

    def __init__(self, client: int, wanters: "dict[Symbol, list[_Lane]]") -> None:
        self.client = client
        self.rides = False
        self.due_s = 0.0
        self.pending = 0
        self.held = defaultdict[int, int](int)
        self.peers: list[int] = []
        self.chunk: tuple[Video, int] | None = None
        self.bit_of: dict[Symbol, int] = {}
        self._requests: list[Request] = []
        self._wanters = wanters

    def append(self, request: Request) -> None:
        if len(self._requests) > 2 * len(self.bit_of) + _SPARE_BITS:
            self._pack()
        flag = 1 << len(self._requests)
        self.bit_of[request.symbol] = len(self._requests)
        self._requests.append(request)
        self.pending |= flag
        for site in BitSet(request.held_by):
            self.held[site] |= flag

    def take(self, bit: int) -> Request:
        self.pending ^= 1 << bit
        del self.bit_of[self._requests[bit].symbol]
        return self._requests[bit]

    def pending_within(self, reach: int) -> int:
        """A simulator is never short of CPU."""
        return self.pending

    def earliest(self, candidates: int) -> int:
        return BitSet(candidates).first

    def deadline_s(self, bit: int) -> float:
        return self._requests[bit].deadline_s

    def holders(self, bit: int, sites: list[int]) -> list[int]:
        held_by = self._requests[bit].held_by
        return [site for site in sites if held_by >> site & 1]

    def all_waiting(self, bit: int) -> "list[tuple[_Lane, int]]":
        symbol = self._requests[bit].symbol
        return [(lane, lane.bit_of[symbol]) for lane in self._wanters[symbol]]

    def _pack(self) -> None:
        """Give the pending requests the lowest bits, by deadline."""
        pending = (self._requests[bit] for bit in self.bit_of.values())
        self._requests = sorted(pending, key=lambda request: request.deadline_s)
        self.bit_of = {request.symbol: bit for bit, request in enumerate(self._requests)}
        self.pending = (1 << len(self._requests)) - 1
        width = max((request.held_by for request in self._requests), default=0).bit_length() // 8 + 1
        rows = b"".join(request.held_by.to_bytes(width, "little") for request in self._requests)
        table = np.unpackbits(np.frombuffer(rows, np.uint8).reshape(-1, width), axis=1, bitorder="little")
        self.held = defaultdict(int, enumerate(row_masks(table.T.astype(np.bool_))))
