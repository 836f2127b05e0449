"""`xorcast demo`: a server and several clients on this machine, with someone watching at each."""

import asyncio
import json
import os
import shutil
import sys
import tempfile
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import aiohttp
import typer

from ..lab import (
    BRIEF_CLIP_S,
    Children,
    Display,
    Stats,
    Viewer,
    choose_titles,
    clip_length_s,
    console,
    get_stats,
    make_library,
    run_until_stopped,
    show_gain,
)
from ..server import PlacementKind, choose_scheme
from ..shared import DEFAULT_LOOKAHEAD_S, UserError, now, reason, running
from ._options import Json, fraction_option, lookahead_option, seconds_option
from ._scheme_options import Merge, Opening, PatternChoice, Slots, Tau, placement_option

_REFRESH_S = 0.25
_MOST_VLC_TITLES = 64
_MAC_VLC = "/Applications/VLC.app/Contents/MacOS/VLC"


def demo(
    clients: Annotated[int, typer.Option(min=1, max=64, metavar="K", help="How many clients to start.")] = 4,
    library: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder of videos. [default: clips made on the spot]")
    ] = None,
    headless: Annotated[
        bool, typer.Option("--headless", help="Open no player, and stop when each client has seen one video.")
    ] = False,
    duration: Annotated[
        float | None, seconds_option("--duration", "Stop after watching this long.", low=1)
    ] = None,
    as_json: Json = False,
    fraction: Annotated[float, fraction_option("How much of each video a client holds.")] = 0.5,
    merge: Merge = None,
    tau: Tau = None,
    placement: Annotated[PlacementKind | None, placement_option("designed, a slot for each client")] = None,
    slots: Slots = None,
    pattern: PatternChoice = None,
    opening: Opening = None,
    lookahead: Annotated[float, lookahead_option()] = DEFAULT_LOOKAHEAD_S,
    link: Annotated[
        str | None, typer.Option(metavar="udp://ADDRESS:PORT|tcp", help="As for the server.")
    ] = None,
) -> None:
    """Run a server and several clients on this machine, and show the live coding gain.

    Example: xorcast demo --clients 8 --headless --duration 30 --json
    """
    scheme = choose_scheme(merge, tau, placement or PlacementKind.DESIGNED, slots, pattern, clients)
    server_options = {
        "merge": scheme.rule,
        "tau": tau,
        "fraction": fraction,
        "slots": scheme.slots,
        "pattern": pattern,
        "opening": opening,
        "lookahead": lookahead,
        "link": link,
        "fill-rate": "200M",
    }
    run = _Demo(
        client_count=clients,
        library=library,
        duration_s=duration,
        one_video_each=duration is None and (headless or as_json),
        vlc=None if headless or as_json else _usable_vlc(),
        server_options=[f"--{name}={value}" for name, value in server_options.items() if value is not None],
    )
    run_until_stopped(run.run())
    if not run.stats:
        raise typer.Exit(130)
    result = run.result()
    console.print(_summary(result))
    if as_json:
        print(json.dumps(result))
    if result["verified"] is False:
        problems = (viewer.problem for viewer in run.viewers if viewer.problem)
        raise UserError(next(problems, "a viewer received nothing; try --link tcp"))


def _usable_vlc() -> str | None:
    has_screen = sys.platform == "darwin" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    # VLC refuses to run as root.
    return (shutil.which("vlc") or shutil.which(_MAC_VLC)) if has_screen and os.geteuid() != 0 else None


def _summary(result: Stats) -> str:
    text = (
        f"Gain {show_gain(result['gain'])}: players needed {result['needed_bytes'] / 1e6:.1f} MB "
        f"that their caches lacked, and the server sent {result['sent_bytes'] / 1e6:.1f} MB. "
        f"Filling the caches took {result['fill_bytes'] / 1e6:.1f} MB beforehand."
    )
    if result["link"] == "tcp":
        text += f" A shared link would have gained {show_gain(result['shared_link_gain'])}."
    if result["verified"]:
        text += f" Every byte matched the original, with {result['stalls']} stall(s)."
    return text


