"""Filling a cache, and what it leaves on disk."""

import errno
import json
import struct
import subprocess
from pathlib import Path

import pytest

from support import needs
from support.live import eventually
from support.media import flip_byte, random_file
from xorcast.client.cache import _disk_room, _filler, _packs, _sizes
from xorcast.client.cache._files import ChunkFiles, Record
from xorcast.client.cache._folder import claim_folder
from xorcast.shared import BitSet, Policy, Video
from xorcast.shared.media._symbols import Symbol, digest
from xorcast.shared.runtime._errors import UserError


def size_of(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


@pytest.mark.parametrize("fraction", [0, 0.25, 1])
async def test_a_cache_takes_its_fraction_of_the_library(live, videos, tmp_path, fraction):
    server = await live.server(videos)
    proxy = await live.client(server.url, fraction=fraction)
    assert size_of(tmp_path / "cache0") / size_of(videos) == pytest.approx(fraction, abs=0.02)
    assert server.counters.fill_bytes == pytest.approx(1.025 * proxy.client.counters.fill_bytes, rel=0.02)
    assert server.counters.sent_bytes < 2000


async def test_the_servers_fraction_is_the_default(live, videos, tmp_path):
    await live.client((await live.server(videos, fraction=0.1)).url)
    assert size_of(tmp_path / "cache0") / size_of(videos) == pytest.approx(0.1, abs=0.02)


async def test_a_restart_moves_only_the_difference(live, videos, tmp_path):
    server, filled = await live.server(videos, policy=Policy.STATIC), []
    for fraction in 0.5, 0.5, 0.7, 0.2:
        proxy = await live.client(server.url, seed=None, fraction=fraction)
        assert await live.get(proxy, "0.avi") == (videos / "0.avi").read_bytes()
        assert size_of(tmp_path / "cacheNone") / size_of(videos) == pytest.approx(fraction, abs=0.05)
        filled.append(proxy.client.counters.fill_bytes / size_of(videos))
        await live.stop(proxy)
    assert filled == [pytest.approx(0.5, abs=0.05), 0, pytest.approx(0.2, abs=0.05), 0]


async def test_a_new_library_or_symbol_size_replaces_the_cache_and_nothing_else(live, videos, tmp_path):
    note = random_file(tmp_path / "cache0/notes.txt", 10)
    data = random_file(tmp_path / "other/a", 700_000)
    for library, symbol_size in (videos, 10_000), (tmp_path / "other", 1000), (tmp_path / "other", 2000):
        server = await live.server(library, symbol_size=symbol_size, grace_s=0)
        proxy = await live.client(server.url, fraction=1)
        assert size_of(tmp_path / "cache0") / size_of(library) == pytest.approx(1, abs=0.02)
        if library != videos:
            assert await live.get(proxy, "a") == data
        await live.stop(proxy)
    assert (tmp_path / "cache0/notes.txt").read_bytes() == note


async def test_damage_is_found_and_mended(live, tmp_path):
    data = random_file(tmp_path / "library/a", 9_000_000)
    # A site that keeps what it watches may mend a symbol among the extras, as the next test has it.
    server = await live.server(tmp_path / "library", policy=Policy.STATIC)
    await live.stop(await live.client(server.url))
    files = sorted((tmp_path / "cache0").rglob("*.chunk"))
    sound = [file.read_bytes() for file in files]
    flip_byte(files[0], 5000)
    flip_byte(files[1], 0)
    files[2].write_bytes(sound[2][:-1])
    proxy = await live.client(server.url)
    files[3].unlink()
    assert await live.get(proxy, "a") == data
    await eventually(lambda: files[3].exists() and [file.read_bytes() for file in files] == sound)
    assert (proxy.client.counters.damaged_symbols >= 2, proxy.client.counters.damaged_files) == (True, 2)


def test_a_symbol_that_was_mended_among_the_extras_outlasts_them(tmp_path):
    files, video = ChunkFiles(tmp_path), Video(bytes(16), 300_000, 256)
    chunk, share = (video, 0), BitSet.of([0, 1])
    records = {place: Record(digest(Symbol(video, place), bytes(256)), bytes(256)) for place in share}
    files.add(chunk, records)
    flip_byte(main_file := Path(files.path(chunk)), main_file.stat().st_size - 1)
    assert list(files.read(chunk, share)) == [0]
    files.append(chunk, {1: records[1]})
    assert (files.cut_down(chunk, share), files.read(chunk, share)) == (share, records)


async def test_playback_goes_on_while_the_disk_fails(live, videos, monkeypatch, caplog):
    def fail(*_):
        raise OSError(errno.EIO, "")

    monkeypatch.setattr(_filler, "_RETRY_S", 0.3)
    with monkeypatch.context() as patch:
        patch.setattr(ChunkFiles, "add", fail)
        proxy = await live.client((await live.server(videos)).url, ready=False, fraction=0.1)
        await eventually(lambda: "input/output error" in caplog.text)
        assert await live.get(proxy, "0.avi") == (videos / "0.avi").read_bytes()
        assert not proxy.client.ready
    await eventually(lambda: proxy.client.ready)
    assert caplog.text.count("input/output error") == 1


def blocks_of(folder):
    return int(subprocess.run(["du", "-sk", folder], capture_output=True, text=True).stdout.split()[0]) * 1024


async def test_the_size_limit_holds_at_every_write_as_the_library_grows(live, tmp_path, monkeypatch):
    peaks, replace = [], Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda *args: peaks.append(blocks_of(tmp_path / "cache0")) or replace(*args)
    )
    data = {name: random_file(tmp_path / "library" / name, 8_000_000) for name in "ab"}
    server = await live.server(tmp_path / "library", policy=Policy.STATIC)
    proxy = await live.client(server.url, cache_size_bytes=5_000_000)
    data["c"] = random_file(tmp_path / "library/c", 8_000_000)
    await eventually(lambda: "c" in proxy.client.catalog.by_path and proxy.client.ready)
    assert 4_000_000 < blocks_of(tmp_path / "cache0") <= max(peaks) <= 5_000_000
    assert 0.16 < (await live.stats(proxy))["fraction"] < 0.21
    assert await live.get(proxy, "c") == data["c"]


