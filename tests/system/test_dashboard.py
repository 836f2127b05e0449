"""The dashboard, in real Chromium."""

import asyncio
import re
import shutil
import threading
from contextlib import AsyncExitStack

import aiohttp
import pytest
from playwright.async_api import expect
from yarl import URL

from support import needs
from support.media import random_file
from xorcast.cli import main
from xorcast.client.link._control import dial
from xorcast.lab.players._browser import browser
from xorcast.server.library.scan._progress import ScanProgress
from xorcast.server.web._access import dashboard_path
from xorcast.shared import VERSION
from xorcast.shared.runtime._addresses import Address
from xorcast.shared.runtime._tasks import running
from xorcast.shared.wire._messages import PROTOCOL_VERSION, Hello, Requests

pytestmark = pytest.mark.slow

MARKUP = '<img src=x onerror=alert(1)> & "Fête" `a`'
LOSS = re.compile("^\N{MINUS SIGN}[23][0-9]%$")
TOKEN = "a token of the test's own"
OVERFLOW_BEFORE_A_REDRAW = """() => {
  const chart = document.getElementById("rate-chart");
  chart.style.width = "220px";
  const overflow = chart.scrollWidth - chart.clientWidth;
  chart.style.width = "";
  return overflow;
}"""


@pytest.fixture(autouse=True)
def _chromium():
    needs.program("chromium")
    expect.set_options(timeout=30_000)
    yield
    expect.set_options(timeout=None)


async def assert_fits(page, width):
    await page.set_viewport_size({"width": width, "height": 800})
    assert await page.evaluate("document.documentElement.scrollWidth") <= width
    heights = await page.locator(".heading h2").evaluate_all("(all) => all.map((it) => it.offsetHeight)")
    assert max(heights) < 30, "a heading is broken over lines"


async def test_it_shows_a_saving_and_keeps_it_while_the_server_is_away_and_back(live, videos, tmp_path):
    root = tmp_path / "library"
    root.mkdir()
    for number, name in enumerate([MARKUP, "a very long name " * 10]):
        shutil.copy(videos / f"{number}.avi", root / f"{name}.avi")
    options = {"slots": 2, "token": TOKEN, "state_dir": tmp_path / "state", "link_rate_bps": 200e6}
    server = await live.server(root, **options)
    proxies = await live.clients(server, 2, token=TOKEN, name=MARKUP)
    async with browser() as open_page:
        page = await open_page(address := server.url + dashboard_path(TOKEN))
        errors = []
        page.on("console", lambda message: errors.append(message.text))
        await expect(page.locator("#playing")).to_have_text("Nobody watches")
        await asyncio.gather(*map(live.get, proxies, sorted(it.name for it in root.iterdir()), [12, 12]))
        await expect(page.locator("#playing")).to_have_text("Yes")
        # The fill is the library, and the viewings are a quarter of it more.
        await expect(page.locator("#saved")).to_have_text(LOSS)
        await expect(page.locator("#saved-note")).to_contain_text("of filling")
        assert main(["pin", "add", f"{MARKUP}.avi", "--by=9h", f"--state-dir={tmp_path / 'state'}"]) == 0
        await expect(page.locator("#pin-rows li")).to_contain_text(
            [f"Waiting{MARKUP}.avi at {MARKUP}", "Whole"]
        )
        await expect(page.locator("#rate-note")).to_contain_text("of 200 Mb/s")
        await expect(page.locator("#titles li", has_text=MARKUP)).to_contain_text("7.9 MB")
        await expect(page.locator("#clients .name")).to_have_text([MARKUP] * 2)
        await expect(page.locator("#packets")).to_contain_text(MARKUP)
        await expect(page.locator("#clients td[data-label=Version]")).to_have_text([VERSION] * 2)
        await page.hover("#rate-chart svg")
        await expect(page.locator("#rate-chart .reading")).to_contain_text("for viewers")
        assert await page.evaluate(OVERFLOW_BEFORE_A_REDRAW) == 0
        for width in 320, 768, 1280:
            await assert_fits(page, width)
        fetched = await page.evaluate("performance.getEntriesByType('resource').map((it) => it.name)")
        assert {it.startswith(address) for it in fetched} == {True}
        assert (await page.locator("img").count(), errors) == (1, [])

        for service in proxies[0], server:
            await live.stop(service)
        await expect(page.locator("#away")).to_be_visible()
        await live.server(root, listen=Address("127.0.0.1", URL(server.url).port), **options)
        await expect(page.locator("#away")).to_be_hidden()
        await page.click("#spans >> text=24 h")
        await page.reload()
        await expect(page.locator("#spans [aria-current=true]")).to_have_text("24 h")
        await expect(page.locator("#saved")).to_have_text(LOSS)
        await expect(page.locator("#titles li")).to_have_count(2)
        await expect(page.locator("#months li").first).to_contain_text("MB")
        await expect(page.locator("#playing")).to_have_text("1 site gone")


async def test_among_64_sites_the_one_in_trouble_comes_first_with_its_remedy(live, tmp_path):
    random_file(tmp_path / "library/a", 1000)
    server = await live.server(tmp_path / "library")

    async def answer_pings(link):
        while True:
            await link.receive()

    async with AsyncExitStack() as stack:
        http = await stack.enter_async_context(aiohttp.ClientSession())
        for at in range(64):
            hello = Hello(PROTOCOL_VERSION, f"site{at}", at, extension=int(at > 0), label=f"Ferry {at}")
            link = await stack.enter_async_context(dial(http, URL(server.url), hello))
            await stack.enter_async_context(running(answer_pings(link)))
            await link.send(Requests(deaf=at == 40, stalls=2 * (at == 50), stalled_ms=7000 * (at == 50)))
        page = await (await stack.enter_async_context(browser()))(server.url, width=360)
        await expect(page.locator("#playing")).to_have_text("1 site stalling")
        await expect(page.locator("#troubles li")).to_have_text(
            [re.compile("StallingFerry 50"), re.compile("DeafFerry 40.*xorcast doctor")]
        )
        rows = page.locator("#clients tr")
        assert (await page.locator("#clients .name").all_inner_texts())[:4] == [
            f"Ferry {n}" for n in (50, 40, 0, 1)
        ]
        assert [await rows.nth(at).locator("td").nth(-2).inner_text() for at in range(3)] == [
            "2 (7 s)",
            "0",
            "unknown",
        ]
        await page.click("#more")
        await expect(rows).to_have_count(64)
        await assert_fits(page, 360)
        await page.fill("#find", "RY 63")
        await expect(page.locator("#clients .name")).to_have_text(["Ferry 63"])


async def test_it_follows_the_first_scan(live, tmp_path, monkeypatch):
    for name in "ab":
        random_file(tmp_path / "library" / name, 1_000_000)
    may_end, on_read = threading.Event(), ScanProgress.on_read

    def read_slowly(progress, path, *arguments):
        if path == "b":
            may_end.wait(60)
        on_read(progress, path, *arguments)

    monkeypatch.setattr(ScanProgress, "on_read", read_slowly)
    try:
        server = await live.server(tmp_path / "library", waits_for_scan=False)
        async with browser() as open_page:
            page = await open_page(server.url)
            await expect(page.locator("#scan")).to_contain_text(
                re.compile(r"1.0 MB of 2.0 MB, about \d+ s left")
            )
            may_end.set()
            await expect(page.locator("#status")).to_contain_text("2 files")
            await expect(page.locator("#scan")).to_be_hidden()
    finally:
        may_end.set()
