"""Libraries at minio, nginx and rclone, through a real server and client."""

import asyncio
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from urllib.parse import quote

import pytest
from yarl import URL

from support import origins
from support.media import random_file
from support.origins import Minio, Nginx, Rclone, Relay, aws_variables, free_port
from support.processes import Processes, fetch, stats, wait_until
from support.segmented import cut, make_source
from xorcast.cli import main
from xorcast.lab._scanning import rescan, scanned_library
from xorcast.lab.media._clips import make_noise
from xorcast.lab.players._player import eventually
from xorcast.lab.players._viewer import Viewer
from xorcast.server.library._library import UnreadableError
from xorcast.server.library.scan import _readers
from xorcast.server.library.sources._choice import open_source
from xorcast.shared import Symbol, parse_listen

pytestmark = pytest.mark.slow

NAMES = [
    *("a b.bin", "no #1.bin", "tom & jerry.bin", "100%.bin", "%41%2F.bin", "c++.bin", "why?.bin", "a:b.bin"),
    *("été/Amélie.bin", "#? &%+/[x] {y} ~*.bin", '<it\'s> "so";=.bin', "a very long name " * 8 + ".bin"),
]


@pytest.fixture(autouse=True)
def _own_keys(monkeypatch):
    """With keys and an endpoint, botocore asks no other address."""
    for name in [it for it in os.environ if it.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in aws_variables(free_port()).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")


@pytest.fixture(scope="module")
def minio(tmp_path_factory):
    with closing(Processes()) as started:
        yield Minio(started, tmp_path_factory.mktemp("minio"))


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    for name in NAMES:
        random_file(folder / "root" / name, 3_000_000 if name == "no #1.bin" else 30_000)
    cut(make_source(folder / "source.mp4", 6, 0), folder / "root/the show", "hls-ts")
    return folder / "root"


@pytest.fixture
def serve(request, processes, tmp_path, monkeypatch):
    """Gives the library's URL, the relay before it, and a count of downloads."""
    with ExitStack() as stack:

        def start(kind, root, delay_s=0):
            if kind == "s3":
                server, prefix = request.getfixturevalue("minio"), f"{tmp_path.name}/é #1"
                server.upload(root, prefix)
            else:
                server = (Rclone if kind == "rclone" else Nginx)(processes, tmp_path / "origin", root)
            relay = stack.enter_context(closing(Relay(server.port, delay_s)))
            if kind == "s3":
                monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{relay.port}")
                return (
                    f"s3://films/{prefix}",
                    relay,
                    lambda: sum("list-type" not in it for it in relay.requests),
                )
            login = f"me:{origins.PASSWORD_IN_URL}@" * (kind == "locked")
            return (
                f"http://{login}127.0.0.1:{relay.port}/{kind * (kind != 'rclone')}",
                relay,
                server.downloads,
            )

        yield start


@pytest.mark.parametrize("kind", ["s3", "json", "html", "rounded", "dav", "no-ranges", "rclone"])
async def test_awkward_names_play_and_a_restart_downloads_nothing(live, serve, awkward, tmp_path, kind):
    url, _, downloads = serve(kind, awkward)
    files = {str(it.relative_to(awkward)): it.read_bytes() for it in awkward.rglob("*") if it.is_file()}
    server = await live.server(url, state_dir=tmp_path / "state")
    assert server.catalog.by_path.keys() == files.keys()
    proxy = await live.client(server.url)
    for path, data in files.items():
        async with live.http.get(URL(f"{proxy.url}/videos/{quote(path)}?speed=max", encoded=True)) as answer:
            body = await answer.read()
        assert body == data or (path.endswith(".m3u8") and body.count(b"#EXTINF") == data.count(b"#EXTINF"))
    await live.stop(proxy)
    await live.stop(server)
    before = downloads()
    with closing(scanned_library(url, 10_000, tmp_path / "state/library.sqlite")) as again:
        assert again.catalog.by_path.keys() == files.keys()
        assert again.catalog.manifests["the show/title.m3u8"].duration_ms
    assert downloads() == before >= len(files)


def test_a_bucket_of_more_than_a_page_is_listed_whole(minio, monkeypatch):
    names = {f"{it % 7}/{it}.ts" for it in range(1050)}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda it: minio.put(f"many/{it}", b"x"), names))
    minio.put("many more/outside.ts", b"x")
    # The variable for S3 alone goes before the general one, which here names a closed port.
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", minio.endpoint)
    assert open_source("s3://films/many/").list_files(pytest.fail).keys() == names


