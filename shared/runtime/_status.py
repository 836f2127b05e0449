"""The routes by which a process is monitored: /healthz, /stats and /metrics."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ._counters import Counters, meanings


@dataclass(eq=False)
class _Metrics(Collector):
    role: str
    counters: Counters
    details: Callable[[], dict[str, Any]]

    def collect(self) -> Iterator[Metric]:
        for name, meaning in meanings(self.counters).items():
            yield CounterMetricFamily(f"xorcast_{self.role}_{name}", meaning, getattr(self.counters, name))
        details = self.details()
        for name, meaning in self.counters.GAUGES.items():
            value = math.nan if details[name] is None else float(details[name])
            yield GaugeMetricFamily(f"xorcast_{self.role}_{name}", meaning, value)


def status_routes(role: str, counters: Counters, details: Callable[[], dict[str, Any]]) -> list[web.RouteDef]:
    """`details` gives the rest of /stats, which must include each of the counters' gauges."""
    collector = _Metrics(role, counters, details)

    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def stats(request: web.Request) -> web.Response:
        return web.json_response(details() | asdict(counters))

    async def metrics(request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(collector), headers={"Content-Type": CONTENT_TYPE_LATEST})

    return [web.get("/healthz", healthz), web.get("/stats", stats), web.get("/metrics", metrics)]
