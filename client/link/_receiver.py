"""One connection's view of the shared link: opens datagrams, joins them, and judges the reception."""

from collections.abc import Callable
from typing import NamedTuple

from ...shared import ForeignDatagramError, ForgedDatagramError, Run, Seal, Welcome
from .._counters import ClientCounters
from ._link_monitor import LinkMonitor
from ._reassembler import Reassembler


class ReceptionReport(NamedTuple):
    """The packets to repair, each with its lost positions, and how many datagrams came and did not."""

    nack: list[tuple[int, list[int]]]
    heard: int
    lost: int


class Receiver:
    """Turns datagrams into the bodies of packets. A foreign or forged one is counted and dropped.

    Try `on_run` first, and fall back on `on_datagram`. At `next_poll_s`, send the server what `poll` returns.
    """

    def __init__(
        self, welcome: Welcome, token: str | None, round_trip_s: float, counters: ClientCounters, now_s: float
    ) -> None:
        self.monitor = LinkMonitor(now_s)
        self._seal = Seal.of(welcome, token)
        self._reassembler = Reassembler(welcome.next_packet, round_trip_s, counters)
        self._counters = counters
        self._heard = 0

    def on_run(self, run: Run, is_of_use: Callable[[bytes], bool], now_s: float) -> bytes | None:
        """A short cut for datagrams that came together, as one whole packet does on a good link.

        Gives its body, or nothing at all where its first slice shows that it is of no use here: the
        rest is then never opened. None means that they must go to `on_datagram`, one by one.
        """
        if (body := self._seal.open_run(self._reassembler.next_packet, run, is_of_use)) is not None:
            self._reassembler.pass_by(total := run.count)
            self._counters.datagrams += total
            self._heard += total
            self.monitor.on_datagram(now_s)
        return body

    def on_datagram(self, data: bytes, now_s: float, by_unicast: bool = False) -> bytes | None:
        """The body of the packet that this datagram completes, if any."""
        try:
            datagram = self._seal.open(data)
        except ForeignDatagramError:
            self._counters.foreign_datagrams += 1
            return None
        except ForgedDatagramError:
            self._counters.forged_datagrams += 1
            return None
        self._counters.datagrams += 1
        if self.monitor.problem:
            self._reassembler.skip_gap(datagram.packet)
        duplicates = self._counters.duplicate_datagrams
        body = self._reassembler.add(datagram, now_s)
        # A replay is no sign that the link works.
        if not by_unicast and self._counters.duplicate_datagrams == duplicates:
            self.monitor.on_datagram(now_s)
            self._heard += 1
        return body

    def next_poll_s(self) -> float:
        return min(self._reassembler.next_poll_s(), self.monitor.next_poll_s())

    def poll(self, now_s: float) -> ReceptionReport:
        """The report on what has happened since the last call. A deaf client's is empty."""
        reassembler = self._reassembler
        reception = ReceptionReport(reassembler.poll(now_s), self._heard, reassembler.lost)
        self._heard = reassembler.lost = 0
        self.monitor.poll(reception.heard, reception.lost, now_s)
        return ReceptionReport([], 0, 0) if self.monitor.problem else reception
