"""What a site knows of the channels, and what it tells the server of its players. It has no socket or clock.

- A channel is *open* for a while after any request for it. The server then tells of each new segment at once.
- A rendition is watched *live* for a while after a player has fetched one of its newest segments. The server
  then sends each new segment unasked.
- A segment is shown to players only once it has had time to arrive and, unless the link has proved clean,
  to be repaired. So they find it whole, and news that comes late does not break their step.
"""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from itertools import pairwise
from operator import attrgetter

from ...shared import (
    Channel,
    LiveSegment,
    News,
    ProtocolError,
    Rendition,
    Segments,
    Tune,
    Video,
    VideoCatalog,
    Window,
)
from .._round_trip import RoundTrip

_OPEN_FOR_S = 30.0
# Or for two segments' time, within the second bound.
_LIVE_FOR_S, _LIVE_AT_MOST_S = 15.0, 25.0
# A player starts three segments back, and may drift further.
_LIVE_WITHIN_S, _LIVE_WITHIN_SEGMENTS = 30.0, 5
_HOLD_S, _HOLD_ROUND_TRIPS = 0.2, 6
# A link counts as clean once a broadcast has come over it for a while, with no loss for longer.
_ON_TRIAL_S, _LOSSY_FOR_S = 5.0, 120.0
_CLOCK_SAMPLES = 16
_due_ms = attrgetter("due_ms")


