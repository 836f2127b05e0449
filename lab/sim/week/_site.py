"""A light site with a disk: the product's own `Choice` says what it keeps, and this keeps the books.

Amounts are in symbols. Viewers start at the start, so what the site has watched of a title is a first part.
"""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from ....client import SPARE_SHARE, Choice, StoredChoice
from ....shared import (
    CHUNK_SYMBOLS,
    Holds,
    Placement,
    Plan,
    Requests,
    Span,
    StreamChange,
    StreamClass,
    Titles,
    clip,
    lesser,
    mean_symbols,
)
from ..._light_site import LightSite, LightTitle, lacking_stretches, lacks_under


class KeepingSite(LightSite):
    """`changed` gathers the titles of which the server must be told anew."""

    def __init__(self, placement: Placement, placement_id: int, fraction: float, keeps: bool) -> None:
        super().__init__(placement, placement_id, Plan(0, 0))
        self.choice = Choice(StoredChoice())
        self.watching = Counter[int]()
        self.changed: set[int] = set()
        self.planned_fraction = fraction * (1 - SPARE_SHARE * keeps)
        self._fraction, self._keeps = fraction, keeps
        self._titles: dict[int, LightTitle] = {}
        self._shares: dict[int, list[Span]] = {}
        self._watched: dict[int, int] = {}
        self._ridden: dict[int, NDArray[np.bool_]] = {}
        """What it lacks of the titles of which it has been sent anything that is not yet watched."""
        self._share_sizes: dict[int, float] = {}
        self._kept_sizes: dict[int, float] = {}
        self._wishes: dict[int, int] = {}
        """The id of each one's stream."""

    def set_library(self, index: Titles, titles: dict[int, LightTitle], plan: Plan) -> None:
        """All its tables go by a title's key."""
        for table in self._shares, self._watched, self._ridden, self._share_sizes, self._kept_sizes:
            for key in table.keys() - titles.keys():
                del table[key]
        self._titles, self._plan, library_bytes = titles, plan, index.catalog.total_bytes
        self._limit = self._fraction * library_bytes / index.catalog.symbol_size
        self.choice.set_library(index)
        spare_bytes = (self._fraction - self.planned_fraction) * library_bytes
        self.choice.set_disk(self._fraction * library_bytes, spare_bytes, self.planned_fraction)

    def follow(self, plan: Plan) -> None:
        self._plan = plan
        if self.choice.fraction is None:
            self.choice.follow(plan)

    def aim(self, key: int) -> list[Span]:
        """The share that it should hold."""
        video, own = self._titles[key].video, self.choice.fraction
        return (
            self._plan.spans(video, self.planned_fraction)
            if own is None
            else [Span(0, video.symbol_count, own)]
        )

    def take_share(self, key: int, stop: int | None = None) -> float:
        """Hold its share of the title, or of its start.

        Gives what that takes of the link, if nobody else lacks it.
        """
        old = self._shares.get(key, [])
        new = self.aim(key) if stop is None else clip(self.aim(key), 0, stop)
        common = lesser(old, new)
        watched = self._watched.get(key, 0)
        lacked = mean_symbols(clip(new, watched, 1 << 62)) - mean_symbols(clip(common, watched, 1 << 62))
        is_eager = self.choice.fraction is None and stop is None
        if (is_eager or mean_symbols(new) > mean_symbols(old)) and key not in self._ridden:
            self._set(key, new, watched)
            return lacked
        return 0.0

    def holds_of(self, key: int) -> Holds:
        title, share, watched = self._titles[key], self._shares.get(key, []), self._watched.get(key, 0)
        whole = watched if watched == title.video.symbol_count else watched - watched % CHUNK_SYMBOLS
        return Holds(title.number, [Span(0, whole, 1)] * bool(whole) + clip(share, whole, 1 << 62))

    def lacks(self, title: LightTitle) -> NDArray[np.bool_]:
        key = self.choice.titles.key_of[title.video]
        if key not in self._ridden:
            self._ridden[key] = lacks_under(
                self._placement, self.placement_id, title.video, self._shares.get(key, [])
            )
            self._ridden[key][: self._watched.get(key, 0)] = False
        return self._ridden[key]

    def receive(self, key: int, number: int) -> None:
        self._ridden[key][number] = False

    def on_watched(self, key: int, symbols: int) -> None:
        """A viewing has ended."""
        self.watching -= Counter([key])
        if self._keeps:
            self._set(key, self._shares.get(key, []), max(symbols, self._watched.get(key, 0)))
        if key not in self.watching and (not self._keeps or not self.lacks_anything_of(key)):
            self._ridden.pop(key, None)

    def lacks_anything_of(self, key: int) -> bool:
        return self._watched.get(key, 0) < self._titles[key].video.symbol_count

    def make_room(self) -> None:
        """For all of what it is watching, which is sooner than a real site needs it."""
        if not self._keeps:
            return
        choice, kept = self.choice, self._kept_sizes
        choice.decide(self.watching)
        for key in self.watching:
            kept[key] = self._titles[key].video.symbol_count - self._share_sizes.get(key, 0)
        for key in self._ridden.keys() - self.watching.keys():
            kept[key] = (
                len(self._ridden[key])
                - int(np.count_nonzero(self._ridden[key]))
                - self._share_sizes.get(key, 0)
            )
        if (excess := sum(self._share_sizes.values()) + sum(kept.values()) - self._limit) <= 0:
            return
        least = (1 if choice.fraction is None else choice.fraction) * next(
            iter(self._titles.values())
        ).video.symbol_count
        larger = (key for key, size in self._share_sizes.items() if size > least + 0.5)
        for key in choice.victims(kept, larger, must=True):
            if excess > 0 and key not in self.watching:
                excess -= self._cut_down(key, excess)

    def wishes(self) -> Requests:
        """What has changed since the last call."""
        wished = self.choice.wished
        ended = [key for key in self._wishes if key not in wished or key not in self._ridden]
        close, streams = [self._wishes.pop(key) for key in ended], []
        for key in [key for key in wished if key not in self._wishes]:
            title = self._titles[key]
            if self.lacks_anything_of(key):
                lacks = self.lacks(title)
                self._wishes[key] = next(self._stream_ids)
                stretches = lacking_stretches(title, lacks, range(len(lacks)))
                streams.append(StreamChange(self._wishes[key], add=[*stretches], kind=StreamClass.WISH))
        return Requests(close, streams)

    def _cut_down(self, key: int, excess: float) -> float:
        """Says how much room that makes. Of a title that is wanted, only as much goes as must."""
        before = self._share_sizes.get(key, 0) + self._kept_sizes.get(key, 0)
        watched = self._watched.get(key, 0) if key in self.choice.wanted else 0
        left = max(0, int(watched * (1 - excess / max(1, self._kept_sizes.get(key, 0)))))
        self._ridden.pop(key, None)
        self._set(key, lesser(self._shares.get(key, []), self.aim(key)), left)
        return before - self._share_sizes[key] - self._kept_sizes.get(key, 0)

    def _set(self, key: int, share: list[Span], watched: int) -> None:
        self._shares[key], self._watched[key], self._share_sizes[key] = share, watched, mean_symbols(share)
        self._kept_sizes[key] = watched - mean_symbols(clip(share, 0, watched))
        if not watched:
            del self._kept_sizes[key]
        self.changed.add(key)
