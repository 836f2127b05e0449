"""Sites that nobody visits: mounts that blink, servers that are away, clones, power cuts and bad clocks."""

import asyncio
import errno
import json
import os
import resource
import shutil
import stat
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import aiohttp
import pytest
from aiohttp import web
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from support.live import cached_videos, eventually, held_bytes, offered
from support.media import random_file
from xorcast.client import _client
from xorcast.lab.traces._trace import read_trace
from xorcast.server.policies import _request_log
from xorcast.shared import Policy
from xorcast.shared.runtime import _writing
from xorcast.shared.runtime._addresses import parse_listen

pytestmark = pytest.mark.usefixtures("quick_polling")

SIZE = 600_000


@pytest.fixture
def root(tmp_path):
    for name in "a.mkv", "nas/b.mkv", "nas/c.mkv":
        random_file(tmp_path / "library" / name, SIZE)
    return tmp_path / "library"


def address_of(server):
    return parse_listen(server.url.partition("//")[2])


@pytest.mark.parametrize("size_bytes", [None, 1_300_000])
async def test_a_subfolder_that_is_empty_for_a_while_costs_nothing_even_across_restarts(
    live, root, tmp_path, size_bytes
):
    server = await live.server(root, state_dir=tmp_path / "state")
    proxy = await live.client(server.url, cache_size_bytes=size_bytes)
    (root / "nas").rename(tmp_path / "away")
    (root / "nas").mkdir()
    await offered(proxy, "a.mkv")
    assert (await live.stats(server))["missing_videos"] == 2
    for service in proxy, server:
        await live.stop(service)
    server = await live.server(root, state_dir=tmp_path / "state")
    proxy = await live.client(server.url, cache_size_bytes=size_bytes)
    (tmp_path / "away").replace(root / "nas")
    await offered(proxy, "a.mkv", "nas/b.mkv", "nas/c.mkv")
    assert (server.counters.hashed_bytes, server.counters.fill_bytes) == (0, 0)
    await eventually(lambda: held_bytes(server, 0) > 0.9 * proxy.client.site.cache.stored_bytes())
    assert await live.get(proxy, "nas/b.mkv") == (root / "nas/b.mkv").read_bytes()


async def test_a_title_that_stays_away_is_dropped_after_the_grace(live, root, tmp_path):
    server = await live.server(root, grace_s=1)
    proxy = await live.client(server.url)
    (root / "a.mkv").unlink()
    await offered(proxy, "nas/b.mkv", "nas/c.mkv")
    assert cached_videos(tmp_path) == 3
    await eventually(lambda: cached_videos(tmp_path) == 2)
    while (await live.stats(server))["missing_videos"]:  # noqa: ASYNC110
        await asyncio.sleep(0.05)


async def test_a_missing_title_gives_up_its_room_to_a_new_one(live, root, tmp_path):
    proxy = await live.client((await live.server(root, policy=Policy.STATIC)).url, cache_size_bytes=1_300_000)
    fraction = proxy.client.filler.share.fraction
    (root / "a.mkv").unlink()
    await offered(proxy, "nas/b.mkv", "nas/c.mkv")
    random_file(root / "d.mkv", SIZE)
    await offered(proxy, "d.mkv", "nas/b.mkv", "nas/c.mkv")
    assert (cached_videos(tmp_path), proxy.client.filler.share.fraction) == (
        3,
        pytest.approx(fraction, rel=0.15),
    )


async def test_without_its_server_a_client_lists_and_plays_what_it_holds_whole(live, root, monkeypatch):
    monkeypatch.setattr(_client, "AWAY_AFTER_S", 1)
    server = await live.server(root, fraction=1)
    await live.stop(proxy := await live.client(server.url))
    await live.stop(server)
    half_held = proxy.client.site.cache.files.root / proxy.client.find("a.mkv").content_id.hex()
    shutil.rmtree(half_held)
    proxy = await live.client(server.url, ready=False)
    assert await live.get(proxy, "nas/b.mkv") == (root / "nas/b.mkv").read_bytes()
    await eventually(lambda: proxy.client.is_offline)
    async with live.http.get(f"{proxy.url}/playlist.m3u") as response:
        assert [it.rpartition("/")[2] for it in (await response.text()).split() if "//" in it] == [
            "b.mkv",
            "c.mkv",
        ]
    for _ in "waits", "fails at once":
        async with live.http.get(f"{proxy.url}/videos/a.mkv") as response:
            assert (response.status, "the server has been away" in await response.text()) == (503, True)


