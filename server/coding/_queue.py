"""What every coded-symbol queue takes and gives. Sets of clients are bit masks.

A packet is a list of requests. It can be decoded by every client in it exactly when each of them
holds the symbols of all the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Protocol

from msgspec import Struct

from ...shared import Symbol


class Request(Struct, eq=False, gc=False):
    """One client's wait for one symbol. `held_by` is the other clients that held it when it was asked for."""

    client: int
    symbol: Symbol
    held_by: int
    deadline_s: float

    @property
    def wanted_by(self) -> int:
        return 1 << self.client


@dataclass(slots=True, eq=False)
class Bundle:
    """Requests that will leave together. The ticket orders bundles that have the same deadline."""

    requests: list[Request]
    ticket: int
    wanted_by: int = 0
    held_by: int = 0
    deadline_s: float = 0.0

    @property
    def place(self) -> "Place":
        return self.deadline_s, self.ticket, self

    def summarise(self) -> None:
        """Work out the fields from the requests: any that wants, all that hold, and the earliest deadline."""
        wanted_by, held_by, deadline_s = 0, self.requests[0].held_by, self.requests[0].deadline_s
        for request in self.requests:
            wanted_by |= 1 << request.client
            # Keeping the same integer where it can saves a new one for each bundle.
            if held_by & request.held_by != held_by:
                held_by &= request.held_by
            if request.deadline_s < deadline_s:
                deadline_s = request.deadline_s
        self.wanted_by, self.held_by, self.deadline_s = wanted_by, held_by, deadline_s


deadline_of: Callable[[Request | Bundle], float] = attrgetter("deadline_s")

Place = tuple[float, int, Bundle]


class Queue(Protocol):
    """A merge rule, as the server and the simulator drive it: `add` requests, and `pop` at `start_by_s`."""

    def __len__(self) -> int:
        """The number of pending requests."""

    def pending(self, client: int) -> int:
        """How many requests the client has pending."""

    def has(self, client: int, symbol: Symbol) -> bool: ...

    def add(self, request: Request) -> None:
        """Queue a request. If the client already waits for that symbol, keep the earlier deadline."""

    def cancel(self, client: int, symbol: Symbol) -> bool:
        """Withdraw a request, and say whether it was pending."""

    def forget(self, client: int) -> None:
        """Withdraw all of a client's requests, and stop counting on its cache."""

    def start_by_s(self, packet_time_s: float) -> float | None:
        """When sending must start for every deadline to be met, or None if nothing is pending."""

    def pop(self, request: tuple[int, Symbol] | None = None) -> list[Request]:
        """Take the packet for a pending (client, symbol), or else the one with the earliest deadline."""


def latest_start_s(deadline_at: Callable[[int], float], count: int, time_each_s: float) -> float:
    """When to start on `count` jobs, sorted by deadline, for each to be done in time.

    It looks at ever longer runs of jobs, each as if all were due with its first. That starts a
    little early and costs O(log count) look-ups, where the exact answer costs O(count).
    """
    start_s, position = deadline_at(0), 0
    while position < count:
        deadline_s = deadline_at(position)
        if deadline_s - count * time_each_s >= start_s:
            break
        position = min(count, position + 1 + position // 16)
        start_s = min(start_s, deadline_s - position * time_each_s)
    return start_s
