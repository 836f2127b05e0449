"""A packet for each request: the baseline."""

import math

from sortedcontainers import SortedKeyList

from ....shared import Symbol
from ..._packets import Request, deadline_of


class UnmergedQueue:
    """A `Queue` that only sorts by deadline."""

    def __init__(self) -> None:
        self._by_deadline: SortedKeyList[Request, float] = SortedKeyList(key=deadline_of)
        self._requests: dict[tuple[int, Symbol], Request] = {}

    def __len__(self) -> int:
        return len(self._requests)

    def add(self, request: Request) -> None:
        if earlier := self._requests.get((request.client, request.symbol)):
            if earlier.deadline_s <= request.deadline_s:
                return
            self.cancel(request.client, request.symbol)
        self._insert(request)

    def cancel(self, client: int, symbol: Symbol) -> bool:
        if request := self._requests.get((client, symbol)):
            self._remove(request)
        return request is not None

    def earliest_deadline_s(self) -> float:
        return self._by_deadline[0].deadline_s if self._requests else math.inf

    def pop(self, request: tuple[int, Symbol] | None = None) -> list[Request]:
        packet = self._packet_for(self._requests[request] if request else self._by_deadline[0])
        for served in packet:
            self._remove(served)
        return packet

    def _packet_for(self, due: Request) -> list[Request]:
        return [due]

    def _insert(self, request: Request) -> None:
        self._requests[request.client, request.symbol] = request
        self._by_deadline.add(request)

    def _remove(self, request: Request) -> None:
        del self._requests[request.client, request.symbol]
        self._by_deadline.remove(request)