async def test_a_viewing_ends_with_right_bytes_when_the_server_stays_away(live, videos, monkeypatch, caplog):
    monkeypatch.setattr(_client, "AWAY_AFTER_S", 0.5)
    server, received = await live.server(videos, lookahead_s=2), b""
    proxy = await live.client(server.url)
    async with live.http.get(f"{proxy.url}/videos/0.avi?speed=8") as response:
        await live.stop(server)
        with pytest.raises(aiohttp.ClientPayloadError):  # noqa: PT012
            async for data in response.content.iter_any():
                received += data
    assert (videos / "0.avi").read_bytes().startswith(received)
    assert "the server has been away" in caplog.text


@pytest.mark.parametrize("slots", [3, None])
async def test_sites_from_one_disk_image_each_get_a_place(live, root, tmp_path, slots, caplog):
    server = await live.server(root, slots=slots)
    await live.stop(await live.client(server.url, seed=None, cache_dir=tmp_path / "image"))
    caches = [shutil.copytree(tmp_path / "image", tmp_path / f"clone{at}") for at in range(3)]
    proxies = await asyncio.gather(*(live.client(server.url, seed=None, cache_dir=it) for it in caches))
    assert len({it.holdings.placement_id for it in server.handler.pipeline.sites.values()}) == 3
    assert sorted(bool(it.client.counters.fill_bytes) for it in proxies) == [False, True, True]
    assert len({json.loads((it / "xorcast.json").read_text())["name"] for it in caches}) == 3
    assert caplog.text.count("cloned from one disk") == 2


async def test_a_site_that_is_set_up_anew_parts_from_the_one_whose_slot_it_took(live, root, tmp_path):
    server = await live.server(root, slots=2, state_dir=tmp_path / "state")
    for proxy in await live.clients(server, 2):
        await live.stop(proxy)
    await eventually(lambda: not server.handler.pipeline.sites)
    anew = await live.client(server.url, seed=1, prefix="new")
    assert anew.client.identity.slot == 0
    back = await live.client(server.url, seed=0)
    await eventually(lambda: anew.client.identity.slot == 1 and anew.client.ready)
    assert (back.client.identity.slot, back.client.counters.fill_bytes) == (0, 0)


async def test_more_sites_than_slots_get_a_warning_and_are_never_moved_about(live, root, tmp_path, caplog):
    server = await live.server(root, slots=2, state_dir=tmp_path / "state")
    proxies = await live.clients(server, 4)
    assert "3 sites share 2 slots" in caplog.text
    assert "raise --slots" in caplog.text
    for service in *proxies, server:
        await live.stop(service)
    server = await live.server(root, slots=2, state_dir=tmp_path / "state")
    assert [(await live.client(server.url, at)).client.identity.slot for at in (0, 2, 1, 3)] == [0, 0, 1, 1]
    assert server.counters.fill_bytes == 0


async def test_a_client_outlasts_a_proxy_that_answers_404(live, root, tmp_path, caplog):
    server = await live.server(root, state_dir=tmp_path / "state")
    proxy = await live.client(server.url)
    await live.stop(server)
    await (runner := web.AppRunner(web.Application())).setup()
    await web.TCPSite(runner, *address_of(server)).start()
    await eventually(lambda: "HTTP 404" in caplog.text)
    await runner.cleanup()
    await live.server(root, listen=address_of(server), state_dir=tmp_path / "state")
    await eventually(lambda: proxy.client.ready)
    assert proxy.client.counters.connections == 2


def certificate(folder, key, from_days):
    name, start = x509.Name.from_rfc4514_string("CN=test"), datetime.now(UTC) + timedelta(days=from_days)
    made = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, start, start + timedelta(days=30))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "cert.pem").write_bytes(made.public_bytes(pem) + private)
    return folder / "cert.pem"


async def test_a_clock_that_is_behind_the_certificate_is_named_and_waited_for(live, root, tmp_path, caplog):
    cert = certificate(tmp_path, ec.derive_private_key(1, ec.SECP256R1()), from_days=2)
    server = await live.server(root, tls_cert=cert)
    proxy = await live.client(server.url.replace("127.0.0.1", "localhost"), ready=False, tls_ca=cert)
    await eventually(lambda: "this machine's clock says" in caplog.text)
    await asyncio.sleep(0.6)
    assert ((await live.stats(proxy))["connected"], caplog.text.count("Waiting for it")) == (False, 1)


