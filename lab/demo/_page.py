"""Serves the demo's page. It needs no token, so it answers only to this machine's own names."""

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from socket import socket

from aiohttp import web
from aiohttp.typedefs import Handler

from ...shared import natural_key, page_routes, serving
from ._link_watch import LinkWatch
from ._site_player import SitePlayer

DEMO_PORT = 8699

_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:[0-9]+)?")


def page_origins(port: int) -> str:
    """For the sites' --allow-origin: the page's videos tell them where they are."""
    return f"http://127.0.0.1:{port},http://localhost:{port}"


@dataclass
class DemoPage:
    """It shows the `news` until there are `players`."""

    news: str = "Starting"
    players: list[SitePlayer] = field(default_factory=list)
    watch: LinkWatch | None = None
    dashboard_url: str | None = None

    @asynccontextmanager
    async def served_on(self, sock: socket) -> AsyncIterator[None]:
        app = web.Application(middlewares=[_refuse_other_pages])
        app.add_routes(page_routes(__package__, other_origins="http://127.0.0.1:*"))
        app.router.add_get("/state", self._state)
        app.router.add_post("/sites/{number:[0-9]{1,2}}/{action:start|stop}", self._switch)
        async with serving(app, sock):
            yield

    async def _state(self, request: web.Request) -> web.Response:
        players, watch = self.players, self.watch
        return web.json_response(
            {
                "news": self.news,
                "dashboard": self.dashboard_url,
                "titles": sorted(players[0].titles, key=natural_key) if players else [],
                "sites": [player.describe() | {"client": at} for at, player in enumerate(players, 1)],
                "packets": list(watch.packets) if watch else [],
                "points": list(watch.points) if watch else [],
            }
        )

    async def _switch(self, request: web.Request) -> web.Response:
        if not 0 < (number := int(request.match_info["number"])) <= len(self.players):
            raise web.HTTPNotFound
        self.players[number - 1].switch(request.match_info["action"] == "start")
        return web.Response(status=204)


@web.middleware
async def _refuse_other_pages(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Any web page can point its own name at 127.0.0.1, or post a form there."""
    own_origin = f"http://{request.host}"
    if not _OWN_HOST.fullmatch(request.host) or request.headers.get("Origin", own_origin) != own_origin:
        raise web.HTTPForbidden(text="the demo's page opens only as http://127.0.0.1, on its own machine\n")
    return await handler(request)
