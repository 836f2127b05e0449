"""What the driver of Chromium counts as a stall, and that the browser does no work of its own meanwhile."""

import asyncio
from types import SimpleNamespace

import pytest
from aiohttp import web

from support import needs
from xorcast.lab.media._awkward import Recipe, ordinary_mp4
from xorcast.lab.players._browser import browser, chromium, stall_times, until_event
from xorcast.shared.runtime._addresses import Address
from xorcast.shared.runtime._serving import bound_address, listening_socket, serving


@pytest.mark.parametrize(
    ("ahead_s", "resumed_at_s", "now_s", "stalls"),
    [
        pytest.param(12, 5.18, 9, [], id="a moment without the CPU"),
        pytest.param(12, None, 5.1, [], id="that moment has only begun"),
        pytest.param(0, 5.03, 9, [5], id="dry for a moment"),
        pytest.param(2.06, 5.04, 9, [5], id="dry while the browser guesses that it has more"),
        pytest.param(12, 6, 9, [5], id="a long wait with plenty buffered"),
        pytest.param(12, None, 9, [5], id="frozen for good with plenty buffered"),
    ],
)
async def test_only_a_short_wait_with_plenty_buffered_is_no_stall(ahead_s, resumed_at_s, now_s, stalls):
    events = [["playing", 1, 4], ["waiting", 5, ahead_s]]
    if resumed_at_s:
        events.append(["playing", resumed_at_s, 12])

    async def evaluate(_):
        return events, now_s

    assert await stall_times(SimpleNamespace(evaluate=evaluate)) == stalls


@pytest.mark.slow
async def test_a_video_that_runs_dry_for_a_moment_has_stalled(tmp_path):
    needs.program("chromium")
    needs.program("ffmpeg")
    film, has_run_dry = ordinary_mp4(Recipe(tmp_path, "", 0, 60)).read_bytes(), asyncio.Event()

    async def hold_back(request):
        response = web.StreamResponse(headers={"Content-Length": str(len(film))})
        await response.prepare(request)
        await response.write(film[: len(film) // 10])
        await has_run_dry.wait()
        await response.write(film[len(film) // 10 :])
        return response

    app = web.Application()
    app.router.add_get("/film.mp4", hold_back)
    with listening_socket(Address("127.0.0.1", 0)) as sock:
        async with serving(app, sock), chromium() as player:
            await player.start(f"http://{bound_address(sock)}/film.mp4")
            assert await player.stalls() == 0
            await until_event(player._page, "waiting", 2)
            has_run_dry.set()
            await until_event(player._page, "playing", 2)
            assert await player.stalls() >= 1


@pytest.mark.slow
async def test_a_window_loads_no_pop_ups_of_its_own():
    needs.program("chromium")
    async with browser() as open_page:
        page = await open_page("about:blank")
        await asyncio.sleep(2)
        session = await page.context.browser.new_browser_cdp_session()
        targets = (await session.send("Target.getTargets", {"filter": [{}]}))["targetInfos"]
    assert "about:blank" in {it["url"] for it in targets}
    assert [it["url"] for it in targets if "omnibox" in it["url"]] == []
