"""Which stream is next: by its deadline, by when it is wanted, or in the line of fills.

A stream is listed only while it has a symbol pending, and the video of its earliest symbol is not paused.
Pins and wishes have no times, and are never listed.
"""

import math
from collections.abc import Collection
from operator import attrgetter

from sortedcontainers import SortedKeyList

from ...shared import Video
from ..sites._stream import Route, Stream

_due_s = attrgetter("due_s")


class Timetable:
    """`retime` a stream after each change to its clocks or its earliest symbol."""

    def __init__(self) -> None:
        self.by_deadline: SortedKeyList[Stream, float] = SortedKeyList(key=_due_s)
        self.fills: SortedKeyList[Stream, float] = SortedKeyList(key=_due_s)
        self.paused: Collection[Video] = ()
        self._listed: set[Stream] = set()
        self._wanted: dict[Stream, float] = {}

    @property
    def most_urgent(self) -> Stream | None:
        return next(iter(self.by_deadline), None)

    @property
    def next_wanted_s(self) -> float:
        return min(self._wanted.values(), default=math.inf)

    def most_urgent_wanted(self, by_s: float) -> Stream:
        """So a player with little in hand goes before a full one, and a download goes last."""
        return min((stream for stream, wanted_s in self._wanted.items() if wanted_s <= by_s), key=_due_s)

    def count_due(self, by_s: float) -> int:
        return sum(stream.count_due(by_s) for stream in self.by_deadline.irange_key(max_key=by_s))

    def may_send(self, stream: Stream) -> bool:
        return bool(stream.pending) and not (self.paused and stream.front.video in self.paused)

    def retime(self, stream: Stream) -> None:
        line = self.fills if stream.route is Route.FILL else self.by_deadline
        if stream in self._listed:
            self._listed.remove(stream)
            self._wanted.pop(stream, None)
            line.remove(stream)
        stream.retime()
        if not stream.rides and self.may_send(stream):
            self._listed.add(stream)
            line.add(stream)
            if stream.wanted_s < math.inf and line is self.by_deadline:
                self._wanted[stream] = stream.wanted_s
