"""Real download tools, and ffmpeg as a converter."""

import asyncio
import tempfile
import time
from pathlib import Path

import av

from ._player import PATIENCE_S, running_program

_ARGUMENTS = {
    "curl": "--disable --silent --fail --output copy.mp4 {url}",
    "wget": "--no-config --quiet --tries=1 --output-document=copy.mp4 {url}",
    "rclone": "--config= --quiet --retries=1 --http-url={folder_url}/ copyto :http:{name} copy.mp4",
    "ffmpeg": "-nostdin -v quiet -i {url} -c copy copy.mp4",
}


async def download(tool: str, url: str, original: Path) -> tuple[float, bool]:
    """Gives the seconds that it took, and whether the copy is right. Raises TimeoutError."""
    folder_url, _, name = url.rpartition("/")
    arguments = _ARGUMENTS[tool].format(url=url, folder_url=folder_url, name=name).split()
    with tempfile.TemporaryDirectory() as home:
        began_at_s = time.monotonic()
        async with running_program(tool, *arguments, cwd=home, env={"HOME": home}) as process:
            status = await asyncio.wait_for(process.wait(), PATIENCE_S)
        took_s = time.monotonic() - began_at_s
        # A converter writes a container of its own around the same packets.
        read = _packets if tool == "ffmpeg" else Path.read_bytes
        is_right = not status and await asyncio.to_thread(
            lambda: read(Path(home, "copy.mp4")) == read(original)
        )
    return took_s, is_right


def _packets(path: Path) -> list[bytes]:
    with av.open(str(path)) as container:
        return [bytes(it) for it in sorted(container.demux(), key=lambda packet: packet.stream.index)]
