"""One system in one weather."""

import asyncio
import random
import secrets
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import aiohttp
import uvloop

from ....shared import UserError, now, running
from ..._children import Children
from ..._local_group import Stats, get_stats
from ..._together import together
from ...players._viewer import Viewer, video_url
from .._network import ORIGIN_HOST
from .._nginx import nginx_origin, nginx_site, slices_of, warm
from .._sites import BUFFERS_S
from ._weathers import Weather
from ._wire import Wire, site_host

T = TypeVar("T")

_SERVER = f"{ORIGIN_HOST}:8700"
# Viewers arrive within this time of each other.
_ARRIVING_S = 2.0
_NEW_TITLES_AT_S = 5.0
# A viewer has this many times its video's length to get all of it.
_PATIENCE = 1.5
_POLL_S = 0.5


class Outcome(NamedTuple):
    stalls: int
    stalled_s: float
    """Of the viewer who stood still longest after its start, or who never started."""
    start_s: float
    link_bytes: int
    gain: float | None = None
    """By the kernel's count, less any fill."""
    fill_libraries: float | None = None


@dataclass
class Trial:
    """What `on_a_wire` gives a job."""

    children: Children
    wire: Wire
    http: aiohttp.ClientSession
    seed: int

    @property
    def library(self) -> Path:
        return self.children.folder / "library"

    def offer(self, videos: list[Path]) -> None:
        self.library.mkdir(exist_ok=True)
        for video in videos:
            (self.library / video.name).hardlink_to(video)

    async def start_xorcast(self, *server_options: str) -> list[str]:
        """Gives the sites' URLs."""
        children, folder = self.children, self.children.folder
        (folder / "token").write_text(secrets.token_hex())
        token, sites = f"--token-file={folder / 'token'}", self.wire.sites
        server = "server", self.library, f"--state-dir={folder / 'state'}", f"--slots={max(2, len(sites))}"
        await children.start_service(
            "server", [*server, token, *server_options], self.wire.origin.prefix, _SERVER
        )
        return await together(
            children.start_service(
                f"client-{at}",
                ["client", _SERVER, f"--cache-dir={folder / str(at)}", token],
                site.prefix,
                f"{site_host(at)}:8701",
            )
            for at, site in enumerate(sites)
        )

    async def until_filled(self, urls: list[str]) -> None:
        for url in urls:
            while not (await get_stats(self.http, url))["ready"]:
                self.children.check()
                await asyncio.sleep(_POLL_S)

    async def server_stats(self) -> Stats:
        headers = {"Authorization": f"Bearer {(self.children.folder / 'token').read_text()}"}
        async with self.http.get(
            f"http://{_SERVER}/stats", headers=headers, raise_for_status=True
        ) as response:
            return dict(await response.json())


def on_a_wire(
    folder: Path, weather: Weather, seed: int, job: Callable[..., Awaitable[T]], *arguments: object
) -> T:
    """For a worker process. `job` is given a Trial, the weather, and then the arguments."""
    with tempfile.TemporaryDirectory(dir=folder) as own, closing(Children(Path(own))) as children:
        wire = Wire(children, weather.sites, weather.round_trip_s, seed)

        async def run() -> T:
            async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as http:
                return await job(Trial(children, wire, http, seed), weather, *arguments)

        return uvloop.run(run())


