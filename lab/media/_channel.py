"""Makes a live HLS channel in a folder, as a packager would, from segments that are ready beforehand."""

import asyncio
from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np

from ...shared import now

PLAYLIST = "live.m3u8"
SEGMENT_S = 2.0

_LISTED = 12
_INDEX_BYTES = 8


def noise_segment(index: int, rate_bps: float) -> bytes:
    """No player can show it. It starts with its index, and its size varies by a tenth."""
    chance = np.random.default_rng(index)
    size = round(rate_bps / 8 * SEGMENT_S * chance.uniform(0.9, 1.1))
    return index.to_bytes(_INDEX_BYTES) + chance.bytes(size - _INDEX_BYTES)


def index_of(segment: bytes) -> int:
    """Of a `noise_segment`."""
    return int.from_bytes(segment[:_INDEX_BYTES])


class Packager:
    """Keep `run` going as a task. Its clock runs at `speed`, which may be changed.

    With a `period`, the segments come round again after so many, and are marked as a discontinuity.
    """

    def __init__(self, folder: Path, segment: Callable[[int], bytes], period: int | None = None) -> None:
        self.speed = 1.0
        self.listed_at_s: dict[int, float] = {}
        """Of the segments that the playlist has now, by index."""
        self._folder = folder
        self._segment = segment
        self._period = period

    async def run(self, head_start: int = 3) -> None:
        """The first few segments come at once, so that a player can start."""
        at_s = now()
        for index in count():
            await asyncio.sleep(at_s - now())
            await asyncio.to_thread(self._publish, index)
            self.listed_at_s[index] = now()
            self.listed_at_s.pop(index - _LISTED, None)
            at_s += SEGMENT_S / self.speed * (index + 1 >= head_start)

    def _publish(self, index: int) -> None:
        first, period, folder = max(0, index + 1 - _LISTED), self._period, self._folder
        folder.mkdir(exist_ok=True)
        (folder / f"{index}.ts").write_bytes(self._segment(index % period if period else index))
        lines = ["#EXTM3U", f"#EXT-X-TARGETDURATION:{SEGMENT_S:.0f}", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
        for listed in range(first, index + 1):
            lines += ["#EXT-X-DISCONTINUITY"] * bool(period and listed and not listed % period)
            lines += f"#EXTINF:{SEGMENT_S},", f"{listed}.ts"
        (draft := folder / "draft").write_text("\n".join([*lines, ""]))
        draft.replace(folder / PLAYLIST)
        (folder / f"{first - _LISTED}.ts").unlink(missing_ok=True)
