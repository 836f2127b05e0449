"""The demand of Yang, Mohammadi Amiri and Gündüz: viewers arrive in each slot, and leave early."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from ....server import Floats

# Less likely numbers of viewers are left out, which keeps the sums short.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Audience:
    """Files are chosen by Zipf's law, and chunk j of one is watched by j to minus `retention_skew`."""

    files: int
    chunks: int
    arrivals: int
    """In each slot. If they are synchronous, those of `chunks` slots come together."""
    popularity_skew: float
    retention_skew: float
    is_synchronous: bool = False

    @property
    def popularity(self) -> Floats:
        """The chance that a new viewer will ask for a chunk, by file and by place in the file."""
        files = np.arange(1.0, self.files + 1) ** -self.popularity_skew
        return np.outer(files / files.sum(), np.arange(1.0, self.chunks + 1) ** -self.retention_skew)

    @property
    def choices(self) -> Floats:
        """The same, for a viewer who has got to that place."""
        return np.asarray(self.popularity / self.popularity.sum(axis=0))

    def crowds(self) -> list[tuple[tuple[int, ...], float]]:
        """Each way that the viewers of a slot may be spread over the places, with its chance."""
        count = self.arrivals * (self.chunks if self.is_synchronous else 1)
        chances = [
            [
                (left, chance)
                for left in range(count + 1)
                if (chance := _binomial(count, left, stay)) > _NEGLIGIBLE
            ]
            for stay in np.minimum(self.popularity.sum(axis=0), 1).tolist()
        ]
        if self.is_synchronous:
            return [
                (tuple(left * (at == place) for at in range(self.chunks)), chance / self.chunks)
                for place, row in enumerate(chances)
                for left, chance in row
            ]
        return [(tuple(it[0] for it in way), math.prod(it[1] for it in way)) for way in product(*chances)]


def _binomial(count: int, successes: int, chance: float) -> float:
    return math.comb(count, successes) * chance**successes * (1 - chance) ** (count - successes)
