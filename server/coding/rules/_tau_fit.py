"""The τ-fit rule of Niesen and Maddah-Ali, through an index.

A new request joins the first packet, in order of deadline and then of arrival, that it can be merged
with at a misfit of at most τ. Two facts spare the paper's scan of the whole queue:

- Packets with the same (wanted_by, held_by) fit alike, so only the first of each such kind matters.
- The misfit of a mergeable pair is the Hamming distance between their footprints, wanted_by ∪
  held_by, so for a small τ the candidates can be looked up.
"""

from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import combinations, count
from math import comb, inf

from sortedcontainers import SortedList

from ....shared import Symbol
from ..._packets import Request
from ._queue import Bundle, Place

# The two ends of τ: any misfit will do, or none.
FIRST_FIT = 1 << 30
PERFECT_FIT = 0

_MAX_BALL = 4096
_LOOK_UP_COST = 4  # in steps of a scan, which ends at the first fit


def misfit(wanted_a: int, held_a: int, wanted_b: int, held_b: int) -> int | None:
    """How many cached copies a merge would waste, or None if the two cannot be merged."""
    if wanted_a & ~held_b or wanted_b & ~held_a:
        return None
    return ((wanted_a | held_a) ^ (wanted_b | held_b)).bit_count()


class TauFitQueue:
    """A `Queue` that merges each request as it is added, so that `pop` only takes a finished packet."""

    def __init__(self, tau: int) -> None:
        self._tau = tau
        self._tickets = count()
        self._by_deadline: SortedList[Place] = SortedList()
        self._by_request: dict[int, dict[Symbol, Bundle]] = {}
        self._pending = 0
        # Packets that can still take a request: by footprint, then by wanted_by, in order.
        self._kinds: dict[int, dict[int, list[Place]]] = {}
        self._first_of_kinds: SortedList[Place] = SortedList()
        self._clients_seen = 0

    def __len__(self) -> int:
        return self._pending

    def add(self, request: Request) -> None:
        waiting = self._by_request.setdefault(request.client, {})
        if packet := waiting.get(request.symbol):
            self._bring_forward(packet, request)
            return
        if packet := self._first_fitting(1 << request.client, request.held_by):
            self._unlist(packet)
            packet.requests.append(request)
        else:
            packet = Bundle([request], next(self._tickets))
        waiting[request.symbol] = packet
        self._pending += 1
        self._list(packet)

    def cancel(self, client: int, symbol: Symbol) -> bool:
        packet = self._by_request.get(client, {}).pop(symbol, None)
        if packet is None:
            return False
        self._pending -= 1
        self._unlist(packet)
        packet.requests = [request for request in packet.requests if request.client != client]
        if packet.requests:
            self._list(packet)
        return True

    def earliest_deadline_s(self) -> float:
        return self._by_deadline[0][0] if self._pending else inf

    def pop(self, request: tuple[int, Symbol] | None = None) -> list[Request]:
        packet = self._by_request[request[0]][request[1]] if request else self._by_deadline[0][2]
        self._unlist(packet)
        for served in packet.requests:
            del self._by_request[served.client][served.symbol]
        self._pending -= len(packet.requests)
        return packet.requests

    def _bring_forward(self, packet: Bundle, repeat: Request) -> None:
        self._unlist(packet)
        request = next(request for request in packet.requests if request.client == repeat.client)
        request.deadline_s = min(request.deadline_s, repeat.deadline_s)
        self._list(packet)

    def _first_fitting(self, wanted_by: int, held_by: int) -> Bundle | None:
        if not held_by:
            return None
        self._clients_seen |= wanted_by | held_by
        ball = _hamming_ball(self._clients_seen.bit_length(), self._tau)
        candidates: Iterable[Place] = self._first_of_kinds
        if ball is not None and len(ball) * _LOOK_UP_COST <= len(self._first_of_kinds):
            candidates = sorted(self._nearby(wanted_by, held_by, ball))
        for _, _, packet in candidates:
            if packet.held_by & wanted_by:
                waste = misfit(wanted_by, held_by, packet.wanted_by, packet.held_by)
                if waste is not None and waste <= self._tau:
                    return packet
        return None

    def _nearby(self, wanted_by: int, held_by: int, ball: tuple[int, ...]) -> Iterator[Place]:
        """The first packet of each kind whose footprint is within τ, and whose wanters hold this symbol."""
        footprint, not_held_by = wanted_by | held_by, ~held_by
        for flips in ball:
            if not flips & wanted_by and (kinds := self._kinds.get(footprint ^ flips)):
                for their_wanted_by, places in kinds.items():
                    if not their_wanted_by & not_held_by:
                        yield places[0]

    def _list(self, packet: Bundle) -> None:
        packet.summarise()
        place = packet.place
        self._by_deadline.add(place)
        if not packet.held_by:
            return
        kinds = self._kinds.setdefault(packet.wanted_by | packet.held_by, {})
        places = kinds.setdefault(packet.wanted_by, [])
        insort(places, place)
        if places[0] is place:
            self._first_of_kinds.add(place)
            if len(places) > 1:
                self._first_of_kinds.remove(places[1])

    def _unlist(self, packet: Bundle) -> None:
        place = packet.place
        self._by_deadline.remove(place)
        if not packet.held_by:
            return
        footprint = packet.wanted_by | packet.held_by
        kinds = self._kinds[footprint]
        places = kinds[packet.wanted_by]
        position = bisect_left(places, place)
        del places[position]
        if position == 0:
            self._first_of_kinds.remove(place)
            if places:
                self._first_of_kinds.add(places[0])
            else:
                del kinds[packet.wanted_by]
                if not kinds:
                    del self._kinds[footprint]


@lru_cache(maxsize=16)
def _hamming_ball(width: int, radius: int) -> tuple[int, ...] | None:
    """Every mask of at most `radius` bits, or None where they are too many to be worth looking up."""
    distances = range(min(radius, width) + 1)
    if sum(comb(width, distance) for distance in distances) > _MAX_BALL:
        return None
    singles = [1 << bit for bit in range(width)]
    return tuple(sum(flips) for distance in distances for flips in combinations(singles, distance))
