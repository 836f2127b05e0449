"""Real Chromium, which can reach nothing but loopback."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote, urljoin

from ...shared import UserError
from .._programs import find_program
from ._player import PATIENCE_S

if TYPE_CHECKING:
    from playwright.async_api import Page

PageOpener = Callable[..., Awaitable["Page"]]

_FEATURES_OFF = [
    # Each new window loads its address bar's pop-ups: 1.5 s of CPU, just as a start is timed.
    "WebUIOmniboxPopup",
    "WebUIOmniboxAimPopup",
    # This list replaces Playwright's own, so it repeats those that look for other hosts or steady a page.
    "DestroyProfileOnBrowserClose",
    "HttpsUpgrades",
    "MediaRouter",
    "NetworkTimeServiceQuerying",
    "OptimizationHints",
    "PaintHolding",
    "PreconnectToSearch",
]
_OPTIONS = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    # Playwright's first script counts as a click. Whether a video starts would depend on which comes first.
    "--autoplay-policy=no-user-gesture-required",
    f"--disable-features={','.join(_FEATURES_OFF)}",
]
# Media events do not bubble, but they can be caught on their way down.
_RECORDER = """
window.events = [];
for (const name of ["click", "loadstart", "waiting", "playing", "seeking", "seeked", "ended", "error"])
  addEventListener(name, ({ target: { buffered, currentTime } }) => {
    let ahead = 0;
    for (let at = 0; at < buffered?.length; at++)
      if (buffered.start(at) <= currentTime) ahead = buffered.end(at) - currentTime;
    events.push([name, performance.now() / 1000, ahead]);
  }, true);
"""
# Chromium keeps 0.2 s of decoded sound, so it also says "waiting" when it loses the CPU for a moment, with
# plenty buffered. What is buffered is its guess from byte offsets: it has run dry with 2 s showing.
_PLENTY_AHEAD_S, _MOMENT_S = 3.0, 0.5
_BARE_ELEMENT = """(src) => {
  document.body.append(Object.assign(document.createElement("video"), { id: "video", controls: true, src }));
  video.play().catch(() => {});
}"""


def require_playwright() -> None:
    if not find_spec("playwright"):
        raise UserError(
            "driving Chromium needs playwright; install xorcast with its lab extra: pip install '.[lab]'"
        )


@asynccontextmanager
async def browser() -> AsyncIterator[PageOpener]:
    """Gives a function that opens a page. An error in a page's scripts is raised at the end."""
    require_playwright()
    from playwright.async_api import async_playwright

    errors: list[Exception] = []
    async with async_playwright() as driver:
        # Ctrl-C is for the caller, which then closes the browser in good order.
        launched = await driver.chromium.launch(
            executable_path=find_program("chromium"), args=_OPTIONS, handle_sigint=False
        )

        async def open_page(url: str, width: int = 1200, height: int = 800, **options: Any) -> "Page":
            page = await launched.new_page(viewport={"width": width, "height": height}, **options)
            page.on("pageerror", lambda error: errors.append(error))
            await page.add_init_script(_RECORDER)
            await page.goto(url)
            return page

        try:
            yield open_page
        finally:
            await launched.close()
    if errors:
        raise errors[0]


async def event_times(page: "Page", name: str) -> list[float]:
    return [at_s for kind, at_s, _ in await page.evaluate("events") if kind == name]


async def stall_times(page: "Page") -> list[float]:
    """When the video began to wait, unless that was for a moment and with plenty buffered."""
    events, now_s = await page.evaluate("[events, performance.now() / 1000]")
    resumed_at_s = [at_s for kind, at_s, _ in events if kind == "playing"] + [now_s]
    return [
        at_s
        for kind, at_s, ahead_s in events
        if kind == "waiting"
        and (ahead_s < _PLENTY_AHEAD_S or not any(at_s <= it < at_s + _MOMENT_S for it in resumed_at_s))
    ]


async def until_event(page: "Page", name: str, count: int = 1) -> float:
    """Gives its time by the page's clock."""
    async with asyncio.timeout(PATIENCE_S):
        while len(times := await event_times(page, name)) < count:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    return times[count - 1]


class Chromium:
    """A `Player` that is a bare video element, and tells the server nothing. `chromium` makes one."""

    def __init__(self, page: "Page") -> None:
        self._page = page
        self._excused_s: list[tuple[float, float]] = []
        """From when to when it was starting or seeking."""

    async def start(self, url: str) -> float:
        asked_at_s = await self._open(url)
        playing_at_s = await until_event(self._page, "playing")
        self._excused_s.append((0, playing_at_s))
        return playing_at_s - asked_at_s

    async def seek(self, to_s: float) -> float:
        seeks = len(await event_times(self._page, "seeked"))
        await self._page.evaluate("(to) => { video.currentTime = to; }", to_s)
        done_at_s = await until_event(self._page, "seeked", seeks + 1)
        asked_at_s = (await event_times(self._page, "seeking"))[-1]
        self._excused_s.append((asked_at_s, done_at_s))
        return done_at_s - asked_at_s

    async def set_speed(self, speed: float) -> None:
        await self._page.evaluate("(speed) => { video.playbackRate = speed; }", speed)

    async def position_s(self) -> float:
        return float(await self._page.evaluate("video.currentTime"))

    async def stalls(self) -> int:
        times_s = await stall_times(self._page)
        return sum(not any(from_s <= it <= to_s for from_s, to_s in self._excused_s) for it in times_s)

    async def has_ended(self) -> bool:
        return bool(await self._page.evaluate("video.ended"))

    async def _open(self, url: str) -> float:
        """Gives the time at which the video was asked for."""
        # Chromium keeps a blank page from loopback addresses. The server's "not found" page will do.
        await self._page.goto(urljoin(url, "/no-such-page"))
        await self._page.evaluate(_BARE_ELEMENT, url)
        return await until_event(self._page, "loadstart")


class ChromiumOnOurPage(Chromium):
    """A click in the library of the client that the address names."""

    async def _open(self, url: str) -> float:
        client_url, _, path = url.partition("/videos/")
        await self._page.goto(f"{client_url}/#search={path}")
        encoded = quote(unquote(path), safe="!*'()")  # As encodeURIComponent does.
        link = self._page.locator(f'.name[href="#play={encoded}"]')
        async with asyncio.timeout(PATIENCE_S):
            await link.hover(timeout=0)
            # Drawing the list is no part of a start.
            await self._page.evaluate("new Promise((resume) => requestIdleCallback(() => resume()))")
            await link.click(timeout=0)
        return await until_event(self._page, "click")


@asynccontextmanager
async def chromium(
    is_on_our_page: bool = False, open_page: PageOpener | None = None
) -> AsyncIterator[Chromium]:
    """In a browser of its own, unless `open_page` is given. Pages share no cache and no connection."""
    async with AsyncExitStack() as stack:
        open_page = open_page or await stack.enter_async_context(browser())
        # With no GPU, a large window costs more time than the video does.
        page = await stack.enter_async_context(await open_page("about:blank", width=400, height=300))
        yield (ChromiumOnOurPage if is_on_our_page else Chromium)(page)
