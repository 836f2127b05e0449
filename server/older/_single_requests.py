"""Turns an older client's requests for single symbols into streams.

A symbol's play position is its deadline, by a clock that runs in real time. Positions never go back within a
stream, so each run of rising deadlines joins a stream that it can follow, or opens another. One viewer's
requests thus stay in one stream, from which riders are chosen as from any other.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, groupby

from ...shared import (
    AT_ONCE,
    CHUNK_SYMBOLS,
    MAX_POSITION_MS,
    MAX_WAIT_MS,
    BitSet,
    Clock,
    StreamChange,
    StreamClass,
    Stretch,
    pack_mask,
)
from ..sites._site import Site
from ._messages import Want

# Deadlines are given as waits, so those of one viewer jitter from batch to batch.
_JITTER_MS = 250
# Above any id that a client may give.
_FIRST_ID = 1 << 54


@dataclass
class _Tail:
    """Where one of the streams ends."""

    id: int
    opened_at_ms: int
    video: int
    deadline_ms: int


class SingleRequests:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._tails: list[_Tail] = []
        self._ids = count(_FIRST_ID)

    def close(self, everything: bool) -> list[int]:
        """The ids of the streams that have been sent, or of all. Call it before `changes`."""
        streams = self._site.streams
        ended = [tail for tail in self._tails if everything or not streams[tail.id].pending]
        self._tails = [tail for tail in self._tails if tail not in ended]
        return [tail.id for tail in ended]

    def changes(self, wants: list[Want], now_s: float) -> Iterator[StreamChange]:
        by_kind = defaultdict[tuple[bool, bool], list[Want]](list)
        for want in sorted(wants, key=lambda want: (want.video, want.number)):
            by_kind[want.wait_ms in (None, MAX_WAIT_MS), want.again].append(want)
        for (is_download, again), alike in by_kind.items():
            if is_download:
                stretches = list(_stretches((want, 0) for want in alike))
                yield StreamChange(add=stretches, wanted=AT_ONCE, kind=StreamClass.DOWNLOAD, again=again)
            else:
                for run in _rising_runs(alike):
                    yield self._change(run, again, round(1000 * now_s))

    def _change(self, run: list[Want], again: bool, now_ms: int) -> StreamChange:
        first_ms = now_ms + (run[0].wait_ms or 0)
        tail = None if again else self._tail_before(run[0].video, first_ms, now_ms)
        if is_new := tail is None:
            tail = _Tail(next(self._ids), now_ms, run[0].video, first_ms)
            if not again:
                self._tails.append(tail)
        assert tail is not None
        positions_ms = []
        for want in run:
            tail.video, tail.deadline_ms = want.video, max(tail.deadline_ms, now_ms + (want.wait_ms or 0))
            positions_ms.append(tail.deadline_ms - tail.opened_at_ms)
        stretches = list(_stretches(zip(run, positions_ms, strict=True)))
        clock = Clock(0, 1) if is_new else None
        return StreamChange(None if again else tail.id, add=stretches, needed=clock, again=again)

    def _tail_before(self, video: int, deadline_ms: int, now_ms: int) -> _Tail | None:
        fitting = (
            tail
            for tail in self._tails
            if tail.deadline_ms <= deadline_ms + _JITTER_MS
            and now_ms < tail.opened_at_ms + MAX_POSITION_MS // 2
        )
        return max(fitting, key=lambda tail: (tail.video == video, tail.deadline_ms), default=None)


def withdrawals(cancels: list[tuple[int, int]]) -> StreamChange:
    by_chunk = defaultdict[tuple[int, int], list[int]](list)
    for video, number in cancels:
        by_chunk[video, number // CHUNK_SYMBOLS].append(number % CHUNK_SYMBOLS)
    return StreamChange(drop=[(*chunk, pack_mask(BitSet.of(places))) for chunk, places in by_chunk.items()])


def _rising_runs(wants: list[Want]) -> Iterator[list[Want]]:
    run, latest_ms = list[Want](), 0
    for want in wants:
        wait_ms = want.wait_ms or 0
        if run and (want.video != run[0].video or wait_ms < latest_ms - _JITTER_MS):
            yield run
            run, latest_ms = [], 0
        run.append(want)
        latest_ms = max(latest_ms, wait_ms)
    yield run


def _stretches(positioned: Iterable[tuple[Want, int]]) -> Iterator[Stretch]:
    """The requests must be in the order of their symbols."""
    for chunk, pairs in groupby(positioned, lambda pair: (pair[0].video, pair[0].number // CHUNK_SYMBOLS)):
        steps = {want.number % CHUNK_SYMBOLS: position_ms for want, position_ms in pairs}
        yield Stretch(*chunk, pack_mask(BitSet.of(steps)), list(steps.items()))
