"""Clips made on the spot, for a demo that is given no library."""

import asyncio
import os
from pathlib import Path

from ..lab._clips import make_clip
from ._terminal import console

_LONGEST_CLIP_S = 90.0
_SHORTEST_CLIP_S = 10.0


async def make_library(folder: Path, count: int, duration_s: float | None) -> list[str]:
    length_s = min(max(duration_s or _LONGEST_CLIP_S, _SHORTEST_CLIP_S), _LONGEST_CLIP_S)
    names = [f"clip{look}.mp4" for look in range(count)]
    lacking = [look for look, name in enumerate(names) if not (folder / name).exists()]
    cores = asyncio.Semaphore(os.cpu_count() or 1)

    async def make(look: int) -> None:
        draft = folder / f".{names[look]}"
        async with cores:
            await asyncio.to_thread(make_clip, draft, look, length_s)
        draft.replace(folder / names[look])

    if lacking:
        console.print(f"Making {len(lacking)} clip(s) of {length_s:g} s")
    await asyncio.gather(*map(make, lacking))
    return names
