"""When a player *needs* each byte: by play time, which its requests do not show.

The clock starts at the first byte asked for and runs at the playback speed. It never passes the
bytes handed over, since no player can, so it waits through a stall. A player that reports its
playhead sets it right. Positions are in seconds of the title's timeline.
"""

from ._playheads import Report

LEAD_S = 3.0
"""A byte is due to the player this long before it is played."""

MAX_EXTRA_LEAD_S = 30.0
"""However far apart the keyframes lie, no more than this is sent at once on top of the lead."""

PLAYER_BUFFER_S = 1.0
"""What VLC and mpv gather before they play."""

# A browser reads in blocks, and decodes ahead of the position that it reports.
_REPORTED_LEAD_S = 2.0
# A player may push back for a moment before it is really full, so it is believed to hold this much.
_LEAST_CAPACITY_S = 60.0


class PlaybackClock:
    """`advance` it with the time, and have it `follow` each report; then ask when a position is due."""

    def __init__(self, from_s: float, extra_lead_s: float, speed: float, now_s: float) -> None:
        self.speed = speed
        self.is_paused = False
        self.playhead_s = self._began_at_s = from_s
        self._updated_at_s = now_s
        self._extra_lead_s = extra_lead_s
        self._capacity_s: float | None = None

    def advance(self, now_s: float, handed_over_s: float, is_full: bool = False) -> None:
        """What a player has in hand when it is first full is what it can hold.

        That corrects the clock both ways. One that stays full, as in a pause, has at least half of
        it left; and one that has taken far more has played faster, or skipped.
        """
        running_s = self.playhead_s + (now_s - self._updated_at_s) * self.speed * (not self.is_paused)
        if is_full:
            self._capacity_s = self._capacity_s or max(0.0, handed_over_s - self.playhead_s)
            running_s = min(running_s, max(self.playhead_s, handed_over_s - self._capacity_s / 2))
        if self._capacity_s is not None:
            running_s = max(running_s, handed_over_s - max(self._capacity_s, _LEAST_CAPACITY_S))
        self.playhead_s, self._updated_at_s = min(running_s, handed_over_s), now_s

    def follow(self, report: Report, reachable_s: float) -> None:
        """A position past `reachable_s` belongs to another response, which has a clock of its own."""
        self.speed, self.is_paused = report.speed, report.paused and not report.waiting
        if report.position_s > reachable_s:
            return
        if report.waiting:
            # To pull the clock back now could keep from the player just what it waits for.
            self.playhead_s = max(self.playhead_s, report.position_s)
            self._extra_lead_s = min(self._extra_lead_s + PLAYER_BUFFER_S, MAX_EXTRA_LEAD_S)
        else:
            self.playhead_s = max(self._began_at_s, report.position_s)
        self._extra_lead_s = max(self._extra_lead_s, _REPORTED_LEAD_S)

    def due_up_to_s(self, time_s: float) -> float:
        """The last position that is due by then."""
        return self.playhead_s + self._extra_lead_s + (time_s - self._updated_at_s + LEAD_S) * self.speed
