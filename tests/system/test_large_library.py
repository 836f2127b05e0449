"""A library that takes long to scan, with a long catalog and large caches."""

import asyncio
import random
import threading

import pytest

from support.live import eventually, held_bytes
from support.media import random_file
from xorcast.client._catalog_copy import CatalogCopy
from xorcast.client.cache import _files, _share, _sizes
from xorcast.lab._masks import held_in_chunk
from xorcast.lab._scanning import index_media, scanned_library
from xorcast.lab.media._clips import make_noise
from xorcast.server import _assembly
from xorcast.server.library.scan import _readers, _scanner
from xorcast.shared.media._symbols import Symbol, Video
from xorcast.shared.placement._design import Design, Pattern
from xorcast.shared.placement._placement import RandomPlacement
from xorcast.shared.placement._plan import Opening, Plan
from xorcast.shared.runtime._addresses import parse_listen
from xorcast.shared.runtime._errors import ProtocolError
from xorcast.shared.wire._catalog import VideoCatalog
from xorcast.shared.wire._messages import Catalog, Entries, Listing, Welcome, pack
from xorcast.shared.wire._pages import Pages, VideoEntry, pack_entry


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(_scanner, "_POLL_EVERY_S", 0.05)
    for name in "abc":
        random_file(tmp_path / "library" / name, 300_000)
    return tmp_path / "library"


@pytest.fixture
def slow_file(monkeypatch):
    """The file c is not read until this is set."""
    go_on, read_file = threading.Event(), _readers.read_file

    def read(source, job, on_read):
        assert job.path != "c" or go_on.wait(30)
        return read_file(source, job, on_read)

    monkeypatch.setattr(_readers, "read_file", read)
    monkeypatch.setattr(_assembly, "_SCAN_BEFORE_SERVING_S", 0.1)
    yield go_on
    go_on.set()


async def test_titles_play_as_they_are_read_and_ready_waits_for_all(live, root, slow_file):
    server = await live.server(root, waits_for_scan=False, slots=2)
    proxy = await live.client(server.url, ready=False)
    await eventually(lambda: proxy.client.find("b"))
    assert await live.get(proxy, "b") == (root / "b").read_bytes()
    stats = await live.stats(server)
    assert (stats["scanning"], stats["scan_read_bytes"], stats["scan_left_bytes"]) == (True, 600_000, 300_000)
    assert (proxy.client.ready, server.counters.fill_bytes) == (False, 0)
    slow_file.set()
    await live.until_ready(proxy)
    assert proxy.client.site.cache.held_bytes(proxy.client.find("c")) == 150_000


async def test_a_server_that_has_lost_its_state_costs_the_caches_nothing(live, root, slow_file):
    slow_file.set()
    server = await live.server(root, grace_s=0)
    proxy = await live.client(server.url)
    await live.stop(server)
    slow_file.clear()
    (root / "a").rename(root / "d")
    listen = parse_listen(server.url.partition("//")[2])
    server = await live.server(root, listen, waits_for_scan=False, grace_s=0)
    await eventually(lambda: proxy.client.find("d"))
    slow_file.set()
    await live.until_ready(proxy)
    assert (await live.get(proxy, "d"), server.counters.fill_bytes) == ((root / "d").read_bytes(), 0)


def test_a_process_reads_a_large_file_as_a_thread_does(tmp_path, monkeypatch):
    clip, found = make_noise(tmp_path / "a.avi", 40, 0), []
    for least_bytes in 0, 10**9:
        monkeypatch.setattr(_readers, "_WORTH_A_PROCESS_BYTES", least_bytes)
        (video,) = (library := scanned_library(tmp_path, 1000)).catalog.videos
        found.append((video, library.time_index(video), library.read(Symbol(video, 3000))))
        library.close()
    assert (found[0], found[0][1]) == (found[1], index_media(clip))


def title(number, name="Series {0}/Season 1/Series {0} S01E01 1080p.mkv"):
    content_id = random.Random(number).randbytes(16)
    listing = Listing(number, content_id, 1_700_000_000, 2_700_000, [name.format(number)])
    return content_id, pack_entry(VideoEntry(listing, Opening(250, 3), []))


def catch_up(copy, pages):
    """As a new connection does. Gives the catalog, and the size of each message."""
    copy.begin(Welcome(1, bytes(32), 0, "tcp", 10_000, 0, numbering=b"1"))
    copy.on_notice(notice := Catalog([], Plan(1, 0.5), pages=pages.digests()))
    sizes = [len(pack(notice))]
    while ask := copy.ask():
        copy.on_entries(answer := pages.answer(ask))
        sizes += len(pack(ask)), len(pack(answer))
    (catalog := VideoCatalog(10_000)).apply(copy.take_changes().videos)
    return catalog, sizes


