"""The library page, in real Chromium and real Firefox."""

import asyncio
import json
import subprocess
import unicodedata
from contextlib import asynccontextmanager, suppress

import pytest
from aiohttp import ClientError, web
from playwright.async_api import expect
from yarl import URL

from support import needs
from support.firefox import firefox
from support.live import eventually
from support.media import random_file
from support.segmented import cut, make_source
from xorcast.lab.players._browser import browser, stall_times, until_event
from xorcast.shared.runtime._addresses import Address
from xorcast.shared.runtime._serving import bound_address, listening_socket, serving

pytestmark = pytest.mark.slow

MARKUP = '<img src=x onerror=alert(1)> & "Fête"'
PREFIX = "/films/here/"
PATIENCE_MS = 30_000


@pytest.fixture(autouse=True)
def _chromium():
    needs.program("chromium")


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """Of 40 s."""
    folder = tmp_path_factory.mktemp("film")
    return cut(make_source(folder / "source.mp4", 40, 0), folder / "cut", "file")


def put(film, path):
    """Each has bytes of its own, in a box that players pass by."""
    path.parent.mkdir(parents=True, exist_ok=True)
    name = path.name.encode()
    path.write_bytes(film.read_bytes() + (8 + len(name)).to_bytes(4) + b"free" + name)


@asynccontextmanager
async def under_a_path(http, url):
    """A reverse proxy. Gives the page's address there."""

    async def forward(request):
        target = URL(f"{url}/{request.raw_path.removeprefix(PREFIX)}", encoded=True)
        headers = {name: request.headers[name] for name in ("Range", "User-Agent") if name in request.headers}
        async with http.request(request.method, target, headers=headers, data=await request.read()) as got:
            response = web.StreamResponse(status=got.status, headers=got.headers)
            with suppress(ConnectionError, ClientError):
                await response.prepare(request)
                async for data in got.content.iter_any():
                    await response.write(data)
            return response

    app = web.Application()
    app.router.add_route("*", PREFIX + "{rest:.*}", forward)
    with listening_socket(Address("127.0.0.1", 0)) as sock:
        async with serving(app, sock):
            yield f"http://{bound_address(sock)}{PREFIX}"


@asynccontextmanager
async def chromium(http, folder):
    """With the `urls` and `errors` that a `Firefox` has."""
    async with browser() as open_page:
        page = await open_page("about:blank")
        page.urls, page.errors = [], []
        page.on("request", lambda request: page.urls.append(request.url))
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        yield page


async def until(page, expression, expected=True):
    with suppress(TimeoutError):
        async with asyncio.timeout(PATIENCE_MS / 1000):
            while await page.evaluate(expression) != expected:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            return
    assert await page.evaluate(expression) == expected, expression


def texts(selector):
    return f"[...document.querySelectorAll({json.dumps(selector)})].map((it) => it.innerText)"


def is_playing_past(position_s):
    return f"!video.paused && video.readyState > 2 && video.currentTime > {position_s}"


@pytest.mark.parametrize("open_browser", [chromium, firefox])
async def test_a_viewer_finds_plays_resumes_and_goes_on(live, tmp_path, film, open_browser):
    root = tmp_path / "library"
    for name in "Leçon 10", "Leçon 2", "Leçon 1":
        put(film, root / "French" / unicodedata.normalize("NFD", f"{name}.mp4"))
    put(film, root / "Other.mp4")
    random_file(root / "damaged.mp4", 1000)
    (root / "French/Leçon 2.en.srt").write_text("1\n00:00:00,000 --> 00:02:00,000\nHello\n")
    proxy = await live.client((await live.server(root, waits_for_scan=True)).url, fraction=0.5)
    lessons = [unicodedata.normalize("NFD", f"Leçon {it}") for it in (1, 2, 10)]
    async with under_a_path(live.http, proxy.url) as url, open_browser(live.http, tmp_path / "home") as page:
        await page.goto(url)
        await until(page, texts("#titles .name"), ["French", "Damaged", "Other"])
        await until(
            page,
            "[...titles.children].map((it) => it.querySelector('img')?.naturalWidth ?? 0)",
            [128, 0, 128],
        )
        await page.click(".folder .name")
        await until(page, texts("#titles .name"), lessons)
        await page.type("#search", "lecon 2")
        await until(page, texts("#titles .name"), [lessons[1]])
        await page.click("#titles .name")
        await until(page, is_playing_past(0.2))
        await until(page, "video.textTracks[0].activeCues?.[0]?.text", "Hello")
        assert await page.evaluate("[video.textTracks[0].mode, subtitles.value]") == ["showing", "English"]

        await page.evaluate("video.currentTime = 25")
        await until(page, is_playing_past(25.5))
        await page.reload()
        await until(page, "video.readyState > 1 && !video.seeking && video.currentTime > 0")
        assert await page.evaluate("video.currentTime") > 25
        # It came there by no playing.
        assert await page.evaluate("!video.played.length || video.played.end(0) - video.played.start(0) < 15")
        await page.click("#home")
        await until(page, texts("#resumable .name"), [lessons[1]])
        await page.click("#resumable .name")
        await until(page, is_playing_past(25))

        await page.evaluate("video.currentTime = video.duration - 0.5")
        await until(page, texts("#curtain-text"), [f"Next: {lessons[2]}"])
        await page.click("#curtain .first")
        await until(page, texts("#now-playing"), [lessons[2]])
        await until(page, is_playing_past(0.2) + " && video.currentTime < 20")
        await page.click("#trail a:last-child")
        await until(
            page, "[...titles.children].map((it) => it.innerText.includes('Watched'))", [False, True, False]
        )

        assert any("/viewers/" in it for it in page.urls)
        assert [it for it in page.urls if not it.startswith((url, "data:"))] == []
        assert page.errors == []
        await page.evaluate("console.error('one would have been seen')")
        await eventually(lambda: page.errors)


