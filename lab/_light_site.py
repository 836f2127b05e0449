"""A site that asks for what its viewers lack as a real one does, but stores and decodes nothing.

It owns no socket and reads no clock, so the simulator drives it in virtual time and the crowd drives it live.
Its titles have a constant bit rate, and its players hold only their lead.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..player_proxy import LEAD_S, MARGIN_S
from ..shared import (
    CHUNK_SYMBOLS,
    MAX_CHUNKS_IN_CHANGE,
    Clock,
    Holds,
    Placement,
    Plan,
    Requests,
    Span,
    StreamChange,
    Stretch,
    Video,
    pack_mask,
    rank_limit,
)

_NEEDED_AHEAD_S = LEAD_S + MARGIN_S
# As in a real client: a stream grows by this much with each batch, and then by this share of its look-ahead.
_GROWTH_S = 30.0
_STEP_SHARE = 1 / 32
# As in a real time index, symbols this close together have the same play position.
_INDEX_STEP_S = 0.2
# A placement is worked out for this many symbols at once: fewer waste calls, and more miss the CPU's cache.
_BLOCK_SYMBOLS = 4 * CHUNK_SYMBOLS


class LightTitle(NamedTuple):
    number: int
    """In the server's catalog."""
    video: Video
    duration_s: float

    @property
    def symbols_per_s(self) -> float:
        return self.video.size / self.video.symbol_size / self.duration_s


@dataclass(eq=False)
class LightViewer:
    """One viewing. Its symbols from `first` up to `read` have been read, and up to `asked` asked for."""

    stream: int
    title: LightTitle
    lookahead_s: float
    zero_s: float
    """When the title's position 0 is needed."""
    started_s: float
    first: int
    read: int
    asked: int
    lacks: NDArray[np.bool_]
    symbols_per_step: int
    next_ask_s: float = -math.inf

    def position_s(self, symbol: int) -> float:
        return (symbol - symbol % self.symbols_per_step) / self.title.symbols_per_s

    def deadline_s(self, symbol: int) -> float:
        return max(self.started_s, self.zero_s + self.position_s(symbol))

    def symbols_needed_by(self, time_s: float) -> int:
        """Counted from the title's start."""
        return max(self.first, min(len(self.lacks), int((time_s - self.zero_s) * self.title.symbols_per_s)))


class LightSite:
    """Send its `holds` of each title. Then `watch` and `stop`, and send what `ask` gives twice a second."""

    def __init__(self, placement: Placement, placement_id: int, plan: Plan) -> None:
        self.viewers: list[LightViewer] = []
        self._placement = placement
        self.placement_id = placement_id
        self._plan = plan
        self._stream_ids = count()
        self._lacks: dict[Video, NDArray[np.bool_]] = {}

    def holds(self, title: LightTitle) -> Holds:
        return Holds(title.number, self._plan.spans(title.video))

    def lacks(self, title: LightTitle) -> NDArray[np.bool_]:
        """For each symbol, whether the cache lacks it. Only the first call for a title is slow."""
        if (video := title.video) not in self._lacks:
            self._lacks[video] = lacks_under(
                self._placement, self.placement_id, video, self._plan.spans(video)
            )
        return self._lacks[video]

    def watch(self, title: LightTitle, position_s: float, lookahead_s: float, now_s: float) -> LightViewer:
        first = int(position_s * title.symbols_per_s)
        viewer = LightViewer(
            stream=next(self._stream_ids),
            title=title,
            lookahead_s=lookahead_s,
            zero_s=now_s - position_s - _NEEDED_AHEAD_S,
            started_s=now_s,
            first=first,
            read=first,
            asked=first,
            lacks=self.lacks(title),
            symbols_per_step=max(1, round(_INDEX_STEP_S * title.symbols_per_s)),
        )
        self.viewers.append(viewer)
        return viewer

    def stop(self, viewer: LightViewer) -> Requests:
        self.viewers.remove(viewer)
        return Requests(close=[viewer.stream])

    def ask(self, now_s: float) -> Requests:
        changes = (
            self._stream_change(viewer, now_s) for viewer in self.viewers if now_s >= viewer.next_ask_s
        )
        return Requests(streams=list(filter(None, changes)))

    def read(self, now_s: float) -> tuple[list[tuple[int, int, int]], int]:
        """What players have read since the last call, as the `viewed` and `needed_bytes` of a batch."""
        viewed, needed_bytes = [], 0
        for viewer in self.viewers:
            # A player reads a symbol its lead before it plays it, which is a margin after it was needed.
            start, stop = viewer.read, min(viewer.asked, viewer.symbols_needed_by(now_s - MARGIN_S))
            if start < stop:
                viewed.append((viewer.title.number, start, stop))
                needed_bytes += int(viewer.lacks[start:stop].sum()) * viewer.title.video.symbol_size
                viewer.read = stop
        return viewed, needed_bytes

    def _stream_change(self, viewer: LightViewer, now_s: float) -> StreamChange | None:
        start, lookahead_s = viewer.asked, max(viewer.lookahead_s, MARGIN_S)
        horizon = viewer.symbols_needed_by(now_s + lookahead_s)
        growth = min(_GROWTH_S * viewer.title.symbols_per_s, (MAX_CHUNKS_IN_CHANGE - 1) * CHUNK_SYMBOLS)
        viewer.asked = stop = min(horizon, start + math.ceil(growth))
        if stop == horizon:
            viewer.next_ask_s = now_s + _STEP_SHARE * lookahead_s
        if stop == len(viewer.lacks):
            viewer.next_ask_s = math.inf
        if start == stop:
            return None
        clock = Clock(round((now_s - viewer.zero_s) * 1000), 1) if start == viewer.first else None
        stretches = list(lacking_stretches(viewer.title, viewer.lacks, range(start, stop), viewer))
        return StreamChange(viewer.stream, add=stretches, needed=clock) if stretches or clock else None


def lacks_under(
    placement: Placement, placement_id: int, video: Video, share: list[Span]
) -> NDArray[np.bool_]:
    lacks = np.ones(video.symbol_count, np.bool_)
    for start, stop, fraction in share:
        for first in range(start, stop, _BLOCK_SYMBOLS):
            numbers = np.arange(first, min(first + _BLOCK_SYMBOLS, stop), dtype=np.uint64)
            (ranks,) = placement.ranks([placement_id], video.content_id, numbers)
            lacks[numbers] = ranks >= rank_limit(fraction)
    return lacks


def lacking_stretches(
    title: LightTitle, lacks: NDArray[np.bool_], symbols: range, viewer: LightViewer | None = None
) -> Iterator[Stretch]:
    """Without a viewer, they have no play positions."""
    for base in range(symbols.start - symbols.start % CHUNK_SYMBOLS, symbols.stop, CHUNK_SYMBOLS):
        first, end, steps = max(symbols.start, base), min(symbols.stop, base + CHUNK_SYMBOLS), [(0, 0)]
        packed = np.packbits(lacks[first:end], bitorder="little").tobytes()
        if mask := int.from_bytes(packed, "little") << first - base:
            if viewer:
                step = viewer.symbols_per_step
                starts = first, *range(first - first % step + step, end, step)
                steps = [(start - base, int(viewer.position_s(start) * 1000)) for start in starts]
            yield Stretch(title.number, base // CHUNK_SYMBOLS, pack_mask(mask), steps)