@pytest.fixture
def small_disk(tmp_path):
    needs.namespaces()
    (disk := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8M", "xorcast-test", disk], check=True)
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.slow
async def test_a_full_disk_shrinks_the_cache_and_room_lets_it_grow(
    small_disk, live, videos, monkeypatch, caplog
):
    monkeypatch.setattr(_disk_room, "_REGROW_EVERY_S", 0.5)
    random_file(small_disk / "other", 4_000_000)
    proxy = await live.client((await live.server(videos)).url, cache_dir=small_disk / "cache")
    assert "the disk is full" in caplog.text
    assert proxy.client.counters.cache_shrinks >= 1
    assert len(list(small_disk.glob("cache/xorcast-symbols/*"))) == 4
    assert await live.get(proxy, "0.avi") == (videos / "0.avi").read_bytes()
    assert proxy.client.counters.decode_failures == 0
    (small_disk / "other").unlink()
    await eventually(lambda: proxy.client.site.cache.stored_bytes() > 5_000_000)


async def test_a_video_that_the_server_cannot_read_is_left_out(live, tmp_path, caplog):
    data = {name: random_file(tmp_path / "library" / name, 50_000) for name in "ab"}
    server = await live.server(tmp_path / "library", settle_s=0.5)
    flip_byte(tmp_path / "library/a", 0)
    proxy = await live.client(server.url, fraction=1)
    assert (await live.get(proxy, "b"), server.counters.packets) == (data["b"], 0)
    assert "'a' has changed" in caplog.text


async def test_the_files_are_as_documented(live, tmp_path):
    data = random_file(tmp_path / "library/a", 300)
    server = await live.server(tmp_path / "library", symbol_size=256)
    proxy = await live.client(server.url, seed=7, fraction=1)
    (video,) = server.catalog.videos
    expected = b"XORC" + struct.pack("!H16sQII", 1, video.content_id, 300, 256, 0) + b"\3" + bytes(31)
    expected += (
        digest(Symbol(video, 0), data[:256]) + data[:256] + digest(Symbol(video, 1), data[256:]) + data[256:]
    )
    pack = b"XORP" + struct.pack("!HI16sI", 1, 1, video.content_id, len(expected)) + expected
    assert (tmp_path / f"cache7/xorcast-symbols/{video.content_id.hex()[:3]}.pack").read_bytes() == pack
    files, large = ChunkFiles(tmp_path / "plain"), video._replace(size=300_000)
    files.add((video, 0), proxy.client.site.cache.files.read((video, 0), BitSet(3)))
    assert (tmp_path / f"plain/{video.content_id.hex()}/0.chunk").read_bytes() == expected
    for place in 7, 2:
        files.append((large, 1), {place: Record(bytes([place]) * 16, bytes(256))})
    table = struct.pack("!256H", 0, 0, 2, 0, 0, 0, 0, 1, *[0] * 248)
    extras = b"XORE" + struct.pack("!H16sQII", 1, video.content_id, 300_000, 256, 1) + table
    extras += b"\7" * 16 + bytes(256) + b"\2" * 16 + bytes(256)
    assert (tmp_path / f"plain/{video.content_id.hex()}/1.extra").read_bytes() == extras
    identity = json.loads((tmp_path / "cache7/xorcast.json").read_text())
    assert (identity["format"], identity["seed"]) == (1, 7)


def test_a_folder_serves_one_client_at_a_time(tmp_path):
    with (
        claim_folder(tmp_path, None),
        pytest.raises(UserError, match="another client"),
        claim_folder(tmp_path, 1),
    ):
        pass


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_identity_saved_by_an_editor_reads_the_same(tmp_path, encoding):
    (tmp_path / "xorcast.json").write_text('{"format": 1,\r\n"name": "a", "seed": 5}\r\n', encoding)
    with claim_folder(tmp_path, None) as identity:
        assert (identity.name, identity.seed) == ("a", 5)


@pytest.mark.parametrize(
    ("text", "problem"), [('{"format": 99}', "has format 99"), ('{"format" 1}', "is damaged")]
)
def test_an_identity_that_cannot_be_read_is_left_as_it_is(tmp_path, text, problem):
    (tmp_path / "xorcast.json").write_text(text)
    with pytest.raises(UserError, match=problem), claim_folder(tmp_path, 1):
        pass
    assert (tmp_path / "xorcast.json").read_text() == text


def segments(root, count):
    return {
        (name := f"{number}.m4s"): random_file(root / name, 15_000, seed=number) for number in range(count)
    }


async def test_tiny_segments_share_files_so_half_of_them_takes_about_half(live, tmp_path, monkeypatch):
    # With 16 packs for 200 segments, each has as many as when there are 50,000.
    monkeypatch.setattr(_packs, "PACK_NAME_DIGITS", 1)
    data = segments(tmp_path / "library", 200)
    server = await live.server(tmp_path / "library", slots=2, policy=Policy.STATIC)
    proxy = await live.client(server.url)
    held_bytes = (await live.stats(proxy))["cache_bytes"]
    assert held_bytes == proxy.client.counters.fill_bytes == pytest.approx(200 * 7500, rel=0.1)
    assert blocks_of(tmp_path / "cache0/xorcast-symbols") < 1.05 * held_bytes
    await live.stop(proxy)
    (tmp_path / "cache0/ledger.msgpack").unlink()
    flip_byte(next((tmp_path / "cache0").rglob("*.pack")), 20_000)
    proxy = await live.client(server.url)
    assert proxy.client.counters.fill_bytes <= 15_000
    assert [await live.get(proxy, name) for name in data] == [*data.values()]


async def test_an_older_clients_tiny_segments_move_into_packs_and_none_is_fetched(
    live, tmp_path, monkeypatch
):
    data = segments(tmp_path / "library", 20)
    server = await live.server(tmp_path / "library", fraction=1)
    with monkeypatch.context() as as_older:
        as_older.setattr(_sizes, "_LARGEST_SMALL_BYTES", 0)
        await live.stop(await live.client(server.url))
    assert len(list((tmp_path / "cache0").rglob("*.chunk"))) == 20
    proxy = await live.client(server.url)
    await eventually(lambda: not list((tmp_path / "cache0").rglob("*.chunk")))
    assert [await live.get(proxy, name) for name in data] == [*data.values()]
    assert (proxy.client.counters.fill_bytes, server.counters.packets) == (0, 0)
