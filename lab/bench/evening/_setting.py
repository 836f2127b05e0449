"""What all three systems are given alike: the library, the disk, and the bytes that each viewer reads."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....shared import USABLE_SHARE, TimeIndex
from ..._scanning import index_media
from ...media._clips import make_noise
from ...sim.evening._audience import Audience, Evening, Viewing, draw_audience, draw_viewings
from .._nginx import SLICE_BYTES, slices_of
from .._sites import READ_AHEAD_S

DRAWS = 21
"""Of whatever is left to chance, the draw with middling luck is played. Odd, so that one is the median."""

CLIENT_MEMORY_BYTES = 32 << 20
"""What a client keeps of the symbols that it received lately. Beside a small disk, that counts."""

# The server's defaults are meant for titles of about this length.
_REAL_DURATION_S = 45 * 60


class Scale(NamedTuple):
    evening: Evening
    fraction: float
    memory_bytes: int
    """For a client's memory, each nginx gets this much cache of slices on top of the disk."""
    symbol_size: int | None = None
    is_quick: bool = False

    def shortened_s(self, real_s: float) -> float:
        """A time that shrinks with the titles."""
        return real_s * self.evening.duration_s / _REAL_DURATION_S

    def disk_bytes(self, library_bytes: int) -> int:
        """Room for xorcast to hold the fraction, with its digests and spare room.

        nginx may fill all of it.
        """
        return math.ceil(self.fraction * library_bytes / USABLE_SHARE)

    def lru_bytes(self, library_bytes: int) -> int:
        return self.disk_bytes(library_bytes) + self.memory_bytes

    def preloaded(self, sizes: list[int]) -> list[int]:
        """The titles that fill nginx's disk, in order of popularity. One that does not fit is passed over."""
        room_bytes, chosen = self.disk_bytes(sum(sizes)), []
        for title, size in enumerate(sizes):
            if size <= room_bytes:
                chosen.append(title)
                room_bytes -= size
        return chosen

    def counted_s(self, viewing: Viewing) -> float:
        """How much of it is watched while the link is counted."""
        return max(
            0, min(viewing.end_s, self.evening.end_s) - max(viewing.start_s, self.evening.counted_from_s)
        )


# The fleet of the manual's simulated evenings.
# The fill takes time by the library's size, and the evening by a title's length. By `sim evening` the bit
# rate hardly matters, so it is low, which leaves time for many titles that are long beside a player's buffer.
FULL = Scale(
    Evening(clients=32, viewers=64, titles=100, duration_s=216, bit_rate_bps=450e3), 0.25, CLIENT_MEMORY_BYTES
)
# This library is smaller than a client's memory, so to give nginx as much would leave it nothing to fetch.
QUICK = Scale(
    Evening(clients=3, viewers=9, titles=12, duration_s=6, bit_rate_bps=1.5e6),
    0.5,
    2 * SLICE_BYTES,
    is_quick=True,
)


@dataclass(frozen=True)
class Setting:
    """One evening, with its videos on disk. Get it from `make_setting`."""

    scale: Scale
    seed: int
    audience: Audience
    videos: list[Path]
    sizes: list[int]
    indexes: list[TimeIndex | None]
    """Made beforehand, or the viewers who open the evening would take the cores from the systems."""
    earlier: list[Viewing] | None = None
    """The viewings of the days before, with negative times. None where those are to be drawn."""

    @property
    def library(self) -> Path:
        return self.videos[0].parent

    @property
    def watched_bytes(self) -> float:
        """While the link is counted."""
        watched = sum(self.sizes[it.title] * self.scale.counted_s(it) for it in self.audience.viewings)
        return watched / self.scale.evening.duration_s

    def slices_read(self, viewing: Viewing) -> range:
        """What is watched, and what the player has in hand when its viewer leaves."""
        size, duration_s = self.sizes[viewing.title], self.scale.evening.duration_s
        until_s = min(duration_s, viewing.position_s + viewing.length_s + READ_AHEAD_S)
        first = int(size * viewing.position_s / duration_s) // SLICE_BYTES
        return slices_of(int(size * until_s / duration_s))[first:]

    def earlier_evenings(self, count: int, history: int) -> list[list[Viewing]]:
        """With the same titles, and other viewers. Each `history` is another draw."""
        chance = np.random.default_rng([self.seed, 1 + history])
        return [draw_viewings(self.scale.evening, self.audience.titles, chance) for _ in range(count)]


def typical_seed(scale: Scale) -> int:
    """The evening on which a preloaded cache has middling luck. xorcast's luck has no say in it."""

    def missed_share(seed: int) -> float:
        titles, viewings = draw_audience(scale.evening, seed)
        held = set(scale.preloaded([it.size_bytes for it in titles]))
        watched = [(it.title, titles[it.title].bit_rate_bps * scale.counted_s(it)) for it in viewings]
        return sum(bits for title, bits in watched if title not in held) / sum(bits for _, bits in watched)

    return sorted(range(DRAWS), key=missed_share)[DRAWS // 2]


def make_setting(library: Path, scale: Scale, seed: int) -> Setting:
    """Blocks."""
    audience = draw_audience(scale.evening, seed)
    videos = [
        make_noise(library / f"{at}.avi", scale.evening.duration_s, at, title.bit_rate_bps)
        for at, title in enumerate(audience.titles)
    ]
    sizes = [it.stat().st_size for it in videos]
    return Setting(scale, seed, audience, videos, sizes, [*map(index_media, videos)])