async def test_it_plays_at_both_speeds_without_a_stall(live, tmp_path, film):
    put(film, tmp_path / "library/film.mp4")
    proxy = await live.client((await live.server(tmp_path / "library")).url, fraction=0)

    async def rate(for_s):
        clocks = "[video.currentTime, performance.now() / 1000]"
        before = await page.evaluate(clocks)
        await asyncio.sleep(for_s)
        after = await page.evaluate(clocks)
        return (after[0] - before[0]) / (after[1] - before[1])

    async with browser() as open_page:
        page = await open_page(proxy.url, width=400, height=600)
        await page.click(".name")
        began_at_s = await until_event(page, "playing")
        assert await rate(4) == pytest.approx(1, abs=0.15)
        await page.select_option("#speed", "2")
        # The page holds about 9 s, which a client that kept to 1x would take as long to use up.
        assert await rate(14) == pytest.approx(2, abs=0.15)
        assert [it for it in await stall_times(page) if it > began_at_s] == []


async def test_names_stay_text_and_it_fits_a_phone(live, tmp_path, film):
    root = tmp_path / "library"
    for name in "old.flv", "a" * 200 + ".ts", f"{MARKUP}/other.ts", f"{MARKUP}/{MARKUP}.mp4":
        put(film, root / name)
    (root / MARKUP / f"{MARKUP}.<b>x.srt").write_text("1\n00:00:00,000 --> 00:02:00,000\nHello\n")
    proxy = await live.client((await live.server(root, waits_for_scan=True)).url)
    async with browser() as open_page:
        page = await open_page(proxy.url, width=360)

        async def check():
            assert await page.locator("img[src=x], b").count() == 0
            assert await page.evaluate("document.documentElement.scrollWidth") <= 360

        await until(page, texts(".badge.top"), ["Needs VLC"] * 2)
        await check()
        await page.get_by_role("link", name="Old", exact=True).click()
        await expect(page.locator("#curtain")).to_contain_text("cannot play this format, but VLC can")
        async with live.http.get(await page.locator("#curtain a").evaluate("(it) => it.href")) as playlist:
            assert (await playlist.text()).endswith("/videos/old.flv\n")
        await page.fill("#search", "fete IMG mp4")
        await until(page, texts("#titles .name"), [MARKUP])
        await page.click("#titles .name")
        await until_event(page, "playing")
        assert await page.evaluate(texts("#now-playing, #trail a:last-child")) == [MARKUP, MARKUP]
        assert await page.input_value("#subtitles") == "<b>x"
        await check()


async def test_the_keyboard_reaches_every_title_of_many(live, tmp_path):
    for number in range(1, 151):
        random_file(tmp_path / f"library/Course/Part {number}.flv", 100)
    proxy = await live.client((await live.server(tmp_path / "library", waits_for_scan=True)).url)
    async with browser() as open_page:
        page = await open_page(proxy.url)

        async def press(*keys, reaches):
            for key in keys:
                await page.keyboard.press(key)
            await until(page, "document.activeElement.innerText || document.activeElement.id", reaches)

        await until(page, texts(".name"), ["Course"])
        await press("ArrowDown", "Enter", reaches="Course")
        await until(page, "document.activeElement.id", "heading")
        assert await page.locator("#titles li").count() < 150
        columns = await page.evaluate("getComputedStyle(titles).gridTemplateColumns.split(' ').length")
        await press("ArrowDown", "ArrowRight", "ArrowDown", reaches=f"Part {2 + columns}")
        while await page.locator("#titles li").count() < 150:
            await page.keyboard.press("ArrowDown")
        left = await page.evaluate("document.activeElement.innerText")
        await press("Enter", reaches="Open in VLC")
        await press("Escape", reaches=left)
        assert await page.evaluate(texts("#titles .name")) == [f"Part {it}" for it in range(1, 151)]
        await press("/", *"149", reaches="search")
        await until(page, texts("#titles .name"), ["Part 149"])
        await press("Enter", reaches="Part 149")


