"""What one site watches, and how much of that a kept part of each size would have served.

- There are several rankings of titles. One is by recency, as in LRU. The others add the site's own viewings
  to a weight times those of all sites, and put the latest few titles first.
- Each viewing tests every ranking at every size, before it is counted itself. So no test sees the future.
- A title is followed in 64 slices. Only a slice that the site has had before can be served, and takes room.
- Everything fades by the number of viewings since, so no clock is needed.
"""

from collections.abc import Iterable, Mapping
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from ...shared import Amount, BitSet, Count

Floats = NDArray[np.float64]

SLICES = 64
SIZES = np.linspace(0, 1, 51)[1:]
"""Of the kept part, as shares of the site's limit."""

# Of all sites' viewings, once those are scaled to as many as the site's own.
_WEIGHTS = np.array([0.05, 0.5, 2, 16])[:, None]
COMMON_RANKING = len(_WEIGHTS)
"""The one that is nearest to the ranking by all sites' viewings."""
_TABLE_SHAPE = 1 + len(_WEIGHTS), len(SIZES)
_HALF_LIFE_VIEWINGS = 400
_LATEST_TITLES, _LATEST_SHARE = 4, 0.05
# One very long title is still only one piece of evidence.
_HEAVIEST_VIEWING = 2.0
_FIRST_TITLES = 8
_MOST_REMEMBERED = 20_000

Table = Annotated[
    list[Amount], Meta(min_length=len(SIZES) * _TABLE_SHAPE[0], max_length=len(SIZES) * _TABLE_SHAPE[0])
]


