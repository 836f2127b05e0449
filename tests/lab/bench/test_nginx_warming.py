import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from xorcast.lab.bench._nginx import warm
from xorcast.shared import UserError


async def warm_through(statuses):
    """Two slices, at a site that answers with each status in turn. Gives the ranges that it was asked for."""
    asked = []

    async def answer(request):
        asked.append(request.headers["Range"])
        return web.Response(status=statuses[len(asked) - 1])

    app = web.Application()
    app.router.add_get("/videos/0.avi", answer)
    async with TestServer(app) as site, aiohttp.ClientSession() as http:
        await warm(http, f"http://{site.host}:{site.port}", [("0.avi", 0), ("0.avi", 1)])
    return asked


async def test_a_slice_that_nginx_could_not_fetch_is_asked_for_again():
    assert await warm_through([502, 206, 206]) == ["bytes=0-262143"] * 2 + ["bytes=262144-524287"]


async def test_an_nginx_that_never_reaches_its_origin_ends_the_run():
    with pytest.raises(UserError, match=r"nginx keeps failing to fetch 0\.avi"):
        await warm_through([502] * 3)
