"""What every coded-symbol queue takes and gives. Sets of clients are bit masks.

A packet is a list of requests. It can be decoded by every client in it exactly when each of them
holds the symbols of all the others.
"""

from dataclasses import dataclass
from typing import Protocol

from ....shared import Symbol
from ..._packets import Request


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


Place = tuple[float, int, Bundle]


class Queue(Protocol):
    """A merge rule, as the server and the simulators drive it: `add` requests, and `pop` when one is due."""

    def __len__(self) -> int:
        """The number of pending requests."""

    def add(self, request: Request) -> None:
        """Queue a request. If the client already waits for that symbol, keep the earlier deadline."""

    def cancel(self, client: int, symbol: Symbol) -> bool:
        """Withdraw a request, and say whether it was pending."""

    def earliest_deadline_s(self) -> float:
        """Inf if nothing is pending."""

    def pop(self, request: tuple[int, Symbol] | None = None) -> list[Request]:
        """Take the packet for a pending (client, symbol), or else the one with the earliest deadline."""