class Watched(NamedTuple):
    views: Amount
    slices: Annotated[bytes, Meta(max_length=SLICES // 8)]


class StoredTaste(Struct, frozen=True):
    titles: dict[Count, Watched] = {}
    """By key, from the one that was watched longest ago."""
    served: Table | None = None
    tested: Table | None = None
    wished: tuple[Amount, Amount] = 0, 0


class Trial(NamedTuple):
    """How things stood when a viewing began.

    Tables have a row for each ranking, and a column for each size.
    """

    had: BitSet
    """The slices that the site had seen."""
    held: Floats
    """How much of those would have been kept."""
    miss_weight: float
    """Below 1 for a site's first few titles, which no cache could have served."""
    was_wished: bool


class Taste:
    """Call `set_library` first. Then `begin` each viewing, and `add` its slices as they are read."""

    def __init__(self, stored: StoredTaste) -> None:
        self.served, self.tested = (
            np.reshape(table, _TABLE_SHAPE) if table else np.zeros(_TABLE_SHAPE)
            for table in (stored.served, stored.tested)
        )
        """In viewings."""
        self._wished = np.array(stored.wished, float)
        """The viewings of titles that were wished for, and all viewings."""
        self._slices = {key: BitSet.unpack(watched.slices) for key, watched in stored.titles.items()}
        self._unlisted_views = {key: watched.views for key, watched in stored.titles.items()}
        self._places: dict[int, int] = {}
        self._views = np.zeros(0)
        self.set_library({})

    @property
    def wished_share(self) -> float:
        return float(self._wished[0] / (self._wished[1] + 1))

    @property
    def seen_share(self) -> float:
        """Of the library."""
        return float(self._seen_bytes.sum() / max(1, self._sizes.sum()))

    def set_library(self, sizes: Mapping[int, int]) -> None:
        """The bytes of each title. Call `set_common` next."""
        views = self._views_by_key()
        self._unlisted_views = {key: count for key, count in views.items() if key not in sizes}
        self._keys, self._places = np.array([*sizes], np.int64), {key: at for at, key in enumerate(sizes)}
        self._sizes = np.array([*sizes.values()], float)
        # Weighted by size, so that subtitles and pictures do not count.
        self.typical_bytes = max(1.0, float(self._sizes @ self._sizes / max(1, self._sizes.sum())))
        self._views, self._common, self._seen_bytes, self._turns = np.zeros((4, len(sizes)))
        for turn, (key, slices) in enumerate(self._slices.items(), 1):
            if (at := self._places.get(key)) is not None:
                self._views[at], self._turns[at] = views.get(key, 0), turn
                self._seen_bytes[at] = self._sizes[at] * len(slices) / SLICES
        self._turn = len(self._slices)

    def set_common(self, views: Iterable[tuple[int, float]]) -> None:
        self._common[:] = 0
        for key, count in views:
            if key in self._places:
                self._common[self._places[key]] = count

    def note_held(self, key: int, slices: BitSet) -> None:
        """The site has these slices without having watched them, as the server's plan holds them whole."""
        self._slices[key] = slices = slices | self._slices.get(key, 0)
        self._seen_bytes[self._places[key]] = self._sizes[self._places[key]] * len(slices) / SLICES

    def has_watched(self, key: int | None) -> bool:
        return key in self._places and bool(self._views[self._places[key]])

    def begin(self, key: int, limit_bytes: float, was_wished: bool) -> Trial:
        seen, scores = self._scores(limit_bytes)
        room_bytes, seen_bytes, at = SIZES * limit_bytes, self._seen_bytes[seen], self._places[key]
        held = np.zeros(_TABLE_SHAPE)
        if self._seen_bytes[at]:
            # A tie counts against it, or each unwatched title of the plan's head would be the first of them.
            is_ahead = scores >= scores[:, np.searchsorted(seen, at), None]
            ahead_bytes = is_ahead @ seen_bytes - self._seen_bytes[at]
            held = np.clip((room_bytes - ahead_bytes[:, None]) / self._seen_bytes[at], 0, 1)
        return Trial(
            self._slices.get(key, BitSet()),
            held,
            min(1, seen_bytes.sum() / min(limit_bytes, _FIRST_TITLES * self.typical_bytes)),
            was_wished,
        )

    def add(self, key: int, trial: Trial, slices: BitSet) -> None:
        at = self._places[key]
        weight = min(self._sizes[at] / self.typical_bytes, _HEAVIEST_VIEWING) / SLICES
        for counts in self.served, self.tested, self._views, self._wished:
            counts *= 0.5 ** (weight * len(slices) / _HALF_LIFE_VIEWINGS)
        served = weight * len(slices & trial.had) * trial.held
        self.served += served
        self.tested += served + (weight * len(slices) - served) * trial.miss_weight
        self._wished += weight * len(slices) * np.array([trial.was_wished, 1])
        self._views[at] += len(slices) / SLICES
        self._turns[at] = self._turn = self._turn + 1
        self.note_held(key, slices | self._slices.pop(key, 0))
        if len(self._slices) > _MOST_REMEMBERED:
            del self._slices[next(iter(self._slices))]

    def ranked(self, ranking: int, limit_bytes: float) -> tuple[list[int], Floats]:
        """The keys of the titles that the site has seen, from the best, and the bytes seen of each."""
        seen, scores = self._scores(limit_bytes)
        order = seen[np.argsort(-scores[ranking], kind="stable")]
        return self._keys[order].tolist(), self._seen_bytes[order]

    def stored(self) -> StoredTaste:
        views = self._views_by_key()
        titles = {
            key: Watched(views.get(key, 0), slices.to_bytes(SLICES // 8, "little"))
            for key, slices in self._slices.items()
        }
        return StoredTaste(
            titles, self.served.ravel().tolist(), self.tested.ravel().tolist(), tuple(self._wished.tolist())
        )

    def _views_by_key(self) -> dict[int, float]:
        listed = {key: float(self._views[self._places[key]]) for key in self._slices if key in self._places}
        return self._unlisted_views | listed

    def _scores(self, limit_bytes: float) -> tuple[NDArray[np.intp], Floats]:
        """The places of the titles that the site has seen, and a row of their scores for each ranking."""
        seen = np.flatnonzero(self._seen_bytes)
        turns, seen_bytes = self._turns[seen], self._seen_bytes[seen]
        scale = self._views @ self._sizes / max(1e-9, self._common @ self._sizes)
        scores = self._views[seen] + _WEIGHTS * scale * self._common[seen]
        newest_first = np.argsort(-turns)
        latest_bytes = min(_LATEST_TITLES * self.typical_bytes, _LATEST_SHARE * limit_bytes)
        latest = newest_first[np.cumsum(seen_bytes[newest_first]) <= latest_bytes]
        scores[:, latest] = scores.max(initial=0) + turns[latest]
        return seen, np.vstack([turns, scores])
