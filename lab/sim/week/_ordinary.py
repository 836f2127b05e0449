"""What ordinary caches of the same sizes would fetch in the counted days.

Each preloads some titles whole, and runs LRU over slices in the rest of its disk. It ranks titles by its own
site's viewings in the earlier days, plus a weight times the mean of all sites'. Every mix and weight is
tried, and the best is taken with hindsight. The preload is not counted, and is not renewed.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....server import Floats
from ._week import Replacement, Viewing, Week

# A minute of a 45-minute title.
_SLICES = 45
_PRELOADED_SHARES = np.linspace(0, 1, 21)
_WEIGHTS = 0.01, 0.3, 1, 3, 10, 1000


class Fetched(NamedTuple):
    """In titles, for each counted viewing."""

    lru: Floats
    preloaded: Floats
    """With the most watched titles of all sites."""
    best: Floats


def ordinary_fetches(week: Week, viewings: Sequence[Viewing], replacements: Sequence[Replacement]) -> Fetched:
    files, files_at_counting = _files(week, viewings, replacements)
    file_count = week.titles + sum(len(replacement.titles) for replacement in replacements)
    views, at_sites = np.zeros((week.sites, file_count)), defaultdict[int, list[int]](list)
    for at, viewing in enumerate(viewings):
        at_sites[viewing.site].append(at)
        views[viewing.site, files[at]] += viewing.share * (viewing.start_s <= week.counted_from_s)
    views[:, np.setdiff1d(np.arange(file_count), files_at_counting)] = 0
    fetched = {}
    for site, own in at_sites.items():
        cache = _Cache(views[site], views.mean(axis=0), week.fraction_at(site) * week.titles, files[own])
        for at in own:
            if viewings[at].start_s > week.counted_from_s:
                fetched[at] = cache.missed(files[at], viewings[at].share)
            cache.read(files[at], viewings[at].share)
    table = np.array([fetched[at] for at in sorted(fetched)])
    weight, mix = divmod(int(table.sum(axis=0).argmin()), len(_PRELOADED_SHARES))
    return Fetched(table[:, 0, 0], table[:, -1, -1], table[:, weight, mix])


def _files(
    week: Week, viewings: Sequence[Viewing], replacements: Sequence[Replacement]
) -> tuple[np.ndarray, np.ndarray]:
    """The file that each viewing is of, and the files that the library has when counting starts."""
    current, coming, new_file = np.arange(week.titles), list(reversed(replacements)), week.titles
    files, at_counting = [], None
    for viewing in viewings:
        while coming and coming[-1].at_s <= viewing.start_s:
            titles = coming.pop().titles
            current[titles] = np.arange(new_file, new_file := new_file + len(titles))
        if at_counting is None and viewing.start_s > week.counted_from_s:
            at_counting = current.copy()
        files.append(current[viewing.title])
    return np.array(files), current if at_counting is None else at_counting


class _Cache:
    """One site's, under every weight and mix at once.

    LRU holds a slice if few enough have been read since.
    """

    def __init__(self, own_views: Floats, mean_views: Floats, room: float, files: np.ndarray) -> None:
        seen = np.unique(files).tolist()
        self._rows = {file: row for row, file in enumerate(seen)}
        self._read_at, self._turn = np.zeros((len(seen), _SLICES), np.int32), 0
        scores = own_views + np.array(_WEIGHTS)[:, None] * mean_views
        ranks = np.where(scores > 0, (-scores).argsort(kind="stable").argsort(), np.inf)[:, seen]
        counts = np.minimum(np.floor(_PRELOADED_SHARES * room), np.count_nonzero(mean_views))
        self._is_left_to_lru = (ranks[:, None, :] >= counts[:, None]).astype(np.float32)
        self._lru_slices = (room - counts) * _SLICES

    def missed(self, file: int, share: float) -> Floats:
        """A row for each weight, and a column for each mix."""
        row = self._rows[file]
        watched = np.clip(share * _SLICES - np.arange(_SLICES), 0, 1)
        missed = np.zeros(self._is_left_to_lru.shape[:2])
        for turn in set(self._read_at[row, watched > 0].tolist()):
            since = self._is_left_to_lru @ (self._read_at >= turn).sum(axis=1, dtype=np.float32)
            missed += watched[self._read_at[row] == turn].sum() * ((since > self._lru_slices) | (turn == 0))
        return np.asarray(missed * self._is_left_to_lru[:, :, row] / _SLICES)

    def read(self, file: int, share: float) -> None:
        self._turn += 1
        self._read_at[self._rows[file], : int(np.ceil(share * _SLICES))] = self._turn
