"""One player's way through a title, over as many requests as it takes.

A byte has two times. It is *needed* by the playback clock, and *wanted* by the faster allowance. Each
symbol is asked for a look-ahead early with the first, and the server learns of the second just before
it comes, by when most symbols have already ridden along in other sites' packets.

Media centres open every file to look it over. So a player's first moments on a file are a *trial*: what it
reads counts as watched only once the trial is over, and it is sent little more than it has taken.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...client import Claims, Timing
from ...shared import Video, next_tick_s
from ._allowance import Allowance
from ._clock import LEAD_S, PlaybackClock
from ._look_ahead import PIECE_BYTES, Cursor, LookAhead
from ._pace import Pace
from ._playheads import Playhead, Report
from ._stall_meter import StallMeter
from ._timeline import FileTimeline, Part, Timeline

MARGIN_S = 1.0
"""A symbol should arrive this long before it is due to the player, which leaves time for repair."""

BATCH_EVERY_S = 0.5
"""Requests go out this often: seldom enough to be few messages, and well within the lead."""

PROBE_S = 2.0
"""A reader that leaves sooner was looking the file over, and not playing it."""

# A first look may take longer, as Kodi's does on a busy machine.
_FIRST_PROBE_S = 8.0
# No probe reads half of the file, or more than FFmpeg's largest usual probe and what sockets hold.
_MOST_PROBED_BYTES = 8 << 20
# The server hears when a symbol is wanted this long before, so that one late batch does no harm.
_HASTEN_AHEAD_S = 2 * BATCH_EVERY_S
# The look-ahead starts at this and grows by so many seconds each second, so that a probe or a quick series of
# seeks makes little work for either end. A download's stays, or it would be first in line for every packet.
_FIRST_LOOKAHEAD_S, _LOOKAHEAD_GROWTH = 30.0, 60.0
# A long look-ahead then moves on in steps, this many to its length: each message costs the link an ACK.
_LOOKAHEAD_STEPS = 32
# While a viewer scrubs, a seek asks for this much video at first, and for more in steps if the viewer stays.
_SCRUB_FIRST_S, _SCRUB_GROWTH, _SCRUB_STEP_S, _SCRUB_LASTS_S = 0.4, 6.0, 0.25, 1.0
# What may be on its way to a player that is served at once. It fits a client's receive buffer.
_RUSH_BYTES = 2 << 20
# A player that seeks further than this past what it has opens another response.
_READ_THROUGH_BYTES = 1 << 20
# Players read blocks of up to this size, which in a thin video are more than the lead.
_FIRST_READ_BYTES = 256 << 10
# Readers of ranges may ask again for the last few bytes.
_OVERLAP_BYTES = 64 << 10
# A player that has not waited for bytes for this long is full, and not merely busy.
_FULL_AFTER_S = 2.0
# How long a viewing waits for its next request. A longer wait keeps a leaver's requests pending.
_LEAST_PATIENCE_S, _MOST_PATIENCE_S = 2.0, 30.0


class VideoUnavailableError(Exception):
    """The server can no longer give the video."""


class Start(NamedTuple):
    """Where and when a viewing begins."""

    from_s: float
    now_s: float
    was_seen: bool = False
    """If the title was seen lately, even a request for its beginning may be a seek."""
    played_s: float = 0.0
    """How far it has got from there, on bytes that it was handed before the title's times were known."""
    is_scrubbing: bool = False
    """Its viewer is seeking again and again, so it is likely to be left at once."""
    is_channel: bool = False
    """A channel's player has little in hand, so its look-ahead begins with its first request."""
    handed_over: range = range(0)
    """The bytes that it got before the title's times were known."""


