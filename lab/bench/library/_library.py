"""Times a first scan, a large catalog on a slow link, and the restart of a large cache."""

import asyncio
import os
import shutil
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from ....client import chunk_header
from ....shared import (
    DEFAULT_SYMBOL_SIZE,
    DIGEST_BYTES,
    Design,
    Pattern,
    Progress,
    Span,
    Video,
    data_hash,
    no_progress,
    now,
)
from ..._children import Children
from ..._masks import held_in_chunk
from ..._plotting import Figure, gather
from ..._scanning import scanned_library
from ..._stages import by_the_clock, stage
from ..._workers import run_all
from ...media._clips import make_clip, make_noise
from .._empty_titles import make_empty_titles, make_episodes
from .._network import run
from .._report import Report, Row
from .._sites import Bench, in_namespaces
from ._pair import Pair

_FILM_BPS, _FILM_S = 5_000_000, 2700
_CONTAINERS = "mp4", "mkv", "ts"
_SLOW_LINK_BPS = 1e6
_DESIGN = Design(Pattern.BALANCED, 8)
_RESTARTS = 3
_SEGMENTS_IN_TITLE, _AT_REST_S = 1000, 5


class _Size(NamedTuple):
    new_titles: int
    new_title_bytes: int
    films: int
    film_s: int
    listed_titles: int
    segments: int
    cached_films: tuple[int, int]
    stage_s: float
    """Roughly how long each measurement takes, for the progress bar."""


_FULL = _Size(25, 2 * 10**9, 4, 900, 20_000, 50_000, (12, 120), 60)
_QUICK = _Size(4, 10**8, 2, 10, 100, 100, (1, 2), 8)


async def bench_library(folder: Path, quick: bool, progress: Progress) -> Report:
    size = _QUICK if quick else _FULL
    caches = ((_large_cache, films) for films in size.cached_films)
    jobs = [(_first_start, size), (_long_catalog, size), (_many_segments, size.segments), *caches]
    rows: list[Row] = []
    async with by_the_clock(stage(progress, 0, 1 + len(jobs)), size.stage_s):
        for suffix in _CONTAINERS:
            rows += await _scan_films(folder / "films", suffix, size)
    for number, job in enumerate(jobs, 1):
        async with by_the_clock(stage(progress, number, 1 + len(jobs)), size.stage_s):
            rows += (await run_all(in_namespaces, [(folder, _paired, *job)], processes=1))[0]
    points = [("", "", row["measure"], row["value"]) for row in rows if row["unit"] == "s"]
    figure = Figure("A large library", "measure", "", gather(points), "s", "Seconds", has_many_names=True)
    return Report("Library", rows, figure)


def _row(measure: str, value: float, unit: str) -> Row:
    return {"measure": measure, "value": round(value, 2), "unit": unit}


async def _paired(
    bench: Bench, job: Callable[[Pair, object], Awaitable[list[Row]]], size: object
) -> list[Row]:
    with closing(Children(bench.folder)) as children:
        return await job(Pair(bench, children), size)


async def _scan_films(folder: Path, suffix: str, size: _Size) -> list[Row]:
    await asyncio.to_thread(folder.mkdir)
    films = [folder / f"{at}.{suffix}" for at in range(size.films)]
    for at, film in enumerate(films):
        await asyncio.to_thread(make_clip, film, at, size.film_s, _FILM_BPS)
    await asyncio.to_thread(os.sync)
    # Each takes every other film, and times itself, so that starting it does not count.
    cores = min(os.cpu_count() or 1, len(films))
    bare_s = max(await run_all(_hash_bare, [(films[at::cores],) for at in range(cores)], no_progress, cores))
    began_at_s = now()
    (await asyncio.to_thread(scanned_library, folder, DEFAULT_SYMBOL_SIZE, folder / ".sqlite")).close()
    scan_s, gigabytes = now() - began_at_s, sum(it.stat().st_size for it in films) / 1e9
    shutil.rmtree(folder)
    return [
        _row(f"{gigabytes:.1f} GB of {suffix.upper()}: the scan", scan_s, "s"),
        _row(f"{gigabytes:.1f} GB of {suffix.upper()}: a bare loop", bare_s, "s"),
    ]


def _hash_bare(films: list[Path]) -> float:
    began_at_s = time.monotonic()
    for film in films:
        with film.open("rb") as file:
            while data := file.read(DEFAULT_SYMBOL_SIZE):
                data_hash(data)
    return time.monotonic() - began_at_s


async def _first_start(pair: Pair, size: _Size) -> list[Row]:
    """Each title is a clip, and then a hole."""
    titles = [make_noise(pair.library / f"{at:02}.avi", 20, at) for at in range(size.new_titles)]
    for title in titles:
        os.truncate(title, size.new_title_bytes)
    name, began_at_s = f"{size.new_titles * size.new_title_bytes / 1e9:g} GB, new", now()
    await pair.start_server("--slots=8", "--fraction=0")
    await pair.server_stats()
    rows = [_row(f"{name}: the server answers", now() - began_at_s, "s")]
    await pair.start_client("cache")
    await pair.play(titles[0])
    stats = await pair.server_stats()
    read_share = stats["scan_read_bytes"] / (stats["scan_read_bytes"] + stats["scan_left_bytes"])
    return [
        *rows,
        _row(f"{name}: a title plays", now() - began_at_s, "s"),
        _row(f"{name}: read by then", 100 * read_share, "%"),
    ]