@pytest.mark.parametrize(
    "damage", [b"", bytes(300), b'{\n  "format": 1,\n  "sl'], ids=["empty", "zeros", "cut"]
)
async def test_files_that_a_power_cut_has_emptied_are_started_anew(live, root, tmp_path, caplog, damage):
    server = await live.server(root, slots=2, state_dir=tmp_path / "state")
    for service in await live.client(server.url), server:
        await live.stop(service)
    names = "state/slots.json", "state/demand.json", "cache0/xorcast.json"
    for name in *names, "cache0/ledger.msgpack", "cache0/catalog.msgpack":
        (tmp_path / name).write_bytes(damage)
    server = await live.server(root, slots=2, state_dir=tmp_path / "state")
    proxy = await live.client(server.url)
    assert [f"{name} is empty or cut short" in caplog.text for name in names] == [True] * 3
    assert (await live.get(proxy, "a.mkv"), server.counters.fill_bytes) == ((root / "a.mkv").read_bytes(), 0)


async def test_a_read_only_cache_plays_and_asks_for_no_fill(live, root, tmp_path, monkeypatch, caplog):
    def refuse(path, *_, **__):
        raise OSError(errno.EROFS, "")

    server = await live.server(root)
    await live.stop(await live.client(server.url))
    random_file(root / "d.mkv", SIZE)
    await eventually(lambda: len(server.catalog.listings) == 4)
    filled_bytes, open_file = server.counters.fill_bytes, os.open
    monkeypatch.setattr(
        os,
        "open",
        lambda path, flags, *rest: (refuse if flags & os.O_CREAT else open_file)(path, flags, *rest),
    )
    monkeypatch.setattr(os, "access", lambda *_: False)
    proxy = await live.client(server.url, ready=False)
    await eventually(lambda: "read-only file system" in caplog.text and held_bytes(server, 0) > SIZE)
    assert [await live.get(proxy, it) == (root / it).read_bytes() for it in ("a.mkv", "d.mkv")] == [
        True,
        True,
    ]
    assert server.counters.fill_bytes == filled_bytes
    monkeypatch.undo()


@contextmanager
def no_more_files():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


async def test_running_out_of_files_marks_nothing_as_damaged(live, root, tmp_path):
    proxy = await live.client((await live.server(root, fraction=1)).url)
    client, video = proxy.client, proxy.client.find("a.mkv")
    with no_more_files():
        assert await client.read_held(video, range(10_000)) == b""
        with pytest.raises(OSError, match="Too many open files"):
            client.site.cache.files.survey(video)
    assert await client.read_held(video, range(10_000)) == (root / "a.mkv").read_bytes()[:10_000]
    assert (client.counters.damaged_symbols, cached_videos(tmp_path)) == (0, 3)


def test_the_request_log_has_whole_rows_each_once(tmp_path, monkeypatch):
    def log_one(name):
        log._viewings["site", name] = _request_log._Viewing("2030-01-01T00:00:00.000+00:00")
        log._write(log._take_rows(1))

    def cut_short(descriptor, data, write=os.write):
        write(descriptor, data[:20])
        raise OSError(errno.ENOSPC, "")

    log = _request_log.RequestLog(path := tmp_path / "log.csv")
    log_one("a")
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", cut_short)
        log_one("b")
    assert len(read_trace(path).titles) == 1
    with path.open("a") as crashed:
        crashed.write("2030-01-01T00:0")
    log_one("c")
    assert [it.split(",")[2] for it in path.read_text().splitlines()] == ["title", "/a", "/b", "/c"]


async def test_state_and_cache_are_private_and_reach_the_disk(live, root, tmp_path, monkeypatch):
    synced, fsync = set(), os.fsync
    monkeypatch.setattr(_writing.os, "fsync", lambda it: synced.add(os.fstat(it).st_ino) or fsync(it))
    server = await live.server(
        root, slots=2, state_dir=tmp_path / "state", request_log=tmp_path / "state.csv"
    )
    await live.stop(await live.client(server.url))
    paths = [it for name in ("state", "cache0") for it in (tmp_path / name, *(tmp_path / name).rglob("*"))]
    assert {stat.S_IMODE(it.stat().st_mode) for it in [*paths, tmp_path / "state.csv"]} == {0o600, 0o700}
    unsynced = {it.name for it in paths if it.stat().st_ino not in synced}
    assert {it for it in unsynced if "sqlite" not in it} == {"xorcast.lock"}
