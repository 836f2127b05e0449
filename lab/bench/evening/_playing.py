"""Plays the evening in real time at one system's sites, and reads the link's counter meanwhile.

Every system gets the same requests at plain addresses: a slice at a time, a few seconds ahead of play.
One long response would not do, as socket buffers would take most of a short title from nginx at once.
"""

import asyncio
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....shared import UserError, now
from ..._together import together
from ...players._viewer import Viewer, video_url
from ...sim.evening._audience import Viewing
from .._nginx import SLICE_BYTES
from .._sites import READ_AHEAD_S, Bench
from ._setting import Setting

# Enough for a smooth plot.
_READINGS = 101
# A viewer who has waited this long for a first picture counts as stalled.
_SLOWEST_START_S = 5.0


class Played(NamedTuple):
    readings: list[tuple[float, int]]
    """Seconds into the evening, and the bytes on the link since counting began."""
    stalls: int
    """Over the whole evening, as is `read_bytes`."""
    read_bytes: int
    counted_stalls: int

    @property
    def link_bytes(self) -> int:
        return self.readings[-1][1]


async def play(bench: Bench, urls: list[str], setting: Setting) -> Played:
    """Raises UserError if a viewer gets a wrong byte or an error."""
    evening, began_at_s = setting.scale.evening, now()
    readings: list[tuple[float, int]] = []
    viewers: list[Viewer] = []
    stalls_at_readings: list[int] = []

    async def read_counter() -> None:
        for at_s in np.linspace(evening.counted_from_s, evening.end_s, _READINGS).tolist():
            await asyncio.sleep(began_at_s + at_s - now())
            readings.append((at_s, bench.network.sent_bytes()))
            stalls_at_readings.append(sum(it.stalls for it in viewers))

    async def watch(number: int, viewing: Viewing) -> None:
        await asyncio.sleep(began_at_s + viewing.start_s - now())
        viewer = Viewer(range_bytes=SLICE_BYTES, ahead_s=READ_AHEAD_S, user_agent=f"viewer-{number}")
        viewers.append(viewer)
        video, slices = setting.videos[viewing.title], setting.slices_read(viewing)
        start, stop = slices.start * SLICE_BYTES, min(slices.stop * SLICE_BYTES, setting.sizes[viewing.title])
        url = video_url(urls[viewing.site], video.name)
        left_s = evening.end_s - viewing.start_s
        with suppress(TimeoutError):
            async with asyncio.timeout(left_s):
                await viewer.watch(bench.http, url, video, None, stop, start, setting.indexes[viewing.title])
        if viewer.problem:
            raise UserError(f"the run does not count: {viewer.problem}; try again")
        viewer.stalls += (left_s if viewer.startup_s is None else viewer.startup_s) > _SLOWEST_START_S

    await together([read_counter(), *(watch(*it) for it in enumerate(setting.audience.viewings))])
    stalls = sum(it.stalls for it in viewers)
    return Played(
        [(at_s, sent_bytes - readings[0][1]) for at_s, sent_bytes in readings],
        stalls,
        sum(it.received_bytes for it in viewers),
        stalls - stalls_at_readings[0],
    )
