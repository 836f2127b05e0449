"""What the tests of real players share."""

import asyncio
import os
import time
from functools import partial
from pathlib import Path

import pytest

from xorcast.lab.players._browser import chromium
from xorcast.lab.players._ffmpeg import ffmpeg
from xorcast.lab.players._mpv import mpv
from xorcast.lab.players._vlc import vlc

from . import needs

PLAYERS = {"vlc": vlc, "mpv": mpv, "ffmpeg": ffmpeg, "chromium": partial(chromium, is_on_our_page=True)}
# A proxy that holds back what a player needs costs it longer than this.
HELD_BACK_S = 2


def real_player(name):
    needs.program(name)
    return PLAYERS[name]()


async def held_back_s(waiting):
    """Awaits a player's start or seek. Its wait counts only as far as the machine had a core to spare."""
    before_s = _idle_core_s()
    wait_s = await waiting
    idle_s = _idle_core_s() - before_s
    print(f"waited {wait_s:.2f} s, while cores were idle for {idle_s:.2f} s")
    return min(wait_s, idle_s)


def _idle_core_s():
    """Summed over the cores. Where the system does not tell, one is taken to be idle throughout."""
    if not (stat := Path("/proc/stat")).exists():
        return time.monotonic()
    _, _user, _nice, _system, idle, *_ = stat.read_text().split()
    return int(idle) / os.sysconf("SC_CLK_TCK")


async def plays_on(player, from_s, for_s):
    """Some players report a stall only once it is over, so the position is held against the clock too."""
    began_at_s = time.monotonic()
    await asyncio.sleep(for_s)
    position_s = await player.position_s()
    due_s = from_s + time.monotonic() - began_at_s
    assert position_s == pytest.approx(due_s, abs=1.6)
    assert await player.stalls() == 0
    return due_s
