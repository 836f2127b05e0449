"""Listens for HTTP, up to a limit on connections."""

import asyncio
import errno
import logging
import resource
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from ._addresses import Address
from ._bounds import MAX_CONNECTIONS
from ._errors import UserError, reason

_IDLE_S = 60
_BACKLOG = 512
# A response may last as long as a film, so a stop does not wait for them.
_SHUTDOWN_S = 0.1
# Closing a refused connection at once would answer the request that is on its way with a reset.
_REFUSAL_LINGER_S = 0.2


class _Refusal(asyncio.Protocol):
    def connection_made(self, transport: Any) -> None:
        text = f"this process already has {MAX_CONNECTIONS} connections\n"
        head = f"HTTP/1.1 503 Service Unavailable\r\nContent-Length: {len(text)}\r\n\r\n"
        transport.write((head + text).encode())
        asyncio.get_running_loop().call_later(_REFUSAL_LINGER_S, transport.abort)


def _without_bad_requests(record: logging.LogRecord) -> bool:
    """aiohttp would log a traceback that quotes the request, with any secret in it."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


logging.getLogger("aiohttp.server").addFilter(_without_bad_requests)


def _allow_open_files(count: int) -> None:
    """Raise the soft limit as far as the hard one lets it. A negative limit is none."""
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft_limit < count:
        allowed = count if hard_limit < 0 else min(count, hard_limit)
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard_limit))


@asynccontextmanager
async def serving(
    app: web.Application, sock: socket.socket, tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
    """Serve the app on a listening socket while the block lasts. Past the limit, a connection gets a 503."""
    _allow_open_files(2 * MAX_CONNECTIONS)
    # Cancelling a handler when its peer leaves is what withdraws the requests behind it.
    runner = web.AppRunner(
        app,
        access_log=None,
        handler_cancellation=True,
        shutdown_timeout=_SHUTDOWN_S,
        keepalive_timeout=_IDLE_S,
    )
    await runner.setup()

    def accept() -> asyncio.Protocol:
        assert runner.server is not None
        return runner.server() if len(runner.server.connections) < MAX_CONNECTIONS else _Refusal()

    try:
        server = await asyncio.get_running_loop().create_server(accept, sock=sock, ssl=tls, backlog=_BACKLOG)
        with closing(server):
            yield
    finally:
        await runner.cleanup()


def listening_socket(address: Address) -> socket.socket:
    """Raises UserError if the address is taken, or is not this machine's."""
    sock = socket.socket(address.family)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(socket.getaddrinfo(*address, address.family, socket.SOCK_STREAM)[0][4])
        sock.listen()
    except (OSError, TypeError, UnicodeError) as error:
        sock.close()
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise UserError(
                f"{address} is already in use; stop the program that has it, or pick another with --listen"
            ) from error
        raise UserError(
            f"cannot listen on {address}: {reason(error)}; give --listen an address of this machine"
        ) from error
    return sock


def bound_address(sock: socket.socket) -> Address:
    return Address(*sock.getsockname()[:2])
