"""Estimates the link's load where some titles are held whole and the others at one fraction.

With unlimited delay, the site that misses most pays for all that it lacks. The next pays only for what
neither holds, since the rest rides along, and so on down the sites. The look-ahead then takes its toll.
"""

import math

import numpy as np

from ....shared import Design, Pattern
from .._allocation import Floats
from .._coding_gain import gain_in_reach, parity_gain
from ._crowd import Crowd

# Who is watching a title that is held whole is a matter of chance, so about this many viewers are drawn.
_DRAWN_VIEWERS = 30_000
# A site with more viewers varies too little for it to matter.
_MOST_VIEWERS_A_SITE = 32


class CrowdLoad:
    """The `load` of one crowd under one placement, which is random if there is no `design`."""

    def __init__(self, crowd: Crowd, design: Design | None, lookahead_symbols: float) -> None:
        by_site = np.array(crowd.viewers_by_site)
        if design:
            # Sites that share a slot cannot be coded together, and so count as one.
            by_site = np.bincount(np.arange(len(by_site)) % design.slots, by_site).astype(float)
        self._design = design
        self._lookahead_symbols = lookahead_symbols
        self._by_site = by_site
        counts = np.clip(by_site.round(), 1, _MOST_VIEWERS_A_SITE).astype(np.intp)
        self._rates = np.repeat(by_site / counts, counts)
        self._first_viewers = np.cumsum(counts) - counts
        # The same draws serve every plan, so that chance does not rank them.
        shape = math.ceil(_DRAWN_VIEWERS / len(self._rates)), len(self._rates)
        self._choices = np.random.default_rng(0).random(shape)

    def load(self, whole_share: float, fraction: float) -> float:
        """Bytes sent for each byte watched, if `whole_share` of the watching is of what is held whole."""
        rates = np.add.reduceat(self._rates * (self._choices >= whole_share), self._first_viewers, axis=1)
        ranked = -np.sort(-rates).mean(axis=0)
        if not (sent := float(ranked @ self._held_by_none(fraction))):
            return 0.0
        viewers = float(ranked.sum())
        gain = gain_in_reach(viewers * (1 - fraction) / sent, viewers, fraction, self._lookahead_symbols)
        if not whole_share:
            gain = max(gain, self._exact_gain(fraction))
        return (1 - whole_share) * (1 - fraction) / gain

    def load_of(self, watched: Floats, fractions: Floats) -> float:
        """The same for a fraction of each stretch. Those that are not whole are taken to have their mean."""
        rest = watched * (fractions < 1)
        if not rest.any():
            return 0.0
        whole_share = watched[fractions == 1].sum() / watched.sum()
        return self.load(float(whole_share), float(np.average(fractions, weights=rest)))

    def _held_by_none(self, fraction: float) -> Floats:
        """The share of symbols that none of the first site, of the first two, and so on, holds."""
        before = np.arange(len(self._by_site))
        if not self._design:
            return np.asarray((1 - fraction) ** (before + 1.0))
        slots = self._design.slots
        holders, surplus = divmod(slots * fraction, 1)
        fewer = np.cumprod(np.maximum(0, 1 - holders / (slots - before)))
        more = np.cumprod(np.maximum(0, 1 - (holders + 1) / (slots - before)))
        return np.asarray((1 - surplus) * fewer + surplus * more)

    def _exact_gain(self, fraction: float) -> float:
        """Parity needs no long look-ahead at its own fraction, which any other plan would give up."""
        design = self._design
        if not design or design.pattern is not Pattern.PARITY:
            return 1.0
        if not math.isclose(fraction * design.group_size, 1, rel_tol=0.01):
            return 1.0
        return parity_gain(design) * float(self._by_site.sum() / self._by_site.max()) / design.slots