@dataclass
class _Demo:
    client_count: int
    library: Path | None
    duration_s: float | None
    one_video_each: bool
    vlc: str | None
    server_options: list[str]
    viewers: list[Viewer] = field(default_factory=list)
    stats: Stats = field(default_factory=dict)
    elapsed_s: float = 0.0

    async def run(self) -> None:
        async with AsyncExitStack() as stack:
            scratch = tempfile.TemporaryDirectory(prefix="xorcast-demo-", ignore_cleanup_errors=True)
            folder = Path(stack.enter_context(scratch))
            self._children = stack.enter_context(closing(Children(folder)))
            self._http = await stack.enter_async_context(
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout())
            )
            try:
                await self._start(folder)
                await self._watch()
            except aiohttp.ClientError as error:
                await asyncio.sleep(_REFRESH_S)
                self._children.check()
                raise UserError(f"the demo lost touch with one of its processes: {reason(error)}") from error

    def result(self) -> Stats:
        keys = "gain", "needed_bytes", "sent_bytes", "fill_bytes", "shared_link_gain", "shared_link_bytes"
        settings = "link", "merge", "placement", "pattern"
        startups_s = [viewer.startup_s for viewer in self.viewers if viewer.startup_s is not None]
        return {
            **{key: self.stats[key] for key in (*keys, "packets", "coded_packets", *settings)},
            "verified": all(viewer.verified for viewer in self.viewers) if self.viewers else None,
            "verified_bytes": sum(viewer.received_bytes for viewer in self.viewers),
            "videos_finished": sum(viewer.finished for viewer in self.viewers),
            "stalls": self._stalls(),
            "slowest_start_s": max(startups_s, default=None),
            "clients": self.client_count,
            "duration_s": round(self.elapsed_s, 2),
        }

    def _stalls(self) -> int | None:
        return sum(viewer.stalls for viewer in self.viewers) if self.viewers else None

    def _watched_s(self) -> float | None:
        """How much of a clip will be read, where that is known. VLC reads far ahead of what it shows."""
        if self.one_video_each:
            return BRIEF_CLIP_S
        return None if self.vlc else self.duration_s

    async def _start(self, folder: Path) -> None:
        if self.library is None:
            self._root = folder / "clips"
            self._root.mkdir()
            length_s = clip_length_s(self.client_count, self._watched_s())
            self._titles = await make_library(self._root, self.client_count, length_s)
        else:
            self._root = self.library.absolute()
            self._titles = await asyncio.to_thread(choose_titles, self.library, self.client_count)
        console.print(f"Starting a server and {self.client_count} client(s), and filling their caches")
        self._server_url = await self._children.start_service(
            "server", ["server", self._root, f"--state-dir={folder / 'state'}", *self.server_options]
        )
        urls = await asyncio.gather(*(self._start_client(folder, seed) for seed in range(self.client_count)))
        # The server numbers clients as they join, and packets name them by those numbers.
        numbers = {url: (await get_stats(self._http, url))["client"] for url in urls}
        self._client_urls = sorted(urls, key=lambda url: numbers[url])
        stats = await get_stats(self._http, self._server_url)
        scheme = f"{stats['merge']}, {stats['pattern'] or stats['placement']} placement"
        console.print(f"Dashboard {self._server_url}/ ({scheme})")
        for number, url in enumerate(self._client_urls):
            console.print(
                f"Client {number:<2} {url}/  watching {self._video_url(number, self._title(number, 0))}"
            )

    async def _start_client(self, folder: Path, seed: int) -> str:
        name, told_at_s = f"client-{seed}", now()
        options = [f"--cache-dir={folder / name}", f"--seed={seed}"]
        url = await self._children.start_service(name, ["client", self._server_url, *options])
        while not (await get_stats(self._http, url))["ready"]:
            self._children.check()
            if seed == 0 and now() > told_at_s + 5 and (news := self._children.last_line(name)):
                console.print(news)
                told_at_s = now()
            await asyncio.sleep(0.1)
        return url

    def _title(self, client: int, turn: int) -> str:
        """Each takes the next in turn, as a client keeps what it has just shown and would need nothing."""
        return self._titles[(client + turn) % len(self._titles)]

    def _video_url(self, client: int, title: str) -> str:
        return f"{self._client_urls[client]}/videos/{quote(title)}"

    async def _watch(self) -> None:
        if self.vlc:
            for number in range(self.client_count):
                turns = range(min(len(self._titles), _MOST_VLC_TITLES))
                urls = [self._video_url(number, self._title(number, turn)) for turn in turns]
                self._children.start(f"vlc-{number}", [self.vlc, "--loop", "--no-auto-preparse", *urls])
        else:
            self.viewers = [Viewer() for _ in range(self.client_count)]
        watching = "VLC is playing" if self.vlc else "Built-in viewers are watching"
        console.print(f"{watching} at each client. Any player can open these URLs. Ctrl-C stops.")
        with suppress(asyncio.CancelledError, TimeoutError):
            async with running(self._show()), asyncio.timeout(self.duration_s):
                await (self._run_viewers() if self.viewers else asyncio.Future())
        # The server hears of needed bytes a moment late, so the last word is the clients' own.
        needed_bytes = sum([(await get_stats(self._http, url))["needed_bytes"] for url in self._client_urls])
        for _ in range(20):
            self.stats = await get_stats(self._http, self._server_url)
            if self.stats["needed_bytes"] >= needed_bytes:
                break
            await asyncio.sleep(0.1)

    async def _run_viewers(self) -> None:
        async with asyncio.TaskGroup() as group:
            for number, viewer in enumerate(self.viewers):
                group.create_task(self._run_viewer(number, viewer))

    async def _run_viewer(self, number: int, viewer: Viewer) -> None:
        for turn in count():
            title = self._title(number, turn)
            left_s = await viewer.watch(self._http, self._video_url(number, title), self._root / title)
            if self.one_video_each or viewer.problem:
                return
            await asyncio.sleep(max(left_s, 1))

    async def _show(self) -> None:
        started_at_s = now()
        with closing(Display()) as display:
            while True:
                await asyncio.sleep(_REFRESH_S)
                self._children.check()
                self.elapsed_s = now() - started_at_s
                display.update(self.elapsed_s, await get_stats(self._http, self._server_url), self._stalls())
