"""The client's end of the control link: dialling, the greeting, and messages in and out."""

import asyncio
import fcntl
import ssl
import struct
import sys
import termios
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import aiohttp
from msgspec.structs import replace
from yarl import URL

from ...shared import (
    EXTENSION,
    HEARTBEAT_S,
    MAX_MTU,
    MAX_SERVER_MESSAGE_BYTES,
    MIN_MTU,
    OUT_OF_DATE,
    PROTOCOL_VERSION,
    Catalog,
    ClientMessage,
    Hello,
    ProtocolError,
    Refused,
    ServerMessage,
    UserError,
    VersionMismatchError,
    Welcome,
    certificate_problem,
    interface_of,
    is_loopback,
    now,
    pack,
    parse_http_url,
    parse_udp_link,
    path_mtu,
    reason,
    retry_steadily,
    unpack_from_server,
)
from .._round_trip import RoundTrip

_CONNECT_TIMEOUT_S = 10
_GREETING_TIMEOUT_S = 10
# Short, so that a server that has gone does not hold up the next dial or a stop.
_CLOSE_TIMEOUT_S = 0.5
# A ping's answer may take half of this, and over a lossy satellite it now and then takes more than 5 s.
_HEARTBEAT_S = 2 * HEARTBEAT_S
_MAX_REASON_CHARACTERS = 500
_PING_EVERY_S = 8.0
# A ping carries the time at which it left, and its answer brings that back.
_SENT_AT = struct.Struct("!d")

_IDLE_BELOW_BYTES = 8 << 10

Socket = aiohttp.ClientWebSocketResponse


class SuspectSettingError(UserError):
    """A wrong setting, if the client is new. For one that has worked before, more likely a passing fault."""

    def __init__(self, text: str, may_be_the_clock: bool = False) -> None:
        super().__init__(text)
        self.may_be_the_clock = may_be_the_clock


class NameTakenError(ConnectionError):
    pass


@dataclass
class ControlLink:
    """An open connection to the server, with what its greeting told. `dial` makes one.

    `receive` raises ConnectionError when it closes, ProtocolError for a bad message, and UserError if the
    server refuses this client for good.
    """

    socket: Socket
    welcome: Welcome
    catalog: Catalog
    round_trip: RoundTrip
    local_host: str
    mtu: int

    @property
    def interface(self) -> int:
        """The index of the interface that reaches the server."""
        return interface_of(self.local_host)

    @property
    def is_udp_link_out_of_reach(self) -> bool:
        """Whether the server sends its datagrams on loopback, while this client is on another machine."""
        return is_loopback(parse_udp_link(self.welcome.link).host) and not is_loopback(self.local_host)

    @property
    def is_idle(self) -> bool:
        """Whether the server has acknowledged nearly all that was sent, where the kernel says."""
        with suppress(OSError, AttributeError, ValueError):
            queued = fcntl.ioctl(self.socket.get_extra_info("socket").fileno(), termios.TIOCOUTQ, bytes(4))
            return int.from_bytes(queued, sys.byteorder) < _IDLE_BELOW_BYTES
        return True

    async def send(self, message: ClientMessage) -> None:
        await self.socket.send_bytes(pack(message))

    async def receive(self) -> ServerMessage:
        return await _receive(self.socket, self.round_trip)

    async def keep_measuring(self) -> NoReturn:
        """The answers are timed by `receive`."""
        while True:
            await asyncio.sleep(_PING_EVERY_S)
            await self.socket.ping(_SENT_AT.pack(now()))


def parse_server_url(text: str) -> URL:
    if (url := parse_http_url(text)) and not url.user:
        return url
    raise UserError(f"{text!r} is not a server's URL; give the one it prints, as in http://127.0.0.1:8700")


def open_session(token: str | None, authority: Path | None) -> aiohttp.ClientSession:
    try:
        tls = ssl.create_default_context(cafile=authority) if authority else True
    except OSError as error:
        cause = "no PEM certificate in it" if isinstance(error, ssl.SSLError) else reason(error)
        raise UserError(f"cannot use {authority} for TLS ({cause}); give --tls-ca a certificate") from error
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=tls),
        headers={"Authorization": f"Bearer {token}"} if token else {},
        timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_TIMEOUT_S),
    )


def explain_outage(url: URL, error: BaseException) -> str:
    cause = "no answer" if isinstance(error, TimeoutError) else reason(error)
    if isinstance(error, aiohttp.ServerDisconnectedError) and url.scheme == "http":
        cause = "it hangs up, as one with TLS does on http://"
    return f"cannot reach the server at {url} ({cause}); start it, or check the URL"


