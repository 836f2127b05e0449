"""One site's control link, from its greeting until it leaves.

A site that breaks the protocol or meets a limit is told why and cut off, and nothing else is harmed.
"""

import asyncio
import logging
from contextlib import suppress
from dataclasses import dataclass, field

from aiohttp import web
from msgspec.structs import replace

from ...shared import (
    MAX_PROBES,
    PROTOCOL_VERSION,
    AskHashes,
    AskIndex,
    AskPages,
    AskPoster,
    Catalog,
    ClientMessage,
    Hello,
    Holds,
    Padding,
    Plan,
    Probe,
    ProtocolError,
    Refused,
    Requests,
    Room,
    Tune,
    VersionMismatchError,
    Warner,
    Welcome,
    now,
    running,
    unpack_from_client,
)
from .._counters import ServerCounters
from .._limits import BusyError
from ..channels._broadcaster import Broadcaster
from ..library._library import Library
from ..monitoring._monitor import Monitor
from ..older._dialects import Dialect, Dialects
from ..pins._pin_scheduler import PinScheduler
from ..pipeline._pipeline import Pipeline
from ..policies._added_slots import slot_of
from ..policies._policy import CachePolicy
from ..policies._publisher import Publisher
from ..sites._site import Site
from ._access import site_key
from ._answerer import Answerer
from ._control_socket import ControlSocket
from ._first_sites import FirstSites
from ._roster import Roster

log = logging.getLogger(__name__)

_GREETING_TIMEOUT_S = 10
# How long a greeting may wait for the scan. Clients give up after 10 s.
_HELD_S = 4
# For a refusal and the close to get through to a client that may not be reading.
_PARTING_S = 2
# About as much as a probe on the shared link.
_UNICAST_PROBE_BYTES = 6000


