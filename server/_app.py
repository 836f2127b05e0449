"""Runs a server: claims its socket, its link and its state, and serves until it is stopped."""

import asyncio
import re
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NoReturn

from aiohttp import web

from ..shared import (
    TCP_LINK,
    Design,
    Policy,
    Progress,
    VideoCatalog,
    bound_address,
    listening_socket,
    no_progress,
    page_routes,
    parse_udp_link,
    running,
    serving,
    status_routes,
)
from ._assembly import Assembly
from ._config import ServerConfig
from ._counters import ServerCounters
from ._state import claim_state
from .link._default_link import default_link
from .link._udp_sender import UdpSender
from .monitoring._site_metrics import site_metrics
from .policies._allocation import require_scipy
from .policies._request_log import RequestLog
from .web._access import check_exposure, guard, keyed_routes, tls_context
from .web._control import ControlHandler
from .web._stats import describe, describe_link


@dataclass
class Server:
    """A server that is running. `link` and `rule` are names, as /stats gives them."""

    url: str
    link: str
    rule: str
    counters: ServerCounters
    assembly: Assembly = field(init=False)
    handler: ControlHandler = field(init=False)
    """It leads to all the parts, which are made anew if the symbol size changes."""

    @property
    def catalog(self) -> VideoCatalog:
        return self.handler.library.catalog

    @property
    def design(self) -> Design | None:
        return self.handler.welcome.design

    def is_scanning(self) -> bool:
        return not self.handler.publisher.has_scanned.is_set()

    def adjust(self, new: ServerConfig) -> None:
        """Take over the settings that need no restart."""
        self.assembly.config = replace(
            self.assembly.config,
            link_rate_bps=new.link_rate_bps,
            fill_rate_bps=new.fill_rate_bps,
            fill_hours=new.fill_hours,
            channels=new.channels,
        )
        scheduler = self.handler.pipeline.scheduler
        scheduler.pacers.set_ceiling(new.link_rate_bps)
        scheduler.fills.pacer.rate_bps, scheduler.fills.hours = new.fill_rate_bps, new.fill_hours
        self.handler.broadcaster.carry(new.channels)
        self.handler.pipeline.wake_if_sooner()

    def why_not_ready(self) -> str | None:
        """Anyone may read it, so it names no path."""
        library = self.handler.library
        if self.assembly.config.library is None:
            return None
        if library.scanner.is_source_away:
            return "the library cannot be listed"
        if library.catalog.listings or (self.assembly.config.channels and not library.missing):
            return None
        return "scanning the library" if self.is_scanning() else "the library is empty"


@asynccontextmanager
async def run_server(config: ServerConfig, progress: Progress = no_progress) -> AsyncIterator[Server]:
    """Serve for as long as the block lasts. `progress` follows the first scan of the library.

    Raises `UserError`. Whatever can be wrong with the options is found before the scan, which is long.
    """
    rule_name, counters = str(config.scheme.rule), ServerCounters()
    tls = tls_context(config.tls_cert, config.tls_key)
    if config.policy is Policy.HECA:
        require_scipy()
    request_log = RequestLog(config.request_log) if config.request_log else None
    with ExitStack() as stack:
        sock = stack.enter_context(listening_socket(config.listen))
        address = bound_address(sock)
        check_exposure(address, config.token)
        link_name, sender = config.link or default_link(address), None
        server = Server(f"{'https' if tls else 'http'}://{address}", link_name, rule_name, counters)
        if link_name != TCP_LINK:
            sender = UdpSender(parse_udp_link(link_name), config.interface, config.mtu, config.ttl, counters)
            stack.enter_context(closing(sender))
            sender.on_new_source = partial(_greet_anew, server)
        state = stack.enter_context(claim_state(config.state_dir, config.listen.port))
        server.assembly = Assembly(config, state, link_name, sender, request_log, counters, progress)
        has_started = asyncio.Event()
        async with running(_serve(server, sock, tls, has_started)):
            await has_started.wait()
            yield server


async def _serve(
    server: Server, sock: socket.socket, tls: ssl.SSLContext | None, has_started: asyncio.Event
) -> NoReturn:
    assembly = server.assembly
    config, symbol_size = assembly.config, assembly.config.symbol_size
    while True:
        async with AsyncExitStack() as stack:
            library = await assembly.open_library(stack, symbol_size)
            handler = server.handler = await assembly.start(stack, library)
            await stack.enter_async_context(serving(_web_app(server), stack.enter_context(sock.dup()), tls))
            if config.waits_for_scan or (library.catalog.listings and not library.scanner.is_first_scan):
                await handler.publisher.has_scanned.wait()
            has_started.set()
            symbol_size = await asyncio.shield(handler.first_sites.other_size)


def _greet_anew(server: Server) -> None:
    """Sites dial again at once, and their welcome names the new source of datagrams."""
    for site in server.handler.pipeline.sites.values():
        site.outbox.hang_up()


def _web_app(server: Server) -> web.Application:
    handler, counters, token = server.handler, server.counters, server.handler.roster.token

    async def readyz(request: web.Request) -> web.Response:
        problem = server.why_not_ready()
        return web.Response(status=503 if problem else 200, text=f"{problem or 'ready'}\n")

    async def link(request: web.Request) -> web.Response:
        if not re.fullmatch("[0-9]{1,18}", after := request.query.get("after", "0")):
            raise web.HTTPBadRequest(text="after must be a packet's number\n")
        response = web.json_response(describe_link(handler, int(after)))
        response.enable_compression()
        return response

    dashboard = [
        *page_routes(__package__),
        *status_routes("server", counters, partial(describe, handler, server.rule), site_metrics),
        web.get("/history", handler.monitor.serve_history),
        web.get("/days", handler.monitor.serve_days),
        web.get("/link", link),
        web.get("/readyz", readyz),
    ]
    app = web.Application(middlewares=[guard(token, handler.roster.is_known, counters)])
    app.router.add_get("/control", handler.handle)
    app.add_routes(dashboard + keyed_routes(token, dashboard))
    return app
