"""A site of the virtual network: the real `Client`, with sockets in memory."""

import asyncio
from contextlib import asynccontextmanager, contextmanager

import msgpack
from aiohttp import WSMessage, WSMsgType

from xorcast.client._client import Client
from xorcast.client.cache._folder import FORMAT_VERSION, Identity
from xorcast.client.link._control import greet
from xorcast.client.link._udp_receiver import _joined
from xorcast.player_proxy.pace._delivery import keep_polling
from xorcast.player_proxy.pace._viewings import Viewings
from xorcast.server.sites._outbox import frame_bytes
from xorcast.server.web._control_socket import ControlSocket
from xorcast.shared import ProtocolError, UserError, no_progress, pack, running, unpack_from_client

from .virtual_link import FRAME_HEADERS, Tcp


class _End:
    """One end of a WebSocket, as aiohttp has it. `write` takes a frame to the other."""

    def __init__(self, write):
        self.frames, self._write = asyncio.Queue(), write

    async def receive(self, timeout=None):  # noqa: ASYNC109, as aiohttp has it
        return await asyncio.wait_for(self.frames.get(), timeout) if timeout else await self.frames.get()

    async def send_bytes(self, data):
        await self._write(WSMessage(WSMsgType.BINARY, data, None))

    async def ping(self, data=b""):
        await self._write(WSMessage(WSMsgType.PING, data, None))

    async def pong(self, data=b""):
        await self._write(WSMessage(WSMsgType.PONG, data, None))

    async def close(self):
        await self._write(WSMessage(WSMsgType.CLOSE, b"", None))

    def get_extra_info(self, name):
        return None


class VirtualConnection:
    """A control link to the network's server. Once it `is_cut`, nothing passes and neither end is told."""

    def __init__(self, net, number):
        self.client_end, self._server_end = _End(self._write_up), _End(self._write_down)
        self.is_cut = False
        self._net, self._number = net, number
        self._down, self._has_room, self._up_free_at_s = Tcp(net, number), asyncio.Event(), 0
        self._down.on_room = self._has_room.set
        net.start(net.server.converse(ControlSocket(self._server_end, "virtual", "virtual"), None))

    def send_up(self, frame):
        """A lost segment is sent again after a timeout, and holds up all behind it."""
        net, extra_s = self._net, 0
        if net.is_setting_up:
            return self._server_end.frames.put_nowait(frame)
        while net.is_segment_lost(net.now_s + extra_s):
            extra_s += 2 * net.delay_s + 0.2
        self._up_free_at_s = max(self._up_free_at_s, net.now_s + extra_s) + 1e-9
        return net.later(self._up_free_at_s - net.now_s, self._arrive_up, frame)

    def send_down(self, frame):
        if not self.is_cut:
            self.client_end.frames.put_nowait(frame)

    def _arrive_up(self, frame, now_s):
        if not self.is_cut:
            self._net.queued_on_link(FRAME_HEADERS["tcp"])  # Its ACK.
            self._server_end.frames.put_nowait(frame)

    async def _write_up(self, frame):
        if frame.type is WSMsgType.BINARY and self._net.connections.get(self._number) is self:
            self._net.to_server(self._number, unpack_from_client(frame.data))
        else:
            self.send_up(frame)

    async def _write_down(self, frame):
        if self._net.is_setting_up:
            self.send_down(frame)
            return
        self._down.write(frame_bytes(len(frame.data)), lambda now_s: self.send_down(frame))
        while not self._down.has_room:
            self._has_room.clear()
            await self._has_room.wait()


class Stranger(VirtualConnection):
    def __init__(self, net, name):
        super().__init__(net, None)
        self._name, self._heard = name, []

    @property
    def site(self):
        return next((site for site in self._net.sites.values() if site.name == self._name), None)

    @property
    def heard(self):
        """Every message so far, as plain data."""
        while not self.client_end.frames.empty():
            if (frame := self.client_end.frames.get_nowait()).type is WSMsgType.BINARY:
                self._heard.append(msgpack.unpackb(frame.data))
        return self._heard

    def send(self, message):
        self.send_up(
            WSMessage(WSMsgType.BINARY, message if isinstance(message, bytes) else pack(message), None)
        )

    def close(self):
        self._server_end.frames.put_nowait(WSMessage(WSMsgType.CLOSE, b"", None))


class VirtualClient(Client):
    """It asks for no fill until `start_filling`."""

    def __init__(self, net, number, config):
        identity = Identity(FORMAT_VERSION, f"client{number}", number)
        super().__init__(config, config.cache_dir, identity, no_progress)
        self.net, self.number = net, number
        self.viewings = Viewings(lambda: net.now_s)
        self._on_runs, self._unread = None, []
        sync = self.site.claims.sync
        self.held_back_fills, self._ask_for_fill = [], sync.ask_for_fill
        sync.ask_for_fill = lambda *fill: self.held_back_fills.append(fill)

    @property
    def is_filled(self):
        return self.ready

    def start_filling(self):
        self.site.claims.sync.ask_for_fill = self._ask_for_fill
        for fill in self.held_back_fills:
            self._ask_for_fill(*fill)
        self.flush()

    async def run(self):
        async with running(keep_polling(self, self.viewings)):
            await self.run_over(self._dial, self._listen_in_memory)

    def hear(self, run, now_s):
        """What arrives together is read together."""
        if not self._unread:
            self.net.loop.call_soon(self._read)
        self._unread.append(run)

    def _read(self):
        runs, self._unread = self._unread, []
        if self._on_runs:
            self._on_runs(_joined(runs))

    @asynccontextmanager
    async def _dial(self, hello):
        connection = self.net.connections[self.number] = VirtualConnection(self.net, self.number)
        try:
            yield await greet(connection.client_end, hello, "127.0.0.1")
        except ProtocolError as error:
            raise UserError(f"the server broke the protocol: {error}") from error
        finally:
            await connection.client_end.close()

    @contextmanager
    def _listen_in_memory(self, control, on_runs):
        self._on_runs = on_runs
        yield
        self._on_runs = None
