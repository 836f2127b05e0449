"""The asyncio and HTTP plumbing that both processes use."""

import asyncio
import math
import resource
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, closing
from dataclasses import asdict, dataclass
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..wire._limits import MAX_CONNECTIONS
from ._counters import GAUGES, ClientCounters, ServerCounters, meanings

_IDLE_S = 60

Progress = Callable[[int, int], None]
"""Called with how much is done, and how much there is in all."""


def no_progress(done: int, total: int) -> None:
    pass


class Alarm:
    """Lets one task sleep until a given time, and others wake it sooner."""

    def __init__(self) -> None:
        self._rung = asyncio.Event()

    def ring(self) -> None:
        self._rung.set()

    async def sleep_until(self, when_s: float | None) -> None:
        timer = None
        if when_s is not None and when_s != math.inf and not self._rung.is_set():
            # uvloop counts whole milliseconds, and would spin through anything shorter.
            timer = asyncio.get_running_loop().call_later(max(when_s - now(), 0.001), self.ring)
        try:
            await self._rung.wait()
        finally:
            if timer:
                timer.cancel()
        self._rung.clear()


def now() -> float:
    return asyncio.get_running_loop().time()


@asynccontextmanager
async def running(*jobs: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    """Run jobs for as long as the block lasts. A job that fails ends the block with its own error."""
    owner = asyncio.current_task()
    assert owner is not None
    cancellations = owner.cancelling()
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            yield
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as errors:
        # A task group drops a cancellation that meets an error, and a caller that retries would never stop.
        if owner.cancelling() > cancellations:
            raise asyncio.CancelledError from errors
        raise errors.exceptions[0] from errors.exceptions[0].__cause__


class _Refusal(asyncio.Protocol):
    def connection_made(self, transport: Any) -> None:
        text = f"this process already has {MAX_CONNECTIONS} connections\n"
        transport.write(
            f"HTTP/1.1 503 Service Unavailable\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode()
        )
        # Closing at once would answer the request that is on its way with a reset.
        asyncio.get_running_loop().call_later(0.2, transport.abort)


@asynccontextmanager
async def serving(
    app: web.Application, sock: socket.socket, tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft_limit < (enough := 2 * MAX_CONNECTIONS):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (enough if hard_limit < 0 else min(enough, hard_limit), hard_limit)
        )
    # Cancelling a handler when its peer leaves is what withdraws the requests behind it.
    runner = web.AppRunner(
        app, access_log=None, handler_cancellation=True, shutdown_timeout=0.1, keepalive_timeout=_IDLE_S
    )
    await runner.setup()

    def accept() -> asyncio.Protocol:
        assert runner.server is not None
        return runner.server() if len(runner.server.connections) < MAX_CONNECTIONS else _Refusal()

    try:
        with closing(await asyncio.get_running_loop().create_server(accept, sock=sock, ssl=tls, backlog=512)):
            yield
    finally:
        await runner.cleanup()


@dataclass(eq=False)
class _Metrics(Collector):
    role: str
    counters: ServerCounters | ClientCounters
    details: Callable[[], dict[str, Any]]

    def collect(self) -> Iterator[Metric]:
        for name, meaning in meanings(self.counters).items():
            yield CounterMetricFamily(f"xorcast_{self.role}_{name}", meaning, getattr(self.counters, name))
        details = self.details()
        for name, meaning in GAUGES[self.role].items():
            value = math.nan if details[name] is None else float(details[name])
            yield GaugeMetricFamily(f"xorcast_{self.role}_{name}", meaning, value)


def status_routes(
    role: str, counters: ServerCounters | ClientCounters, details: Callable[[], dict[str, Any]]
) -> list[web.RouteDef]:
    collector = _Metrics(role, counters, details)

    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def stats(request: web.Request) -> web.Response:
        return web.json_response(details() | asdict(counters))

    async def metrics(request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(collector), headers={"Content-Type": CONTENT_TYPE_LATEST})

    return [web.get("/healthz", healthz), web.get("/stats", stats), web.get("/metrics", metrics)]
