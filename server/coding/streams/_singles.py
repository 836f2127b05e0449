"""Requests for single symbols, kept in lanes so that they merge with streams and with each other."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from sortedcontainers import SortedKeyList

from ....shared import CHUNK_SYMBOLS, Symbol, bits, row_masks
from .._queue import Request, deadline_of
from ._lane import Lanes, Place

# A lane is packed again when it has this many more bits than twice its pending requests.
_SPARE_BITS = 128


class Singles:
    """Every site's single requests, by deadline and by symbol. It keeps its lanes listed in `lanes`."""

    def __init__(self, lanes: Lanes) -> None:
        self.by_deadline: SortedKeyList[Request, float] = SortedKeyList(key=deadline_of)
        self.wanters: dict[Symbol, int] = {}
        """A mask of the clients that wait for each symbol."""
        self.backlogs = lanes.backlogs
        self._lanes = lanes
        self._by_client: dict[int, _SinglesLane] = {}

    def add(self, request: Request) -> None:
        """A repeat keeps the earlier deadline."""
        if (lane := self._by_client.get(request.client)) is None:
            lane = self._by_client[request.client] = _SinglesLane(request.client, self)
            self._lanes.add(lane)
        if (earlier := lane.find(request.symbol)) is None:
            lane.append(request)
            self._lanes.move(lane, (request.symbol.video, request.symbol.number // CHUNK_SYMBOLS))
        elif request.deadline_s < earlier.deadline_s:
            self.by_deadline.remove(earlier)
            earlier.deadline_s = request.deadline_s
            self.by_deadline.add(earlier)

    def places(self, symbol: Symbol) -> Iterator[Place]:
        for client in bits(self.wanters.get(symbol, 0)):
            lane = self._by_client[client]
            yield lane, lane.bit_of[symbol]

    def forget(self, client: int) -> None:
        if lane := self._by_client.pop(client, None):
            for bit in list(lane.bit_of.values()):
                lane.remove(bit)
            self._lanes.remove(lane)
        for lane in self._by_client.values():
            lane.held.pop(client, None)
        for request in self.by_deadline:
            request.held_by &= ~(1 << client)


class _SinglesLane:
    """Bits rise in the order of arrival, which is near enough to that of the deadlines."""

    def __init__(self, client: int, singles: Singles) -> None:
        self.client = client
        self.due_s = 0.0
        """Single requests are few and near, so they go before a site's streams."""
        self.pending = 0
        self.held = defaultdict[int, int](int)
        self.peers: list[int] = []
        self.bit_of: dict[Symbol, int] = {}
        self._requests: list[Request] = []
        self._singles = singles

    def find(self, symbol: Symbol) -> Request | None:
        return self._requests[self.bit_of[symbol]] if symbol in self.bit_of else None

    def append(self, request: Request) -> None:
        if len(self._requests) > 2 * len(self.bit_of) + _SPARE_BITS:
            self._pack()
        singles, held, flag = self._singles, self.held, 1 << len(self._requests)
        self.bit_of[request.symbol] = len(self._requests)
        self._requests.append(request)
        self.pending |= flag
        for site in bits(request.held_by):
            held[site] |= flag
        singles.by_deadline.add(request)
        singles.wanters[request.symbol] = singles.wanters.get(request.symbol, 0) | 1 << self.client
        singles.backlogs[self.client] += 1

    def earliest(self, candidates: int) -> int:
        return (candidates ^ candidates - 1).bit_length() - 1

    def symbol(self, bit: int) -> Symbol:
        return self._requests[bit].symbol

    def deadline_s(self, bit: int) -> float:
        return self._requests[bit].deadline_s

    def holders(self, bit: int, sites: list[int]) -> list[int]:
        held_by = self._requests[bit].held_by
        return [site for site in sites if held_by >> site & 1]

    def remove(self, bit: int) -> None:
        singles, request = self._singles, self._requests[bit]
        self.pending ^= 1 << bit
        del self.bit_of[request.symbol]
        singles.by_deadline.remove(request)
        singles.backlogs[self.client] -= 1
        if others := singles.wanters.pop(request.symbol) ^ 1 << self.client:
            singles.wanters[request.symbol] = others

    def _pack(self) -> None:
        """Give the pending requests the lowest bits, by deadline."""
        self._requests = sorted((self._requests[bit] for bit in self.bit_of.values()), key=deadline_of)
        self.bit_of = {request.symbol: bit for bit, request in enumerate(self._requests)}
        self.pending = (1 << len(self._requests)) - 1
        width = max((request.held_by for request in self._requests), default=0).bit_length() // 8 + 1
        rows = b"".join(request.held_by.to_bytes(width, "little") for request in self._requests)
        table = np.unpackbits(np.frombuffer(rows, np.uint8).reshape(-1, width), axis=1, bitorder="little")
        self.held = defaultdict(int, enumerate(row_masks(table.T.astype(np.bool_))))
