"""The single symbols that a client waits for, and what it has yet to tell the server about them.

A symbol that has not come soon after its deadline, or did not decode, is asked for again, ever less
often. The server then sends it by unicast. That one rule covers all that repair by datagram misses.
"""

import heapq
import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from msgspec import Struct

from ...shared import Symbol
from .._counters import ClientCounters

_LONGEST_RETRY_S = 2.5
# How long past its deadline a symbol is asked for again, by the retries so far. The first leaves time for
# repair by datagram, yet falls within the second between a deadline and the player's need.
_RETRY_DELAYS_S = [*(0.3 * 1.5**retries for retries in range(6)), _LONGEST_RETRY_S]
# One for the request and its packet, and the rest for repairs, which may be lost in their turn.
ROUND_TRIPS_AHEAD = 6
# A request that is late from the start still gets time for its packet and for one repair.
ROUND_TRIPS_TO_RETRY = 2.5
# Keeps a message well below MAX_CLIENT_MESSAGE_BYTES.
_MAX_BATCH = 20_000
# After a restart of the server, the other clients need a moment to say again what they hold.
_REGROUP_S = 1.0
# A deadline that is earlier by less than this is not worth a message.
SAME_TIME_S = 0.2


class Ask(Struct, frozen=True, gc=False):
    symbol: Symbol
    wait_s: float
    again: bool


class Hastening(Struct, frozen=True, gc=False):
    symbol: Symbol
    wait_s: float
    wanted_in_s: float


class Batch(NamedTuple):
    """What to tell the server, in the order in which it must take it."""

    cancels: list[Symbol]
    asks: list[Ask]
    hastenings: list[Hastening]


class _Waiting(Struct, gc=False):
    deadline_s: float
    wanted_s: float = math.inf
    sent: bool = False
    retries: int = 0
    retry_at_s: float = math.inf
    is_deferred: bool = False
    """Held back after `start_over`. It goes out at `retry_at_s`, and does not count as a retry."""


