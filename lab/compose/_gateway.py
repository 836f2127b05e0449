"""Carries connections from fixed ports on the host to the containers on the internal network."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, closing, suppress
from functools import partial

from ._layout import (
    CONNECT_S,
    PORT,
    SERVER_HOST,
    VIEWERS_HOST,
    client_host,
    page_port,
    published_ports,
    rooted,
)

_PIECE_BYTES = 256 << 10

_Way = tuple[str, Callable[[], str | None]]
"""What lies behind a port, and how to find its container."""


async def run_gateway() -> None:
    server_port, *client_ports = published_ports()
    ways: dict[int, _Way] = {
        port: (f"client {at}", partial(client_host, at)) for at, port in enumerate(client_ports, 1)
    }
    ways[server_port] = "the server", lambda: SERVER_HOST
    ways[page_port()] = "the demo's page", lambda: VIEWERS_HOST
    async with AsyncExitStack() as stack:
        for port, way in ways.items():
            stack.enter_context(closing(await asyncio.start_server(partial(_carry, way), "0.0.0.0", port)))
        await asyncio.Future()


async def _carry(way: _Way, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    name, find_host = way
    with closing(writer), suppress(OSError, asyncio.CancelledError):
        try:
            if (host := find_host()) is None:
                raise ConnectionError
            far_reader, far_writer = await asyncio.wait_for(
                asyncio.open_connection(rooted(host), PORT), CONNECT_S
            )
        except OSError:
            await reader.read(_PIECE_BYTES)
            text = f"{name} is not running\n"
            writer.write(f"HTTP/1.1 502 Bad Gateway\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode())
            return
        await asyncio.gather(_pump(reader, far_writer), _pump(far_reader, writer))


async def _pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer), suppress(OSError, RuntimeError):
        while data := await reader.read(_PIECE_BYTES):
            writer.write(data)
            await writer.drain()
