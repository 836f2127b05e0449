"""A server and two clients in one event loop. Each plays its own title, and one packet serves both."""

import asyncio
import random
import tempfile
import wave
from contextlib import AsyncExitStack
from pathlib import Path

import aiohttp

from xorcast.api import Client, run_client, run_server

SITES = 2
SECONDS = 60
SAMPLE_RATE = 44_100


def make_title(path: Path) -> Path:
    """Noise in a WAV file stands in for a video, as it needs no encoder."""
    with wave.open(str(path), "wb") as sound:
        sound.setnchannels(1)
        sound.setsampwidth(2)
        sound.setframerate(SAMPLE_RATE)
        sound.writeframes(random.Random(path.name).randbytes(2 * SAMPLE_RATE * SECONDS))
    return path


async def play(client: Client, title: Path) -> None:
    """Any player can open this URL. Here it is read at eight times its speed, to be done soon."""
    async with aiohttp.request("GET", f"{client.url}/videos/{title.name}?speed=8") as response:
        if await response.read() != await asyncio.to_thread(title.read_bytes):
            raise SystemExit(f"{title.name} did not arrive whole")


async def main(library: Path) -> None:
    titles = [make_title(library / f"{site}.wav") for site in range(SITES)]
    async with run_server(library, slots=SITES) as server, AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(run_client(server.url)) for _ in titles]
        for client in clients:
            await client.wait_until_ready()
        await asyncio.gather(*map(play, clients, titles))

        # Clients tell the server what their players have read a moment later.
        await asyncio.sleep(1)
        for site, client in enumerate(clients):
            print(f"site {site} lacked {client.counters()['needed_bytes']:,} bytes")
        print(f"the server sent {server.counters()['sent_bytes']:,} bytes")
        print(f"gain {server.gain:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(main(Path(folder)))
