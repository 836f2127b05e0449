"""One connection's view of the shared link: opens, joins and mends datagrams, and judges the reception."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress

from ...shared import (
    Datagram,
    ForeignDatagramError,
    ForgedDatagramError,
    ProtocolError,
    Rekey,
    Run,
    Seal,
    Welcome,
    is_repair,
)
from .._counters import ClientCounters
from ._arrivals import ArrivalLog
from ._kept import KeptDatagrams
from ._link_monitor import LinkMonitor
from ._reassembler import Nack, Reassembler

_FORMER_SEALS = 8


class Receiver:
    """Turns datagrams into the bodies of packets. A foreign or forged one is counted and dropped.

    At `next_poll_s`, `poll`. What that finds waits in `nacks` for the next `report`.
    """

    def __init__(self, welcome: Welcome, token: str | None, counters: ClientCounters, now_s: float) -> None:
        self.monitor = LinkMonitor(now_s)
        self.arrivals = ArrivalLog(now_s)
        self.nacks: dict[int, list[int]] = {}
        self.unreported = 0
        """Datagrams since the last report."""
        self._seal, self._token = Seal.of(welcome, token), token if welcome.has_token else None
        self._former_seals: deque[tuple[Seal, int]] = deque(maxlen=_FORMER_SEALS)
        """Each with the packet before which it holds. Repairs still bring datagrams under them."""
        self._reassembler = Reassembler(welcome.next_packet, counters)
        self._kept = KeptDatagrams()
        self._counters = counters
        self._unpolled = 0

    def reseal(self, rekey: Rekey) -> None:
        self._former_seals.append((self._seal, rekey.next_packet))
        self._seal = Seal(self._token, rekey.salt, rekey.link_key)

    def on_runs(self, runs: list[Run], is_of_use: Callable[[bytes], bool], now_s: float) -> Iterator[bytes]:
        """The bodies of the packets that these complete, less any whose first slice is of no use here."""
        for run in runs:
            # On a good link a run is the next packet, whole. The rest of one for others is then never opened.
            number = self._reassembler.next_packet
            if (body := self._seal.open_run(number, run, is_of_use)) is None:
                yield from filter(None, (self._on_datagram(data, now_s) for data in run.datagrams))
                continue
            self._reassembler.pass_by(run.count)
            self._counters.datagrams += run.count
            self.arrivals.mark(number, now_s)
            self.arrivals.heard_bytes += len(run.data)
            self._count_fresh(run.count, now_s)
            self._kept.keep(number, 0, run, now_s)
            if packet := self._mend(number, body, now_s) if is_repair(body) else body:
                yield packet

    def next_poll_s(self) -> float:
        return min(self._reassembler.next_poll_s(), self.monitor.next_poll_s())

    def poll(self, now_s: float) -> bool:
        """Says whether anything has been lost since the last call, or may have been."""
        reassembler = self._reassembler
        self.nacks.update(reassembler.poll(now_s))
        lost, reassembler.lost = reassembler.lost, 0
        self.monitor.poll(self._unpolled, lost, now_s)
        self.unreported, self._unpolled = self.unreported + lost, 0
        if self.monitor.problem:
            self.give_up_losses()
            return False
        return bool(lost) or self.monitor.is_quiet(now_s)

    def give_up_losses(self) -> None:
        """The server is not to hear of them, and so must not count on any packet so far."""
        self.nacks.clear()
        self._reassembler.give_up()

    def report(self) -> tuple[list[Nack], tuple[int, int]]:
        """The `nack` and `accounted` of a batch. Call `poll` first."""
        nacks = [nack for nack in self.nacks.items() if self._reassembler.lacks(nack[0])]
        self.nacks, self.unreported = {}, 0
        self._counters.nacks += len(nacks)
        return nacks, self._reassembler.accounted

    def _on_datagram(self, data: bytes, now_s: float) -> bytes | None:
        """The body of the packet that this datagram completes, if any."""
        if (datagram := self._open(data)) is None:
            return None
        self._counters.datagrams += 1
        if self.monitor.problem:
            self._reassembler.skip_gap(datagram.packet)
        if datagram.packet >= self._reassembler.next_packet:
            self.arrivals.mark(datagram.packet, now_s)
        self.arrivals.heard_bytes += len(data)
        duplicates = self._counters.duplicate_datagrams
        body = self._add(datagram, data, now_s)
        # A replay is no sign that the link works.
        if self._counters.duplicate_datagrams == duplicates:
            self._count_fresh(1, now_s)
        return self._mend(datagram.packet, body, now_s) if body and is_repair(body) else body

    def _count_fresh(self, datagrams: int, now_s: float) -> None:
        self.monitor.on_datagram(now_s)
        self._unpolled += datagrams
        self.unreported += datagrams

    def _open(self, data: bytes) -> Datagram | None:
        try:
            return self._seal.open(data)
        except ForeignDatagramError:
            for seal, stop in self._former_seals:
                with suppress(ProtocolError):
                    if (datagram := seal.open(data)).packet < stop:
                        return datagram
            self._counters.foreign_datagrams += 1
        except ForgedDatagramError:
            self._counters.forged_datagrams += 1
        return None

    def _add(self, datagram: Datagram, data: bytes, now_s: float) -> bytes | None:
        self._kept.keep(datagram.packet, datagram.position, Run(data, len(data)), now_s)
        return self._reassembler.add(datagram, now_s)

    def _mend(self, number: int, repair: bytes, now_s: float) -> bytes | None:
        if not (data := self._kept.recover(number, repair)) or (datagram := self._open(data)) is None:
            return None
        self._counters.mended_datagrams += 1
        return self._add(datagram, data, now_s)
