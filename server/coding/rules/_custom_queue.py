"""The queue behind a user's own merge rule. Nothing that the rule returns is trusted.

A returned request only names a client and a symbol. Whether it is pending, and who holds the symbol, is
taken from the queue's own records.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import islice
from reprlib import repr as short_repr

from sortedcontainers import SortedKeyList

from ....shared import BitSet, Symbol, Warner
from ..._packets import Request, deadline_of
from ._custom_rule import CustomRule, describe_error
from ._rule_protocol import MergeRuleError, PendingRequest
from ._unmerged import UnmergedQueue

# A broken rule may fail on every packet, which is hundreds of times a second.
_WARN_EVERY_S = 60
# Every set of holders that twelve clients can make.
_KEPT_HOLDER_SETS = 1 << 12


class _BadPacketError(Exception):
    """Its text completes "the packet ..."."""


class CustomQueue(UnmergedQueue):
    """A `Queue` that asks a user's rule for each packet, and checks the answer.

    If the rule fails, `pop` warns and gives the due request alone, or raises `MergeRuleError` if `strict`.
    """

    def __init__(self, rule: CustomRule, strict: bool = False) -> None:
        super().__init__()
        self._rule = rule
        self._strict = strict
        self._in_order: dict[int, SortedKeyList[Request, float]] = {}
        """The requests of each busy client, by deadline."""
        self._packets = 0
        self._warn = Warner(every_s=_WARN_EVERY_S)

    def _insert(self, request: Request) -> None:
        super()._insert(request)
        if request.client not in self._in_order:
            self._in_order[request.client] = SortedKeyList(key=deadline_of)
        self._in_order[request.client].add(request)

    def _remove(self, request: Request) -> None:
        super()._remove(request)
        self._in_order[request.client].remove(request)
        if not self._in_order[request.client]:
            del self._in_order[request.client]

    def _packet_for(self, due: Request) -> list[Request]:
        self._packets += 1
        try:
            packet = self._ask_rule(due)
            _check_packet(packet, due)
        except _BadPacketError as fault:
            problem = f"the merge rule {self._rule} failed: packet {self._packets} {fault}"
            if self._strict:
                raise MergeRuleError(problem) from fault.__cause__
            self._warn(f"{problem}; the due symbol goes alone each time that it fails", key="fault")
            packet = [due]
        return packet

    def _ask_rule(self, due: Request) -> list[Request]:
        try:
            answer = self._rule.rule.merge(_View(due, self._in_order))
            # One more than can be right is enough to find the fault in an answer that never ends.
            return [self._own_record(item) for item in islice(answer, len(self._in_order) + 1)]
        except (_BadPacketError, KeyboardInterrupt):
            raise
        except BaseException as error:  # Not even sys.exit() in a rule may stop the server.
            raise _BadPacketError(f"was not made: {describe_error(error)}") from error

    def _own_record(self, item: object) -> Request:
        if not isinstance(item, PendingRequest):
            raise _BadPacketError(f"has {short_repr(item)}, which is not a request")
        if isinstance(item.symbol, Symbol) and (request := self._requests.get((item.client, item.symbol))):
            return request
        raise _BadPacketError(f"has a request of client {short_repr(item.client)} that is not pending")


def _check_packet(packet: list[Request], due: Request) -> None:
    if due not in packet:
        raise _BadPacketError(f"lacks the due request of client {due.client}, which would leave late")
    members = 0
    wanters: dict[Symbol, int] = {}
    for request in packet:
        if members & request.wanted_by:
            raise _BadPacketError(f"cannot be decoded by client {request.client}, which is in it twice")
        members |= request.wanted_by
        wanters[request.symbol] = wanters.get(request.symbol, 0) | request.wanted_by
    for request in packet:
        if lacking := members & ~wanters[request.symbol] & ~request.held_by:
            raise _BadPacketError(
                f"cannot be decoded by client {BitSet(lacking).first}, "
                f"which lacks the symbol for client {request.client}"
            )


class _View:
    """The `QueueView` for one packet."""

    def __init__(self, due: Request, in_order: Mapping[int, Sequence[Request]]) -> None:
        self._due = _as_value(due)
        self._in_order = in_order

    @property
    def due(self) -> PendingRequest:
        return self._due

    @property
    def busy_clients(self) -> Sequence[int]:
        return sorted(self._in_order)

    def pending(self, client: int, /) -> Iterator[PendingRequest]:
        return map(_as_value, self._in_order.get(client, ()))


def _as_value(request: Request) -> PendingRequest:
    return PendingRequest(request.client, request.symbol, _as_set(request.held_by), request.deadline_s)


@lru_cache(maxsize=_KEPT_HOLDER_SETS)
def _as_set(clients: int) -> frozenset[int]:
    return frozenset(BitSet(clients))
