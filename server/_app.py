"""Puts a server together, and takes it apart again."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path

from aiohttp import web
from msgspec.structs import replace

from ..shared import (
    DEFAULT_LOOKAHEAD_S,
    DEFAULT_SYMBOL_SIZE,
    PROTOCOL_VERSION,
    SALT_BYTES,
    TCP_LINK,
    Address,
    Pattern,
    Policy,
    Progress,
    Seal,
    StateFolder,
    UserError,
    Welcome,
    bound_address,
    listening_socket,
    no_progress,
    page_routes,
    parse_udp_link,
    running,
    serving,
    status_routes,
)
from ._counters import ServerCounters
from ._origin import Origin
from ._state import claim_state
from .coding._merge_rules import BuiltInRule, choose_rule, make_queue
from .library._library import Library
from .library._publisher import Publisher, in_thread
from .library._scanner import DEFAULT_SETTLE_S
from .link._default_link import default_link
from .link._links import Link, TcpFanOut, UdpLink
from .link._outbox import Outbox
from .link._pacer import Pacer
from .link._transmitter import Transmitter
from .link._udp_sender import UdpSender
from .policies._allocation import require_scipy
from .policies._design_choice import DesignGoal, PlacementKind, is_designed
from .policies._fill_hours import FillHours
from .policies._fill_queue import DEFAULT_FILL_RATE_BPS, DEFAULT_GATHER_S, FillQueue
from .policies._policy import DEFAULT_REPLAN_S, CachePolicy, PolicyGoal
from .policies._request_log import RequestLog
from .policies._slot_assignment import SeedAssignment, SlotAssignment
from .policies._static_plan import static_plan
from .web._access import check_exposure, guard, keyed_routes, tls_context
from .web._control import ControlHandler
from .web._stats import describe


@dataclass(frozen=True)
class ServerConfig:
    library: Path
    listen: Address
    link: str | None = None
    interface: str | None = None
    link_rate_bps: float | None = None
    symbol_size: int = DEFAULT_SYMBOL_SIZE
    mtu: int | None = None
    merge: BuiltInRule | None = None
    tau: int | None = None
    fraction: float = 0.5
    placement: PlacementKind | None = None
    slots: int | None = None
    pattern: Pattern | None = None
    opening_s: float | None = None
    lookahead_s: float = DEFAULT_LOOKAHEAD_S
    policy: Policy = Policy.STATIC
    replan_s: float = DEFAULT_REPLAN_S
    request_log: Path | None = None
    state_dir: Path | None = None
    eager: bool = False
    ttl: int = 1
    fill_rate_bps: float = DEFAULT_FILL_RATE_BPS
    fill_hours: FillHours | None = None
    gather_s: float = DEFAULT_GATHER_S
    settle_s: float = DEFAULT_SETTLE_S
    token: str | None = field(default=None, repr=False)
    tls_cert: Path | None = None
    tls_key: Path | None = None


@dataclass(frozen=True)
class Server:
    url: str
    link: str
    rule: BuiltInRule
    origin: Origin
    counters: ServerCounters


@asynccontextmanager
async def run_server(config: ServerConfig, progress: Progress = no_progress) -> AsyncIterator[Server]:
    """Whatever can be wrong with the options is found before the library's long scan."""
    rule, goal = choose_rule(config.merge, config.tau), _design_goal(config)
    tls = tls_context(config.tls_cert, config.tls_key)
    if config.policy is Policy.HECA:
        require_scipy()
    request_log = RequestLog(config.request_log) if config.request_log else None
    counters, pacer, salt = ServerCounters(), Pacer(config.link_rate_bps), secrets.token_bytes(SALT_BYTES)
    outboxes: dict[int, Outbox] = {}
    async with AsyncExitStack() as stack:
        sock = stack.enter_context(listening_socket(config.listen))
        address = bound_address(sock)
        check_exposure(address, config.token)
        link_name = config.link or default_link(address)
        link: Link = TcpFanOut(outboxes, counters)
        if link_name != TCP_LINK:
            sender = UdpSender(parse_udp_link(link_name), config.interface, config.mtu, config.ttl)
            link = UdpLink(
                stack.enter_context(closing(sender)), Seal(config.token, salt), outboxes, pacer, counters
            )

        state = stack.enter_context(claim_state(config.state_dir, config.listen.port))
        store = state.path / "library.sqlite"
        scan = partial(Library, config.library, config.symbol_size, store, config.settle_s, counters)
        library = stack.enter_context(closing(await in_thread(scan, progress)))
        assignment = SlotAssignment(state, goal, library.symbols_per_s) if goal else SeedAssignment()
        hours = config.fill_hours
        fills = FillQueue(
            config.fill_rate_bps, config.gather_s, lambda: not hours or hours.include(datetime.now())
        )
        queue = make_queue(rule, config.tau)
        origin = Origin(library.catalog, queue, fills, assignment, pacer, link, counters, config.eager)
        publisher = await _start_publishing(stack, config, library, state, origin, outboxes, counters)
        if request_log:
            origin.on_viewed.append(partial(request_log.on_viewed, library.catalog))
            await stack.enter_async_context(running(request_log.run()))
        transmitter = Transmitter(origin, library, link, outboxes, counters)
        lookahead_ms = round(config.lookahead_s * 1000)
        welcome = Welcome(
            PROTOCOL_VERSION,
            salt,
            0,
            link_name,
            library.symbol_size,
            lookahead_ms,
            origin.design,
            has_token=bool(config.token),
            can_hasten=True,
        )
        handler = ControlHandler(origin, library, link, welcome, publisher, outboxes, transmitter, counters)

        app = web.Application(middlewares=[guard(config.token, counters)])
        app.router.add_get("/control", handler.handle)
        dashboard = page_routes(__package__) + status_routes(
            "server", counters, partial(describe, origin, link_name, rule, config.policy, counters)
        )
        app.add_routes(dashboard + keyed_routes(config.token, dashboard))
        await stack.enter_async_context(serving(app, sock, tls))
        await stack.enter_async_context(running(transmitter.run()))
        yield Server(f"{'https' if tls else 'http'}://{address}", link_name, rule, origin, counters)


async def _start_publishing(
    stack: AsyncExitStack,
    config: ServerConfig,
    library: Library,
    state: StateFolder,
    origin: Origin,
    outboxes: dict[int, Outbox],
    counters: ServerCounters,
) -> Publisher:
    goal = PolicyGoal(
        config.policy, config.fraction, config.lookahead_s * library.symbols_per_s, config.replan_s
    )
    policy, videos = CachePolicy(goal, state, origin, counters), library.catalog.videos
    static = await asyncio.to_thread(static_plan, library, videos, config.fraction, config.opening_s)
    plan = replace(policy.plan(static.version, videos), openings=static.openings)
    publisher = Publisher(library, plan, config.opening_s, outboxes, counters)
    publisher.on_removed, publisher.recent = origin.holdings.drop, policy.recent
    if config.policy is Policy.LRS:
        origin.on_sent = policy.on_sent
    origin.on_viewed.append(policy.on_viewed)
    await stack.enter_async_context(running(publisher.run(), policy.run(publisher.publish_plan)))
    return publisher


def _design_goal(config: ServerConfig) -> DesignGoal | None:
    if not is_designed(config.placement, config.slots, config.pattern):
        return None
    if config.slots is None:
        raise UserError("a designed placement needs to know how many clients to expect; give --slots")
    # The other patterns are made for one fraction, and an allocation has many.
    pattern = config.pattern or (Pattern.BALANCED if config.policy.is_allocated else None)
    return DesignGoal(config.slots, config.fraction, config.lookahead_s, pattern)
