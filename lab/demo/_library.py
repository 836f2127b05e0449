"""Clips made on the spot, for a demo that is given no library."""

import asyncio
import math
import os
import shutil
from contextlib import closing
from pathlib import Path

import av

from ...shared import UserError, reason, running
from ...terminal import ProgressBar, console
from ..media._clips import BIT_RATE_BPS, make_clip

BRIEF_CLIP_S = 90.0
"""Outlasts the look-ahead for long enough to show the gain to a viewer at normal speed."""

# VLC reads at twice play time until it holds 16 MiB, or three minutes, and only then is the gain steady.
_LONGEST_CLIP_S = 600.0
_SHORTEST_CLIP_S = 10.0
# For the clips and all the caches together.
_DISK_BYTES = 1e9
# The rest is for what the sites receive, and for what they leave free.
_USABLE_SHARE = 0.5
_PROGRESS_EVERY_S = 0.5


def clip_length_s(clients: int, watched_s: float | None = None) -> int:
    """Long enough to be watched for `watched_s`, or without end, as far as the disk budget goes."""
    affordable_s = max(_DISK_BYTES / _disk_bytes_per_s(clients), BRIEF_CLIP_S)
    enough_s = max(watched_s or math.inf, _SHORTEST_CLIP_S)
    return math.ceil(min(enough_s, affordable_s, _LONGEST_CLIP_S))


def fit_to_disk(folder: Path, clients: int, length_s: int) -> int:
    """Shorter clips, if the disk has no room for these. Raises UserError if it has too little for any."""
    free_bytes, bytes_per_s = shutil.disk_usage(folder).free, _disk_bytes_per_s(clients)
    if (fitting_s := int(_USABLE_SHARE * free_bytes / bytes_per_s)) >= length_s:
        return length_s
    shortage = f"{folder.parent} has only {free_bytes / 1e6:.0f} MB free"
    if fitting_s < _SHORTEST_CLIP_S:
        needed_mb = _SHORTEST_CLIP_S * bytes_per_s / _USABLE_SHARE / 1e6
        raise UserError(f"{shortage}, and the demo needs {needed_mb:.0f} MB; name another folder in TMPDIR")
    console.print(f"{shortage}, so the clips last only {fitting_s} s")
    return fitting_s


def _disk_bytes_per_s(clients: int) -> float:
    """There is a clip for each client, and each client's cache holds half of them all."""
    return clients * (1 + clients / 2) * BIT_RATE_BPS / 8


async def make_library(folder: Path, count: int, length_s: int) -> list[str]:
    """Of the clips that an earlier run left in the folder, only those that fit this one stay."""
    names = [f"clip{look}.mp4" for look in range(count)]
    cores = asyncio.Semaphore(os.cpu_count() or 1)

    async def make(name: str) -> None:
        draft = folder / f".{name}"
        async with cores:
            await asyncio.to_thread(make_clip, draft, names.index(name), length_s)
        draft.replace(folder / name)

    try:
        kept = await asyncio.to_thread(_remove_unfit, folder, names, length_s)
        if lacking := [name for name in names if name not in kept]:
            console.print(f"Making {len(lacking)} clip(s) of {length_s} s")
        async with running(_show_growth(folder, lacking, round(length_s * BIT_RATE_BPS / 8))):
            await asyncio.gather(*map(make, lacking))
    except OSError as error:
        needed_mb = count * length_s * BIT_RATE_BPS / 8e6
        raise UserError(
            f"cannot make clips in {folder}: {reason(error)}; they need {needed_mb:.0f} MB there"
        ) from error
    return names


async def _show_growth(folder: Path, names: list[str], clip_bytes: int) -> None:
    """Of the clips and their drafts. Clips that are made within a moment get no bar."""

    def written_bytes(name: str) -> int:
        try:
            return min((folder / f".{name}").stat().st_size, clip_bytes - 1)
        except FileNotFoundError:
            return clip_bytes if (folder / name).exists() else 0

    with closing(ProgressBar("Making clips", counts_bytes=False)) as bar:
        while True:
            await asyncio.sleep(_PROGRESS_EVERY_S)
            bar.update(sum(map(written_bytes, names)), len(names) * clip_bytes)


def _remove_unfit(folder: Path, names: list[str], length_s: int) -> set[str]:
    """Gives the names of those that are left."""
    kept = set()
    for clip in list(folder.glob("clip*.mp4")):
        if clip.name in names and _is_as_made_now(clip, length_s):
            kept.add(clip.name)
        else:
            clip.unlink()
    return kept


def _is_as_made_now(clip: Path, length_s: int) -> bool:
    try:
        with av.open(str(clip)) as container:
            has_name = container.metadata.get("title") == f"xorcast {clip.stem}"
            return has_name and round((container.duration or 0) / av.time_base) == length_s
    except av.FFmpegError:
        return False