def test_a_long_catalog_comes_in_small_pieces_and_then_only_what_differs(tmp_path):
    pages, copy = Pages(), CatalogCopy()
    for number in range(20_000):
        pages.put(*title(number))
    catalog, sizes = catch_up(copy, pages)
    assert (len(catalog.listings), max(sizes) < 26_000) == (20_000, True)
    (tmp_path / "catalog.msgpack").write_bytes(copy.pack())
    copy = CatalogCopy()
    assert copy.load(tmp_path).listings == catalog.listings
    pages.put(*title(20_000))
    assert sum(catch_up(copy, pages)[1]) < 5000
    pages.put(*title(7, "renamed"))
    pages.put(title(8)[0], None)
    catalog, _ = catch_up(copy, pages)
    assert (len(catalog.listings), catalog.numbers[catalog.by_path["renamed"]]) == (20_000, 7)


def test_a_server_whose_pages_never_match_is_refused_and_not_asked_without_end():
    (pages := Pages()).put(*title(0))
    (copy := CatalogCopy()).on_notice(Catalog([], Plan(1, 0.5), pages=pages.digests()))
    assert copy.ask()
    with pytest.raises(ProtocolError, match="do not match"):
        copy.on_entries(Entries([], []))


async def test_a_restart_of_either_end_sends_no_catalog_again(live, root, tmp_path):
    for at in range(200):
        random_file(root / f"folder/a long name of a file that is number {at}", 10)
    server = await live.server(root, state_dir=tmp_path / "state", fraction=0)
    for service in await live.client(server.url), server:
        await live.stop(service)
    first_bytes = server.counters.control_bytes
    (root / "a").unlink()
    server = await live.server(root, state_dir=tmp_path / "state", fraction=0)
    proxy = await live.client(server.url)
    assert (len(proxy.client.catalog.listings), server.counters.control_bytes < first_bytes / 5) == (
        202,
        True,
    )
    assert await live.get(proxy, "c") == (root / "c").read_bytes()


async def test_state_that_is_put_back_from_a_backup_gives_no_wrong_byte(live, root, tmp_path):
    await live.stop(await live.server(root, state_dir=tmp_path / "state"))
    backup = (tmp_path / "state/library.sqlite").read_bytes()
    for name in "de":
        (tmp_path / "state/library.sqlite").write_bytes(backup)
        (root / "d").unlink(missing_ok=True)
        data = random_file(root / name, 300_000)
        server = await live.server(root, state_dir=tmp_path / "state")
        proxy = await live.client(server.url)
        assert await live.get(proxy, name) == data
        for service in proxy, server:
            await live.stop(service)


async def test_a_restart_is_ready_without_working_out_a_share_or_opening_a_file(live, root, monkeypatch):
    server, surveying, survey = await live.server(root), threading.Event(), _files.ChunkFiles.survey
    await live.stop(first := await live.client(server.url, cache_size_bytes=None))
    monkeypatch.setattr(_share.Share, "masks", None)
    monkeypatch.setattr(
        _files.ChunkFiles, "survey", lambda *it, **how: surveying.wait(30) and survey(*it, **how)
    )
    try:
        proxy = await live.client(server.url, ready=False)
        assert await live.get(proxy, "a") == (root / "a").read_bytes()
        await eventually(lambda: held_bytes(server, 0) == 450_000)
        assert proxy.client.site.cache.stored_bytes() == first.client.site.cache.stored_bytes()
    finally:
        surveying.set()
    await live.until_ready(proxy)


async def test_a_ledger_that_a_crash_has_left_behind_is_put_right(live, root, tmp_path):
    server, ledger = await live.server(root), tmp_path / "cache0/ledger.msgpack"
    await live.stop(await live.client(server.url, fraction=0.3))
    stale = await asyncio.to_thread(ledger.read_bytes)
    await live.stop(await live.client(server.url, fraction=0.6))
    await asyncio.to_thread(ledger.write_bytes, stale)
    proxy = await live.client(server.url, fraction=0.6)
    assert (await live.get(proxy, "a"), proxy.client.counters.fill_bytes) == ((root / "a").read_bytes(), 0)


@pytest.mark.parametrize("placement", [RandomPlacement(), *(Design(it, 4, 0.5) for it in Pattern)], ids=str)
@pytest.mark.parametrize(("count", "size"), [(2, 200_000_000), (150, 1_500_000), (300, 25_000)])
def test_a_shares_masks_are_the_placements_and_its_estimate_bounds_them(placement, count, size):
    videos = [Video(random.Random(at).randbytes(16), size + at, 10_000) for at in range(count)]
    plan = Plan(1, 0.5, openings={videos[0].content_id: Opening(30, 2)})
    share = _share.Fitter(placement, 1, {}.get).fit(plan, videos, 0.3, float("inf"))
    masks = {it: list(share.masks(it)) for it in videos}
    first, spans = videos[0], share.spans[videos[0]]
    assert masks[first] == [
        held_in_chunk(placement, 1, first.content_id, spans, it) for it in range(first.chunk_count)
    ]
    assert (
        sum(_sizes.size_of(*it).disk_bytes for it in masks.items())
        <= _share.estimate(share, videos).disk_bytes
    )
