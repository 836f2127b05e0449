"""Peers of another version, and peers that break the protocol."""

import asyncio
import threading
from contextlib import asynccontextmanager

import msgpack
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer, unused_port

from support.live import eventually
from xorcast.client import _client
from xorcast.client.link import _control
from xorcast.server import _assembly
from xorcast.shared.runtime._addresses import Address
from xorcast.shared.runtime._errors import UserError
from xorcast.shared.wire._messages import PROTOCOL_VERSION

HELLO = {"type": "hello", "protocol": PROTOCOL_VERSION, "name": "test", "seed": 1}
OLDER_WELCOME = {"type": "welcome", "protocol": 1, "salt": bytes(32), "client": 0, "link": "tcp"}
OLDER_WELCOME |= {"symbol_size": 10_000, "lookahead_ms": 0, "can_hasten": True, "numbering": b"1"}


@asynccontextmanager
async def server_that_says(message):
    async def control(request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        await socket.receive()
        await socket.send_bytes(msgpack.packb(message))
        await socket.receive()
        return socket

    app = web.Application()
    app.router.add_get("/control", control)
    async with TestServer(app) as server:
        yield str(server.make_url(""))


async def test_the_server_refuses_a_client_of_another_version(live, videos, monkeypatch):
    monkeypatch.setattr(_client, "PROTOCOL_VERSION", 99)
    with pytest.raises(
        UserError, match=r"client speaks protocol version 99 and the server \d; install the same"
    ):
        await live.client((await live.server(videos)).url)


@pytest.mark.parametrize(
    ("message", "problem"),
    [
        ({"type": "new", "protocol": 99}, "speaks protocol version 99.*install the same"),
        ([1], "broke the protocol"),
        (OLDER_WELCOME, "^the server runs an older xorcast than this client; upgrade the server first$"),
    ],
)
async def test_the_client_refuses_a_server_that_it_cannot_understand(live, message, problem):
    async with server_that_says(message) as url:
        with pytest.raises(UserError, match=problem):
            await live.client(url)


async def test_the_client_notices_a_server_of_another_kind(live):
    async with server_that_says(None) as url:
        with pytest.raises(UserError, match=r"is not an xorcast server \(HTTP 404\)"):
            await live.client(f"{url}/elsewhere")


@pytest.mark.parametrize(
    ("messages", "problem"),
    [
        ([{"type": "askindex", "video": 0}], "must be a hello"),
        ([HELLO, HELLO], "second hello"),
        ([HELLO | {"extension": 2}, {"type": "fill", "video": 0, "chunk": 0, "mask": b"\1"}], "malformed"),
        ([HELLO, {"type": "requests", "viewed": [[0, 5, 10**6]]}], "no symbols from 5 to 1000000"),
        ([HELLO, {"type": "requests", "want": [[0, 10**6, 0]]}], "no symbol 1000000"),
        ([HELLO, {"type": "requests", "want": [[0, -1, 0]]}], "malformed"),
        ([HELLO, {"type": "holds", "video": 0, "spans": [[0, 1, 1.5]]}], "malformed"),
        ([HELLO, {"type": "requests", "want": [[0, 0, 10**9]]}], "<= 86400000"),
        ([HELLO, {"type": "fill", "video": 0, "chunk": 99, "mask": b"\1"}], "no symbol"),
        ([HELLO, {"type": "fill", "video": 0, "chunk": 0, "mask": b""}], "no symbols"),
        ([HELLO, {"type": "probe"}], "did not greet as one"),
    ],
)
async def test_a_bad_client_is_told_why_and_forgotten(live, videos, messages, problem):
    server = await live.server(videos)
    async with live.http.ws_connect(f"{server.url}/control") as socket:
        for message in messages:
            await socket.send_bytes(msgpack.packb(message))
        replies = [msgpack.unpackb(frame.data) async for frame in socket]
    assert problem in replies[-1]["reason"]
    await eventually(
        lambda: not server.handler.pipeline.sites and not len(server.handler.pipeline.scheduler.backlog)
    )


async def test_a_client_that_gave_up_during_the_scan_leaves_no_traceback(live, videos, monkeypatch, caplog):
    scanning, may_finish, library = threading.Event(), threading.Event(), _assembly.Library

    def slow_library(*arguments):
        scanning.set()
        may_finish.wait(30)
        return library(*arguments)

    monkeypatch.setattr(_assembly, "Library", slow_library)
    address = Address("127.0.0.1", unused_port())
    starting = asyncio.create_task(live.server(videos, address, fraction=0))
    await eventually(scanning.is_set)
    with monkeypatch.context() as impatient:
        impatient.setattr(_control, "_GREETING_TIMEOUT_S", 0.1)
        for _ in range(3):
            with pytest.raises(UserError, match="no answer"):
                await live.client(f"http://{address}", wait_s=0)
    may_finish.set()
    server = await starting
    await live.client(server.url)
    assert len(server.handler.pipeline.sites) == 1
    assert [record.getMessage() for record in caplog.records] == []


async def test_two_clients_with_one_seed_are_pointed_out(live, videos, tmp_path, caplog):
    server = await live.server(videos, fraction=0)
    for name in "ab":
        await live.client(server.url, seed=5, cache_dir=tmp_path / name)
    assert "two clients have seed 5" in caplog.text
