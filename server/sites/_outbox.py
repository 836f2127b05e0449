"""What waits to go down one site's control link, by urgency, so that a slow site holds up nobody else.

Whatever is written to a TCP socket can no longer be overtaken, so the queue is kept here and not there.
"""

import heapq
import math
from collections import OrderedDict
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

from ...shared import Arrival, Body, Message, Symbol, pack
from .._pacer import SparePacer
from .path._path import Path
from .path._samples import Sampler, SendLog
from .path._scavenger import FILL, WANTED, Profile, Scavenger

TCP_WIRE_FACTOR = 1514 / 1448
"""A full Ethernet frame over the data in it, with IPv4, TCP and its timestamp option."""

_LIMIT_BYTES = 32 << 20
# A packet that is this near its deadline keeps to no pace.
_LEAVE_AHEAD_S = 1.0
# TCP loses nothing, so a symbol that is asked for again within this time is merely late.
_REMEMBERED_S, _REMEMBERED_SYMBOLS = 30.0, 8192


class _Frame(NamedTuple):
    deadline_s: float
    ticket: int
    data: bytes
    packet_bytes: int
    symbol: Symbol | None
    pace: "_Pace | None"


class _Pace:
    """For one kind of packet that can wait."""

    def __init__(self, profile: Profile, first_bps: float) -> None:
        self.scavenger, self.pacer = Scavenger(profile), SparePacer()
        self.pacer.rate_bps = first_bps


class Outbox:
    """One site's queue. `send` never waits. At `next_s`, and whenever the socket has room, `pop` a frame.

    Messages go first, then packets by their deadlines. Those that can wait yield to a queue on the way, so
    little piles up even in a proxy. If it `has_overflowed`, cut the site off: it will start afresh.
    """

    def __init__(self) -> None:
        self.on_change: Callable[[], None] = lambda: None
        self.translate: Callable[[Message], Message | None] = lambda message: message
        """Into what this site understands."""
        self.has_overflowed = self.is_hung_up = False
        self._frames: list[_Frame] = []
        self._tickets, self._numbers = count(), count()
        self._waiting_bytes = 0
        self._sent_at_s: OrderedDict[Symbol, float] = OrderedDict()
        self._log = SendLog()
        self._sampler, self._path = Sampler(), Path()
        self._fill, self._wanted = _Pace(FILL, math.inf), _Pace(WANTED, WANTED.first_bps)

    def expect_no_reports(self) -> None:
        """Of what has arrived, without which no rate could rise."""
        self._wanted.pacer.rate_bps = math.inf

    def send(
        self,
        message: Message,
        deadline_s: float = -math.inf,
        symbol: Symbol | None = None,
        is_early: bool = False,
    ) -> int:
        """The bytes that it will take of the link. Name the `symbol` that a packet has for a viewer."""
        if (translated := self.translate(message)) is None:
            return 0
        self.has_overflowed |= self._waiting_bytes > _LIMIT_BYTES
        self.on_change()
        if self.has_overflowed:
            return 0
        frame, packet_bytes = pack(translated), len(message.body) if isinstance(message, Body) else 0
        self._waiting_bytes += len(frame)
        pace = self._fill if deadline_s == math.inf else self._wanted if is_early and symbol else None
        heapq.heappush(
            self._frames, _Frame(deadline_s, next(self._tickets), frame, packet_bytes, symbol, pace)
        )
        if symbol:
            self._note_sent(symbol, math.inf)
        return frame_bytes(len(frame))

    def hang_up(self) -> None:
        self.is_hung_up = True
        self.on_change()

    def drop_viewers_packets(self) -> None:
        """For a site that is about to ask for everything anew."""
        self._frames = sorted(frame for frame in self._frames if math.isinf(frame.deadline_s))
        self._waiting_bytes = sum(len(frame.data) for frame in self._frames)
        self._sent_at_s.clear()

    def on_its_way(self, now_s: float) -> set[Symbol]:
        return {symbol for symbol, sent_at_s in self._sent_at_s.items() if now_s < sent_at_s + _REMEMBERED_S}

    def on_arrivals(self, arrivals: list[Arrival], now_s: float) -> None:
        if sample := self._sampler.on_arrivals(arrivals, self._log, now_s):
            self._path.on_sample(sample, now_s)
            for pace in self._fill, self._wanted:
                pace.scavenger.on_sample(
                    sample, self._path, pace.pacer.asked_at_s >= sample.sent_from_s, now_s
                )
                pace.pacer.rate_bps = pace.scavenger.rate_bps(now_s)

    def next_s(self) -> float:
        if not self._frames:
            return math.inf
        first = self._frames[0]
        return min(first.pace.pacer.free_at_s, first.deadline_s - _LEAVE_AHEAD_S) if first.pace else -math.inf

    def pop(self, now_s: float) -> bytes:
        _, _, frame, packet_bytes, symbol, pace = heapq.heappop(self._frames)
        if symbol:
            self._note_sent(symbol, now_s)
        self._waiting_bytes -= len(frame)
        if pace:
            pace.pacer.asked_at_s = now_s
        if packet_bytes:
            self._log.mark(next(self._numbers), now_s)
            self._log.add(packet_bytes, wire_bytes := round(len(frame) * TCP_WIRE_FACTOR))
            for kind in self._fill, self._wanted:
                kind.pacer.charge(wire_bytes, now_s)
        return frame

    def _note_sent(self, symbol: Symbol, at_s: float) -> None:
        self._sent_at_s[symbol] = at_s
        self._sent_at_s.move_to_end(symbol)
        if len(self._sent_at_s) > _REMEMBERED_SYMBOLS:
            self._sent_at_s.popitem(last=False)


def frame_bytes(message_bytes: int) -> int:
    """The size of a server's message with its WebSocket header, after RFC 6455, section 5.2."""
    return message_bytes + (2 if message_bytes < 126 else 4 if message_bytes < 65_536 else 10)
