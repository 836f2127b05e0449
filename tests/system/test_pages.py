"""The library page and the dashboard, in real Chromium."""

import asyncio
import shutil

import pytest
from playwright.async_api import expect

from support import needs
from support.media import random_file
from support.segmented import cut, make_source
from xorcast.lab.players._browser import browser, event_times, until_event
from xorcast.server.web._access import dashboard_path

pytestmark = pytest.mark.slow

MARKUP = '<img src=x onerror=alert(1)> & "Fête".mp4'


@pytest.fixture(autouse=True)
def _chromium():
    needs.program("chromium")


async def rate_of(page, for_s):
    clocks = "[video.currentTime, performance.now() / 1000]"
    before = await page.evaluate(clocks)
    await asyncio.sleep(for_s)
    after = await page.evaluate(clocks)
    return (after[0] - before[0]) / (after[1] - before[1])


async def test_a_click_plays_at_both_speeds_while_the_gain_rises(live, tmp_path):
    root = tmp_path / "library"
    for seed in range(2):
        cut(make_source(tmp_path / f"{seed}.mp4", 120, seed), root / f"film{seed}", "file")
    (root / "film0/title.en.srt").write_text("1\n00:00:00,000 --> 00:02:00,000\nHello\n")
    server = await live.server(root, slots=2)
    proxies = await live.clients(server, 2)
    async with browser() as open_page:
        dashboard, first, second = [await open_page(it.url) for it in (server, *proxies)]
        await expect(dashboard.locator("#clients tr")).to_have_count(2)

        async def gain():
            return float((await dashboard.inner_text("#gain")).rstrip("×"))

        await first.locator(".name", has_text="film0").click()
        await until_event(first, "playing")
        waits = len(await event_times(first, "waiting"))
        assert await rate_of(first, 8) == pytest.approx(1, abs=0.1)
        assert await first.evaluate("video.textTracks[0].activeCues[0].text") == "Hello"
        alone = await gain()

        await second.select_option("#speed", "2", force=True)
        await second.locator(".name", has_text="film1").click()
        await first.select_option("#speed", "2")
        assert await rate_of(first, 22) == pytest.approx(2, abs=0.1)
        assert len(await event_times(first, "waiting")) == waits
        print(f"the dashboard's gain: {alone} alone, {await gain()} together")
        assert await gain() > max(alone + 0.2, 1.5)
        await expect(dashboard.locator("#packets")).to_contain_text("⊕")
        await expect(dashboard.locator("#theory")).to_have_text("2.00×")


async def test_names_stay_text_and_both_pages_fit_a_phone(live, tmp_path):
    root = tmp_path / "library"
    for name in "old.flv", "a very long name " * 10 + ".ts":
        random_file(root / name, 1000)
    shutil.copy(make_source(tmp_path / "source.mp4", 30, 0), root / MARKUP)
    server = await live.server(root)
    proxy = await live.client(server.url)
    async with browser() as open_page:
        dashboard, page = [await open_page(it.url, width=360) for it in (server, proxy)]
        await expect(page.locator("#titles li", has_text="old.flv").locator(".vlc")).to_have_text(
            "Play in VLC"
        )
        await page.fill("#search", "fete IMG")
        await expect(page.locator(".name")).to_have_text([MARKUP])
        await page.click(".name")
        await page.fill("#search", "")
        await until_event(page, "playing")
        await expect(dashboard.locator("#packets")).to_contain_text(MARKUP)
        for each in page, dashboard:
            assert await each.locator("img").count() == 1
            assert await each.evaluate("document.documentElement.scrollWidth") <= 360


async def test_the_dashboards_link_needs_no_password(live, videos):
    server = await live.server(videos, token="a token of the test's own")
    async with browser() as open_page:
        dashboard = await open_page(server.url + dashboard_path("a token of the test's own"))
        await expect(dashboard.locator("#status")).to_contain_text("4 files")
