"""A live playlist on a real socket, and reading a site's copy of it."""

import asyncio
from contextlib import asynccontextmanager
from functools import partial

import m3u8
from aiohttp import web

from xorcast.lab.media._channel import PLAYLIST, Packager, noise_segment
from xorcast.shared import bound_address, listening_socket, running, serving

from .live import ANY_PORT, eventually

segment = partial(noise_segment, rate_bps=400e3)


@asynccontextmanager
async def web_server(*routes, middlewares=()):
    app = web.Application(middlewares=middlewares)
    app.add_routes(routes)
    with listening_socket(ANY_PORT) as sock:
        async with serving(app, sock):
            yield f"http://{bound_address(sock)}"


@asynccontextmanager
async def source(folder, speed=4, head_start=3):
    folder.mkdir()
    packager = Packager(folder, segment)
    packager.speed = speed
    async with web_server(web.static("/", folder)) as url, running(packager.run(head_start)):
        await eventually(lambda: len(packager.listed_at_s) >= head_start)
        yield f"{url}/{PLAYLIST}"


async def get(live, url, status=200, **headers):
    async with live.http.get(url, headers=headers) as response:
        assert response.status == status, await response.text()
        return await response.read()


async def playlist_at(live, url, least=1):
    for _ in range(200):
        async with live.http.get(url) as response:
            found = m3u8.loads(await response.text(), uri=url)
            if response.ok and len(found.segments or found.playlists) >= least:
                return found
        await asyncio.sleep(0.1)
    raise AssertionError(f"{url} never listed {least} segments")
