"""A packet for each request: the baseline, and the queue for unicast."""

from sortedcontainers import SortedKeyList

from ...shared import Symbol
from ._queue import Request, deadline_of, latest_start_s


class UnmergedQueue:
    """A `Queue` that only sorts by deadline."""

    def __init__(self) -> None:
        self._by_deadline: SortedKeyList[Request, float] = SortedKeyList(key=deadline_of)
        self._by_client: dict[int, dict[Symbol, Request]] = {}
        self.is_empty = True
        """Asked for every packet, and quicker than the length of a sorted list."""

    def __len__(self) -> int:
        return len(self._by_deadline)

    def pending(self, client: int) -> int:
        return len(self._by_client.get(client, ()))

    def has(self, client: int, symbol: Symbol) -> bool:
        return symbol in self._by_client.get(client, ())

    def add(self, request: Request) -> None:
        waiting = self._by_client.setdefault(request.client, {})
        if earlier := waiting.get(request.symbol):
            if earlier.deadline_s <= request.deadline_s:
                return
            self._by_deadline.remove(earlier)
        waiting[request.symbol] = request
        self._by_deadline.add(request)
        self.is_empty = False

    def cancel(self, client: int, symbol: Symbol) -> bool:
        if request := self._by_client.get(client, {}).pop(symbol, None):
            self._by_deadline.remove(request)
            self.is_empty = not self._by_deadline
        return request is not None

    def forget(self, client: int) -> None:
        for request in self._by_client.pop(client, {}).values():
            self._by_deadline.remove(request)
        self.is_empty = not self._by_deadline

    def start_by_s(self, packet_time_s: float) -> float | None:
        if not (count := len(self._by_deadline)):
            return None
        return latest_start_s(lambda at: self._by_deadline[at].deadline_s, count, packet_time_s)

    def pop(self, request: tuple[int, Symbol] | None = None) -> list[Request]:
        taken = self._by_client[request[0]][request[1]] if request else self._by_deadline[0]
        self.cancel(taken.client, taken.symbol)
        return [taken]
