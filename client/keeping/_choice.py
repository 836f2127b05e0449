"""A site's own choice of what to keep. It has no disk and no clock, so `xorcast sim week` drives it too.

Room goes first to pins, then to the share, and then to the titles that are `wanted`: those being watched,
those wished for, and the best by the site's taste. Nothing is dropped until its room is needed. So a share
that the site has given up goes on being coded against, and a wrong move costs only the room that was really
used.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np
from msgspec import Struct, field

from ...shared import EMPTY, BitSet, Count, Outlook, Plan, Titles, VideoCatalog
from ._split import Disk, Prospects, Split, best_ranking, choose_split
from ._taste import SIZES, SLICES, StoredTaste, Taste, Trial

# A viewer has settled into a title after this share of it, or this long.
_SETTLED_SHARE, _SETTLED_S = 0.15, 300.0
_MOST_WISHES, _WISHES_SHARE = 10, 0.15
# A wished-for title is seldom whole before it is watched, so this much of its size is set aside.
_WISH_ROOM = 0.4
_MOST_VIEWINGS = 64
# By chance the share may have less than its fraction of the pinned titles, and more of the others.
_PINS_SLACK = 0.2
# A byte of share saves the link about a byte at each viewing of its title at the mean site.
_VIEWS_TO_REPAY_A_FILL = 1.0


class StoredChoice(Struct, frozen=True):
    taste: StoredTaste = field(default_factory=StoredTaste)
    split: Split | None = None
    wishes: list[Count] = []
    pins: list[Count] = []


@dataclass
class _Viewing:
    trial: Trial
    slices: BitSet = EMPTY
    has_settled: bool = False


class Choice:
    """Tell it of the library, the disk, the outlook, the pins and each read.

    Then `decide`, and read it off.
    """

    def __init__(self, stored: StoredChoice) -> None:
        self.titles = Titles(VideoCatalog(1))
        self.keeps = self.may_wish = True
        """As the server's policy and merge rule allow. Pins are held under any."""
        self.pins = stored.pins
        """Keys, from the most urgent."""
        self.fraction: float | None = None
        """Of its share. None is for what the server's plan says."""
        self.whole_bytes = 0.0
        """Of the titles that this fraction leaves room for."""
        self.pinned: list[int] = []
        """The pins that fit."""
        self.wished: list[int] = []
        """The wishes that fit, from the oldest."""
        self.wanted: dict[int, None] = {}
        """From the most wanted.

        These never make way for each other, or a round of favourites would thrash.
        """
        self._taste = Taste(stored.taste)
        is_in_range = stored.split and all(np.less(stored.split[:2], self._taste.served.shape))
        self._split = stored.split if is_in_range else None
        self._wishes = dict.fromkeys(stored.wishes)
        self._viewings: dict[int, _Viewing] = {}
        self._ranked: list[int] = []
        self._first_head: set[int] = set()
        self._common: dict[int, float] = {}
        self._prospects: Prospects | None = None
        self._library_bytes = self._limit_bytes = 1.0
        self._spare_bytes = self._head_bytes = self._planned_fraction = 0.0

    def set_library(self, titles: Titles) -> None:
        self.titles, self._library_bytes = titles, max(1, titles.catalog.total_bytes)
        self._taste.set_library(titles.sizes)
        self._taste.set_common(self._common.items())

    def set_disk(self, limit_bytes: float, spare_bytes: float, planned_fraction: float) -> None:
        """Bytes of video: all that fit, and what fits beside the share that the server has planned."""
        self._limit_bytes, self._spare_bytes = max(1, limit_bytes), spare_bytes
        self._planned_fraction = planned_fraction

    def set_outlook(self, outlook: Outlook) -> None:
        self._common, sizes = dict(outlook.views), self.titles.sizes
        coming_bytes = sum(views * sizes.get(key, 0) for key, views in outlook.views)
        self._prospects = Prospects(np.array(outlook.loads) / 1000, coming_bytes / self._library_bytes)
        self._taste.set_common(outlook.views)

    def follow(self, plan: Plan) -> None:
        """The site has filled as the plan says, so the plan's head counts as seen."""
        head: dict[int, float] = {}
        for key, (video, *_) in self.titles.files.items():
            for start, stop, fraction in plan.by_video.get(video.content_id, ()):
                if fraction == 1:
                    head[key] = (
                        head.get(key, 0) + self.titles.sizes[key] * (stop - start) / video.symbol_count
                    )
                    self._taste.note_held(key, _slices(start / video.symbol_count, stop / video.symbol_count))
        # Each new title in the head costs a fill, where the site's own choice costs none. So only a head that
        # stays as it is counts as a reason to follow the plan.
        self._first_head = self._first_head or set(head)
        self._head_bytes = sum(head.values()) if head.keys() <= self._first_head else 0.0

    def on_read(self, key: int, start: float, stop: float) -> bool:
        """A player has read from one share of the title to another.

        Says whether there is anything to `decide`.
        """
        if not (slices := _slices(start, stop)):
            return False
        viewing = self._viewings.pop(key, None)
        if viewing is None or viewing.slices & slices:
            was_wished = self.may_wish and key in self._wishes
            viewing = _Viewing(
                self._taste.begin(key, min(self._limit_bytes, self._library_bytes), was_wished)
            )
        self._viewings[key], viewing.slices = viewing, viewing.slices | slices
        if len(self._viewings) > _MOST_VIEWINGS:
            del self._viewings[next(iter(self._viewings))]
        self._taste.add(key, viewing.trial, slices)
        if not viewing.has_settled and len(viewing.slices) >= SLICES * self.settling_share(key):
            viewing.has_settled = True
            self._wishes.pop(key, None)
            self._wish(self.titles.next_after(key))
        return True

    def settling_share(self, key: int) -> float:
        """How much of the title a viewer must watch, to be likely to go on."""
        duration_s = self.titles.duration_s(key)
        return (
            math.ceil(SLICES * min(_SETTLED_SHARE, _SETTLED_S / duration_s)) / SLICES
            if duration_s
            else math.inf
        )

    def decide(self, watching: Collection[int]) -> None:
        """Brings `fraction`, `pinned`, `wished` and `wanted` up to date."""
        sizes, library_bytes = self.titles.sizes, self._library_bytes
        limit_bytes = min(self._limit_bytes, library_bytes)
        disk = Disk(limit_bytes / library_bytes, self._spare_bytes / library_bytes, self._planned_fraction)
        self.pinned = self._fitting(self.pins, self._limit_bytes)
        reserved_bytes: float = sum(sizes[key] for key in self.pinned)
        free_bytes = disk.free * library_bytes - reserved_bytes
        is_pinched = disk.free < 1 and free_bytes < _PINS_SLACK * reserved_bytes

        wishes_bytes = min(_MOST_WISHES * self._taste.typical_bytes, _WISHES_SHARE * limit_bytes) * bool(
            self._split
        )
        wishes = reversed(self._wishes) if self.may_wish else ()
        self.wished = self._fitting(wishes, max(free_bytes, wishes_bytes))[::-1]
        reserved_bytes += _WISH_ROOM * wishes_bytes * bool(self.wished)

        disk = disk._replace(reserved=reserved_bytes / library_bytes, head=self._head_bytes / library_bytes)
        if self._prospects and self.keeps:
            self._split = choose_split(self._taste, disk, self._prospects, self._split)
        kept = SIZES[self._split.size] * disk.limit if self._split and self.keeps else 0.0
        self.fraction = float(disk.fractions(np.array(kept))) if kept or is_pinched else None
        self.whole_bytes = kept * library_bytes + reserved_bytes

        ranking = self._split.ranking if self._split else best_ranking(self._taste, disk)
        self._ranked, seen_bytes = self._taste.ranked(ranking, limit_bytes)
        room_bytes = max(
            kept * library_bytes, free_bytes - _WISH_ROOM * sum(sizes[key] for key in self.wished)
        )
        best = self._ranked[: int(np.searchsorted(np.cumsum(seen_bytes) - seen_bytes, room_bytes))]
        self.wanted = dict.fromkeys(chain(watching, reversed(self.wished), best) if self.keeps else ())

    def spares(self, key: int | None) -> bool:
        """Whether what the site has of the title beyond its share is to stay until the room is needed."""
        return self.keeps and (
            self.fraction is not None or key in self.wanted or self._taste.has_watched(key)
        )

    def is_worth_filling(self, key: int) -> bool:
        return self._common.get(key, 0) >= _VIEWS_TO_REPAY_A_FILL

    def victims(self, kept: Collection[int], with_larger_share: Iterable[int], must: bool) -> list[int]:
        """The order in which titles are to be cut down to their share. Wanted ones go only if they `must`.

        A larger share goes after what is kept, because only a fill would bring it back.
        """
        spared, ranks = {*self.pinned, *self.wanted}, {key: at for at, key in enumerate(self._ranked)}
        unwanted = sorted(
            (key for key in kept if key not in spared), key=lambda key: -ranks.get(key, math.inf)
        )
        shares = [key for key in with_larger_share if key not in spared and key not in kept]
        shares.sort(key=lambda key: self._common.get(key, 0))
        return [
            *unwanted,
            *shares,
            *(key for key in reversed(self.wanted) if must and key not in self.pinned),
        ]

    def stored(self) -> StoredChoice:
        return StoredChoice(self._taste.stored(), self._split, list(self._wishes), self.pins)

    def _wish(self, key: int | None) -> None:
        if key is not None:
            self._wishes.pop(key, None)
            self._wishes[key] = None
            if len(self._wishes) > _MOST_WISHES:
                del self._wishes[next(iter(self._wishes))]

    def _fitting(self, keys: Iterable[int], room_bytes: float) -> list[int]:
        fitting = []
        for key in keys:
            if (size_bytes := self.titles.sizes.get(key, math.inf)) <= room_bytes:
                fitting.append(key)
                room_bytes -= size_bytes
        return fitting


def _slices(start: float, stop: float) -> BitSet:
    """Those whose middle lies between two shares of a title."""
    return BitSet.between(*(math.ceil(SLICES * share - 0.5) for share in (start, stop)))
