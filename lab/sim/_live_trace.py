"""The paper's live experiment: real sockets, and one more viewer at each step."""

import asyncio
from contextlib import AsyncExitStack
from pathlib import Path
from typing import NamedTuple

import aiohttp

from ...client import ClientConfig
from ...server import Scheme, ServerConfig, run_server
from ...shared import Address, UserError, now, running
from .._local_group import clients_in_process
from ..players._viewer import Viewer, video_url

_ANY_PORT = Address("127.0.0.1", 0)
_SAMPLE_EVERY_S = 0.5


class Sample(NamedTuple):
    time_s: float
    viewers: int
    needed_bytes: int
    sent_bytes: int


async def trace(
    clips: list[Path], caches: Path, scheme: Scheme, lookahead_s: float, step_s: float, samples: list[Sample]
) -> None:
    """Each clip gets a client with a half-size cache. `samples` grows as the run goes."""
    config = ServerConfig(
        clips[0].parent,
        _ANY_PORT,
        merge=str(scheme.rule),
        tau=scheme.tau,
        slots=scheme.slots,
        lookahead_s=lookahead_s,
        opening_s=0,
        settle_s=0,
    )
    async with AsyncExitStack() as stack:
        server = await stack.enter_async_context(run_server(config))
        http = await stack.enter_async_context(aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()))
        configs = [ClientConfig(server.url, _ANY_PORT, caches / str(at), seed=at) for at in range(len(clips))]
        clients = await stack.enter_async_context(clients_in_process(configs))
        viewers, began_at_s = [Viewer() for _ in clips], now()
        for count, (viewer, url, clip) in enumerate(zip(viewers, clients, clips, strict=True), 1):
            await stack.enter_async_context(running(viewer.watch(http, video_url(url, clip.name), clip)))
            while now() < began_at_s + count * step_s:
                await asyncio.sleep(_SAMPLE_EVERY_S)
                needed_bytes = sum(client.counters.needed_bytes for client in clients.values())
                samples.append(Sample(now() - began_at_s, count, needed_bytes, server.counters.sent_bytes))
    for viewer in viewers:
        if not viewer.verified or viewer.stalls:
            problem = viewer.problem or "a viewer stalled"
            raise UserError(f"the live run does not count: {problem}; try again when the machine is idle")