class Guide:
    """`connect` it on each control link, give it each `Segments`, and send the server what `poll` returns."""

    def __init__(self) -> None:
        self.channels: dict[str, Channel] = {}
        self.windows: dict[Rendition, Window] = {}
        self.catch_up_s = 0.0
        self.catalog = VideoCatalog(0)
        self.is_current = False
        """Whether the server has answered on this control link."""
        self.fresh: set[str] = set()
        """The open channels of which it has the latest."""
        self._open_until_s: dict[str, float] = {}
        self._live_until_s: dict[Rendition, float] = {}
        self._pushed_after: dict[Rendition, int] = {}
        """The last segment that each had when it came to be watched live."""
        self._told: Tune | None = None
        self._has_news = False
        self._round_trip = RoundTrip()
        self._clock_ahead_s = deque[float](maxlen=_CLOCK_SAMPLES)
        """How far the server's clock seemed to be ahead in its latest messages. A late one lowers that."""
        self._shown_up_to_s = self._doubted_until_s = -math.inf

    @property
    def is_watching_live(self) -> bool:
        return bool(self._live_until_s)

    def connect(self, catalog: VideoCatalog, catch_up_s: float, round_trip: RoundTrip) -> None:
        if catalog.symbol_size != self.catalog.symbol_size:
            self.channels, self.windows = {}, {}
        self.catalog, self.catch_up_s, self._round_trip = catalog, catch_up_s, round_trip
        self.is_current, self.fresh, self._told = False, set(), None
        for rendition, window in self.windows.items():
            for segment in window.segments:
                catalog.add_segment(rendition, segment)

    def on_segments(self, message: Segments, now_s: float) -> list[Video]:
        """Gives the segments that have gone. Raises ProtocolError."""
        gone = list[Video]()
        if not self.is_current:
            self._clock_ahead_s.clear()
            self._shown_up_to_s = -math.inf
            for rendition in self.windows.keys() - {news.rendition for news in message.news}:
                gone += self._let_go(self.windows.pop(rendition).segments)
        self._clock_ahead_s.append(message.now_ms / 1000 - now_s)
        if message.channels is not None:
            self.channels = {channel.name: channel for channel in message.channels}
            for rendition in [
                rendition for rendition in self.windows if rendition.channel not in self.channels
            ]:
                gone += self._let_go(self.windows.pop(rendition).segments)
        for news in message.news:
            gone += self._follow(news)
        self.is_current, self.fresh = True, set(self._open_until_s)
        return gone

    def open(self, name: str, now_s: float) -> None:
        self._has_news |= name not in self._open_until_s
        self._open_until_s[name] = now_s + _OPEN_FOR_S

    def on_fetch(self, rendition: Rendition, segment: LiveSegment, now_s: float) -> None:
        """A player has asked for the segment."""
        self.open(rendition.channel, now_s)
        duration_s, newest = segment.duration_ms / 1000, self.windows[rendition].segments[-1]
        behind_s = (newest.start_ms - segment.start_ms) / 1000
        if behind_s > max(_LIVE_WITHIN_S, _LIVE_WITHIN_SEGMENTS * duration_s):
            return
        if rendition not in self._live_until_s:
            self._has_news, self._pushed_after[rendition] = True, newest.number
            self._doubt(now_s + _ON_TRIAL_S)
        self._live_until_s[rendition] = now_s + min(max(_LIVE_FOR_S, 2 * duration_s), _LIVE_AT_MOST_S)

    def on_loss(self, now_s: float) -> None:
        """A datagram of the shared link has been lost."""
        self._doubt(now_s + _LOSSY_FOR_S)

    def may_ask_for(self, rendition: Rendition, segment: LiveSegment, now_s: float) -> bool:
        """Not while it may be on its way unasked."""
        is_pushed = rendition in self._live_until_s and segment.number > self._pushed_after[rendition]
        return not is_pushed or segment.due_ms <= self.shown_up_to_ms(now_s)

    def shown(self, rendition: Rendition, now_s: float, behind_s: float = 0) -> list[LiveSegment]:
        """The segments that a playlist has now, or had so long ago, and that are still in the catch-up."""
        segments = self.windows[rendition].segments if rendition in self.windows else []
        up_to_ms = self.shown_up_to_ms(now_s) if segments else 0
        start = bisect_left(segments, up_to_ms - 1000 * self.catch_up_s, key=_due_ms)
        return segments[start : bisect_right(segments, up_to_ms - 1000 * behind_s, key=_due_ms)]

    def shown_up_to_ms(self, now_s: float) -> float:
        """The latest `due_ms` that players may know of. Only for once there are segments."""
        hold_s = _HOLD_S
        if now_s < self._doubted_until_s or not self.is_watching_live:
            hold_s += _HOLD_ROUND_TRIPS * self._round_trip.time_s
        self._shown_up_to_s = max(self._shown_up_to_s, now_s + max(self._clock_ahead_s) - hold_s)
        return 1000 * self._shown_up_to_s

    def next_poll_s(self) -> float:
        if self._has_news:
            return -math.inf
        return min([*self._open_until_s.values(), *self._live_until_s.values()], default=math.inf)

    def poll(self, now_s: float) -> Tune | None:
        """Call it on each new control link, and at `next_poll_s`, which any call may move."""
        self._has_news = False
        self._open_until_s = {name: at_s for name, at_s in self._open_until_s.items() if at_s > now_s}
        self._live_until_s = {watched: at_s for watched, at_s in self._live_until_s.items() if at_s > now_s}
        self.fresh &= self._open_until_s.keys()
        before, self._told = self._told, Tune(sorted(self._open_until_s), sorted(self._live_until_s))
        if before == self._told:
            return None
        known = [(rendition, window.last_number) for rendition, window in self.windows.items()]
        return Tune(self._told.open, self._told.live, [] if before else known)

    def _doubt(self, until_s: float) -> None:
        self._doubted_until_s = max(self._doubted_until_s, until_s)

    def _follow(self, news: News) -> list[Video]:
        window = self.windows.get(news.rendition, Window())
        if news.after not in (0, window.last_number):
            raise ProtocolError("segments that do not follow the last")
        earlier, inits = (window.segments, window.inits | news.inits) if news.after else ([], news.inits)
        run = [*earlier[-1:], *news.segments]
        if not run or run[-1].number < news.first or any(map(_is_out_of_order, pairwise(run))):
            raise ProtocolError("segments that are out of order")
        if any(segment.init and segment.init not in inits for segment in news.segments):
            raise ProtocolError("a segment without its init segment")
        gone = self._let_go([] if news.after else [*{*window.segments}.difference(news.segments)])
        for segment in news.segments:
            self.catalog.add_segment(news.rendition, segment)
        earlier += news.segments
        window.segments, window.inits, self.windows[news.rendition] = earlier, inits, window
        return gone + self._let_go(window.drop_before(news.first))

    def _let_go(self, segments: list[LiveSegment]) -> list[Video]:
        videos = [segment.video(self.catalog.symbol_size) for segment in segments]
        for video in videos:
            self.catalog.forget(video)
        return videos


def _is_out_of_order(pair: tuple[LiveSegment, LiveSegment]) -> bool:
    earlier, later = pair
    return later.number <= earlier.number or later.sequence != earlier.sequence + 1
