"""The token, TLS, limits, and names from a peer."""

import asyncio
import base64
import subprocess
from contextlib import AsyncExitStack

import aiohttp
import msgpack
import pytest
from yarl import URL

from support import needs
from support.live import eventually
from support.media import random_file
from xorcast.client.link._diagnosis import diagnose
from xorcast.server.coding import _queued_rule
from xorcast.server.pipeline import _scheduler
from xorcast.server.sites import _outbox
from xorcast.server.web import _control_socket
from xorcast.server.web._access import check_exposure, dashboard_path
from xorcast.shared.runtime import _serving
from xorcast.shared.runtime._addresses import Address
from xorcast.shared.runtime._errors import ProtocolError, UserError
from xorcast.shared.wire._catalog import VideoCatalog
from xorcast.shared.wire._messages import PROTOCOL_VERSION, Listing

TOKEN = "correct horse battery staple"
HELLO = msgpack.packb({"type": "hello", "protocol": PROTOCOL_VERSION, "name": "test", "seed": 99})


@pytest.fixture
def library(tmp_path):
    random_file(tmp_path / "library/a", 300_000)
    return tmp_path / "library"


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
def test_a_server_off_loopback_needs_a_token(host):
    check_exposure(Address(host, 1), TOKEN)
    with pytest.raises(UserError, match="set XORCAST_TOKEN"):
        check_exposure(Address(host, 1), None)


async def test_the_token_guards_everything_but_the_health_check(live, library):
    server = await live.server(library, token=TOKEN)

    async def status(path, authorization=None):
        async with live.http.get(
            server.url + path, headers={"Authorization": authorization} if authorization else {}
        ) as response:
            return response.status

    for wrong in None, "Bearer wrong", f"Bearer {TOKEN}x", "Basic !", "Bearer é":
        assert [await status(path, wrong) for path in ("/stats", "/metrics", "/control", "/x")] == [401] * 4
    assert server.counters.refusals == 20
    rights = f"Bearer {TOKEN}", "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    assert [await status("/stats", right) for right in rights] + [await status("/healthz")] == [200] * 3

    for token, problem in (None, "needs a token"), ("wrong", "refuses this token"):
        with pytest.raises(UserError, match=f"{problem}; set XORCAST_TOKEN"):
            await live.client(server.url, token=token)
    assert await live.get(await live.client(server.url, token=TOKEN), "a") == (library / "a").read_bytes()
    assert server.counters.unicast_bytes == 0


async def test_the_dashboards_link_opens_nothing_else(live, library):
    server, path = await live.server(library, token=TOKEN), dashboard_path(TOKEN)
    key = path.split("/")[2]

    async def status(path, **headers):
        async with live.http.get(URL(server.url + path, encoded=True), headers=headers) as response:
            return response.status

    assert [await status(path + it) for it in ("", "assets/dashboard.js", "stats", "metrics")] == [200] * 4
    for way_out in "control", "../../control", "..%2F..%2Fcontrol":
        assert await status(path + way_out) == 404
    for wrong in "/", "/stats", "/view/", "/view//stats", dashboard_path("another token") + "stats":
        assert await status(wrong) == 401
    assert await status("/control", Authorization=f"Bearer {key}") == 401


async def test_a_token_that_the_server_does_not_ask_for_does_no_harm(live, library):
    server = await live.server(library)
    proxy = await live.client(server.url, token=TOKEN)
    assert (await live.get(proxy, "a"), proxy.client.counters.forged_datagrams) == (
        (library / "a").read_bytes(),
        0,
    )


async def test_a_web_page_cannot_open_the_control_link(live, library):
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        await live.http.ws_connect(
            f"{(await live.server(library)).url}/control", origin="http://page.example"
        )


@pytest.fixture
def certificate(tmp_path):
    needs.program("openssl")
    files = {"tls_cert": tmp_path / "cert.pem", "tls_key": tmp_path / "key.pem"}
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [*command.split(), "-out", files["tls_cert"], "-keyout", files["tls_key"]],
        check=True,
        capture_output=True,
    )
    return files


async def test_tls(live, library, certificate):
    server, plain = await live.server(library, token=TOKEN, **certificate), await live.server(library)
    for url, problem in [
        (server.url, "certificate is not trusted.*--tls-ca"),
        (server.url.replace("https", "http"), "one with TLS"),
        (plain.url.replace("http", "https"), "does not speak TLS"),
    ]:
        with pytest.raises(UserError, match=problem):
            await live.client(url, token=TOKEN, wait_s=0)
    proxy = await live.client(server.url, token=TOKEN, tls_ca=certificate["tls_cert"])
    assert await live.get(proxy, "a") == (library / "a").read_bytes()
    findings = await diagnose(server.url, None, TOKEN, certificate["tls_cert"])
    assert "with TLS" in findings[0].found
    assert [it.check for it in findings if it.remedy and it.is_fatal] == []