@pytest.mark.parametrize("kind", ["s3", "json", "rounded", "dav", "rclone"])
def test_a_replaced_file_is_refused_and_then_read_anew(serve, request, tmp_path, kind, monkeypatch):
    monkeypatch.setattr(_readers, "_WORTH_A_PROCESS_BYTES", 1 if kind in ("s3", "rounded") else 10**9)
    file = tmp_path / "root/a.bin"
    old = random_file(file, 9_000_000)
    os.utime(file, (10**9, 10**9))
    url, _, _ = serve(kind, file.parent)
    with closing(scanned_library(url, 10_000)) as library:
        video = library.catalog.by_path["a.bin"]
        assert library.read(Symbol(video, 0))[1] == old[:10_000]
        new = random_file(file, len(old), seed=1)
        os.utime(file, (10**9 + 1, 10**9 + 1))  # A page shows only minutes.
        if kind == "s3":
            request.getfixturevalue("minio").upload(file.parent, url.removeprefix("s3://films/"))
        with pytest.raises(UnreadableError, match="has changed"):
            library.read(Symbol(video, 899))
        rescan(library)
        assert library.read(Symbol(library.catalog.by_path["a.bin"], 0))[1] == new[:10_000]


def test_a_large_file_that_changes_behind_the_same_row_is_read_in_the_end(serve, tmp_path, monkeypatch):
    monkeypatch.setattr(_readers, "_WORTH_A_PROCESS_BYTES", 1)
    file, start = tmp_path / "root/a.bin", _readers.Readers.start

    def write(second):
        random_file(file, 50_000, seed=second)
        os.utime(file, (10**9 + second, 10**9 + second))

    monkeypatch.setattr(_readers.Readers, "start", lambda *given: write(1) or start(*given))
    write(0)
    with closing(scanned_library(serve("rounded", file.parent)[0], 10_000)) as library:
        rescan(library)
        assert library.read(Symbol(library.catalog.by_path["a.bin"], 0))[1] == file.read_bytes()[:10_000]


async def test_sites_gain_as_much_from_a_far_bucket_as_from_a_folder(live, serve, tmp_path):
    """Faster playback would stand for a longer way to the origin, so it is only doubled."""
    root = tmp_path / "root"
    files = [make_noise(root / f"{it}.avi", 50, it, 1e6) for it in range(4)]

    async def prepare(name, library):
        options = {"slots": 4, "state_dir": tmp_path / name}
        server = await live.server(library, **options)
        proxies = await live.clients(server, 4, prefix=name)
        # The fill has fetched every block, and a restart forgets them.
        await live.stop(server)
        server = await live.server(library, parse_listen(server.url.removeprefix("http://")), **options)
        await eventually(
            lambda: len(server.handler.pipeline.sites) == 4 and all(it.client.ready for it in proxies)
        )
        return server.counters, [
            f"{it.url}/videos/{file.name}" for it, file in zip(proxies, files, strict=True)
        ]

    near, near_urls = await prepare("near", root)
    far, far_urls = await prepare("far", serve("s3", root, delay_s=0.025)[0])
    viewings = [
        (Viewer(buffer_s=2), url, file) for url, file in zip(near_urls + far_urls, 2 * files, strict=True)
    ]

    async def watch(at, viewer, url, file):
        # Whether starts that coincide are coded together is a matter of milliseconds, and so of luck.
        await asyncio.sleep(1 + at % 4)
        await viewer.watch(live.http, url, file, 2)

    await asyncio.gather(*(watch(at, *it) for at, it in enumerate(viewings)))
    assert [(it.verified, it.finished, it.stalls) for it, _, _ in viewings] == [(True, 1, 0)] * 8
    await asyncio.sleep(1)  # For the last reports.
    near_gain, far_gain = (it.needed_bytes / it.sent_bytes for it in (near, far))
    print(f"gain from a folder {near_gain:.3f}, from a bucket {far_gain:.3f}")
    assert far.origin_bytes == sum(it.stat().st_size for it in files)
    assert far_gain >= 0.95 * near_gain > 1.8


@pytest.mark.parametrize("kind", ["s3", "locked"])
def test_a_silent_origin_holds_up_neither_cached_blocks_nor_a_stop(serve, processes, tmp_path, kind):
    files = {it: random_file(tmp_path / "root" / it, 300_000) for it in ("a", "b", "c")}
    url, relay, _ = serve(kind, tmp_path / "root")
    state, common = tmp_path / "state", ("--listen=127.0.0.1:0", "--fraction=0")
    server = processes.service("server", url, *common, "--state-dir", state, stderr=subprocess.PIPE)
    wait_until(lambda: stats(server.url)["library_bytes"] == 900_000)
    one, two = (
        processes.service("client", server.url, *common, "--cache-dir", tmp_path / it).url for it in "12"
    )
    assert fetch(f"{one}/videos/a") == files["a"]
    with ThreadPoolExecutor() as pool:
        relay.is_silent, asked = True, len(relay.requests)
        held = pool.submit(fetch, f"{one}/videos/b")
        wait_until(lambda: len(relay.requests) > asked)
        assert fetch(f"{two}/videos/a") == files["a"]
        assert not held.done()
        relay.is_silent = False
        assert held.result() == files["b"]
    relay.is_silent, asked = True, len(relay.requests)
    processes.spawn([sys.executable, "-c", f"import urllib.request as r; r.urlopen('{one}/videos/c').read()"])
    wait_until(lambda: len(relay.requests) > asked)
    shown = fetch(f"{server.url}/stats") + fetch(f"{server.url}/metrics")
    server.send_signal(signal.SIGTERM)
    shown += "".join(server.communicate(timeout=8)).encode()
    assert server.returncode == 0
    shown += b"".join(it.read_bytes() for it in state.rglob("*") if it.is_file())
    assert not [it for it in (b"hush", origins.SECRET_KEY.encode(), b"Traceback") if it in shown]


