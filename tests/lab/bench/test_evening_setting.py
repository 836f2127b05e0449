"""The evening benchmark is fair to nginx, and its table adds up. test_bench.py runs it."""

import shutil
from collections import Counter
from types import SimpleNamespace

import pytest

from xorcast.client.requests._received import _UNCLAIMED_BYTES
from xorcast.lab.bench._nginx import SLICE_BYTES, SliceCache
from xorcast.lab.bench._sites import READ_AHEAD_S
from xorcast.lab.bench.evening._evening import Measured, bench_evening, tabulate
from xorcast.lab.bench.evening._history import lru_contents, write_request_log
from xorcast.lab.bench.evening._playing import Played
from xorcast.lab.bench.evening._setting import FULL, QUICK, Setting
from xorcast.lab.bench.evening._systems import LRU, PRELOADED, XORCAST
from xorcast.lab.sim.evening._audience import Viewing, draw_audience
from xorcast.shared import UserError, no_progress


def setting_without_files(scale, folder):
    audience = draw_audience(scale.evening, 0)
    sizes = [it.size_bytes for it in audience.titles]
    return Setting(scale, 0, audience, [folder / f"{at}.avi" for at in range(len(sizes))], sizes, [])


def test_the_preload_is_the_most_popular_titles_and_no_other_would_fit(tmp_path):
    sizes = setting_without_files(FULL, tmp_path).sizes
    held = FULL.preloaded(sizes)
    spare_bytes = FULL.disk_bytes(sum(sizes)) - sum(sizes[it] for it in held)
    assert held[:20] == list(range(20))
    assert 0 <= spare_bytes < min(size for at, size in enumerate(sizes) if at not in held)


def test_nginx_gets_as_much_as_a_client_keeps_in_memory():
    assert FULL.memory_bytes == _UNCLAIMED_BYTES


def test_lru_caches_start_full(tmp_path):
    setting = setting_without_files(QUICK, tmp_path)
    disk_bytes = QUICK.lru_bytes(sum(setting.sizes))
    sizes = {video.name: size for video, size in zip(setting.videos, setting.sizes, strict=True)}
    contents = lru_contents(setting)
    assert len(set(map(tuple, contents))) == QUICK.evening.clients
    for slices in contents:
        empty = SliceCache(disk_bytes, sizes)
        assert disk_bytes - 2 * SLICE_BYTES < sum(empty.read(name, [at]) for name, at in slices) < disk_bytes


def test_the_server_is_told_of_earlier_evenings_in_their_proportions(tmp_path):
    setting = setting_without_files(FULL, tmp_path)
    write_request_log(setting, tmp_path / "log.csv")
    counts = Counter(line.split(",")[2] for line in (tmp_path / "log.csv").read_text().splitlines()[1:])
    for rank in 0, 9:
        share = counts[f"/{rank}.avi"] / counts.total()
        assert share == pytest.approx(setting.audience.titles[rank].popularity, rel=0.2)


def test_a_leaver_reads_what_was_watched_and_a_few_seconds_more(tmp_path):
    setting = setting_without_files(FULL, tmp_path)
    slices_per_s = setting.sizes[0] / FULL.evening.duration_s / SLICE_BYTES
    read = setting.slices_read(Viewing(site=0, title=0, start_s=0, position_s=30, length_s=10))
    assert 0 <= 30 * slices_per_s - read.start < 1
    assert 0 <= read.stop - (40 + READ_AHEAD_S) * slices_per_s < 1


def test_the_fill_is_repaid_by_what_each_evening_saves():
    def measured(fill_mb, link_mb):
        return Measured(fill_mb * 10**6, Played([(0, 0), (1, link_mb * 10**6)], 0, 0, 0))

    systems = {LRU: measured(0, 30), PRELOADED: measured(500, 20), XORCAST: measured(100, 10)}
    columns = "per_watched", "ratio", "repaid_after", "if_its_fill_is_free"
    assert [[row[it] for it in columns] for row in tabulate(systems, 100e6)] == [
        [0.3, 3, 5, 5],
        [0.2, 2, 0, 10],
        [0.1, 1, None, None],
    ]


async def test_a_small_disk_is_refused_before_anything_is_written(monkeypatch, tmp_path):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10**9))
    with pytest.raises(UserError, match=r"needs [\d.]+ GB in .*, which has 1.0 GB free; set TMPDIR"):
        await bench_evening(tmp_path, False, no_progress)
    assert list(tmp_path.iterdir()) == []
