"""A client and its player proxy inside the caller's own event loop."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import asdict, dataclass
from os import PathLike
from typing import Protocol

from ..client import Client as RunningClient, ClientConfig
from ..player_proxy import run_client as run_configured_client
from ..shared import MAX_SEED, UserError, parse_listen
from ._arguments import check_integer, check_number, check_token, folder_or_temporary

# Short beside any fill, and long enough to cost nothing.
_READY_POLL_S = 0.05


class Client(Protocol):
    """What `run_client` yields. Its counters can still be read after the client has stopped."""

    @property
    def url(self) -> str:
        """Where players find the library, with each file under `/videos/`."""

    def counters(self) -> dict[str, int]:
        """A copy of the client's counters, by their names in /stats."""

    async def wait_until_ready(self) -> None:
        """Return once the server is reached and the cache is filled. Raises `UserError` once stopped."""


@asynccontextmanager
async def run_client(
    server_url: str,
    *,
    listen: str = "127.0.0.1:0",
    cache_dir: str | PathLike[str] | None = None,
    token: str | None = None,
    fraction: float | None = None,
    seed: int | None = None,
) -> AsyncIterator[Client]:
    """Serve players for as long as the block lasts. The block begins before the server is reached.

    The arguments are the options of `xorcast client`, and None gives an option's default. But with no
    `cache_dir` the cache is temporary. Raises `UserError` if the client cannot start, and ends the block
    with one if the server refuses it. A server that is not there is waited for.
    """
    check_token(token)
    check_number("fraction", fraction, 0, 1)
    check_integer("seed", seed, 0, MAX_SEED)
    with folder_or_temporary(cache_dir) as cache:
        config = ClientConfig(
            server_url, parse_listen(listen), cache_dir=cache, token=token, fraction=fraction, seed=seed
        )
        async with run_configured_client(config) as proxy:
            handle = _Handle(proxy.url, proxy.client)
            try:
                yield handle
            finally:
                handle.has_stopped = True


@dataclass(repr=False)
class _Handle:
    url: str
    _client: RunningClient
    has_stopped: bool = False

    def counters(self) -> dict[str, int]:
        return asdict(self._client.counters)

    async def wait_until_ready(self) -> None:
        while not self.has_stopped:
            if self._client.ready:
                return
            await asyncio.sleep(_READY_POLL_S)
        raise UserError("the client has stopped; wait for it inside the block of run_client")