@pytest.mark.parametrize(
    ("url", "variables", "said"),
    [
        ("s3://nothing/x", {}, "no such bucket; check its name"),
        ("s3://films/x", {}, "is empty; put videos in it"),
        ("s3://films", {"AWS_ACCESS_KEY_ID": "hush"}, "access key is not known there; check AWS_ACCESS"),
        ("s3://films", {"AWS_SECRET_ACCESS_KEY": "hush"}, "secret key is wrong; check AWS_ACCESS"),
        ("s3://films", {"AWS_SECRET_ACCESS_KEY": ""}, "set AWS_SECRET_ACCESS_KEY too"),
        ("s3://films", {"AWS_ACCESS_KEY_ID": "hush\n"}, "AWS_ACCESS_KEY_ID has a space or"),
        ("s3://films", {"AWS_SESSION_TOKEN": "hush"}, "renew AWS_SESSION_TOKEN"),
        ("s3://films", {"AWS_SKIP_SIGNATURE": "true"}, "access is denied; allow"),
        ("s3://films", {"AWS_ENDPOINT_URL": "http://{closed}"}, "cannot be reached; check AWS_ENDPOINT_URL"),
        ("s3://films", {"AWS_ENDPOINT_URL": "http://{web}/html"}, "; check AWS_ENDPOINT_URL"),
        ("s3://films", {"AWS_ENDPOINT_URL": "https://{web}"}, "; check AWS_ENDPOINT_URL"),
        ("s3://films", {"AWS_ENDPOINT_URL": "{web}"}, "is not a URL; give one"),
        ("s3://films", {"AWS_ENDPOINT_URL": "http://{web}x"}, "is not a URL; give one"),
        ("s3://films", {"AWS_ENDPOINT_URL": "http://me:hush@{web}"}, "is not a URL; give one"),
        (
            "s3://films",
            {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None},
            "no credentials are set; set",
        ),
        ("s3://films", {"AWS_SECRET_ACCESS_KEY": None}, "set AWS_SECRET_ACCESS_KEY too"),
        ("s3://films", {"AWS_CA_BUNDLE": "nothing.pem"}, "cannot read AWS_CA_BUNDLE"),
        ("s3://me:hush@films", {}, "give keys in the AWS variables"),
        ("http://me:hush@{web}/locked/", {}, "HTTP 401; give the right name and password"),
        ("http://me:hush@{web}/unlisted/", {}, "HTTP 403; turn on autoindex"),
        ("http://me:hush@{web}/json/nothing/", {}, "HTTP 404; check the URL"),
        ("http://me:hush@{closed}/", {}, "connection refused; check the URL"),
        ("https://me:hush@{web}/json/", {}, "does not speak TLS; check the URL"),
        ("http://{closed}/hush@{web}/json/", {}, "write it as https://user:password@host/folder/"),
        ("http://{web}/json/?key=hush", {}, "write it as https://user:password@host/folder/"),
        ("http:/me:hush@{web}/json/", {}, "give a folder, s3://"),
        ("me:hush@{web}/json/", {}, "give a folder, s3://"),
        ("ftp://me:hush@{web}/", {}, "give a folder, s3://"),
    ],
)
def test_a_wrong_origin_gets_one_line_and_no_secret(
    minio, processes, tmp_path, monkeypatch, capfd, caplog, url, variables, said
):
    places = {"closed": f"127.0.0.1:{free_port()}"}
    places["web"] = f"127.0.0.1:{Nginx(processes, tmp_path / 'nginx', tmp_path).port}"
    for name, value in (aws_variables(minio.port) | variables).items():
        if value is None:
            monkeypatch.delenv(name)
        else:
            monkeypatch.setenv(name, value.format(**places))
    assert main(["server", url.format(**places), "--listen=127.0.0.1:0"]) == 1
    out, err = capfd.readouterr()
    assert said in err
    assert (out, caplog.text, err.count("\n")) == ("", "", 1)
    assert "hush" not in err
    assert origins.SECRET_KEY not in err
