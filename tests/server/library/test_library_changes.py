"""A library that changes under a running server, and what a restart remembers of it."""

import asyncio
import os
import sqlite3
from contextlib import closing

import aiohttp
import pytest

from support.live import cached_videos, eventually, offered
from support.media import flip_byte, random_file
from xorcast.lab._scanning import rescan, scanned_library
from xorcast.lab.media._clips import make_noise
from xorcast.server._counters import ServerCounters
from xorcast.server.library import _library
from xorcast.server.library._library import Library, UnreadableError
from xorcast.server.library.scan import _scanner
from xorcast.shared.media._symbols import Symbol
from xorcast.shared.runtime._errors import UserError

pytestmark = pytest.mark.usefixtures("quick_polling")


@pytest.fixture
def root(tmp_path):
    for name in "ab":
        random_file(tmp_path / "library" / name, 500_000)
    return tmp_path / "library"


async def test_videos_are_added_renamed_and_removed(live, root, tmp_path):
    server = await live.server(root, settle_s=0.2, grace_s=0)
    proxy = await live.client(server.url)
    data = random_file(root / "new/c", 700_000)
    await offered(proxy, "a", "b", "new/c")
    assert await live.get(proxy, "new/c") == data
    # Nobody fills a new title. The site keeps what was watched, and writes it after the player has it.
    await eventually(lambda: cached_videos(tmp_path) == 3)

    before = server.counters.hashed_bytes, server.counters.fill_bytes
    (root / "new").rename(root / "moved")
    await offered(proxy, "a", "b", "moved/c")
    assert (server.counters.hashed_bytes, server.counters.fill_bytes) == before

    (root / "a").unlink()
    await offered(proxy, "b", "moved/c")
    with pytest.raises(aiohttp.ClientResponseError, match="404"):
        await live.get(proxy, "a")
    assert (cached_videos(tmp_path), server.counters.library_changes, proxy.client.counters.connections) == (
        2,
        3,
        1,
    )
    assert await live.get(await live.client(server.url, seed=1), "moved/c") == data


@pytest.mark.parametrize("in_place", [True, False])
async def test_a_response_never_mixes_a_video_with_its_replacement(live, tmp_path, in_place):
    (root := tmp_path / "library").mkdir()
    old, new = (make_noise(tmp_path / f"{seed}.avi", 60, seed).read_bytes() for seed in range(2))
    (root / "a.avi").write_bytes(old)
    proxy = await live.client((await live.server(root, settle_s=0.2)).url)
    async with live.http.get(f"{proxy.url}/videos/a.avi?speed=5") as response:
        received = await response.content.readexactly(2_000_000)
        if in_place:
            (root / "a.avi").write_bytes(new)
        else:
            (tmp_path / "1.avi").replace(root / "a.avi")
        try:
            async for data in response.content.iter_any():
                received += data
        except aiohttp.ClientPayloadError:
            pass
    assert (old.startswith(received), len(received) < len(old)) == (True, True)
    await eventually(
        lambda: (
            [f'"{it.content_id.hex()}"' for it in proxy.client.catalog.videos]
            not in ([], [response.headers["ETag"]])
        )
    )
    assert (
        await live.get(proxy, "a.avi", Range="bytes=2000000-", **{"If-Range": response.headers["ETag"]})
        == new
    )


async def test_a_file_is_not_offered_while_it_grows_or_is_open_for_writing(live, root):
    server = await live.server(root, settle_s=0.5)
    proxy = await live.client(server.url)
    for _ in range(15):
        with (root / "c").open("ab") as file:
            file.write(bytes(1000))
        await asyncio.sleep(0.05)
    with (root / "c").open("ab") as file:
        await asyncio.sleep(1.2)
        assert server.counters.library_changes == 0
        file.write(b"end")
    await offered(proxy, "a", "b", "c")
    assert (await live.get(proxy, "c"), server.counters.library_changes) == (bytes(15_000) + b"end", 1)


async def test_a_disk_that_goes_away_for_a_while_costs_no_fill_and_no_hashing(live, root, tmp_path):
    server = await live.server(root)
    proxy = await live.client(server.url)
    before = server.counters.hashed_bytes, server.counters.fill_bytes
    root.rename(tmp_path / "away")
    root.mkdir()
    await offered(proxy)
    (tmp_path / "away").replace(root)
    await offered(proxy, "a", "b")
    assert await live.get(proxy, "a") == (root / "a").read_bytes()
    assert (server.counters.hashed_bytes, server.counters.fill_bytes) == before