@asynccontextmanager
async def dial(http: aiohttp.ClientSession, url: URL, hello: Hello) -> AsyncIterator[ControlLink]:
    """Connect and greet.

    Raises UserError where trying again cannot help, and OSError or aiohttp.ClientError where it may. A
    ProtocolError from inside the block becomes a UserError too.
    """
    try:
        async with asyncio.timeout(_GREETING_TIMEOUT_S):
            socket = await http.ws_connect(
                url / "control",
                heartbeat=_HEARTBEAT_S,
                autoping=False,
                max_msg_size=MAX_SERVER_MESSAGE_BYTES,
                timeout=aiohttp.ClientWSTimeout(ws_close=_CLOSE_TIMEOUT_S),
            )
        async with socket:
            if (tcp := socket.get_extra_info("socket")) is None:
                raise ConnectionError("the connection closed")
            retry_steadily(tcp, is_always_thin=True)
            mtu = min(max(path_mtu(tcp) or MAX_MTU, MIN_MTU), MAX_MTU)
            yield await greet(socket, replace(hello, mtu=mtu), tcp.getsockname()[0])
    except aiohttp.WSServerHandshakeError as error:
        if error.status == 401:
            problem = "refuses this token" if "Authorization" in http.headers else "needs a token"
            raise UserError(
                f"the server at {url} {problem}; set XORCAST_TOKEN to the server's, or to a site's key"
            ) from error
        if error.status >= 500:
            raise ConnectionError(f"it answers with HTTP {error.status}") from error
        raise SuspectSettingError(
            f"{url} is not an xorcast server (HTTP {error.status}); check its address and port"
        ) from error
    except aiohttp.ClientConnectorCertificateError as error:
        cause = certificate_problem(error.certificate_error, "--tls-ca")
        is_out_of_date = getattr(error.certificate_error, "verify_code", None) in OUT_OF_DATE
        raise SuspectSettingError(f"cannot trust {url}: {cause}", is_out_of_date) from error
    except aiohttp.ClientConnectorSSLError as error:
        raise SuspectSettingError(
            f"the server at {url} does not speak TLS; use http://, or give it --tls-cert"
        ) from error
    except VersionMismatchError as error:
        raise UserError(
            f"the server at {url} speaks protocol version {error.theirs} and this client {PROTOCOL_VERSION}; "
            "install the same xorcast release on both"
        ) from error
    except ProtocolError as error:
        raise UserError(
            f"the server at {url} broke the protocol: {error}; check that both run the same xorcast release"
        ) from error


async def greet(socket: Socket, hello: Hello, local_host: str) -> ControlLink:
    """A ping goes first, since the server may hold back its welcome for seconds."""
    round_trip = RoundTrip()
    await socket.ping(_SENT_AT.pack(now()))
    await socket.send_bytes(pack(hello))
    async with asyncio.timeout(_GREETING_TIMEOUT_S):
        welcome = await _receive(socket, round_trip)
    if isinstance(welcome, Welcome) and welcome.extension < EXTENSION:
        raise UserError("the server runs an older xorcast than this client; upgrade the server first")
    catalog = await _receive(socket, round_trip)
    if not isinstance(welcome, Welcome) or not isinstance(catalog, Catalog):
        raise ProtocolError("a welcome and a catalog must come first")
    return ControlLink(socket, welcome, catalog, round_trip, local_host, hello.mtu)


async def _receive(socket: Socket, round_trip: RoundTrip) -> ServerMessage:
    while (frame := await socket.receive()).type in (aiohttp.WSMsgType.PING, aiohttp.WSMsgType.PONG):
        if frame.type is aiohttp.WSMsgType.PING:
            await socket.pong(frame.data)
        elif (
            len(frame.data) == _SENT_AT.size
            and 0 <= (took_s := now() - _SENT_AT.unpack(frame.data)[0]) < _HEARTBEAT_S
        ):
            round_trip.add(took_s)
    if frame.type is aiohttp.WSMsgType.TEXT:
        raise ProtocolError("messages must be binary")
    if frame.type is not aiohttp.WSMsgType.BINARY:
        raise ConnectionError("the connection closed")
    message = unpack_from_server(frame.data)
    if isinstance(message, Refused):
        if message.rename:
            raise NameTakenError
        text = "".join(filter(str.isprintable, message.reason[:_MAX_REASON_CHARACTERS]))
        raise ConnectionError(text) if message.retry else UserError(f"the server refused this client: {text}")
    return message
