"""The demo's own live channel: a title card that goes round, served on loopback."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from aiohttp import web

from ...shared import Address, bound_address, listening_socket, running, serving
from ..media._channel import PLAYLIST, SEGMENT_S, Packager
from ..media._clips import make_clip

CHANNEL_NAME = "demo"
CATCH_UP = "10m"

_LOOP_SEGMENTS = 120
# No clip of the demo's library has these colours.
_LOOK = 64


@asynccontextmanager
async def demo_channel(folder: Path) -> AsyncIterator[str]:
    """Gives its URL."""
    clip, live = folder / "channel-clip", folder / "channel"
    for made in clip, live:
        made.mkdir()
    await asyncio.to_thread(make_clip, clip / "clip.m3u8", _LOOK, _LOOP_SEGMENTS * SEGMENT_S, name="live")
    packager = Packager(live, lambda index: (clip / f"clip{index}.ts").read_bytes(), _LOOP_SEGMENTS)
    app = web.Application()
    app.router.add_static("/", live)
    with listening_socket(Address("127.0.0.1", 0)) as sock:
        async with serving(app, sock), running(packager.run()):
            yield f"http://{bound_address(sock)}/{PLAYLIST}"
