"""Every request that a viewer waits for, and which to serve next.

A request is held until it is due, as every moment in the queue is a chance to merge. It is due when
the link, at its rate, has just enough time left for the backlog. The earliest deadline goes first,
whether by multicast or unicast. Downloads have none, and take turns in the time that is left over.
"""

import math

from ..shared._symbols import Symbol
from ._queue import Queue, Request
from ._unmerged import UnmergedQueue

DOWNLOAD_PATIENCE_S = 120.0


class Backlog:
    def __init__(self, shared: Queue) -> None:
        self._shared = shared
        self._unicast = UnmergedQueue()
        self._downloads: dict[int, dict[Symbol, None]] = {}

    def __len__(self) -> int:
        return len(self._shared) + len(self._unicast)

    @property
    def has_downloads(self) -> bool:
        return bool(self._downloads)

    def pending(self, client: int) -> int:
        return self._shared.pending(client) + self._unicast.pending(client)

    def is_shared(self, client: int, symbol: Symbol) -> bool:
        return self._shared.has(client, symbol)

    def add(self, request: Request, by_unicast: bool, is_download: bool) -> None:
        queue, other = (self._unicast, self._shared) if by_unicast else (self._shared, self._unicast)
        if other.pending(request.client):
            other.cancel(request.client, request.symbol)
        queue.add(request)
        if is_download:
            self._downloads.setdefault(request.client, {})[request.symbol] = None

    def cancel(self, client: int, symbol: Symbol) -> bool:
        self._end_download(client, symbol)
        return self._shared.cancel(client, symbol) or self._unicast.cancel(client, symbol)

    def forget(self, client: int) -> None:
        self._shared.forget(client)
        self._unicast.forget(client)
        self._downloads.pop(client, None)

    def start_by_s(self, packet_time_s: float) -> float:
        """Each queue counts on a share of the link that is in proportion to its length."""
        if not len(self._unicast):
            start_s = self._shared.start_by_s(packet_time_s)
            return math.inf if start_s is None else start_s
        lengths = {queue: length for queue in (self._shared, self._unicast) if (length := len(queue))}
        starts_s = [
            queue.start_by_s(packet_time_s * sum(lengths.values()) / it) for queue, it in lengths.items()
        ]
        return min((start_s for start_s in starts_s if start_s is not None), default=math.inf)

    def pop(self, download: bool) -> tuple[list[Request], bool]:
        """The next packet, and whether it goes by unicast."""
        request: tuple[int, Symbol] | None = None
        if download:
            client = next(iter(self._downloads))
            symbols = self._downloads[client] = self._downloads.pop(client)
            request = client, next(iter(symbols))
            by_unicast = self._unicast.has(*request)
        elif (unicast_s := self._unicast.start_by_s(0)) is None:
            by_unicast = False
        else:
            by_unicast = (shared_s := self._shared.start_by_s(0)) is None or unicast_s < shared_s
        packet = (self._unicast if by_unicast else self._shared).pop(request)
        for served in packet if self._downloads else ():
            self._end_download(served.client, served.symbol)
        return packet, by_unicast

    def _end_download(self, client: int, symbol: Symbol) -> None:
        if symbols := self._downloads.get(client):
            symbols.pop(symbol, None)
            if not symbols:
                del self._downloads[client]
