"""The datagrams that were heard lately, sealed as they came, with which a repair packet is undone."""

from collections import deque

from ...shared import (
    KEPT_FOR_REPAIR_BYTES,
    KEPT_FOR_REPAIR_S,
    ProtocolError,
    Run,
    unpack_repair,
    xor,
)

# What Python takes for each, beside its bytes.
_ENTRY_BYTES = 300


class KeptDatagrams:
    """`keep` each run or datagram, and have it `recover` what a repair packet brings."""

    def __init__(self) -> None:
        self._runs: dict[tuple[int, int], Run] = {}
        """By packet, and by the position of the first datagram."""
        self._order: deque[tuple[float, tuple[int, int]]] = deque()
        self._kept_bytes = 0

    def keep(self, packet: int, position: int, run: Run, now_s: float) -> None:
        """A run of several must be a whole packet."""
        runs, order, key = self._runs, self._order, (packet, position)
        if runs.setdefault(key, run) is not run:
            return
        order.append((now_s, key))
        self._kept_bytes += len(run.data) + _ENTRY_BYTES
        while order[0][0] < now_s - 2 * KEPT_FOR_REPAIR_S or self._kept_bytes > 2 * KEPT_FOR_REPAIR_BYTES:
            self._kept_bytes -= len(runs.pop(order.popleft()[1]).data) + _ENTRY_BYTES

    def recover(self, number: int, body: bytes) -> bytes | None:
        """The one datagram of that repair packet that is not here. None if there are more, or none."""
        try:
            terms, payload = unpack_repair(number, body)
        except ProtocolError:
            return None
        datagrams = [self._find(term.packet, term.position) for term in terms]
        if datagrams.count(b"") != 1:
            return None
        return xor([payload, *filter(None, datagrams)])[: terms[datagrams.index(b"")].size]

    def _find(self, packet: int, position: int) -> bytes:
        if run := self._runs.get((packet, position)):
            return run.datagram(0)
        return run.datagram(position) if (run := self._runs.get((packet, 0))) else b""