async def test_a_file_that_turns_into_a_link_out_of_the_library_is_never_read(
    live, root, tmp_path, monkeypatch
):
    monkeypatch.setattr(_scanner, "_POLL_EVERY_S", 60)
    server = await live.server(root)
    proxy = await live.client(server.url, fraction=0)
    random_file(tmp_path / "secret", 500_000)
    (root / "a").unlink()
    (root / "a").symlink_to(tmp_path / "secret")
    async with live.http.get(f"{proxy.url}/videos/a") as response:
        assert (response.status, "has changed" in await response.text()) == (502, True)
    assert (server.counters.packets, await live.get(proxy, "b")) == (0, (root / "b").read_bytes())


def hashed_by_a_start(root, tmp_path, symbol_size=1000):
    counters = ServerCounters()
    with closing(Library(root, symbol_size, tmp_path / "library.sqlite", counters=counters)) as library:
        rescan(library)
        for path, video in library.catalog.by_path.items():
            assert (
                library.read(Symbol(video, 1))[1] == (root / path).read_bytes()[symbol_size : 2 * symbol_size]
            )
    return counters.hashed_bytes


def test_a_restart_hashes_only_what_has_changed(root, tmp_path):
    assert [hashed_by_a_start(root, tmp_path) for _ in range(2)] == [1_000_000, 0]
    random_file(root / "b", 300_000)
    assert hashed_by_a_start(root, tmp_path) == 300_000
    assert hashed_by_a_start(root, tmp_path, symbol_size=2000) == 800_000
    with closing(sqlite3.connect(tmp_path / "library.sqlite")) as db:
        assert db.execute("SELECT count(*) FROM scans").fetchone() == (2,)


def test_a_change_that_keeps_the_size_and_the_date_is_found_by_the_first_read(root):
    with closing(scanned_library(root, 1000)) as library:
        status, old = (root / "a").stat(), library.catalog.by_path["a"]
        flip_byte(root / "a", 0)
        os.utime(root / "a", ns=(status.st_atime_ns, status.st_mtime_ns))
        rescan(library)
        assert library.catalog.by_path["a"] == old
        with pytest.raises(UnreadableError):
            library.read(Symbol(old, 0))
        rescan(library)
        assert library.read(Symbol(library.catalog.by_path["a"], 0))[1] == (root / "a").read_bytes()[:1000]


def test_damaged_state_is_made_anew_and_that_of_a_later_release_is_left_alone(root, tmp_path, caplog):
    hashed_by_a_start(root, tmp_path)
    flip_byte(tmp_path / "library.sqlite", 3)
    assert hashed_by_a_start(root, tmp_path) == 1_000_000
    assert "is damaged" in caplog.text
    with closing(sqlite3.connect(tmp_path / "library.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    stored = (tmp_path / "library.sqlite").read_bytes()
    with pytest.raises(UserError, match="has format 99"):
        hashed_by_a_start(root, tmp_path)
    assert (tmp_path / "library.sqlite").read_bytes() == stored


def test_an_sql_error_is_not_blamed_on_the_videos(root, tmp_path):
    hashed_by_a_start(root, tmp_path)
    with closing(sqlite3.connect(tmp_path / "library.sqlite")) as db:
        db.execute("DROP TABLE hashes")
    with pytest.raises(UserError, match="cannot store the library's hashes: no such table"):
        hashed_by_a_start(root, tmp_path, symbol_size=2000)


def test_a_manifest_that_could_not_be_read_is_tried_again(tmp_path, monkeypatch):
    def fail(*_):
        raise UnreadableError

    random_file(tmp_path / "0.ts", 900)
    (tmp_path / "a.m3u8").write_text("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n")
    monkeypatch.setattr(_library, "_READ_AGAIN_S", 0)
    with monkeypatch.context() as patch:
        patch.setattr(Library, "read", fail)
        library = scanned_library(tmp_path, 1000)
    with closing(library):
        assert library.catalog.named_by == {}
        rescan(library)
        assert library.catalog.named_by == {"0.ts": ["a.m3u8"]}
