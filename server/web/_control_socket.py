"""One site's WebSocket: frames in, and its outbox out, with little left in the buffers between."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import NoReturn

from aiohttp import WebSocketError, WSMsgType, web

from ...shared import (
    HEARTBEAT_S,
    MAX_CLIENT_MESSAGE_BYTES,
    Alarm,
    Message,
    Padding,
    ProtocolError,
    now,
    pack,
    retry_steadily,
    running,
)
from ..sites._outbox import Outbox
from ._access import remote_host

# What the kernel may hold beyond the bytes that are on their way: 30 ms of a link of 4 Mb/s.
_UNSENT_BYTES = 16 << 10


class ControlSocket:
    def __init__(self, web_socket: web.WebSocketResponse, remote_host: str | None, local_host: str) -> None:
        self.web_socket = web_socket
        self.remote_host = remote_host
        self.local_host = local_host
        self.has_said_goodbye = False
        self._pong = asyncio.Event()

    @classmethod
    async def accept(cls, request: web.Request) -> "ControlSocket":
        """Raises ConnectionError."""
        web_socket = web.WebSocketResponse(
            heartbeat=HEARTBEAT_S,
            autoping=False,
            compress=False,
            max_msg_size=MAX_CLIENT_MESSAGE_BYTES,
            writer_limit=0,
        )
        await web_socket.prepare(request)
        if request.transport:
            request.transport.set_write_buffer_limits(_UNSENT_BYTES)
        if tcp := request.get_extra_info("socket"):
            retry_steadily(tcp, is_always_thin=False)
            with suppress(OSError, AttributeError):
                tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
        return cls(web_socket, remote_host(request), (request.get_extra_info("sockname") or ["0.0.0.0"])[0])

    async def send(self, message: Message) -> None:
        await self.web_socket.send_bytes(pack(message))

    async def receive(self, timeout_s: float | None = None) -> bytes:
        """Raises ProtocolError, TimeoutError, or ConnectionError once it has closed."""
        while (frame := await self.web_socket.receive(timeout_s)).type in (WSMsgType.PING, WSMsgType.PONG):
            if frame.type is WSMsgType.PING:
                await self.web_socket.pong(frame.data)
            else:
                self._pong.set()
        if frame.type is WSMsgType.TEXT:
            raise ProtocolError("messages must be binary")
        if frame.type is WSMsgType.ERROR and isinstance(frame.data, WebSocketError):
            raise ProtocolError(f"a bad frame ({frame.data})")
        if frame.type is not WSMsgType.BINARY:
            self.has_said_goodbye = frame.type is WSMsgType.CLOSE
            raise ConnectionResetError
        return bytes(frame.data)

    async def ping(self, padding_bytes: int) -> None:
        """Waits for the answer, which `receive` must be there to read, or for the end of `draining`."""
        if padding_bytes:
            await self.send(Padding(bytes(padding_bytes)))
        self._pong.clear()
        await self.web_socket.ping()
        await self._pong.wait()

    @asynccontextmanager
    async def draining(self, outbox: Outbox) -> AsyncIterator[None]:
        """Raises ConnectionAbortedError if the outbox overflows, or ConnectionResetError if hung up."""
        alarm, ended = Alarm(), asyncio.Event()

        def on_change() -> None:
            alarm.ring()
            if outbox.has_overflowed or outbox.is_hung_up:
                ended.set()

        async def drain() -> NoReturn:
            while True:
                while outbox.next_s() <= now():
                    await self.web_socket.send_bytes(outbox.pop(now()))
                await alarm.sleep_until(outbox.next_s())

        async def guard() -> NoReturn:
            await ended.wait()
            raise ConnectionAbortedError if outbox.has_overflowed else ConnectionResetError

        outbox.on_change = on_change
        try:
            async with running(drain(), guard()):
                yield
        finally:
            outbox.hang_up()
            self._pong.set()
