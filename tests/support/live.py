"""Real servers and clients on loopback sockets, inside the test's own event loop."""

import asyncio
from contextlib import AsyncExitStack

from xorcast.client._config import ClientConfig
from xorcast.lab.players._player import eventually
from xorcast.player_proxy._app import run_client
from xorcast.server._app import run_server
from xorcast.server._config import ServerConfig
from xorcast.shared.runtime._addresses import Address

ANY_PORT = Address("127.0.0.1", 0)


def held_bytes(server, number):
    """As far as the server knows; none while that site is away."""
    site = server.handler.pipeline.sites.get(number)
    return site.holdings.held_bytes if site else 0


async def offered(proxy, *paths):
    await eventually(lambda: sorted(proxy.client.catalog.by_path) == sorted(paths) and proxy.client.ready)


def cached_videos(tmp_path):
    return len(list(tmp_path.glob("cache0/xorcast-symbols/*")))


class Live:
    """Each service has a task of its own, so that a test can stop it and start another."""

    def __init__(self, folder, http):
        self.folder = folder
        self.http = http
        self._tasks = {}

    async def server(self, library, listen=ANY_PORT, **options):
        options = {"gather_s": 0, "settle_s": 0, "fill_rate_bps": 1e9} | options
        return await self._start(run_server(ServerConfig(library, listen, **options)))

    async def client(self, server_url, seed=0, ready=True, prefix="", **options):
        options.setdefault("cache_dir", self.folder / f"{prefix}cache{seed}")
        proxy = await self._start(run_client(ClientConfig(server_url, ANY_PORT, seed=seed, **options)))
        if ready:
            await self.until_ready(proxy)
        return proxy

    async def until_ready(self, proxy):
        await eventually(lambda: proxy.client.ready or self._tasks[id(proxy)].done(), 200)
        if self._tasks[id(proxy)].done():
            await self._tasks.pop(id(proxy))

    async def clients(self, server, count, **options):
        """They join in order, and fill together."""
        proxies = []
        for seed in range(count):
            proxies.append(await self.client(server.url, seed, ready=False, **options))
            await eventually(lambda: proxies[-1].client.control)
        for proxy in proxies:
            await self.until_ready(proxy)
        return proxies

    async def get(self, proxy, path, speed="max", **headers):
        url = f"{proxy.url}/videos/{path}"
        async with self.http.get(url, params={"speed": speed}, headers=headers) as response:
            response.raise_for_status()
            return await response.read()

    async def stats(self, service):
        async with self.http.get(f"{service.url}/stats") as response:
            return await response.json()

    async def stop(self, service):
        await self._stop(id(service))

    async def close(self):
        async with AsyncExitStack() as stack:
            for key in self._tasks:
                stack.push_async_callback(self._stop, key)

    async def _stop(self, key):
        task = self._tasks.pop(key)
        task.cancel()
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    async def _start(self, context):
        started = asyncio.Future()

        async def hold():
            async with context as service:
                started.set_result(service)
                await asyncio.Future()

        task = asyncio.create_task(hold())
        await asyncio.wait([task, started], return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            task.result()
        self._tasks[id(started.result())] = task
        return started.result()
