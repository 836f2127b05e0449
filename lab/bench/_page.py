"""How soon the library page is of use in real Chromium, with a large library."""

import asyncio
import statistics
from contextlib import closing
from pathlib import Path

import aiohttp

from ...shared import Progress
from .._children import Children
from .._local_group import LocalGroup
from .._plotting import Figure, gather
from .._stages import by_the_clock
from ..players._browser import PageOpener, browser
from ._empty_titles import make_episodes
from ._report import Report, Row

_VISITS = 5
_ADDRESSES = {
    "the top": "",
    "a folder": "#folder=Series%201",
    "a search that finds all": "#search=series",
}
# The client sorts its catalog once that has come to rest, which a site's first viewer seldom waits for.
_SETTLE_S = 5
# A frame after the one in which the tiles were made, they have been painted.
_WHEN_DRAWN = """() => new Promise((give) => {
  const look = () => requestAnimationFrame(
    document.querySelector("#titles .name") ? () => give(performance.now() / 1000) : look
  );
  look();
})"""


async def bench_page(folder: Path, quick: bool, progress: Progress) -> Report:
    titles, expected_s = (300, 20) if quick else (20_000, 60)
    rows: list[Row] = []
    async with by_the_clock(progress, expected_s), aiohttp.ClientSession() as http:
        await asyncio.to_thread(make_episodes, folder / "library", folder / "state", titles)
        with closing(Children(folder)) as children:
            group = await LocalGroup.start(children, http, folder / "library", ["--fraction=0"])
            (url,) = await group.add_clients([[]])
            await asyncio.sleep(_SETTLE_S)
            async with browser() as open_page:
                for name, address in _ADDRESSES.items():
                    rows.append({"opened": name} | await _time(open_page, f"{url}/{address}"))
    series = gather([("", "median", row["opened"], row["median_s"]) for row in rows])
    title = f"The first tiles, with {titles:,} titles"
    return Report("Page", rows, Figure(title, "opened", "", series, "s", "Seconds", has_many_names=True))


async def _time(open_page: PageOpener, url: str) -> Row:
    """Each visit is a first one: pages share no cache."""
    times_s = []
    for _ in range(_VISITS):
        async with await open_page("about:blank") as page:
            await page.goto(url, wait_until="commit")
            times_s.append(await page.evaluate(_WHEN_DRAWN))
            shown = await page.inner_text("#count")
    return {
        "shown": shown,
        "median_s": round(statistics.median(times_s), 2),
        "worst_s": round(max(times_s), 2),
    }