class Viewing:
    """`open` a response, `take` its bytes until none is unread, and `end` it; then open the next.

    Call `poll` twice a second throughout, and `close` once it `is_over`.
    """

    def __init__(
        self,
        claims: Claims,
        timeline: Timeline,
        pace: Pace,
        playhead: Playhead,
        lookahead_s: float,
        start: Start,
    ) -> None:
        self.timeline = timeline
        self.playhead = playhead
        self.hop_bytes: Callable[[], int] | None = None
        """Tells how far the player may seek by reading on, if it does that."""
        self._claims = claims
        self.pace = pace
        self._lookahead_s = min(lookahead_s, _FIRST_LOOKAHEAD_S) if pace is Pace.DOWNLOAD else lookahead_s
        self._began_at_s = start.now_s
        self._trial_ends_at_s = start.now_s + (PROBE_S if start.was_seen else _FIRST_PROBE_S)
        self._look_ahead = LookAhead(claims, timeline)
        self._requests = 0
        self._goes_on_at_once = start.is_channel or pace is Pace.FOLLOWING
        self._is_broken_off = False
        self._followed: Report | None = playhead.report
        self._over_at_s = math.inf
        self._taken_bytes = len(start.handed_over)
        self._start(start)
        if isinstance(timeline, FileTimeline):
            stream, video = self._look_ahead.stream, timeline.whole.video
            if not (pace is Pace.DOWNLOAD or playhead.is_stated):
                stream.uncounted = []
            if start.handed_over:
                claims.count_read(stream, video, start.handed_over)
                self._end_trial_if_due(video, start.now_s)

    @property
    def is_idle(self) -> bool:
        return not self._look_ahead.responses

    def continues_at(self, number: int, offset: int) -> bool:
        """Whether a request from this offset of this part follows on from the last."""
        if self._is_broken_off:
            return False
        stop = self._last.reader.unread.stop
        if number == self._last.number:
            return offset == stop or (self.is_idle and stop - _OVERLAP_BYTES <= offset < stop)
        follows = number == self._last.number + 1 and stop >= self._last.part.extent.stop
        return follows and (part := self.timeline.part(number)) is not None and offset <= part.extent.start

    def open(self, number: int, part: Part, wanted: range, wake: Callable[[], None], now_s: float) -> Cursor:
        """Begin a response for the `wanted` bytes of a part. `wake` is called when more has come."""
        if self._requests:
            self._advance(now_s)
        elif self._allowance:
            self._allowance.edge_s = max(self._allowance.edge_s, part.time_s(wanted[:_FIRST_READ_BYTES].stop))
        self._last = self._look_ahead.open(number, part, wanted, wake)
        self._asked_s = part.time_s(wanted.stop) - part.time_s(wanted.start)
        self._requests, self._over_at_s = self._requests + 1, math.inf
        # A tool that fetches one range wants no more, and a stated speed should cost just what was asked for.
        may_go_on = self._requests > 1 or self._goes_on_at_once
        self._will_go_on = may_go_on and not self.timeline.is_trial(self._requests, len(wanted))
        self._plan(now_s)
        return self._last

    def take(self, cursor: Cursor, now_s: float) -> bytes:
        """The next bytes for the player. If there are none, call again when woken or at `plan_at_s`.

        Raises VideoUnavailableError if the server can no longer give them.
        """
        reader = cursor.reader
        if reader.problem:
            raise VideoUnavailableError(reader.problem)
        self._advance(now_s)
        if now_s >= self.plan_at_s or not reader.claimed:
            self._plan(now_s)
        symbols = reader.claimed[: max(1, PIECE_BYTES // reader.video.symbol_size)]
        if self.pace is Pace.STATED:
            symbols = cursor.up_to(self._clock.due_up_to_s(now_s), symbols)
        data = self._claims.take(reader, symbols.stop, now_s) if symbols else b""
        self._taken_bytes += len(data)
        self._end_trial_if_due(reader.video, now_s)
        cursor.is_waiting = not data
        if cursor.is_waiting and self._allowance:
            self._serve_waiting(cursor, self._allowance, now_s)
        return data

    def end(self, cursor: Cursor, now_s: float) -> None:
        """A response that ends with bytes unread was broken off: the player has sought, or left."""
        self._look_ahead.end(cursor)
        if cursor.reader.unread and cursor is self._last:
            self._is_broken_off = True
            self._look_ahead.drop_ahead()
        elif cursor.reader.unread and self._look_ahead.responses:
            # The request of a seek to the next segment may get here before the abort does.
            self._start(Start(self._look_ahead.responses[0].position_s, now_s))
        if self.is_idle:
            self._over_at_s = now_s + self._patience_s()

    def poll(self, now_s: float) -> None:
        """Keeps the look-ahead going while the player is full, or between two requests."""
        if not self.is_idle:
            self._end_trial_if_due(self._last.part.video, now_s)
        if now_s >= self.plan_at_s:
            self._advance(now_s)
            self._plan(now_s)

    def is_over(self, now_s: float) -> bool:
        return now_s >= self._over_at_s

    def close(self) -> None:
        self._look_ahead.close()

    def _start(self, start: Start) -> None:
        from_s, now_s, was_seen, played_s, is_scrubbing, *_ = start
        self._scrubbed = start if is_scrubbing else None
        extra_s = self.timeline.extra_lead_s(from_s, is_seek=from_s > 0 or was_seen)
        self._clock = PlaybackClock(from_s, extra_s, self._speed, now_s)
        self._clock.playhead_s = at_s = from_s + played_s
        self._allowance: Allowance | None = None
        self._lead_s = LEAD_S + self.timeline.extra_lead_s(from_s, is_seek=False)
        if self.pace is not Pace.STATED:
            is_unlimited = self.pace is not Pace.FOLLOWING
            self._allowance = Allowance(at_s + LEAD_S + extra_s, self._lead_s, is_unlimited, now_s)
        can_stall = self.pace is not Pace.DOWNLOAD and self.timeline.is_timed
        self._stall_meter = StallMeter(at_s, now_s, self._claims.stalls.add) if can_stall else None
        self._waited_at_s = now_s
        self.plan_at_s = -math.inf

    @property
    def _is_on_trial(self) -> bool:
        return self._look_ahead.stream.uncounted is not None

    def _end_trial_if_due(self, video: Video, now_s: float) -> None:
        if not self._is_on_trial:
            return
        has_read_much = self._taken_bytes > min(_MOST_PROBED_BYTES, video.size // 2)
        if has_read_much or now_s > self._trial_ends_at_s:
            self._claims.count_as_viewing(self._look_ahead.stream)

    @property
    def _speed(self) -> float:
        return 1.0 if self.pace is Pace.DOWNLOAD else self.playhead.speed

    def _front(self) -> Cursor:
        """The response that the player is at. FFmpeg opens the next one early."""
        responses = self._look_ahead.responses
        waiting = (cursor for cursor in responses if cursor.is_waiting)
        return next(waiting, responses[0] if responses else self._last)

    def _advance(self, now_s: float) -> None:
        """Bring the clock, the allowance and the count of stalls up to now."""
        front, clock = self._front(), self._clock
        handed_over_s = front.position_s
        if self._allowance:
            if front.is_waiting:
                self._waited_at_s = now_s
            clock.advance(now_s, handed_over_s, is_full=now_s > self._waited_at_s + _FULL_AFTER_S)
            clock.speed = self._speed
            hop_to = front.reader.unread.start + (self.hop_bytes() if self.hop_bytes else 0)
            self._allowance.advance(now_s, handed_over_s, clock, front.part.time_s(hop_to) - handed_over_s)
        else:
            clock.advance(now_s, handed_over_s)
            if (report := self.playhead.report) and report is not self._followed:
                clock.follow(report, front.part.time_s(front.reader.unread.start + _READ_THROUGH_BYTES))
                self._followed, self.plan_at_s = report, -math.inf
        if self._stall_meter:
            self._stall_meter.advance(now_s, handed_over_s, front.is_waiting, clock)

    def _serve_waiting(self, cursor: Cursor, allowance: Allowance, now_s: float) -> None:
        """The player has taken all that is here. If it has credit, what comes next is wanted at once."""
        self._advance(now_s)
        unread = cursor.reader.unread
        # The next request of a reader of ranges or segments should find its bytes here.
        beyond_s = self._lead_s if len(unread) < _RUSH_BYTES else 0
        rush_bytes = _RUSH_BYTES
        if self._is_on_trial:
            rush_bytes = min(rush_bytes, max(_FIRST_READ_BYTES, self._taken_bytes))
        has_rushed = allowance.rush(cursor.part.time_s(unread[:rush_bytes].stop) + beyond_s)
        if has_rushed or cursor.time_s(cursor.reader.claimed.start) > self._look_ahead.stream.wanted_up_to_s:
            self._plan(now_s)

    def _plan(self, now_s: float) -> None:
        """Bring the stream's times up to date, and claim the look-ahead."""
        clock, allowance, stream = self._clock, self._allowance, self._look_ahead.stream
        self.plan_at_s = next_tick_s(now_s, BATCH_EVERY_S / max(clock.speed, 1))
        from_s = clock.due_up_to_s(now_s + MARGIN_S)
        if self.pace is not Pace.DOWNLOAD:
            stream.needed = Timing(from_s, now_s, clock.speed)
        if allowance:
            stream.wanted = allowance.timing
            stream.wanted_up_to_s = from_s = allowance.edge_s + _HASTEN_AHEAD_S * allowance.rate
        grown_s = _FIRST_LOOKAHEAD_S + _LOOKAHEAD_GROWTH * (now_s - self._began_at_s)
        goes_on = self._will_go_on and not self._is_broken_off
        horizon_s = from_s + min(self._lookahead_s, grown_s)
        if _FIRST_LOOKAHEAD_S < self._lookahead_s < grown_s:
            horizon_s -= horizon_s % (self._lookahead_s / _LOOKAHEAD_STEPS)
        if self._scrubbed and (since_s := now_s - self._scrubbed.now_s) < _SCRUB_LASTS_S:
            horizon_s = min(horizon_s, self._scrubbed.from_s + _SCRUB_FIRST_S + _SCRUB_GROWTH * since_s)
            self.plan_at_s = min(self.plan_at_s, now_s + _SCRUB_STEP_S)
        self._look_ahead.extend(horizon_s, self._last, goes_on)

    def _patience_s(self) -> float:
        """A player does not say when it leaves between two requests. It would be back before it ran dry."""
        last = self._last
        is_part_done = last.reader.unread.stop >= last.part.extent.stop
        is_at_end = is_part_done and self.timeline.part(last.number + 1) is None
        if self._is_broken_off or is_at_end:
            return 0.0
        away_s = max(2 * self._asked_s, last.position_s - self._clock.playhead_s - LEAD_S) / self._clock.speed
        return _LEAST_PATIENCE_S + min(away_s, _MOST_PATIENCE_S)