async def _long_catalog(pair: Pair, size: _Size) -> list[Row]:
    """The cache is filled before the link is slowed."""
    bench, name = pair.bench, f"{size.listed_titles:,} titles"
    make_episodes(pair.library, bench.folder / "state", size.listed_titles)
    await pair.start_server("--slots=2")
    await pair.start_client("filled")
    await pair.until_ready()
    await asyncio.to_thread(pair.children.stop, "client")
    for end in bench.network.at_origin, []:
        run(end, f"tc qdisc replace dev lan0 root tbf rate {_SLOW_LINK_BPS:.0f} burst 8k latency 200ms")
    bench.network.cut_batches()
    began_at_s, sent_bytes = now(), bench.network.sent_bytes()
    await pair.start_client("empty", "--fraction=0")
    connections = (await pair.until_ready())["connections"]
    rows = [
        _row(f"{name}: a new client has them", now() - began_at_s, "s"),
        _row(f"{name}: that takes", (bench.network.sent_bytes() - sent_bytes) / 1000, "kB"),
        _row(f"{name}: and", connections, "connections"),
    ]
    before = await pair.server_stats()
    clip = make_noise(pair.library / "added.avi", 20, 0)
    await pair.until_server(lambda it: it["videos"] > before["videos"])
    await asyncio.sleep(1)
    added_bytes = (await pair.server_stats())["control_bytes"] - before["control_bytes"]
    rows.append(_row(f"{name}: one more takes", added_bytes / 1000, "kB"))
    return [*rows, _row(f"{name}: a restart plays", await pair.restart_and_play("filled", clip), "s")]


async def _many_segments(pair: Pair, count: int) -> list[Row]:
    await asyncio.to_thread(_make_hls_titles, pair.library, count)
    name, began_at_s = f"{count:,} segments", now()
    await pair.start_server("--slots=2", "--fraction=0")
    await pair.until_server(lambda stats: stats["videos"] > count)
    rows = [_row(f"{name}: the scan", now() - began_at_s, "s")]
    await asyncio.sleep(_AT_REST_S)
    before, began_at_s = await pair.server_stats(), now()
    make_noise(pair.library / "added.avi", 2, 0)
    await pair.until_server(lambda stats: stats["videos"] > before["videos"])
    return [*rows, _row(f"{name}: a new file shows", now() - began_at_s, "s")]


def _make_hls_titles(library: Path, count: int) -> None:
    """Real MPEG-TS, made to differ by a null packet at its end."""
    library.mkdir(exist_ok=True)
    make_clip(clip := library / "clip.ts", 0, 2, 100_000)
    segment = clip.read_bytes()
    clip.unlink()
    for first in range(0, count, _SEGMENTS_IN_TITLE):
        (folder := library / f"Title {first}").mkdir()
        lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:2"]
        for number in range(first, min(count, first + _SEGMENTS_IN_TITLE)):
            (folder / f"{number}.ts").write_bytes(segment + b"\x47\x1f\xff\x10" + number.to_bytes(184))
            lines += "#EXTINF:2,", f"{number}.ts"
        (folder / "index.m3u8").write_text("\n".join([*lines, "#EXT-X-ENDLIST"]))


async def _large_cache(pair: Pair, films: int) -> list[Row]:
    """The cache's files are as an older client left them, but hollow."""
    folder, names = pair.bench.folder, map(str, range(films))
    videos = make_empty_titles(pair.library, folder / "state", names, _FILM_S, _FILM_BPS)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(_write_hollow_share, videos, [folder / "cache/xorcast-symbols"] * films))
    clip = make_noise(pair.library / "clip.avi", 20, 0)
    name = f"{sum(it.size for it in videos) / 1e9:.0f} GB, half held"
    await pair.start_server(f"--slots={_DESIGN.slots}", f"--pattern={_DESIGN.pattern}", "--opening=0")
    began_at_s = now()
    await pair.start_client("cache")
    await pair.play(clip)
    rows = [_row(f"{name}: plays with no ledger", now() - began_at_s, "s")]
    await pair.until_ready()
    rows.append(_row(f"{name}: has made a ledger", now() - began_at_s, "s"))
    times_s = sorted([await pair.restart_and_play("cache", clip) for _ in range(_RESTARTS)])
    return [*rows, _row(f"{name}: a restart plays", times_s[_RESTARTS // 2], "s")]


def _write_hollow_share(video: Video, root: Path) -> None:
    (folder := root / video.content_id.hex()).mkdir(parents=True)
    for chunk in range(video.chunk_count):
        mask = held_in_chunk(_DESIGN, 0, video.content_id, [Span(0, video.symbol_count, 0.5)], chunk)
        with (folder / f"{chunk}.chunk").open("wb") as file:
            start = file.write(chunk_header(video, chunk) + mask.to_bytes(32, "little"))
            file.truncate(start + mask.bit_count() * (DIGEST_BYTES + video.symbol_size))