async def last_reply(live, server, *frames):
    async with live.http.ws_connect(f"{server.url}/control") as socket:
        for frame in frames:
            await socket.send_bytes(frame)
        replies = [msgpack.unpackb(frame.data) async for frame in socket]
    return replies[-1]


async def test_a_client_past_the_limit_is_told_to_wait_and_gets_in_later(live, library, monkeypatch, caplog):
    monkeypatch.setattr(_scheduler, "MAX_CLIENTS", 1)
    server = await live.server(library)
    first, second = await live.client(server.url), await live.client(server.url, seed=1, ready=False)
    await eventually(lambda: "(the server already has 1 clients)" in caplog.text)
    await live.stop(first)
    await live.until_ready(second)
    assert server.counters.refusals > 0


@pytest.mark.parametrize(
    ("limit", "problem"), [("MAX_CLIENT_REQUESTS", "at most 5 symbols"), ("MAX_REQUESTS", "has 5 requests")]
)
async def test_too_many_requests_are_refused(live, library, monkeypatch, limit, problem):
    monkeypatch.setattr(_queued_rule, limit, 5)
    server = await live.server(library, merge="tau-fit")
    batches = [msgpack.packb({"type": "requests", "want": [[0, at, 60_000]]}) for at in range(9)]
    reply = await last_reply(live, server, HELLO, *batches)
    assert (problem in reply["reason"], reply["retry"], server.counters.requests < 8) == (True, True, True)
    assert len(server.handler.pipeline.scheduler.backlog) == 0


async def test_a_message_past_the_limit_closes_the_link_as_too_big(live, library, monkeypatch, caplog):
    monkeypatch.setattr(_control_socket, "MAX_CLIENT_MESSAGE_BYTES", 1000)
    server = await live.server(library)
    async with live.http.ws_connect(f"{server.url}/control") as socket:
        await socket.send_bytes(bytes(1001))
        assert (await socket.receive()).data == aiohttp.WSCloseCode.MESSAGE_TOO_BIG
    assert "exceeds limit 1000" in caplog.text


async def test_a_connection_past_the_limit_gets_a_503(live, library, monkeypatch):
    monkeypatch.setattr(_serving, "MAX_CONNECTIONS", 3)
    server = await live.server(library)
    async with AsyncExitStack() as stack:
        for _ in range(3):
            await stack.enter_async_context(live.http.ws_connect(f"{server.url}/control"))
        async with live.http.get(f"{server.url}/healthz") as response:
            assert (response.status, await response.text()) == (
                503,
                "this process already has 3 connections\n",
            )
    await asyncio.sleep(0.1)
    assert (await live.stats(server))["clients"] == []


async def test_a_client_that_stops_reading_is_cut_off(live, videos, monkeypatch):
    monkeypatch.setattr(_outbox, "_LIMIT_BYTES", 4_000_000)  # Above what one download has under way.
    server = await live.server(videos, link="tcp", fraction=0)
    proxy = await live.client(server.url)
    async with live.http.ws_connect(f"{server.url}/control") as frozen:
        await frozen.send_bytes(HELLO)
        for at in range(4):
            assert await live.get(proxy, f"{at}.avi") == (videos / f"{at}.avi").read_bytes()
        assert (server.counters.dropped_clients, len(server.handler.pipeline.sites)) == (1, 1)


async def test_names_from_a_server_lead_nowhere_on_disk(live, library, tmp_path):
    server = await live.server(library)
    (listing,) = server.catalog.listings.values()
    server.catalog.apply([listing._replace(paths=["../../escaped", f"{tmp_path}/escaped"])])
    await live.client(server.url, cache_dir=tmp_path / "deep/down/cache")
    written = {path.name for path in tmp_path.rglob("*") if path.is_file()}
    assert written <= {"a", "0.chunk", "xorcast.json", "xorcast.lock", "catalog.msgpack", "ledger.msgpack"}


def test_a_catalog_of_absurd_size_is_refused():
    with pytest.raises(ProtocolError, match="more than"):
        VideoCatalog(256).apply([Listing(0, bytes(16), 1 << 53, None, ["a"])])
