"""What a user's own merge rule is given, and what it returns. `xorcast.api` makes all of this public.

A rule is asked for one packet at a time, and is never told of a request that comes or goes. Requests are
plain values, made as the rule reads them. So the server is free in how it keeps what is pending.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from ....shared import UserError


@dataclass(frozen=True, slots=True)
class PendingRequest:
    """One client's wait for one symbol. Compare requests with `==`, as each is made anew when it is read."""

    client: int
    symbol: Hashable
    """Equal for requests of the same symbol of the same video, and otherwise opaque."""
    held_by: frozenset[int]
    """The other clients whose caches hold the symbol, idle ones included."""
    deadline: float
    """Only differences mean anything: they are seconds live, and arrivals of requests in the simulator."""


class QueueView(Protocol):
    """What is pending, to be read during one call of `MergeRule.merge` and not after it."""

    @property
    def due(self) -> PendingRequest:
        """The request that must leave now."""

    @property
    def busy_clients(self) -> Sequence[int]:
        """Those with a request pending, in rising order."""

    def pending(self, client: int, /) -> Iterator[PendingRequest]:
        """The client's requests, earliest deadline first. There may be very many, so stop early."""


class MergeRule(Protocol):
    """Chooses the requests that share a packet. Any object with this method is a rule."""

    def merge(self, queue: QueueView, /) -> Iterable[PendingRequest]:
        """The requests of the packet that leaves now: `queue.due`, and at most one of each other client.

        Each of their clients must hold every symbol of the packet but the one that it asks for.
        """


class MergeRuleError(UserError):
    """A merge rule raised in the simulator, or made a packet that may not be sent. The text says which."""
