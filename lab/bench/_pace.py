"""The gain on plain addresses, at four sites with half-size caches: real VLCs, and readers of ranges."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing
from pathlib import Path
from typing import NamedTuple

import aiohttp

from ...shared import Progress, UserError, gain, now, running
from .._children import Children
from .._local_group import QUICK_FILL_RATE, LocalGroup, get_stats
from .._plotting import Figure, gather
from ..media._clips import BIT_RATE_BPS, make_clip
from ..players._viewer import Viewer, video_url
from ..players._vlc import vlc
from ._report import Report, Row

_SITES = 4
_FILM_RATE_BPS = 3_000_000
_READERS = {"one request": None, "ranges of 256 KiB": 256 << 10, "ranges of 1 MiB": 1 << 20}
# VLC's buffer, the socket's and the look-ahead together hold less than this of such a film.
_READ_AHEAD_S = 120
_SAMPLES = 60
# Clients report what was read a moment late.
_REPORT_S = 1.5


class _Size(NamedTuple):
    watched_s: float
    apart_s: float
    clip_s: float


class _Group(NamedTuple):
    server_url: str
    clips: dict[str, Path]
    """One at each site, by its address."""


async def bench_pace(folder: Path, quick: bool, progress: Progress) -> Report:
    size = _Size(6, 1, 10) if quick else _Size(300, 10, 120)
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as http:
        rate_bps = BIT_RATE_BPS if quick else _FILM_RATE_BPS
        film_s = size.watched_s + _READ_AHEAD_S / (3 if quick else 1)
        async with _group(http, folder / "vlc", film_s, rate_bps) as group:
            # The last quarter of the bar is left for the readers.
            row, samples = await _watch_in_vlc(http, group, size, lambda at: progress(at, _SAMPLES * 4 // 3))
        async with AsyncExitStack() as stack:
            groups = [
                await stack.enter_async_context(_group(http, folder / str(at), size.clip_s, BIT_RATE_BPS))
                for at in range(len(_READERS))
            ]
            rows = await asyncio.gather(*(_read(http, *it) for it in zip(groups, _READERS, strict=True)))
    points = [
        ("", name, it["time_s"], it[key])
        for it in samples
        for name, key in (("now", "gain_now"), ("since the start", "gain"))
        if it[key]
    ]
    title = f"Four VLCs on plain addresses, started {size.apart_s:g} s apart"
    figure = Figure(title, "time_s", "Seconds", gather(points), "gain", "Gain", has_markers=False)
    return Report("Pace", [row, *rows], figure)


@asynccontextmanager
async def _group(
    http: aiohttp.ClientSession, folder: Path, length_s: float, rate_bps: int
) -> AsyncIterator[_Group]:
    clips = [folder / f"library/{at}.mp4" for at in range(_SITES)]
    clips[0].parent.mkdir(parents=True)
    for at, clip in enumerate(clips):
        await asyncio.to_thread(make_clip, clip, at, length_s, rate_bps)
    with closing(Children(folder)) as children:
        options = f"--slots={_SITES}", f"--fill-rate={QUICK_FILL_RATE}"
        group = await LocalGroup.start(children, http, clips[0].parent, options)
        urls = await group.add_clients([[]] * _SITES)
        yield _Group(
            group.server_url, {video_url(url, it.name): it for url, it in zip(urls, clips, strict=True)}
        )
        children.check()


async def _watch_in_vlc(
    http: aiohttp.ClientSession, group: _Group, size: _Size, on_sample: Callable[[int], None]
) -> tuple[Row, list[Row]]:
    async with AsyncExitStack() as stack:
        players = [await stack.enter_async_context(vlc()) for _ in group.clips]
        began_at_s, samples = now(), list[Row]()

        async def start_in_turn() -> None:
            for at, (player, url) in enumerate(zip(players, group.clips, strict=True)):
                await asyncio.sleep(began_at_s + at * size.apart_s - now())
                await player.start(url)

        async with running(start_in_turn()):
            for at in range(1, _SAMPLES + 1):
                await asyncio.sleep(began_at_s + at * size.watched_s / _SAMPLES - now())
                samples.append(await get_stats(http, group.server_url) | {"time_s": now() - began_at_s})
                on_sample(at)
        stalls = sum([await player.stalls() for player in players])
    # By the last third of the run, even the last VLC's buffer has been full for a minute.
    first, last = samples[2 * _SAMPLES // 3], samples[-1]
    when_full = gain(last["needed_bytes"] - first["needed_bytes"], last["sent_bytes"] - first["sent_bytes"])
    return _row("VLC", last["gain"], when_full, stalls), samples


async def _read(http: aiohttp.ClientSession, group: _Group, name: str) -> Row:
    viewers = [Viewer(range_bytes=_READERS[name]) for _ in group.clips]
    await asyncio.gather(
        *(
            it.watch(http, url, clip, None)
            for it, (url, clip) in zip(viewers, group.clips.items(), strict=True)
        )
    )
    if problem := next((it.problem for it in viewers if it.problem), None):
        raise UserError(f"the run does not count: {problem}")
    await asyncio.sleep(_REPORT_S)
    return _row(
        name, (await get_stats(http, group.server_url))["gain"], None, sum(it.stalls for it in viewers)
    )


def _row(readers: str, whole: float | None, when_full: float | None, stalls: int) -> Row:
    return {
        "readers": readers,
        "gain": whole and round(whole, 2),
        "gain_when_full": when_full and round(when_full, 2),
        "stalls": stalls,
    }
