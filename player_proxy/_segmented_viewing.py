"""One player's way through one rendition: a clock and a look-ahead that outlast each response.

A player that may switch renditions judges the link by how fast a segment comes, so nothing is held
back from it. Such a player keeps a buffer of a set length, and its next request can be foretold: the
clock then runs from its last request, and has each segment here by the time that it is asked for.
Any other player is paced as it is on a file, or it might take every segment at once.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..client._claims import DeadlineOf, Reader
from ..client._site import Site
from ..shared._symbols import Video
from ._clock import LEAD_S
from ._playheads import Playhead, Report
from ._track import Piece, Track
from ._viewing import BATCH_EVERY_S, DRIFT_S, MARGIN_S, MAX_AHEAD_BYTES

_LEAST_LEAD_S = 10.0
# Players try a segment or two of renditions that they then leave.
_REQUESTS_OF_A_PROBE = 2
_IDLE_S = 2.0
_ROUNDING_S = 0.01


class _Claim(NamedTuple):
    reader: Reader
    piece: Piece

    @property
    def last_time_s(self) -> float:
        return self.time_s(self.reader.claimed[-1])

    def time_s(self, number: int) -> float:
        return self.piece.time_s(self.reader.video, number * self.reader.video.symbol_size)


class SegmentedViewing:
    def __init__(
        self,
        site: Site,
        track: Track,
        find: Callable[[str], Video | None],
        playhead: Playhead,
        is_paced: bool,
        lookahead_s: float,
        from_s: float,
        now_s: float,
    ) -> None:
        self.track = track
        self.playhead = playhead
        self.is_paced = is_paced
        self._site = site
        self._find = find
        self._lookahead_s = lookahead_s
        self._longest_s = track.longest_s
        self._position_s = self._reached_s = self._asked_from_s = self._asked_to_s = from_s
        self._updated_at_s = self._idle_from_s = now_s
        self._requests = self._open_responses = 0
        self._was_aborted = False
        self._claims: deque[_Claim] = deque()
        self._next_piece = 0
        self._last_deadline_s = -math.inf

    def continues_at(self, from_s: float) -> bool:
        return self._asked_from_s - _ROUNDING_S <= from_s <= self._asked_to_s + _ROUNDING_S

    def begin_response(self, from_s: float, to_s: float, now_s: float) -> None:
        is_seek = self._was_aborted or from_s < self._asked_to_s - _ROUNDING_S
        self._asked_from_s, self._asked_to_s = from_s, to_s
        self._requests += 1
        self._open_responses += 1
        self._was_aborted = False
        self.advance(now_s, from_s)
        if is_seek:
            self._position_s = max(self._position_s, from_s)
        if not self.is_paced:
            self._longest_s = max(self._longest_s, to_s - from_s)
            self._position_s = max(self._position_s, to_s)

    def end_response(self, to_s: float | None, now_s: float) -> None:
        """Without `to_s`, the player broke off."""
        self._open_responses -= 1
        self._idle_from_s, self._was_aborted = now_s, to_s is None
        self.advance(now_s, to_s or 0)
        if to_s is None:
            # The request of a seek may get here before the abort does.
            self._position_s = max(self._position_s, self._asked_from_s)

    def is_over(self, now_s: float) -> bool:
        """A player does not say when it leaves between two segments, or pauses there."""
        patience_s = _IDLE_S + 2 * self._longest_s / self.playhead.speed
        return not self._open_responses and (self._was_aborted or now_s > self._idle_from_s + patience_s)

    def advance(self, now_s: float, handed_over_s: float = 0) -> None:
        self._reached_s = max(self._reached_s, handed_over_s)
        free_running_s = self._position_s + (now_s - self._updated_at_s) * self.playhead.speed
        limit_s = self._reached_s if self.is_paced else self._asked_to_s + 2 * self._longest_s
        self._position_s, self._updated_at_s = min(free_running_s, limit_s), now_s

    def due_s(self, time_s: float) -> float:
        speed = self.playhead.speed
        lead_s = max(_LEAST_LEAD_S, 2 * self._longest_s + LEAD_S * speed) if self.is_paced else 0
        return self._updated_at_s + (time_s - self._position_s - lead_s) / speed

    def poll(self, now_s: float) -> float:
        """Claim what lies ahead, and say when to do so again."""
        self.advance(now_s)
        while self._claims and self._claims[0].piece.to_s <= self._reached_s:
            self._site.claims.close(self._claims.popleft().reader)
        if self._claims and self._deadline_s(self._claims[-1].last_time_s) < self._last_deadline_s - DRIFT_S:
            for claim in self._claims:
                self._site.claims.hurry(claim.reader, self._deadlines_of(claim, now_s))
            self._last_deadline_s = self._deadline_s(self._claims[-1].last_time_s)
        if self._requests > _REQUESTS_OF_A_PROBE:
            self._claim_ahead(now_s)
        return now_s + BATCH_EVERY_S / max(self.playhead.speed, 1)

    def close(self) -> None:
        while self._claims:
            self._site.claims.close(self._claims.pop().reader)

    def _claim_ahead(self, now_s: float) -> None:
        pieces, horizon_s = self.track.pieces, now_s + self._lookahead_s / self.playhead.speed
        self._next_piece = max(self._next_piece, self.track.piece_after(self._reached_s))
        while (
            self._next_piece < len(pieces) and self._deadline_s(pieces[self._next_piece].from_s) <= horizon_s
        ):
            piece = pieces[self._next_piece]
            if (video := self._find(piece.segment.path)) and (extent := piece.extent(video)):
                reader = Reader(video, lambda: None, extent[: MAX_AHEAD_BYTES // 2])
                if sum(len(it.reader.unread) for it in self._claims) + len(reader.unread) > MAX_AHEAD_BYTES:
                    break
                self._claims.append(claim := _Claim(reader, piece))
                self._site.claims.open(reader)
                stop = -(-reader.unread.stop // video.symbol_size)
                self._site.claims.extend(reader, stop, self._deadlines_of(claim, now_s))
                self._last_deadline_s = self._deadline_s(claim.last_time_s)
            self._next_piece += 1

    def _deadline_s(self, time_s: float) -> float:
        return self.due_s(time_s) - MARGIN_S

    def _deadlines_of(self, claim: _Claim, now_s: float) -> DeadlineOf:
        return lambda number: max(self._deadline_s(claim.time_s(number)), now_s)


@dataclass
class SegmentClock:
    """A paced viewing's clock, in the offsets of one file."""

    viewing: SegmentedViewing
    path: str
    video: Video
    is_paused = False

    @property
    def speed(self) -> float:
        return self.viewing.playhead.speed

    def advance(self, now_s: float, handed_over: int) -> None:
        self.viewing.advance(now_s, self.viewing.track.time_s(self.path, self.video, handed_over))

    def follow(self, report: Report, now_s: float, handed_over: int) -> None:
        """Its speed is all that counts: a browser asks for segments only a few seconds ahead."""
        self.advance(now_s, handed_over)

    def due_s(self, offset: int) -> float:
        return self.viewing.due_s(self.viewing.track.time_s(self.path, self.video, offset))
