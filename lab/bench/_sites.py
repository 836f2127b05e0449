"""What the two comparisons with nginx share: a worker's namespaces, xorcast's sites, and the viewers."""

import asyncio
import fcntl
import secrets
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import aiohttp
import uvloop

from ...client import ClientConfig
from ...player_proxy import run_client
from ...shared import Address, UserError, now
from .._children import Children
from ..players._viewer import BUFFER_S, Viewer
from ._network import ORIGIN_HOST, Network

T = TypeVar("T")

SYSTEMS = "nginx", "xorcast"
# An early leaver asks nginx for no more than xorcast would hand over. Real players read far more.
READ_AHEAD_S = 4.0

# Downloads that race over TCP starve a newcomer at first, so nginx's viewers gather more before they play.
_BUFFERS_S = {"nginx": 4.0, "xorcast": BUFFER_S}
_REPLAN_WAIT_S = 3.0
_QUIET_BYTES = 5000


class Viewing(NamedTuple):
    site: int
    video: Path
    from_s: float
    length_s: float
    stop_bytes: int


@dataclass
class Bench:
    folder: Path
    network: Network
    http: aiohttp.ClientSession

    @contextmanager
    def taking_turns(self, system: str) -> Iterator[None]:
        """Warming up takes a whole core and measuring very little, so only the latter overlaps."""
        with (self.folder.parent / f"{system}.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    @asynccontextmanager
    async def xorcast_sites(
        self, library: Path, sites: int, disk_bytes: int, options: Sequence[str]
    ) -> AsyncIterator[list[str]]:
        """Gives each site's URL once its cache is filled. The caches last as long as the worker."""
        token, url = secrets.token_hex(), f"http://{ORIGIN_HOST}:8700"
        (self.folder / "token").write_text(token)
        own = f"--state-dir={self.folder}/state", f"--token-file={self.folder}/token", "--fill-rate=32M"
        async with AsyncExitStack() as stack:
            children = stack.enter_context(closing(Children(self.folder)))
            await children.start_service(
                "server",
                ["server", library, *own, "--replan=1", *options],
                self.network.at_origin,
                f"{ORIGIN_HOST}:8700",
            )
            proxies = []
            for at in range(sites):
                listen, cache = Address("127.0.0.1", 0), self.folder / f"cache{at}"
                config = ClientConfig(url, listen, cache, cache_size_bytes=disk_bytes, token=token)
                proxies.append(await stack.enter_async_context(run_client(config)))
            await asyncio.sleep(_REPLAN_WAIT_S)
            sent_bytes = 0
            # A cache may be filled by what it overheard, while its own requests are still being served.
            while self.network.sent_bytes() > sent_bytes + _QUIET_BYTES or not all(
                it.client.ready for it in proxies
            ):
                children.check()
                sent_bytes = self.network.sent_bytes()
                await asyncio.sleep(0.5)
            yield [proxy.url for proxy in proxies]

    def watch(
        self, system: str, urls: list[str], viewings: list[Viewing], speed: float | None = 1
    ) -> tuple[list[Viewer], Coroutine[None, None, None]]:
        """Gives the viewers, and what to await for their viewings. Without a speed, addresses are plain."""
        viewers, began_at_s = [Viewer(_BUFFERS_S[system]) for _ in viewings], now()

        async def one(viewer: Viewer, it: Viewing) -> None:
            await asyncio.sleep(began_at_s + it.from_s - now())
            url = f"{urls[it.site]}/videos/{it.video.name}"
            with suppress(TimeoutError):
                async with asyncio.timeout(it.length_s):
                    await viewer.watch(
                        self.http, url, it.video, speed, it.stop_bytes if system == "nginx" else None
                    )
            if not viewer.verified:
                raise UserError(
                    f"the run does not count: {viewer.problem or f'{url} gave nothing'}; try again"
                )

        async def everyone() -> None:
            async with asyncio.TaskGroup() as group:
                for viewer, it in zip(viewers, viewings, strict=True):
                    group.create_task(one(viewer, it))

        return viewers, everyone()


def in_namespaces(folder: Path, job: Callable[..., Awaitable[T]], *arguments: object) -> T:
    """For a worker process. `job` is given a Bench, and then the arguments."""
    with tempfile.TemporaryDirectory(dir=folder) as own, closing(Children(Path(own))) as children:
        network = Network(children)

        async def run() -> T:
            connector = aiohttp.TCPConnector(limit=0)
            async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(), connector=connector) as http:
                return await job(Bench(Path(own), network, http), *arguments)

        try:
            return uvloop.run(run())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
