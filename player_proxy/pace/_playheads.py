"""What players say of themselves. Most say nothing, and their clocks go by their requests alone."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Annotated

import msgspec
from aiohttp import web

from ...shared import VideoCatalog

MIN_SPEED, MAX_SPEED = 0.01, 1000

# More than a client can have connections, so that no playhead in use is forgotten.
_REMEMBERED = 4096
_MAX_REPORT_BYTES = 4096


class Report(msgspec.Struct, frozen=True):
    """The body of `PUT /viewers/ID`."""

    position_s: Annotated[float, msgspec.Meta(ge=0, le=1e9)]
    speed: Annotated[float, msgspec.Meta(ge=MIN_SPEED, le=MAX_SPEED)] = 1.0
    paused: bool = False
    waiting: bool = False
    """It lacks the bytes to play on."""


@dataclass(eq=False)
class Playhead:
    """What one player has said of its speed and position. `listeners` are called at each new report."""

    speed: float = 1.0
    is_stated: bool = False
    """The address gave a speed, or the name under which the player `reports`."""
    reports: bool = False
    report: Report | None = None
    listeners: set[Callable[[], None]] = field(default_factory=set)


def player_of(request: web.Request) -> tuple[Hashable, str]:
    """Its address and its User-Agent, which is all that tells one player from another.

    The address that a proxy names is added to the proxy's own, so that no host can pose as another by it.
    """
    return (request.remote, _forwarded_for(request)), request.headers.get("User-Agent", "")


def _forwarded_for(request: web.Request) -> str | None:
    """Without a port, and never a made-up name (RFC 7239, 6.3): those may change with each connection."""
    named = request.forwarded[0].get("for") if request.forwarded else None
    node = named or request.headers.get("X-Forwarded-For", "").partition(",")[0].strip()
    if node.startswith("["):
        node = node[1:].partition("]")[0]
    elif node.count(":") == 1:
        node = node.partition(":")[0]
    with suppress(ValueError):
        return str(ip_address(node))
    return None


def manifests_above(catalog: VideoCatalog, path: str) -> list[str]:
    """Those that name the file, after those that name them in turn."""
    parents = catalog.named_by.get(path, [])
    return [*(title for parent in parents for title in catalog.named_by.get(parent, ())), *parents]


class Playheads:
    """Takes players' reports, and finds the playhead `of_request`. That raises HTTP 400 for a bad speed."""

    def __init__(self) -> None:
        self._known: OrderedDict[Hashable, Playhead] = OrderedDict()

    def routes(self) -> list[web.RouteDef]:
        return [web.put("/viewers/{viewer:[0-9A-Za-z_-]{1,64}}", self._on_report)]

    def of_request(self, request: web.Request, catalog: VideoCatalog, path: str) -> Playhead:
        """Players do not pass a manifest's query on to what it names, so that is done here."""
        speed, viewer = _parse_speed(request.query.get("speed", "1")), request.query.get("viewer")
        if viewer is not None and speed < math.inf:
            return self._of_viewer(viewer, speed)
        if "speed" in request.query:
            return Playhead(speed, is_stated=True)
        known = (self._known.get((player_of(request), above)) for above in manifests_above(catalog, path))
        return next(filter(None, known), Playhead())

    def on_manifest(self, request: web.Request, catalog: VideoCatalog, path: str, playhead: Playhead) -> None:
        """Remember the playhead for this player's requests for what the manifest names."""
        for manifest in [path, *catalog.named_by.get(path, ())]:
            self._remember((player_of(request), manifest), playhead)

    def _of_viewer(self, viewer: str, speed: float) -> Playhead:
        playhead = self._known.get(viewer) or Playhead(speed, is_stated=True, reports=True)
        return self._remember(viewer, playhead)

    def _remember(self, key: Hashable, playhead: Playhead) -> Playhead:
        self._known[key] = playhead
        self._known.move_to_end(key)
        if len(self._known) > _REMEMBERED:
            self._known.popitem(last=False)
        return playhead

    async def _on_report(self, request: web.Request) -> web.Response:
        try:
            body = await request.clone(client_max_size=_MAX_REPORT_BYTES).read()
            report = msgspec.json.decode(body, type=Report)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise web.HTTPBadRequest(text=f"not a report of a playhead: {error}\n") from error
        viewer = request.match_info["viewer"]
        playhead = self._of_viewer(viewer, report.speed)
        playhead.speed, playhead.report = report.speed, report
        for listener in playhead.listeners:
            listener()
        return web.Response(status=204)


def _parse_speed(text: str) -> float:
    with suppress(ValueError):
        if text == "max":
            return math.inf
        if MIN_SPEED <= float(text) <= MAX_SPEED:
            return float(text)
    raise web.HTTPBadRequest(text=f"speed must be max, or a number from {MIN_SPEED} to {MAX_SPEED}\n")
