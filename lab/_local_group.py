"""A server and its clients on this machine, started and waited for until their caches are filled."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import aiohttp

from ..client import Client, ClientConfig
from ..player_proxy import run_client
from ._children import ANY_PORT, Children

Stats = dict[str, Any]
"""What a server or a client gives at /stats."""

QUICK_FILL_RATE = "200M"
"""For a fill that never leaves the machine, while someone waits for it."""

_POLL_S = 0.1


async def get_stats(http: aiohttp.ClientSession, url: str) -> Stats:
    async with http.get(f"{url}/stats") as response:
        return dict(await response.json())


def client_name(number: int) -> str:
    """Among the `Children` of a `LocalGroup`, whose server is "server"."""
    return f"client-{number}"


@dataclass
class LocalGroup:
    """A server and its clients, each a process of its own. Call `start`, and then `add_clients`.

    Both raise UserError if a process ends. State and caches go in the children's folder, and closing the
    children ends the group.
    """

    children: Children
    http: aiohttp.ClientSession
    server_url: str
    client_urls: list[str] = field(default_factory=list)

    @classmethod
    async def start(
        cls,
        children: Children,
        http: aiohttp.ClientSession,
        library: Path,
        options: Sequence[str],
        prefix: Sequence[str] = (),
        listen: str = ANY_PORT,
    ) -> Self:
        """Starts the server. A `prefix` is a command that runs it, such as nsenter."""
        arguments = "server", library, f"--state-dir={children.folder / 'state'}", *options
        return cls(children, http, await children.start_service("server", arguments, prefix, listen))

    async def add_clients(
        self, options_of_each: Sequence[Sequence[str]], listen: str = ANY_PORT
    ) -> list[str]:
        """Starts them together, so they join in any order. Gives their URLs once their caches are filled."""
        numbered = enumerate(options_of_each, len(self.client_urls))
        urls = await asyncio.gather(*(self._add_client(at, options, listen) for at, options in numbered))
        self.client_urls += urls
        return urls

    async def _add_client(self, number: int, options: Sequence[str], listen: str) -> str:
        name = client_name(number)
        arguments = "client", self.server_url, f"--cache-dir={self.children.folder / name}", *options
        url = await self.children.start_service(name, arguments, listen=listen)
        while not (await get_stats(self.http, url))["ready"]:
            self.children.check()
            await asyncio.sleep(_POLL_S)
        return url


@asynccontextmanager
async def clients_in_process(
    configs: Iterable[ClientConfig], check: Callable[[], None] = lambda: None
) -> AsyncIterator[dict[str, Client]]:
    """Lighter than a process each. Gives them by URL once they are filled; `check` may raise meanwhile."""
    async with AsyncExitStack() as stack:
        proxies = [await stack.enter_async_context(run_client(config)) for config in configs]
        while not all(proxy.client.ready for proxy in proxies):
            check()
            await asyncio.sleep(_POLL_S)
        yield {proxy.url: proxy.client for proxy in proxies}