async def try_xorcast(trial: Trial, weather: Weather, videos: list[Path], length_s: float) -> Outcome:
    """The videos past the first four, or past one for each site, are the titles that may be added."""
    wire, titles = trial.wire, max(4, weather.sites)
    trial.offer(videos[:titles])
    if weather.is_new:
        await _set_in(trial, weather)
    options = [f"--link-rate={weather.rate_bps:.0f}"] * weather.states_rate
    # The default policy would leave new titles unfilled, and it is their fill that these weathers try.
    options += ["--policy=static"] * weather.adds_titles
    urls, fill_libraries = await trial.start_xorcast(*options), None
    if weather.waits_for_fill:
        await trial.until_filled(urls)
        fill_libraries = wire.origin.sent_bytes() / sum(it.stat().st_size for it in videos[:titles])
    before = await trial.server_stats()

    async def add_titles() -> None:
        await asyncio.sleep(_NEW_TITLES_AT_S)
        trial.offer(videos[titles : 2 * titles] * weather.adds_titles)

    async with running(add_titles()):
        outcome = await _watch(trial, weather, "xorcast", urls, videos, length_s)
    trial.children.check()
    after, stats = await trial.server_stats(), [await get_stats(trial.http, url) for url in urls]
    filled, sent = (after[key] - before[key] for key in ("fill_bytes", "sent_bytes"))
    gain = sum(it["needed_bytes"] for it in stats) / (outcome.link_bytes * sent / (sent + filled))
    return outcome._replace(gain=gain, fill_libraries=fill_libraries if weather.is_new else None)


async def try_nginx(trial: Trial, weather: Weather, videos: list[Path], length_s: float) -> Outcome:
    """With half of the library in each cache, every other viewer finds its title there."""
    trial.offer(videos[: weather.sites])
    async with _nginx_sites(trial) as urls:
        for at in range(1, weather.sites, 2):
            await warm(
                trial.http, urls[at], ((videos[at].name, it) for it in slices_of(videos[at].stat().st_size))
            )
        return await _watch(trial, weather, "nginx", urls, videos, length_s)


@asynccontextmanager
async def _nginx_sites(trial: Trial) -> AsyncIterator[list[str]]:
    http, folder = trial.http, trial.children.folder
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(nginx_origin(http, folder, trial.library, trial.wire.origin.prefix))
        yield [
            await stack.enter_async_context(nginx_site(http, folder, site_host(at), site.prefix))
            for at, site in enumerate(trial.wire.sites)
        ]


async def _set_in(trial: Trial, weather: Weather) -> None:
    """All that does not change with time."""
    wire = trial.wire
    wire.limit(weather.rate_bps, weather.queue_s)
    if weather.first_site_bps:
        wire.limit(weather.first_site_bps, weather.queue_s, site=0)
    wire.hears_multicast = weather.hears_multicast
    await wire.lose(0, None)
    for loss in weather.all_losses(random.Random(trial.seed), 1):
        if not loss.from_s:
            await wire.lose(loss.share, loss.site)


async def _watch(
    trial: Trial, weather: Weather, system: str, urls: list[str], videos: list[Path], length_s: float
) -> Outcome:
    await _set_in(trial, weather)
    chance, wire = random.Random(trial.seed), trial.wire
    cut_off_s = weather.cut_off_s or _PATIENCE * length_s
    losses = [it for it in weather.all_losses(chance, 2 * length_s) if it.from_s]
    viewers = [Viewer(BUFFERS_S[system]) for _ in urls]
    began_at_s = now()
    sent_before = wire.origin.sent_bytes()

    async def blow() -> None:
        for loss in losses:
            await asyncio.sleep(began_at_s + loss.from_s - now())
            await wire.lose(loss.share, loss.site)

    async def watch(at: int, from_s: float) -> None:
        await asyncio.sleep(from_s)
        viewer = viewers[at]
        with suppress(TimeoutError):
            async with asyncio.timeout(cut_off_s):
                await viewer.watch(trial.http, video_url(urls[at], videos[at].name), videos[at])
        if viewer.startup_s is None:
            viewer.startup_s = viewer.stalled_s = cut_off_s
        if viewer.problem and (system == "xorcast" or "wrong bytes" in viewer.problem):
            raise UserError(f"the run does not count: {viewer.problem}")

    starts_s = [weather.others_start_s * bool(at) + chance.uniform(0, _ARRIVING_S) for at in range(len(urls))]
    async with running(blow()):
        await together(watch(*it) for it in enumerate(starts_s))
    return Outcome(
        sum(it.stalls for it in viewers),
        max(it.stalled_s for it in viewers),
        max(it.startup_s or 0 for it in viewers),
        wire.origin.sent_bytes() - sent_before,
    )
