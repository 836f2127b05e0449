"""Sends lost datagrams again, in a way that cannot storm.

Only a client that a packet names may ask for it. Requests for one datagram are merged while it
waits and ignored just after it went, and each packet has a cap. A viewer that has no time for
another loss gets the datagram by unicast, once. Past the cap or the history, it asks for its
symbol anew.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

from msgspec import Struct

from ...shared import Run
from ..coding._encoder import PlannedPacket

_HISTORY_BYTES = 32 << 20
# A NACK this soon after a repair has most likely crossed it on the way.
_HOLD_OFF_S = 0.03
# The repairs of one packet add up to at most this many times its length.
_MAX_COPIES = 8
# A deadline is a second before the player is to have the symbol. Half of that is for multicast to try.
_UNICAST_AFTER_S = 0.5


class _Sent(Struct):
    run: Run
    planned: PlannedPacket
    repairs: int = 0
    repaired_at_s: dict[int, float] = {}
    settled: int = 0
    """The clients that have had their repair by unicast."""

    def deadline_s(self, client: int) -> float | None:
        """None for a client that may not ask for this packet."""
        if client in self.planned.by_unicast or self.settled >> client & 1:
            return None
        return next((it.deadline_s for it in self.planned.requests if it.client == client), None)


class Resend(NamedTuple):
    run: Run
    is_fill: bool


class Repairer:
    """What was sent lately. `remember` each packet, pass on each `nack`, and `pop` while any waits."""

    def __init__(self) -> None:
        self._history: OrderedDict[int, _Sent] = OrderedDict()
        self._history_bytes = 0
        self._waiting: dict[int, set[int]] = {}

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def remember(self, packet: int, run: Run, planned: PlannedPacket) -> None:
        self._history[packet] = _Sent(run, planned)
        self._history_bytes += len(run.data)
        while self._history_bytes > _HISTORY_BYTES:
            oldest, sent = self._history.popitem(last=False)
            self._history_bytes -= len(sent.run.data)
            self._waiting.pop(oldest, None)

    def lost_again(self, client: int, packet: int, positions: list[int], now_s: float) -> int:
        """How many of these datagrams had been repaired already. Only the server can tell."""
        sent = self._history.get(packet)
        if sent is None or sent.deadline_s(client) is None:
            return 0
        waiting = self._waiting.get(packet, ())
        return sum(
            now_s - at_s >= _HOLD_OFF_S
            and position not in waiting
            and (position in positions or not positions)
            for position, at_s in sent.repaired_at_s.items()
        )

    def nack(self, client: int, packet: int, positions: list[int], now_s: float) -> Run | None:
        """What to send by unicast, if anything. No positions means the whole packet."""
        sent = self._history.get(packet)
        if sent is None or (deadline_s := sent.deadline_s(client)) is None:
            return None
        lost = [at for at in range(sent.run.count) if at in positions or not positions]
        if now_s > deadline_s + _UNICAST_AFTER_S:
            sent.settled |= 1 << client
            return sent.run.only(lost) if lost else None
        if sent.repairs < _MAX_COPIES * sent.run.count:
            for position in lost:
                if now_s - sent.repaired_at_s.get(position, -math.inf) >= _HOLD_OFF_S:
                    self._waiting.setdefault(packet, set()).add(position)
        return None

    def pop(self, now_s: float) -> Resend:
        """The lost datagrams of the packet that has waited longest."""
        packet = next(iter(self._waiting))
        sent, positions = self._history[packet], sorted(self._waiting.pop(packet))
        sent.repairs += len(positions)
        sent.repaired_at_s.update(dict.fromkeys(positions, now_s))
        return Resend(sent.run.only(positions), sent.planned.is_fill)
