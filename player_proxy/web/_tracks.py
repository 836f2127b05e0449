"""Which sounds and subtitles lie inside a file, so that the page can say what a browser leaves out.

FFmpeg reads the file's headers through the proxy. They are part of its opening, which every cache holds. It
runs in `_track_probe`, a process of its own, so that no file can crash the client.
"""

import asyncio
import json
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from aiohttp import web

from ...shared import Address, Video, is_manifest
from ._titles import Title

_TIMEOUT_S = 20
_REMEMBERED = 256

Tracks = list[dict[str, str]]


class TrackLists:
    def __init__(self) -> None:
        self._known: dict[Video, Tracks] = {}
        self._one_at_a_time = asyncio.Lock()

    async def of(self, request: web.Request, title: Title) -> Tracks:
        """The `type` and `codec` of each. Empty if they cannot be told."""
        if is_manifest(title.path):
            return []
        (video,) = title.files
        url = f"http://{Address(*request.get_extra_info('sockname')[:2])}/videos/{quote(title.path)}"
        async with self._one_at_a_time:
            if video not in self._known and (tracks := await _probe(url)):
                self._known[video] = tracks
                if len(self._known) > _REMEMBERED:
                    del self._known[next(iter(self._known))]
        return self._known.get(video, [])


async def _probe(url: str) -> Tracks:
    program = Path(__file__).with_name("_track_probe.py")
    with suppress(OSError, ValueError):
        process = await asyncio.create_subprocess_exec(
            sys.executable,
            "-P",
            program,
            url,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.DEVNULL,
        )
        try:
            return list(json.loads((await asyncio.wait_for(process.communicate(), _TIMEOUT_S))[0]))
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    return []
