"""What the tests of real players share."""

import asyncio
import time
from contextlib import asynccontextmanager
from functools import partial

import aiohttp
import pytest

from xorcast.lab._together import together
from xorcast.lab.bench._nginx import plain_nginx
from xorcast.lab.bench._players import _kept_address
from xorcast.lab.players._browser import browser, chromium
from xorcast.lab.players._ffmpeg import ffmpeg
from xorcast.lab.players._mpv import mpv
from xorcast.lab.players._vlc import vlc

from . import needs

PLAYERS = {"vlc": vlc, "mpv": mpv, "ffmpeg": ffmpeg, "chromium": partial(chromium, is_on_our_page=True)}
# A proxy that holds back what a player needs keeps it waiting this much longer than nginx does, or more.
HELD_BACK_S = 1.5
_CONTROL_PLAYS_S = 1


def real_player(name):
    needs.program(name)
    return PLAYERS[name]()


@asynccontextmanager
async def player_and_control(name):
    """Two of a kind. Chromium's share a browser, and as nginx has no page, its control is a bare element."""
    if name != "chromium":
        yield real_player(name), real_player(name)
        return
    needs.program(name)
    async with browser() as open_page:
        yield chromium(is_on_our_page=True, open_page=open_page), chromium(open_page=open_page)


@asynccontextmanager
async def nginx_serving(library, folder):
    """Gives the URL of the library. nginx keeps its own files in `folder`."""
    needs.program("nginx")
    with _kept_address() as address:
        async with aiohttp.ClientSession() as http, plain_nginx(http, folder, library, address):
            yield f"http://{address}"


async def held_back_s(player, url, control, nginx_url, seek_to_s=None, play=None):
    """How much longer `player` waits for its start or its seek than `control` does through nginx.

    Neither is launched yet. They start at the same moment, so a busy machine slows both. After its start and
    its seek, `play(player, from_s)` is awaited. The control leaves once it has sought, to spare the CPU.
    """
    launched = asyncio.Barrier(2)

    async def waits_s(launch, address, play):
        async with launch as viewer:
            await launched.wait()
            found_s = [await viewer.start(address)]
            if play:
                await play(viewer, 0)
            elif seek_to_s:
                await asyncio.sleep(_CONTROL_PLAYS_S)
            if seek_to_s:
                found_s.append(await viewer.seek(seek_to_s))
                if play:
                    await play(viewer, seek_to_s)
        return found_s

    ours_s, nginx_s = await together([waits_s(player, url, play), waits_s(control, nginx_url, None)])
    print(f"{url} waited {ours_s} s, and through nginx {nginx_s} s")
    return max(our_s - their_s for our_s, their_s in zip(ours_s, nginx_s, strict=True))


async def plays_on(player, from_s, for_s):
    """Some players report a stall only once it is over, so the position is held against the clock too."""
    began_at_s = time.monotonic()
    await asyncio.sleep(for_s)
    position_s = await player.position_s()
    due_s = from_s + time.monotonic() - began_at_s
    assert position_s == pytest.approx(due_s, abs=1.6)
    assert await player.stalls() == 0


DEMO_VIDEOS = (
    "[...document.querySelectorAll('iframe')].map((it) => it.contentDocument.querySelector('video') ?? {})"
)
"""The video elements of the demo's page, in JavaScript."""
