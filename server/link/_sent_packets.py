"""The packets that were sent lately, kept for repair."""

from collections import OrderedDict
from collections.abc import Iterator

from ...shared import Run
from .._packets import PlannedPacket, SentPacket

_KEPT_BYTES = 32 << 20


class SentPackets:
    """`remember` each packet for viewers or caches, and `pass_by` all others."""

    def __init__(self) -> None:
        self.by_number: OrderedDict[int, SentPacket] = OrderedDict()
        self.carried_bytes = 0

    def remember(self, number: int, run: Run, planned: PlannedPacket, now_s: float) -> SentPacket:
        sent = self.by_number[number] = SentPacket(number, run, planned, now_s, self.carried_bytes)
        self.pass_by(run)
        return sent

    def pass_by(self, run: Run) -> None:
        self.carried_bytes += len(run.data)
        packets = self.by_number
        while packets and next(iter(packets.values())).offset_bytes < self.carried_bytes - _KEPT_BYTES:
            packets.popitem(last=False)

    def since(self, number: int, time_s: float) -> Iterator[SentPacket]:
        """Those from that number on that were also sent from that time on."""
        for sent in reversed(self.by_number.values()):
            if sent.number < number or sent.sent_at_s < time_s:
                return
            yield sent