class Requester:
    """Requests for single symbols, with their deadlines and retries: for repair, or in place of streams.

    `want` a symbol, perhaps `hasten` it, and `drop` it when it comes or nobody waits any more. At
    `next_poll_s`, send the batch that `poll` returns. Call `start_over` for each new connection.
    """

    def __init__(self, counters: ClientCounters) -> None:
        self.round_trip_s = 0.0
        self._counters = counters
        self._waiting: dict[Symbol, _Waiting] = {}
        self._to_ask: dict[Symbol, None] = {}
        self._to_hasten: dict[Symbol, None] = {}
        self._to_cancel: dict[Symbol, None] = {}
        # Neighbouring symbols share a deadline, and so a time to be asked for again.
        self._retries: dict[float, list[Symbol]] = {}
        self._retry_times_s: list[float] = []

    def __len__(self) -> int:
        return len(self._waiting)

    def __contains__(self, symbol: Symbol) -> bool:
        return symbol in self._waiting

    def _among(self, symbols: Iterable[Symbol]) -> Iterator[Symbol]:
        return filter(self._waiting.__contains__, symbols)

    def want(self, symbol: Symbol, deadline_s: float) -> None:
        """Ask for a symbol, or make the request for it more urgent. A download's deadline is infinite."""
        waiting = self._waiting.get(symbol)
        if waiting is None:
            self._waiting[symbol] = _Waiting(deadline_s)
        elif deadline_s < waiting.deadline_s - SAME_TIME_S:
            waiting.deadline_s = deadline_s
        else:
            return
        self._to_ask[symbol] = None

    def expect(self, symbol: Symbol, deadline_s: float, wanted_s: float, now_s: float) -> None:
        """Ask for a symbol only if it fails to come, since a stream has asked for it already."""
        if symbol not in self._waiting:
            self._waiting[symbol] = _Waiting(deadline_s, wanted_s)
            self._plan_retry(symbol, self._waiting[symbol], now_s)

    def hasten(self, symbol: Symbol, wanted_s: float, deadline_s: float) -> None:
        """Have a symbol sent at `wanted_s` if the link has room. Raises KeyError unless it is waited for."""
        waiting = self._waiting[symbol]
        if wanted_s < waiting.wanted_s:
            waiting.wanted_s, waiting.deadline_s = wanted_s, min(waiting.deadline_s, deadline_s)
            (self._to_ask if waiting.is_deferred else self._to_hasten)[symbol] = None

    def want_again(self, symbol: Symbol, deadline_s: float) -> None:
        """After a failed decode. Only the first asks at once, so that failures cannot storm."""
        waiting = self._waiting.setdefault(symbol, _Waiting(deadline_s))
        if not waiting.retries:
            waiting.retries = 1
            self._to_ask[symbol] = None
            self._counters.repeated_requests += 1

    def drop(self, symbol: Symbol, served: bool = False) -> None:
        """Stop waiting. Unless the server has `served` the request, it is told."""
        if (waiting := self._waiting.pop(symbol, None)) is None:
            return
        self._to_ask.pop(symbol, None)
        self._to_hasten.pop(symbol, None)
        if waiting.sent and not served:
            self._to_cancel[symbol] = None

    def start_over(self, now_s: float) -> None:
        """Ask for everything anew, since the server has forgotten it or is to send it another way."""
        soon_s = now_s + 2 * _REGROUP_S + ROUND_TRIPS_AHEAD * self.round_trip_s
        for symbol, waiting in self._waiting.items():
            waiting.retries = 0
            waiting.is_deferred = soon_s < min(waiting.deadline_s, waiting.wanted_s)
            if waiting.is_deferred:
                self._to_ask.pop(symbol, None)
                self._retry_at(symbol, now_s + _REGROUP_S)
            else:
                self._to_ask[symbol] = None

    def next_poll_s(self) -> float:
        if self._to_ask or self._to_hasten or self._to_cancel:
            return -math.inf
        return self._retry_times_s[0] if self._retry_times_s else math.inf

    def poll(self, now_s: float) -> Batch:
        """What to send now. Asks wait until all cancels have gone, and hastenings until all asks have."""
        self._queue_retries(now_s)
        cancels = _take(self._to_cancel)
        asks = [] if self._to_cancel else [self._ask(it, now_s) for it in _take(self._to_ask)]
        hastenings = [] if self._to_ask else [self._hasten(it, now_s) for it in _take(self._to_hasten)]
        return Batch(cancels, asks, hastenings)

    def _queue_retries(self, now_s: float) -> None:
        """Also clears later times whose symbols have all come, so that they wake nobody."""
        while self._retry_times_s:
            retry_at_s = self._retry_times_s[0]
            if retry_at_s > now_s and any(self._among(self._retries[retry_at_s])):
                break
            for symbol in self._among(self._retries.pop(heapq.heappop(self._retry_times_s))):
                waiting = self._waiting[symbol]
                if waiting.retry_at_s == retry_at_s and symbol not in self._to_ask:
                    if not waiting.is_deferred:
                        waiting.retries += 1
                        self._counters.repeated_requests += 1
                    self._to_ask[symbol] = None

    def _ask(self, symbol: Symbol, now_s: float) -> Ask:
        waiting = self._waiting[symbol]
        waiting.sent, waiting.is_deferred = True, False
        if waiting.wanted_s < math.inf:
            self._to_hasten[symbol] = None
        self._plan_retry(symbol, waiting, now_s)
        return Ask(symbol, self._wait_s(waiting, now_s), waiting.retries > 0)

    def _hasten(self, symbol: Symbol, now_s: float) -> Hastening:
        waiting = self._waiting[symbol]
        self._plan_retry(symbol, waiting, now_s)
        wanted_in_s = max(0.0, waiting.wanted_s - now_s - self.round_trip_s)
        return Hastening(symbol, self._wait_s(waiting, now_s), wanted_in_s)

    def _wait_s(self, waiting: _Waiting, now_s: float) -> float:
        wait_s = waiting.deadline_s - now_s - ROUND_TRIPS_AHEAD * self.round_trip_s
        return wait_s if wait_s > 0 else 0.0

    def _plan_retry(self, symbol: Symbol, waiting: _Waiting, now_s: float) -> None:
        """A wanted symbol may only be waiting for room, so the deadline counts, where there is one."""
        if waiting.deadline_s < math.inf:
            delay_s = _RETRY_DELAYS_S[waiting.retries if waiting.retries < len(_RETRY_DELAYS_S) else -1]
            self._retry_at(
                symbol, max(waiting.deadline_s, now_s + ROUND_TRIPS_TO_RETRY * self.round_trip_s) + delay_s
            )
        elif waiting.wanted_s < math.inf:
            delay_s = _LONGEST_RETRY_S + ROUND_TRIPS_AHEAD * self.round_trip_s
            self._retry_at(symbol, max(waiting.wanted_s, now_s) + delay_s)
        else:
            waiting.retry_at_s = math.inf

    def _retry_at(self, symbol: Symbol, time_s: float) -> None:
        self._waiting[symbol].retry_at_s = time_s
        if time_s in self._retries:
            self._retries[time_s].append(symbol)
        else:
            self._retries[time_s] = [symbol]
            heapq.heappush(self._retry_times_s, time_s)


def _take(symbols: dict[Symbol, None]) -> list[Symbol]:
    taken = list(islice(symbols, _MAX_BATCH))
    for symbol in taken:
        del symbols[symbol]
    return taken
