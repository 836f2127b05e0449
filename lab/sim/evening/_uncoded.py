"""What ordinary caches of the same size would fetch: under LRU, and preloaded with the most watched titles.

Each is a table of what a site holds, with a row for each title and a column for each slice of it.
"""

from collections.abc import Sequence

import numpy as np

from ....server import Floats
from ._audience import Title, Viewing, share_watching_at

# A minute of a 45-minute title. A cache that keeps slices keeps no more of a title than a leaver watched.
_SLICES = 45
# A site's past is luck, so LRU is the mean over many: enough to be within about 1%, and done in a second.
_PASTS = 200
_MOST_SLICES_DRAWN = 10_000_000


def preloaded(titles: Sequence[Title], fraction: float) -> Floats:
    """The most popular titles whole, and the start of the one that no longer fits."""
    slice_bytes = _slice_bytes(titles)
    return _fitting(slice_bytes.ravel(), fraction).reshape(slice_bytes.shape)


def warmed_lru(titles: Sequence[Title], fraction: float, chance: np.random.Generator) -> Floats:
    """The chance that a site holds each slice, after it has seen this demand for ever.

    LRU holds the slices that were read most lately, so it is enough to draw how long ago each was read.
    """
    slice_bytes = _slice_bytes(titles).ravel()
    reaching = share_watching_at(np.arange(_SLICES) / _SLICES)
    ending_in = reaching - np.append(reaching[1:], 0)
    rates = np.outer([it.popularity for it in titles], ending_in)
    held, pasts = np.zeros(len(slice_bytes)), max(1, min(_PASTS, _MOST_SLICES_DRAWN // len(slice_bytes)))
    for _ in range(pasts):
        ended_ago = chance.standard_exponential(rates.shape) / rates
        # A viewing that ended in a slice read all before it too.
        read_ago = np.minimum.accumulate(ended_ago[:, ::-1], axis=1)[:, ::-1]
        order = np.argsort(read_ago, axis=None, kind="stable")
        held[order] += _fitting(slice_bytes[order], fraction)
    return held.reshape(rates.shape) / pasts


def fetched_bytes(
    held: Floats, titles: Sequence[Title], viewings: Sequence[Viewing], times_s: Floats
) -> Floats:
    """By each of the times, how much the viewings have read that their sites did not hold."""
    totals = np.zeros(len(times_s))
    for viewing in viewings:
        title = titles[viewing.title]
        edges_s = np.linspace(0, title.size_bytes * 8 / title.bit_rate_bps, _SLICES + 1)
        lacked_bytes = np.append(0, np.cumsum(1 - held[viewing.title])) * title.size_bytes / _SLICES
        positions_s = viewing.position_s + np.clip(times_s - viewing.start_s, 0, viewing.length_s)
        totals += np.interp(positions_s, edges_s, lacked_bytes)
        totals -= np.interp(viewing.position_s, edges_s, lacked_bytes)
    return totals


def _slice_bytes(titles: Sequence[Title]) -> Floats:
    return np.outer([it.size_bytes for it in titles], np.full(_SLICES, 1 / _SLICES))


def _fitting(sizes: Floats, fraction: float) -> Floats:
    """How much of each fits, if they are taken in order until that fraction of all is reached."""
    ends = np.cumsum(sizes)
    return np.asarray(np.clip((fraction * ends[-1] - ends) / sizes + 1, 0, 1))