async def test_it_says_that_the_server_is_away_and_plays_when_it_is_back(live, tmp_path, film):
    root = tmp_path / "library"
    put(film, root / "film.mp4")
    server = await live.server(root)
    proxy = await live.client(server.url, fraction=0)
    async with browser() as open_page:
        page = await open_page(proxy.url)
        await until(page, "titles.querySelectorAll('img').length", 1)
        await live.stop(server)
        await expect(page.locator("#status")).to_contain_text("The server is away", timeout=PATIENCE_MS)
        page = await open_page(proxy.url)
        await until(page, texts("#titles .detail"), ["Needs the server"])
        await until(page, "titles.querySelectorAll('img').length", 1)
        await page.click(".name")
        await expect(page.locator("#curtain")).to_contain_text("It will play when the server is back")
        await live.server(root, Address("127.0.0.1", URL(server.url).port))
        await until(page, is_playing_past(0.2))
        await expect(page.locator("#status")).to_be_hidden()


@pytest.mark.parametrize("open_browser", [chromium, firefox])
async def test_one_language_shows_at_a_time(live, tmp_path, film, open_browser):
    put(film, tmp_path / "library/two.mp4")
    for language in "en", "fr":
        (tmp_path / f"library/two.{language}.srt").write_text(
            f"1\n00:00:00,000 --> 00:00:39,000\n{language}\n"
        )
    proxy = await live.client((await live.server(tmp_path / "library")).url)
    showing = "[...video.textTracks].filter((it) => it.mode === 'showing').map((it) => it.label)"
    async with open_browser(live.http, tmp_path / "home") as page:
        await page.goto(f"{proxy.url}/#play=two.mp4")
        await until(page, is_playing_past(0.5))
        assert await page.evaluate(showing) == ["English"]
        # As a browser's own menu may.
        await page.evaluate("video.textTracks[1].mode = 'showing'")
        await until(page, f"[...{showing}, subtitles.value]", ["French", "French"])
        for choice, expected in ("English", ["English"]), ("Off", []), ("French", ["French"]):
            await page.evaluate(f"subtitles.value = '{choice}', subtitles.dispatchEvent(new Event('change'))")
            await page.reload()
            await until(page, "video.readyState > 2")
            await page.evaluate("video.play()")
            await until(page, is_playing_past(0.5))
            assert await page.evaluate(showing) == expected


async def test_it_tells_of_tracks_that_the_browser_leaves_out(live, tmp_path, film):
    needs.program("ffmpeg")
    put(film, (root := tmp_path / "library") / "plain.mp4")
    (cues := tmp_path / "cues.srt").write_text("1\n00:00:00,000 --> 00:00:39,000\nBonjour\n")
    for options in [
        ("-c:v", "copy", "-c:a", "ac3", root / "surround.mkv"),
        (
            "-i",
            cues,
            "-map",
            "0:v:0",
            "-map",
            "0:a",
            "-map",
            "0:a",
            "-map",
            "1",
            "-c",
            "copy",
            root / "inside.mkv",
        ),
    ]:
        await asyncio.to_thread(subprocess.run, ["ffmpeg", "-v", "error", "-i", film, *options], check=True)
    proxy = await live.client((await live.server(root)).url)
    notices = {
        "surround.mkv": "This browser cannot play the sound, which is AC-3.",
        "inside.mkv": "The file has another sound track and subtitles inside, which this page cannot offer.",
    }
    async with chromium(live.http, tmp_path) as page:
        for name, notice in notices.items():
            await page.goto(f"{proxy.url}/#play={name}")
            await until(page, texts("#notice"), [f"{notice} Open in VLC"])
            assert (await page.get_attribute("#notice a", "href")).endswith(name)
        async with page.expect_response("**/browse/tracks?path=plain.mp4") as answer:
            await page.goto(f"{proxy.url}/#play=plain.mp4")
        assert await (await answer.value).json() == [{"type": "audio", "codec": "aac"}]
        await until(page, is_playing_past(await page.evaluate("video.currentTime") + 0.5))
        assert await page.is_hidden("#notice")
