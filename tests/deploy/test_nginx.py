"""The files in deploy/nginx, in real nginx on loopback. Only their addresses and paths are changed."""

import asyncio
import re
import socket
import ssl
from contextlib import suppress
from types import SimpleNamespace

import pytest
from manual import DEPLOY, make_certificate
from yarl import URL

from support import needs
from support.media import random_file
from xorcast.lab.players._browser import browser
from xorcast.lab.players._player import eventually
from xorcast.server.web._access import dashboard_path

pytestmark = pytest.mark.slow

TOKEN = "a token for this test alone"
NAMES = "plain.ts", "a folder/Fête & #1?.ts", "100% %2F+;.ts"


def is_listening(port):
    with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
        return True


def nginx_command(folder, name, site):
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    folders = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (conf := folder / f"{name}.conf").write_text(
        f"daemon off; master_process off; pid {name}.pid; events {{}}"
        f"http {{ access_log off; {folders}\n{site} }}"
    )
    return ["nginx", "-e", "stderr", "-p", folder, "-c", conf]


@pytest.fixture
def nginx(processes, tmp_path):
    """`await nginx.before(role, service)` gives the proxy's root."""
    needs.program("nginx")
    make_certificate(tmp_path)

    async def before(role, service, change=lambda text: text):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        site = change((DEPLOY / f"nginx/xorcast-{role}.conf").read_text())
        site = re.sub(r"http://127.0.0.1:870\d", service.url, site)
        site = re.sub("/etc/xorcast/(tv-)?", f"{tmp_path}/", site)
        site = site.replace("listen 443", f"listen 127.0.0.1:{port}")
        processes.spawn(nginx_command(tmp_path, port, site))
        await eventually(lambda: is_listening(port))
        return f"https://127.0.0.1:{port}"

    return SimpleNamespace(before=before, tls=ssl.create_default_context(cafile=tmp_path / "cert.pem"))


@pytest.fixture
async def site(live, nginx, tmp_path):
    files = {name: random_file(tmp_path / "library" / name, 300_000) for name in NAMES}
    server = await live.server(tmp_path / "library", token=TOKEN)
    origin = await nginx.before("server", server) + "/origin/"
    client = await live.client(origin, token=TOKEN, tls_ca=tmp_path / "cert.pem")
    return SimpleNamespace(files=files, origin=origin, tv=await nginx.before("client", client) + "/tv/")


async def test_the_playlists_addresses_play_byte_for_byte(site, live, nginx):
    async def get(url, **headers):
        async with live.http.get(URL(url, encoded=True), headers=headers, ssl=nginx.tls) as response:
            response.raise_for_status()
            return await response.read()

    # What a viewer says of proxies is not passed on.
    claims = {"Forwarded": "proto=http;host=wrong", "X-Forwarded-Prefix": "/wrong"}
    lines = (await get(f"{site.tv}playlist.m3u", **claims)).decode().splitlines()
    urls = {info.partition(",")[2]: url for info, url in zip(lines[1::2], lines[2::2], strict=True)}
    assert urls.keys() == site.files.keys()
    for name, url in urls.items():
        assert url.startswith(f"{site.tv}videos/")
        assert await get(url, Range="bytes=12345-23456") == site.files[name][12345:23457]
        assert await get(f"{url}?speed=max") == site.files[name]
    async with live.http.get(f"{site.origin}stats", ssl=nginx.tls) as response:
        assert response.status == 401


async def test_both_pages_find_all_they_need_under_their_paths(site):
    needs.program("chromium")
    async with browser() as open_page:
        for root, path, data in (
            (site.origin, dashboard_path(TOKEN)[1:], "stats"),
            (site.tv, "", "browse/tiles"),
        ):
            page, answers = await open_page("about:blank", ignore_https_errors=True), {}
            page.on("response", lambda it, answers=answers: answers.update({it.url: it.status}))
            # Without its last slash, the library's address leads there too.
            await page.goto(root + path if path else root.rstrip("/"))
            await eventually(lambda data=data, answers=answers: any(data in url for url in answers))
            assert answers.pop(root.rstrip("/"), 301) == 301
            assert {url.rpartition(".")[2] for url in answers} >= {"js", "css"}
            assert {url: it for url, it in answers.items() if not url.startswith(root) or it != 200} == {}
            links = await page.evaluate("[...document.links].map((it) => it.href)")
            assert [it for it in links if it.startswith(str(URL(root).origin())) and root not in it] == []


async def test_a_paused_viewer_pushes_back_through_nginx(live, nginx, tmp_path):
    size = 40 << 20
    random_file(tmp_path / "library/film.ts", size)
    client = await live.client((await live.server(tmp_path / "library")).url, fraction=1)
    counters = client.client.counters

    async def ask_and_read_nothing(root):
        sock = socket.socket()
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)  # Or its own would grow to hide much.
        sock.connect(("127.0.0.1", URL(root).port))
        _, writer = await asyncio.open_connection(sock=sock, ssl=nginx.tls, server_hostname="127.0.0.1")
        writer.write(b"GET /tv/videos/film.ts HTTP/1.1\r\nHost: tv\r\n\r\n")
        return writer

    paused = await ask_and_read_nothing(await nginx.before("client", client))
    await eventually(lambda: counters.served_bytes)
    # By the time that an nginx with buffering has taken the whole film, the first has taken little.
    buffering = await nginx.before("client", client, lambda it: re.sub("proxy_buffering +off;", "", it))
    other = await ask_and_read_nothing(buffering)
    await eventually(lambda: counters.served_bytes > size)
    while (await live.stats(client))["open_responses"] > 1:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    assert size < counters.served_bytes < 1.5 * size
    paused.transport.abort()
    other.transport.abort()


def test_little_waits_in_the_kernel_for_a_slow_site(lan, processes, tmp_path):
    """What waits there cannot be overtaken by an urgent packet."""
    needs.program("nginx")
    origin, site = lan.host(), lan.host()
    make_certificate(tmp_path, origin.address)
    random_file(tmp_path / "library/film.ts", 8 << 20)
    lan.serve(origin, tmp_path / "library", "--link=tcp", "--fraction=0", listen="127.0.0.1")
    conf = (DEPLOY / "nginx/xorcast-server.conf").read_text().replace("/etc/xorcast/", f"{tmp_path}/")
    processes.spawn([*origin.prefix, *nginx_command(tmp_path, "origin", conf)])
    lan.join([site], f"https://{origin.address}/origin/", f"--tls-ca={tmp_path}/cert.pem")
    origin.run(
        *[
            "tc",
            "qdisc",
            "add",
            "dev",
            "lan0",
            "root",
            "tbf",
            "rate",
            "4mbit",
            "burst",
            "16k",
            "latency",
            "50ms",
        ]
    )
    processes.spawn([*site.prefix, "curl", "-so", "/dev/null", f"{site.url}/videos/film.ts"])
    waiting_bytes = []
    while site.stats()["served_bytes"] < 2e6:
        sockets = [line.split() for line in origin.run("ss", "-Htn", "state", "established").splitlines()]
        waiting_bytes.append(sum(int(unread) + int(unsent) for unread, unsent, *_ in sockets))
    print(waiting_bytes)
    assert 0 < max(waiting_bytes) < 600_000
