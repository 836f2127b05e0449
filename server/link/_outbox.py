"""What waits to go down each client's control link, so that a slow client holds up nobody else."""

import asyncio
from typing import Protocol

from aiohttp import web

from ...shared import ServerMessage, pack

_LIMIT_BYTES = 32 << 20


class MessageSink(Protocol):
    def send(self, message: ServerMessage) -> int:
        """The bytes that it will take of the link."""


class Outbox:
    """One client's queue of messages. `send` never waits; run `drain_to` and `guard` beside it.

    If it overflows, `guard` raises ConnectionAbortedError. The client starts afresh when it next connects.
    """

    def __init__(self) -> None:
        self._frames: asyncio.Queue[bytes] = asyncio.Queue()
        self._waiting_bytes = 0
        self._overflowed = asyncio.Event()

    def send(self, message: ServerMessage) -> int:
        if self._waiting_bytes > _LIMIT_BYTES:
            self._overflowed.set()
            return 0
        frame = pack(message)
        self._waiting_bytes += len(frame)
        self._frames.put_nowait(frame)
        return frame_bytes(len(frame))

    async def drain_to(self, socket: web.WebSocketResponse) -> None:
        while True:
            frame = await self._frames.get()
            self._waiting_bytes -= len(frame)
            await socket.send_bytes(frame)

    async def guard(self) -> None:
        await self._overflowed.wait()
        raise ConnectionAbortedError


def frame_bytes(message_bytes: int) -> int:
    """The size of a server's message with its WebSocket header, after RFC 6455, section 5.2."""
    return message_bytes + (2 if message_bytes < 126 else 4 if message_bytes < 65_536 else 10)
