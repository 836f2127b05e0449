"""Real players and download tools on plain addresses: through nginx, and through a half-size cache."""

import asyncio
import os
import shutil
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import aiohttp

from ...shared import Progress, no_progress
from .._children import Children
from .._local_group import LocalGroup, get_stats
from .._plotting import Figure, gather
from .._programs import find_program
from .._together import together
from ..media._awkward import Recipe
from ..players._browser import browser, require_playwright
from ..players._cases import CASES, OUR_PAGE, QUICK_CASES, Case
from ..players._player import PATIENCE_S
from ..players._trial import Outcome, Trials
from ._nginx import plain_nginx
from ._report import Report, Row
from ._sites import SYSTEMS

# More would finish sooner, but players that compete for the CPU stall by themselves.
_TRIALS_AT_ONCE = 12
# nginx is the control, so its failure is the machine's. A busy moment does not last for two more tries.
_CONTROL_REPEATS = 2
_MANIFEST_SUFFIXES = ".m3u8", ".mpd"
# For responses to end and be counted, once their player has gone.
_SETTLE_S = 1


@dataclass(frozen=True)
class _Servers:
    """nginx and xorcast, with the same library."""

    library: Path
    files: dict[Case, Path]
    urls: dict[str, str]
    titles: list[str]
    """As the client lists them."""
    fetched_share: Callable[[str], Awaitable[float]]
    """By system. nginx's starts again from nothing each time, since its trial may be repeated."""


def require_players(quick: bool) -> None:
    require_playwright()
    for program in programs_for(QUICK_CASES if quick else list(CASES.values())):
        find_program(program)


def programs_for(cases: Sequence[Case]) -> list[str]:
    return sorted({"nginx", "ffmpeg", *(_bare(case.program) for case in cases)})


async def bench_players(folder: Path, quick: bool, progress: Progress) -> Report:
    outcomes = await compare(folder, QUICK_CASES if quick else list(CASES.values()), progress)
    points = [
        (panel, system, name, value)
        for name, by_system in outcomes.items()
        for system, it in by_system.items()
        for panel, value in _waits_s(CASES[name], it).items()
    ]
    title = f"Waits of real players, cut off at {PATIENCE_S} s"
    figure = Figure(title, "case", "", gather(points), "wait_s", "Seconds", has_many_names=True)
    return Report("Players", [_row(name, by_system) for name, by_system in outcomes.items()], figure)


async def compare(
    folder: Path, cases: Sequence[Case], progress: Progress = no_progress
) -> dict[str, dict[str, Outcome]]:
    """Gives the outcomes by the case's name, and then by system. The processes' logs stay in `folder`."""
    outcomes: dict[str, dict[str, Outcome]] = {case.name: {} for case in cases}
    room = asyncio.Semaphore(_TRIALS_AT_ONCE)
    # Bytes are counted for a whole server, so a case that counts them has its own.
    groups = [[it for it in cases if not it.counts_bytes], *([it] for it in cases if it.counts_bytes)]
    # Long and short cases alternate, so that some play while others start.
    by_length = sorted(cases, key=lambda it: it.play_s / it.speed, reverse=True)
    order = [by_length.pop(-1 if at % 2 else 0) for at in range(len(cases))]
    async with AsyncExitStack() as stack:
        http = await stack.enter_async_context(aiohttp.ClientSession())
        has_pages = "chromium" in programs_for(cases)
        trials = Trials(await stack.enter_async_context(browser()) if has_pages else None)
        started = await together(
            stack.enter_async_context(_serving(http, folder / str(at), group))
            for at, group in enumerate(filter(None, groups))
        )
        servers_of = {case: servers for servers in started for case in servers.files}

        async def run(case: Case, system: str) -> None:
            async with room:
                outcomes[case.name][system] = await _try(trials, case, system, servers_of[case])
            progress(sum(map(len, outcomes.values())), len(cases) * len(SYSTEMS))

        await together(run(case, system) for case in order for system in SYSTEMS)
        # Never xorcast's: a second viewing would find what the first one fetched.
        for case in cases:
            for _ in range(_CONTROL_REPEATS):
                if (control := outcomes[case.name]["nginx"]).fault or control.rebuffers:
                    outcomes[case.name]["nginx"] = await _try(trials, case, "nginx", servers_of[case])
    return {name: {system: found[system] for system in SYSTEMS} for name, found in outcomes.items()}