@dataclass
class ControlHandler:
    """The route /control."""

    pipeline: Pipeline
    library: Library
    welcome: Welcome
    """What all sites are told alike."""
    publisher: Publisher
    policy: CachePolicy
    roster: Roster
    first_sites: FirstSites
    dialects: Dialects
    monitor: Monitor
    pins: PinScheduler
    broadcaster: Broadcaster
    counters: ServerCounters
    _warn: Warner = field(default_factory=lambda: Warner(every_s=60))
    _poster_turn: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def handle(self, request: web.Request) -> web.StreamResponse:
        try:
            socket = await ControlSocket.accept(request)
        except ConnectionError:
            # It dialled while the server was starting, and gave up. A half-made WebSocket cannot be closed.
            return web.Response(status=503)
        await self.converse(socket, site_key(request, self.roster.token))
        if request.transport and request.transport.get_write_buffer_size():
            request.transport.abort()
        return socket.web_socket

    async def converse(self, socket: ControlSocket, key: str | None) -> None:
        """Until either end closes the socket."""
        refusal = None
        try:
            refusal = await self._greet(socket, key)
        except (ProtocolError, BusyError) as error:
            refusal = Refused(_explain(error), retry=isinstance(error, BusyError))
            self.counters.refusals += 1
            self._warn(f"refused the client at {socket.remote_host}: {refusal.reason}")
        except ConnectionAbortedError:
            self.counters.dropped_clients += 1
            self._warn(f"cut off the client at {socket.remote_host}, which had stopped reading")
        except (ConnectionError, TimeoutError):
            pass
        with suppress(ConnectionError, TimeoutError):
            async with asyncio.timeout(_PARTING_S):
                if refusal:
                    await socket.send(refusal)
                await socket.web_socket.close()

    async def _greet(self, socket: ControlSocket, key: str | None) -> Refused | None:
        hello = unpack_from_client(await socket.receive(_GREETING_TIMEOUT_S))
        if not isinstance(hello, Hello):
            raise ProtocolError("the first message must be a hello")
        dialect = self.dialects.of(hello)
        if key and not dialect.takes_site_key:
            raise ProtocolError("this release cannot use a site's key; upgrade it, or give it the token")
        if not hello.is_probe and (refusal := await self._reason_to_wait(hello, dialect)):
            return refusal
        with self.pipeline.link.reaching(socket.local_host, hello.mtu) as source:
            welcome = self.roster.with_keys(replace(self.welcome, source=source), key)
            if hello.is_probe:
                await self._serve_probe(socket, welcome)
            else:
                await self._serve(socket, self.roster.new_site(hello, key), dialect, welcome)
        return None

    async def _reason_to_wait(self, hello: Hello, dialect: Dialect) -> Refused | None:
        if not await self.first_sites.admits(dialect.cached_symbol_size, dialect.is_size_a_guess):
            return Refused("it is taking the symbol size of its sites' caches", retry=True)
        is_ready = self.publisher.has_scanned if dialect.needs_whole_catalog else self.publisher.has_begun
        try:
            await asyncio.wait_for(is_ready.wait(), _HELD_S)
        except TimeoutError:
            return Refused("it is still scanning its library", retry=True)
        if await self.roster.is_name_taken(hello.name):
            if dialect.can_rename:
                return Refused("another site has this one's name", retry=True, rename=True)
            self._warn(
                f"two sites are called {hello.name}, as when cloned from one disk, and gain nothing "
                "from each other; upgrade them, or delete xorcast.json in the cache of one"
            )
        return None

    async def _serve(self, socket: ControlSocket, site: Site, dialect: Dialect, welcome: Welcome) -> None:
        pipeline, slot = self.pipeline, slot_of(site, welcome.design)
        welcome = replace(welcome, design=None) if slot is None else replace(welcome, slot=slot)
        pacers = pipeline.scheduler.pacers
        answerer = Answerer(self.library, site.outbox, pacers, self._poster_turn, self.counters)
        site.ping = socket.ping
        dialect.attach(site)
        for message in replace(welcome, client=site.number), self.publisher.first_notice():
            self.counters.control_bytes += site.outbox.send(message)
        pipeline.join(site, now())
        log.info("%s joined from %s, with version %s", site, socket.remote_host, site.version)
        self.monitor.on_joined(site)
        self.policy.on_joined()
        try:
            answering = answerer.answer_questions(), answerer.send_posters()
            async with socket.draining(site.outbox), running(*answering):
                while True:
                    await self._dispatch(site, answerer, dialect.incoming(await socket.receive(), now()))
        finally:
            log.info("%s %s", site, "has left" if socket.has_said_goodbye else "has lost its connection")
            self.monitor.on_left(site)
            pipeline.leave(site, now())

    async def _serve_probe(self, socket: ControlSocket, welcome: Welcome) -> None:
        pacers = self.pipeline.scheduler.pacers
        await socket.send(welcome)
        await socket.send(Catalog([], Plan(1, 0)))
        for _ in range(MAX_PROBES):
            if not isinstance(probe := unpack_from_client(await socket.receive(_GREETING_TIMEOUT_S)), Probe):
                raise ProtocolError("a probe may only send probes")
            await asyncio.sleep(max(0, pacers.link.free_at_s - now()))
            if probe.by_unicast:
                pacers.charge(0, _UNICAST_PROBE_BYTES, now())
                self.counters.probe_bytes += _UNICAST_PROBE_BYTES
                await socket.send(Padding(bytes(_UNICAST_PROBE_BYTES)))
            else:
                self.pipeline.link.send_probe(now())
        raise ProtocolError(f"a connection may send at most {MAX_PROBES} probes")

    async def _dispatch(self, site: Site, answerer: Answerer, message: ClientMessage) -> None:
        match message:
            case Requests():
                self.pipeline.on_requests(site, message, now())
                self.monitor.on_stalls(site, message.stalls, message.stalled_ms)
            case Holds():
                self.pipeline.on_holds(site, message)
            case Room():
                site.room, pinned = replace(message, lacking=[]), set(site.pins or ())
                site.lacking.update((key, size) for key, size in message.lacking if key in pinned)
            case Tune():
                self.broadcaster.on_tune(site, message)
            case AskPages():
                self.counters.control_bytes += site.outbox.send(self.publisher.pages.answer(message))
            case AskIndex() | AskHashes() | AskPoster():
                await answerer.ask(message)
            case Hello():
                raise ProtocolError("a second hello")
            case Probe():
                raise ProtocolError("a probe from a client that did not greet as one")


def _explain(error: Exception) -> str:
    if isinstance(error, VersionMismatchError):
        return (
            f"the client speaks protocol version {error.theirs} and the server {PROTOCOL_VERSION}; "
            "install the same xorcast release on both"
        )
    return str(error)
