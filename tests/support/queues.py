"""The paper's notation, and its queue done the plain way."""

from dataclasses import dataclass, field

from xorcast.server._packets import Request
from xorcast.shared import BitSet, Symbol, Video

VIDEO = Video(bytes(16), 10**12, 10_000)


def mask(clients):
    return sum(1 << client for client in clients)


def request(name, client, held_by, deadline_s=0.0):
    number = ord(name) if isinstance(name, str) else name
    return Request(client, Symbol(VIDEO, number), mask(held_by), deadline_s)


def names(packet):
    return "".join(sorted(chr(it.symbol.number) for it in packet))


def drain(queue):
    packets = []
    while len(queue):
        packets.append(queue.pop())
    return packets


def is_decodable(packet):
    return all(it.held_by >> me.client & 1 for me in packet for it in packet if it.symbol != me.symbol)


def paper_misfit(wanted_a, held_a, wanted_b, held_b):
    if not (wanted_a <= held_b and wanted_b <= held_a):
        return float("inf")
    return len(held_a - (held_b | wanted_b)) + len(held_b - (held_a | wanted_a))


@dataclass
class Merged:
    ticket: int
    requests: list = field(default_factory=list)

    def sets(self):
        held_by = set.intersection(*(set(BitSet(it.held_by)) for it in self.requests))
        return {it.client for it in self.requests}, held_by

    def place(self):
        return min(it.deadline_s for it in self.requests), self.ticket


class LinearScan:
    """Sets, and a walk down the whole queue for each request."""

    def __init__(self, tau):
        self._tau = tau
        self._queue = []
        self._tickets = 0

    def __len__(self):
        return sum(len(merged.requests) for merged in self._queue)

    def add(self, new):
        if old := self._find(new.client, new.symbol):
            old.deadline_s = min(old.deadline_s, new.deadline_s)
            return
        for merged in sorted(self._queue, key=Merged.place):
            if paper_misfit({new.client}, set(BitSet(new.held_by)), *merged.sets()) <= self._tau:
                merged.requests.append(new)
                return
        self._tickets += 1
        self._queue.append(Merged(self._tickets, [new]))

    def cancel(self, client, symbol):
        old = self._find(client, symbol)
        self._keep(lambda it: it is not old)
        return old is not None

    def pop(self):
        first = min(self._queue, key=Merged.place)
        self._queue.remove(first)
        return first.requests

    def _find(self, client, symbol):
        pending = (it for merged in self._queue for it in merged.requests)
        return next((it for it in pending if (it.client, it.symbol) == (client, symbol)), None)

    def _keep(self, wanted):
        for merged in self._queue:
            merged.requests = list(filter(wanted, merged.requests))
        self._queue = [merged for merged in self._queue if merged.requests]
