"""What the delay paper's scheme would send for the viewings that are going on: τ-fit, on random caches.

It runs the server's own τ-fit queue on made-up titles of the same length and bit rate. Each site asks a
look-ahead before it reads, and a packet leaves when a site is about to read a symbol that has not come.
"""

import random
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from ...server import SHORT_LOOKAHEAD_S, BuiltInRule, Request
from ...shared import CONTENT_ID_BYTES, Symbol, Video
from .._request_queue import queue_for

# From when a symbol is sent until the server hears that it was read.
_LEAD_S = 2.0
# A site that reads nothing for this long has no viewer.
_IDLE_S = 4.0
_LEAST_MISSED = 1e-3


@dataclass(frozen=True)
class Setting:
    sites: int
    fraction: float
    symbol_size: int
    title_bytes: int
    title_s: float
    opening_s: float
    """What our caches hold whole of each title, and the paper's do not."""


@dataclass
class _Site:
    ahead: deque[tuple[Symbol, int]] = field(default_factory=deque)
    """The symbols that it lacks and has yet to read, to the end of its title, each with its holders."""
    asked: int = 0
    """How many of those it has asked for."""
    pending: set[Symbol] = field(default_factory=set)
    received: set[Symbol] = field(default_factory=set)
    owed: float = 0.0
    """Symbols that it has read, and that are yet to be taken off those ahead."""
    read_at_s: float = 0.0


class PaperScheme:
    """Call `advance` every second or so, and read `packets`."""

    def __init__(self, setting: Setting) -> None:
        self.packets = 0
        self._setting = setting
        self._queue = queue_for(BuiltInRule.TAU_FIT)
        self._sites = [_Site() for _ in range(setting.sites)]
        self._rng = random.Random(0)
        self._misses_per_s = (
            max(1 - setting.fraction, _LEAST_MISSED)
            * setting.title_bytes
            / setting.title_s
            / setting.symbol_size
        )

    def advance(self, needed_bytes: list[int], now_s: float) -> None:
        """With what each site's players have read since the last call, of what its cache lacked."""
        for number, (site, size) in enumerate(zip(self._sites, needed_bytes, strict=True)):
            if size > 0:
                site.owed, site.read_at_s = site.owed + size / self._setting.symbol_size, now_s
                self._ask(number, site, now_s)
            elif now_s > site.read_at_s + _IDLE_S:
                self._withdraw(number, site)
        # In turn, as they would fall due.
        while reading := [(number, site) for number, site in enumerate(self._sites) if site.owed >= 1]:
            for number, site in reading:
                self._read_one(number, site, now_s)

    def _read_one(self, number: int, site: _Site, now_s: float) -> None:
        self._ask(number, site, now_s)
        site.owed -= 1
        for at in range(min(site.asked, 1 + round(_LEAD_S * self._misses_per_s))):
            if (symbol := site.ahead[at][0]) in site.pending:
                self.packets += 1
                for request in self._queue.pop((number, symbol)):
                    self._sites[request.client].pending.remove(request.symbol)
                    self._sites[request.client].received.add(request.symbol)
        if site.ahead:
            site.received.discard(site.ahead.popleft()[0])
            site.asked -= 1

    def _ask(self, number: int, site: _Site, now_s: float) -> None:
        if not site.ahead:
            site.ahead.extend(self._new_title(number))
            site.owed += self._setting.opening_s * self._misses_per_s
        stop = min(len(site.ahead), 1 + round((_LEAD_S + SHORT_LOOKAHEAD_S) * self._misses_per_s))
        for at in range(site.asked, stop):
            symbol, held_by = site.ahead[at]
            if symbol not in site.received:
                self._queue.add(Request(number, symbol, held_by, now_s + at / self._misses_per_s))
                site.pending.add(symbol)
        site.asked = max(site.asked, stop)

    def _withdraw(self, number: int, site: _Site) -> None:
        while site.pending:
            self._queue.cancel(number, site.pending.pop())
        site.asked = 0

    def _new_title(self, number: int) -> Iterator[tuple[Symbol, int]]:
        setting, rng = self._setting, self._rng
        video = Video(rng.randbytes(CONTENT_ID_BYTES), setting.title_bytes, setting.symbol_size)
        others = [site for site in range(setting.sites) if site != number]
        for at in range(max(1, round((1 - setting.fraction) * video.symbol_count))):
            yield Symbol(video, at), sum(1 << site for site in others if rng.random() < setting.fraction)
