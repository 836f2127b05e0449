"""Carries connections from fixed ports on the host to the containers on the internal network."""

import asyncio
from contextlib import AsyncExitStack, closing, suppress
from functools import partial

from ._layout import CONNECT_S, PORT, SERVER_HOST, client_host, published_ports, rooted

_PIECE_BYTES = 256 << 10


async def run_gateway() -> None:
    async with AsyncExitStack() as stack:
        for number, port in enumerate(published_ports()):
            stack.enter_context(closing(await asyncio.start_server(partial(_carry, number), "0.0.0.0", port)))
        await asyncio.Future()


async def _carry(number: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """To the client of this number, or to the server for 0."""
    with closing(writer), suppress(OSError, asyncio.CancelledError):
        try:
            if (host := client_host(number) if number else SERVER_HOST) is None:
                raise ConnectionError
            far_reader, far_writer = await asyncio.wait_for(
                asyncio.open_connection(rooted(host), PORT), CONNECT_S
            )
        except OSError:
            await reader.read(_PIECE_BYTES)
            text = f"{f'client {number}' if number else 'the server'} is not running\n"
            writer.write(f"HTTP/1.1 502 Bad Gateway\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode())
            return
        await asyncio.gather(_pump(reader, far_writer), _pump(far_reader, writer))


async def _pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer), suppress(OSError, RuntimeError):
        while data := await reader.read(_PIECE_BYTES):
            writer.write(data)
            await writer.drain()