async def _try(trials: Trials, case: Case, system: str, servers: _Servers) -> Outcome:
    path = servers.files[case].relative_to(servers.library).as_posix()
    program = _bare(case.program) if system == "nginx" else case.program
    outcome = await trials.run(case, program, f"{servers.urls[system]}/videos/{path}", servers.files[case])
    if case.counts_bytes:
        await asyncio.sleep(_SETTLE_S)
        outcome.fetched_share = await servers.fetched_share(system)
    if system == "xorcast":
        outcome.fault = outcome.fault or _listing_fault(path, servers.titles)
    return outcome


def _bare(program: str) -> str:
    """The program itself, without our page, which nginx does not have."""
    return "chromium" if program == OUR_PAGE else program


def _listing_fault(path: str, titles: list[str]) -> str | None:
    if path not in titles:
        return "not listed"
    neighbours = [it for it in titles if it != path and Path(it).parent == Path(path).parent]
    return "segments listed" if neighbours and path.endswith(_MANIFEST_SUFFIXES) else None


@asynccontextmanager
async def _serving(http: aiohttp.ClientSession, folder: Path, cases: list[Case]) -> AsyncIterator[_Servers]:
    async with AsyncExitStack() as stack:
        library, addresses = folder / "library", {it: stack.enter_context(_kept_address()) for it in SYSTEMS}
        urls = {system: f"http://{address}" for system, address in addresses.items()}
        files = await _make_media(library, urls["xorcast"], cases)
        size = await asyncio.to_thread(_mirror, library, folder / "nginx/videos", urls)
        take_nginx_bytes = await stack.enter_async_context(
            plain_nginx(http, folder, folder / "nginx", addresses["nginx"])
        )
        children = stack.enter_context(closing(Children(folder)))
        group = await LocalGroup.start(children, http, library, ["--fill-rate=1G"])
        await group.add_clients([["--fraction=0.5", "--seed=0"]], listen=addresses["xorcast"])
        lacking_bytes = size - (await get_stats(http, urls["xorcast"]))["cache_bytes"]
        async with http.get(f"{urls['xorcast']}/library.json") as response:
            titles = [it["path"] for it in (await response.json())["titles"]]

        async def fetched_share(system: str) -> float:
            if system == "nginx":
                return take_nginx_bytes() / size
            return float((await get_stats(http, group.server_url))["sent_bytes"] / lacking_bytes)

        yield _Servers(library, files, urls, titles, fetched_share)
        children.check()


@contextmanager
def _kept_address() -> Iterator[str]:
    """Known before its server starts, since a manifest may name it. Meanwhile Linux gives it to no other."""
    with socket.socket() as keeper:
        keeper.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        keeper.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{keeper.getsockname()[1]}"


async def _make_media(library: Path, client_url: str, cases: list[Case]) -> dict[Case, Path]:
    """Each case has content of its own, since a client keeps what it received lately."""
    cores = asyncio.Semaphore(os.cpu_count() or 1)

    async def make(seed: int, case: Case) -> Path:
        recipe = Recipe(library / str(seed), f"{client_url}/videos/{seed}", seed, case.length_s)
        async with cores:
            return await asyncio.to_thread(case.make, recipe)

    return dict(zip(cases, await together(make(*it) for it in enumerate(cases)), strict=True))


def _mirror(library: Path, copy: Path, urls: dict[str, str]) -> int:
    """The same files for nginx, but that manifests name it where they name the client. Gives their size."""
    shutil.copytree(library, copy, copy_function=os.link)
    for manifest in list(copy.rglob("*.m3u8")):
        text = manifest.read_text()
        manifest.unlink()
        manifest.write_text(text.replace(urls["xorcast"], urls["nginx"]))
    return sum(it.stat().st_size for it in copy.rglob("*.*"))


def _waits_s(case: Case, outcome: Outcome) -> dict[str, float]:
    """By panel. A wait that was cut off counts as far as it went."""
    waits_s = {"Start, or a whole download": outcome.start_s}
    if case.seek_to_s is not None and outcome.start_s is not None:
        waits_s["Seek"] = outcome.seek_s
    return {panel: PATIENCE_S if it is None else round(it, 2) for panel, it in waits_s.items()}


def _row(name: str, outcomes: dict[str, Outcome]) -> Row:
    row: Row = {"case": name}
    for measure in "start_s", "seek_s", "rebuffers", "fetched_share":
        for system, outcome in outcomes.items():
            value = getattr(outcome, measure)
            row[f"{system}_{measure}"] = value and round(value, 2)
    return row | {"faults": "; ".join(f"{system}: {it.fault}" for system, it in outcomes.items() if it.fault)}
