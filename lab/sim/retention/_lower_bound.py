"""Theorem 4 of Yang, Mohammadi Amiri and Gündüz: a cut-set bound, with a genie's help."""

from functools import cache

import numpy as np

from ....server import Floats
from ._audience import Audience

# The bound holds for any number of served demands below the expected one; these shares of it are tried.
_GRID = np.linspace(0, 1, 200)[1:]


def lower_bound(audience: Audience, memory: float) -> float:
    files, choices = audience.files, -np.sort(-audience.choices, axis=0)
    libraries = np.arange(1, files + 1)

    @cache
    def chances(place: int, viewers: int) -> Floats:
        """By n and z, from 1: a floor on the chance of z distinct demands among the n most popular chunks."""
        expected = (viewers * libraries * choices[:, place])[:, None]
        served = expected * _GRID
        distinct = libraries[:, None] * (1 - (1 - 1 / libraries[:, None]) ** served)
        enough_served = 1 - np.exp(-((expected - served) ** 2) / (2 * expected))
        found = np.zeros((files, files))
        for fewer in range(min(files, viewers)):
            enough_distinct = 1 - np.exp(-((distinct - fewer) ** 2) / (2 * distinct))
            found[:, fewer] = (enough_served * enough_distinct * (np.minimum(served, distinct) > fewer)).max(
                axis=1
            )
        return found

    @cache
    def best_chances(place: int, viewers: int, rounds: int) -> list[float]:
        """By z, over the n that allow this many rounds of z distinct demands."""
        table = chances(place, viewers)
        return [
            float(table[rounds * z - 1 :, z - 1].max()) for z in range(1, min(viewers, files // rounds) + 1)
        ]

    def bound(crowd: tuple[int, ...], rounds: int) -> float:
        by_total = {0: 1.0}
        for place, viewers in enumerate(crowd):
            if viewers:
                before, by_total = by_total, {}
                for z, chance in enumerate(best_chances(place, viewers, rounds), 1):
                    for total, so_far in before.items():
                        by_total[total + z] = max(by_total.get(total + z, 0), so_far * chance)
        return max(total * chance for total, chance in by_total.items()) * (
            1 - memory * audience.chunks / rounds
        )

    useful = range(int(memory * audience.chunks) + 1, files + 1)
    return sum(
        chance * max((bound(crowd, it) for it in useful), default=0) for crowd, chance in audience.crowds()
    )
