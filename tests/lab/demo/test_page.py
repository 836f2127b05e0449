"""The demo's page in real browsers, and its windows in real VLC."""

import asyncio
import json
import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from itertools import combinations
from pathlib import Path

import pytest

from support import needs
from support.firefox import firefox
from support.players import DEMO_VIDEOS
from support.processes import XORCAST, children_of, fetch, is_running, wait_until
from xorcast.lab.demo import _vlc_windows
from xorcast.lab.demo._vlc_windows import Window
from xorcast.lab.media._clips import make_clip
from xorcast.lab.players._browser import browser
from xorcast.lab.players._player import eventually

NO_SCREEN = {"DISPLAY": "", "WAYLAND_DISPLAY": ""}
PAPER = "--merge=tau-fit", "--placement=random", "--opening=0"
POSITIONS = f"{DEMO_VIDEOS}.map((it) => it.currentTime ?? 0)"


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    for look in range(4):
        make_clip(folder / f"clip{look}.mp4", look, 120)
    return folder


@pytest.fixture
def start(processes, clips, tmp_path):
    def start(*options, env=NO_SCREEN, command=XORCAST):
        log = tmp_path / f"demo{len(list(tmp_path.glob('demo*')))}.log"
        with log.open("w") as errors:
            arguments = "demo", f"--library={clips}", "--port=0", *options
            demo = processes.spawn([*command, *arguments], {"TMPDIR": str(tmp_path)} | env, stderr=errors)
        demo.said = log.read_text
        demo.url = wait_until(lambda: re.search(r"Open (\S+)", demo.said()))[1]
        demo.state = lambda: json.loads(fetch(f"{demo.url}state"))
        return demo

    return start


async def until(evaluate, expression, holds):
    async with asyncio.timeout(60):
        while not holds(await evaluate(expression)):  # noqa: ASYNC110
            await asyncio.sleep(0.2)


def are_moving(count):
    return lambda positions_s: len(positions_s) == count and min(positions_s) > 1


@pytest.mark.slow
async def test_the_page_plays_every_site_and_agrees_with_a_real_run_of_the_papers_scheme(
    start, live, tmp_path
):
    needs.program("chromium")
    ours, papers = start(), start(*PAPER)
    async with browser() as open_page:
        pages = [await open_page(demo.url) for demo in (ours, papers)]
        page, errors = pages[0], []
        page.on("console", lambda message: errors.append(message.text))
        await until(page.evaluate, POSITIONS, are_moving(4))
        await eventually(lambda: min(len(demo.state()["points"]) for demo in (ours, papers)) >= 30, 90)
        points, real = ours.state()["points"], papers.state()["points"][29]
        print(points[29], real)
        assert points[29]["paper_bytes"] == pytest.approx(real["measured_bytes"], rel=0.1)
        assert points[29]["measured_bytes"] < points[29]["paper_bytes"] < points[29]["uncoded_bytes"]
        assert 2.7 < max(point["gain"] or 0 for point in points) <= 3.1
        await pages[1].close()
        papers.terminate()

        assert await page.locator(".site b").all_inner_texts() == [f"Site {at}" for at in range(1, 5)]
        assert fetch(await page.locator(".site input").first.input_value(), Range="bytes=4-7") == b"ftyp"
        await page.locator(".lane.link span:has(i:nth-child(3))").last.hover()
        assert await page.locator(".chip.cancelled").count() == 6
        assert "serves 3 sites" in await page.inner_text("#packets")

        await page.get_by_label("Stop Site 2").click()
        await eventually(lambda: ours.state()["points"][-1]["gain"] < 2.5)
        stopped_at_s = ours.state()["sites"][1]["position_s"]
        await page.get_by_label("Start Site 2").click()
        await until(page.evaluate, POSITIONS, lambda positions_s: positions_s[1] > stopped_at_s + 1)
        await page.set_viewport_size({"width": 360, "height": 700})
        assert (await page.evaluate("document.documentElement.scrollWidth"), errors) == (360, [])

    async with firefox(live.http, tmp_path / "firefox") as page:
        await page.goto(ours.url)
        from_s = ours.state()["sites"][0]["position_s"]
        await until(page.evaluate, POSITIONS, lambda at_s: are_moving(4)(at_s) and at_s[0] > from_s + 2)
        assert page.errors == []

    for headers in {"Host": "rebound.example"}, {"Origin": "http://other.example"}:
        async with live.http.post(f"{ours.url}sites/1/stop", headers=headers) as response:
            assert response.status == 403


