"""What the comparisons with nginx share: a worker's namespaces, xorcast's sites, and the viewers."""

import asyncio
import fcntl
import secrets
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator, Sequence
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import aiohttp
import uvloop

from ...client import ClientConfig
from ...shared import Address, UserError, now
from .._children import Children
from .._local_group import LocalGroup, clients_in_process, get_stats
from .._together import together
from ..players._viewer import BUFFER_S, Viewer, video_url
from ._network import ORIGIN_HOST, Network

T = TypeVar("T")

SYSTEMS = "nginx", "xorcast"
# An early leaver asks nginx for no more than xorcast would hand over. Real players read far more.
READ_AHEAD_S = 4.0

_SERVER_ADDRESS = f"{ORIGIN_HOST}:8700"
# Downloads that race over TCP starve a newcomer at first, so nginx's viewers gather more before they play.
BUFFERS_S = {"nginx": 4.0, "xorcast": BUFFER_S}
# A few of the server's looks for a better plan, where those come each second.
_REPLAN_WAIT_S = 3.0
# Filling is over when the link carries less than a symbol between two polls.
_QUIET_BYTES, _QUIET_POLL_S = 5000, 0.5


class Viewing(NamedTuple):
    site: int
    video: Path
    from_s: float
    length_s: float
    stop_bytes: int


@dataclass
class Bench:
    """What `in_namespaces` gives a job. Start the sites of one system, and then call `watch`."""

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
        with closing(Children(self.folder)) as children:
            group = await self.start_server(children, library, ["--fill-rate=32M", "--replan=1", *options])
            url, token, any_port = group.server_url, self.token_file.read_text(), Address("127.0.0.1", 0)
            configs = [
                ClientConfig(
                    url, any_port, self.folder / f"cache{at}", cache_size_bytes=disk_bytes, token=token
                )
                for at in range(sites)
            ]
            async with clients_in_process(configs, children.check) as clients:
                await self.until_filled(children, list(clients))
                yield list(clients)

    @property
    def token_file(self) -> Path:
        return self.folder / "token"

    async def start_server(self, children: Children, library: Path, options: Sequence[str]) -> LocalGroup:
        """At the origin. Its clients need `token_file`."""
        self.token_file.write_text(secrets.token_hex())
        options = f"--token-file={self.token_file}", *options
        return await LocalGroup.start(
            children, self.http, library, options, self.network.at_origin, _SERVER_ADDRESS
        )

    async def until_filled(self, children: Children, client_urls: list[str]) -> None:
        """Until the clients hold the server's last plan, and the link is quiet."""
        await asyncio.sleep(_REPLAN_WAIT_S)
        sent_bytes = 0
        # A cache may be filled by packets for others, while its own requests are still being served.
        while self.network.sent_bytes() > sent_bytes + _QUIET_BYTES or not all(
            [(await get_stats(self.http, url))["ready"] for url in client_urls]
        ):
            children.check()
            sent_bytes = self.network.sent_bytes()
            await asyncio.sleep(_QUIET_POLL_S)

    def watch(
        self, system: str, urls: list[str], viewings: list[Viewing], speed: float | None = 1
    ) -> tuple[list[Viewer], Coroutine[None, None, object]]:
        """Gives the viewers, and what to await for their viewings. Without a speed, addresses are plain."""
        viewers, began_at_s = [Viewer(BUFFERS_S[system]) for _ in viewings], now()

        async def one(viewer: Viewer, it: Viewing) -> None:
            await asyncio.sleep(began_at_s + it.from_s - now())
            url = video_url(urls[it.site], it.video.name)
            with suppress(TimeoutError):
                async with asyncio.timeout(it.length_s):
                    await viewer.watch(
                        self.http, url, it.video, speed, it.stop_bytes if system == "nginx" else None
                    )
            if not viewer.verified:
                raise UserError(
                    f"the run does not count: {viewer.problem or f'{url} gave nothing'}; try again"
                )

        return viewers, together(one(viewer, it) for viewer, it in zip(viewers, viewings, strict=True))


def in_namespaces(folder: Path, job: Callable[..., Awaitable[T]], *arguments: object) -> T:
    """For a worker process. `job` is given a Bench, and then the arguments."""
    with tempfile.TemporaryDirectory(dir=folder) as own, closing(Children(Path(own))) as children:
        network = Network(children)

        async def run() -> T:
            connector = aiohttp.TCPConnector(limit=0)
            async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(), connector=connector) as http:
                return await job(Bench(Path(own), network, http), *arguments)

        return uvloop.run(run())
