"""Puts a client and its player proxy together, and takes them apart again."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any

from aiohttp import web

from ..client import Client, ClientConfig, claim_folder, default_folder
from ..shared import (
    TCP_LINK,
    Progress,
    bound_address,
    listening_socket,
    no_progress,
    now,
    page_routes,
    running,
    serving,
    status_routes,
)
from .pace._delivery import keep_polling
from .pace._playheads import Playheads
from .pace._viewings import Viewings
from .web._browse_routes import BrowseRoutes
from .web._channel_routes import ChannelRoutes
from .web._cors import allow_origins
from .web._dav import DavRoutes
from .web._library_routes import LibraryRoutes
from .web._poster_routes import PosterRoutes
from .web._shelves import CurrentShelves
from .web._sockets import tune_listener
from .web._videos import VideoRoutes


@dataclass(frozen=True)
class Proxy:
    """A running client with its player proxy, as `run_client` gives it."""

    url: str
    client: Client


def _mode(client: Client) -> str | None:
    if client.control is None:
        return None
    return "unicast" if client.site.deafness or client.control.welcome.link == TCP_LINK else "shared"


@asynccontextmanager
async def run_client(config: ClientConfig, progress: Progress = no_progress) -> AsyncIterator[Proxy]:
    """Serves players at once, and fills the cache meanwhile. Raises UserError for a wrong setting."""
    async with AsyncExitStack() as stack:
        sock = stack.enter_context(listening_socket(config.listen))
        tune_listener(sock)
        address = bound_address(sock)
        folder = config.cache_dir or default_folder(address.port)
        identity = stack.enter_context(claim_folder(folder, config.seed))
        client = await asyncio.to_thread(Client, config, folder, identity, progress)
        playheads = Playheads()
        viewings = Viewings(now)
        videos = VideoRoutes(client, playheads, viewings)

        def describe() -> dict[str, Any]:
            return {
                "name": client.identity.name,
                "client": client.control.welcome.client if client.control else None,
                "slot": client.identity.slot if client.control and client.control.welcome.design else None,
                "link": client.control.welcome.link if client.control else None,
                "mode": _mode(client),
                "fraction": client.filler.share.fraction,
                "cache_bytes": client.site.cache.stored_bytes(),
                "limit_bytes": client.keeper.limit_bytes,
                "spool_bytes": client.keeper.waiting_bytes,
                "catch_up_bytes": client.site.cache.segment_bytes,
                "wishes": len(client.keeper.choice.wished),
                "connected": client.control is not None,
                "ready": client.ready,
                "open_responses": videos.open_responses,
                "segmented_viewings": viewings.segmented_count,
                "pending_requests": client.site.claims.awaited_count(),
            }

        async def readyz(request: web.Request) -> web.Response:
            if client.ready:
                return web.Response(text="ready\n")
            why = "filling" if client.control else "waiting for the server"
            return web.Response(status=503, text=f"{why}\n")

        app = web.Application()
        allow_origins(app, config.allowed_origins)
        shelves = CurrentShelves(client)
        app.add_routes([*videos.routes(), *playheads.routes(), *ChannelRoutes(client, viewings).routes()])
        app.add_routes([*LibraryRoutes(client, shelves).routes(), *BrowseRoutes(client, shelves).routes()])
        app.add_routes([*page_routes(__package__), web.get("/readyz", readyz)])
        app.add_routes(status_routes("client", client.counters, describe))
        app.add_routes([*PosterRoutes(client, shelves).routes(), *DavRoutes(shelves, videos.serve).routes()])
        tasks = []
        if config.dlna:
            # Its library is slow to import.
            from .dlna._announcer import check_listen, keep_announcing
            from .dlna._device import DlnaRoutes

            check_listen(address)
            app.add_routes(DlnaRoutes(client, shelves).routes())
            tasks.append(keep_announcing(client, address))
        await stack.enter_async_context(serving(app, sock))
        tasks += client.run(), keep_polling(client, viewings), shelves.keep_ready()
        await stack.enter_async_context(running(*tasks))
        yield Proxy(f"http://{address}", client)