@pytest.mark.parametrize("count", [1, 4, 5, 16, 64])
def test_windows_fit_a_small_screen_side_by_side(count):
    windows = [Window(number, count, "a") for number in range(count)]
    boxes = [(it.x, it.y, it.width, it.height) for it in windows]
    assert all(x + width <= 1280 and y + height <= 720 for x, y, width, height in boxes)
    assert not any(overlap(*pair) for pair in combinations(boxes, 2))


def overlap(one, other):
    return all(one[at] < other[at] + other[at + 2] and other[at] < one[at] + one[at + 2] for at in (0, 1))


def test_no_vlc_gets_one_line(monkeypatch, capsys):
    monkeypatch.setenv("DISPLAY", ":77")
    monkeypatch.setattr(shutil, "which", lambda name: None)
    assert _vlc_windows.usable_vlc() is None
    assert capsys.readouterr().err == "VLC is not installed, so the videos play only on the page\n"


@pytest.mark.slow
def test_real_vlc_is_tiled_and_a_viewer_takes_over_from_one_that_quits(start, processes, tmp_path):
    for program in "vlc", "Xvfb", "xwininfo", "setpriv":
        needs.program(program)
    needs.require(os.geteuid() == 0, "needs root, to run VLC as nobody")
    options = "-displayfd", "1", "-screen", "0", "1280x720x24", "-nolisten", "tcp", "-noreset"
    screen = processes.spawn(["Xvfb", *options])
    display = f":{screen.stdout.readline().strip()}"
    (folder := tmp_path / "bin").mkdir()
    as_nobody = f"{shutil.which('setpriv')} --reuid=65534 --regid=65534 --clear-groups --pdeathsig=TERM"
    # Left to try one graphics driver after another under Xvfb, VLC has crashed as it started.
    plain = "--aout=dummy --vout=xcb_x11 --avcodec-hw=none"
    (folder / "vlc").write_text(f'#!/bin/sh\nexec {as_nobody} {shutil.which("vlc")} {plain} "$@"\n')
    (folder / "vlc").chmod(0o755)
    as_user = "import os, sys; os.geteuid = lambda: 1000; from xorcast.cli import main; sys.exit(main())"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        environment = {"DISPLAY": display, "PATH": str(folder), "BROWSER": ""}
        demo = start(f"--port={port}", env=environment, command=[*XORCAST[:2], "-c", as_user])

    def windows():
        tree = subprocess.check_output(["xwininfo", "-display", display, "-root", "-tree"], text=True)
        found = re.findall(r'"xorcast: Site (\d)".* (\d+)x(\d+)\+(\d+)\+(\d+) ', tree)
        return {int(site): (int(x), int(y), int(width), int(height)) for site, width, height, x, y in found}

    wait_until(lambda: sum(x > 0 for x, *_ in windows().values()) == 4, 40)
    time.sleep(5)
    assert not any(overlap(*pair) for pair in combinations(windows().values(), 2)), windows()
    subprocess.run(["curl", "-fsX", "POST", "--noproxy", "*", f"{demo.url}sites/2/stop"], check=True)
    wait_until(lambda: sorted(windows()) == [1, 3, 4])

    children = children_of(demo.pid)
    for pid in children:
        with suppress(FileNotFoundError, ProcessLookupError):  # The stopped site's VLC may just be ending.
            if b"--intf=dummy" in Path(f"/proc/{pid}/cmdline").read_bytes():
                os.kill(pid, 9)
    wait_until(lambda: demo.said().count("so a built-in viewer takes over") == 3)
    seen = len(demo.state()["points"])
    wait_until(lambda: len(demo.state()["points"]) > seen + 3)
    demo.terminate()
    assert demo.wait() == 0
    for line in f"Port {port} is in use", "No browser could be started", "Every byte matched":
        assert demo.said().count(line) == 1, demo.said()
    assert not any(map(is_running, children))
    assert not list(tmp_path.glob("xorcast-demo-*"))


@pytest.mark.slow
async def test_chromium_plays_more_than_ten_sites_at_once(start):
    needs.program("chromium")
    async with browser() as open_page:
        page = await open_page(start("--clients=11", "--fraction=0").url)
        await until(page.evaluate, POSITIONS, are_moving(11))
        assert await page.locator(".lane").count() == 12
