"""The built-in viewer as a reader of ranges, against a plain server of files."""

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from xorcast.lab.media._clips import BIT_RATE_BPS, make_noise
from xorcast.lab.players._viewer import Viewer
from xorcast.shared import now

SECOND_BYTES = BIT_RATE_BPS // 8


@pytest.fixture
def video(tmp_path):
    return make_noise(tmp_path / "video.avi", 20, seed=0)


async def watch(viewer, served, original, **part):
    """Gives each request's time, first byte and user agent."""
    requests = []

    async def serve(request):
        requests.append((now(), request.http_range.start, request.headers["User-Agent"]))
        return web.FileResponse(served)

    app = web.Application()
    app.router.add_get("/", serve)
    async with TestServer(app) as server, aiohttp.ClientSession() as http:
        await viewer.watch(http, str(server.make_url("/")), original, **part)
    return requests


async def test_it_starts_part_way_and_keeps_only_so_far_ahead(video):
    viewer = Viewer(range_bytes=2 * SECOND_BYTES, ahead_s=4.5, user_agent="seat 7")
    requests = await watch(viewer, video, video, start=10 * SECOND_BYTES, stop=18 * SECOND_BYTES)
    times_s, starts, agents = zip(*requests, strict=True)
    assert starts == tuple(it * SECOND_BYTES for it in (10, 12, 14, 16))
    assert set(agents) == {"seat 7"}
    assert times_s[3] - times_s[0] > 1
    assert (viewer.verified, viewer.received_bytes, viewer.stalls) == (True, 8 * SECOND_BYTES, 0)


async def test_it_notices_wrong_bytes_part_way(video, tmp_path):
    viewer, other = Viewer(), make_noise(tmp_path / "other.avi", 20, seed=1)
    await watch(viewer, other, video, start=10 * SECOND_BYTES)
    assert viewer.problem.endswith(f"wrong bytes past offset {10 * SECOND_BYTES}")
