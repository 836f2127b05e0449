"""A built-in viewer of a channel of noise: it keeps three segments in hand, and checks every byte."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

import aiohttp
import m3u8
from yarl import URL

from ...shared import UserError, now
from ..media._channel import SEGMENT_S, index_of

_IN_HAND = 3


@dataclass
class ChannelViewer:
    """`segment` gives the source's bytes by their index. `watch` raises UserError at a wrong one."""

    segment: Callable[[int], bytes]
    speed: float = 1.0
    poll_every_s: float = SEGMENT_S / 2
    on_segment: Callable[[int], None] = lambda index: None
    indexes: list[int] = field(default_factory=list)
    received_bytes: int = 0
    stalls: int = 0

    async def watch(self, http: aiohttp.ClientSession, url: str, count: int, first: int = -_IN_HAND) -> None:
        """So many segments, from that place in the first playlist on."""
        urls = await _listed(http, url)
        sequence, runs_dry_at_s, length_s = [*urls][first], None, SEGMENT_S / self.speed
        for at in range(sequence, sequence + count):
            await asyncio.sleep((runs_dry_at_s or now()) - _IN_HAND * length_s - now())
            while at not in urls:
                if at not in (urls := await _listed(http, url)):
                    await asyncio.sleep(self.poll_every_s / self.speed)
            async with http.get(urls[at], raise_for_status=True) as response:
                self._check(await response.read())
            self.stalls += now() > (runs_dry_at_s or now() + 1)
            runs_dry_at_s = max(runs_dry_at_s or 0, now()) + length_s

    def _check(self, data: bytes) -> None:
        if data != self.segment(index := index_of(data)):
            raise UserError("the run does not count: a segment is not the source's")
        if self.indexes and index != self.indexes[-1] + 1:
            raise UserError(f"the run does not count: segment {index} came after {self.indexes[-1]}")
        self.indexes.append(index)
        self.received_bytes += len(data)
        self.on_segment(index)


async def _listed(http: aiohttp.ClientSession, url: str) -> dict[int, URL]:
    """By sequence number."""
    async with http.get(url, raise_for_status=True) as response:
        playlist = m3u8.parse(await response.text())
    segments = enumerate(playlist["segments"], playlist["media_sequence"])
    return {sequence: URL(url).join(URL(segment["uri"])) for sequence, segment in segments}
