"""What the request log counts, how spreadsheets see it, and what `--demand` makes of a log's titles."""

import csv
import io
import math
from types import SimpleNamespace

import numpy as np
import pytest

from xorcast.lab.traces._trace import read_trace
from xorcast.server.policies._request_log import RequestLog
from xorcast.server.policies.auto._past_viewings import PastViewings
from xorcast.shared import Listing, ManifestSummary, UserError, VideoCatalog

RELEASED = "time,client,title,watched_bytes\r\n2024-01-31T20:15:00.000+00:00,a,/old;=1.mp4,9\r\n"


def catalog_of(paths, manifests=()):
    catalog = VideoCatalog(10)
    catalog.apply(
        [Listing(at, bytes([at]) * 16, 10, None, [it]) for at, it in enumerate(paths)],
        {path: ManifestSummary(0, parts, False) for path, parts in dict(manifests).items()},
    )
    return catalog


def log_reads(path, catalog, client="site"):
    log = RequestLog(path)
    for video in catalog.videos:
        log.on_viewed(catalog, SimpleNamespace(name=client), video, range(1), 0)
    log._write(log._take_rows(math.inf))
    return read_trace(path).names


def test_only_videos_are_logged(tmp_path):
    paths = [
        "a.mp4",
        "a.en.srt",
        "a.JPG",
        "index.html",
        "mine.m3u8",
        "b/i.m3u8",
        "b/0.ts",
        "b/0.vtt",
        "b/k.key",
    ]
    log_reads(tmp_path / "log", catalog_of(paths, {"b/i.m3u8": ["b/0.ts", "b/0.vtt"]}))
    rows = (tmp_path / "log").read_text().splitlines()[1:]
    assert [it.partition(",")[2] for it in rows] == ["site,/a.mp4,10", "site,/b/i.m3u8,30"]


@pytest.mark.parametrize("separator", ",;\t")
def test_names_stay_text_whatever_a_spreadsheet_splits_at(tmp_path, separator):
    names = ["x;=1+1;.mp4", "x\t=1+1\t.mp4", "x,@A1,.mp4", 'x";"+1.mp4', "x\n-1.mp4", "=1.mp4", "x;'=1.mp4"]
    assert set(log_reads(tmp_path / "log", catalog_of(names), client="-1")) == {f"/{it}" for it in names}
    text = (tmp_path / "log").read_text()
    rows = list(csv.reader(io.StringIO(text), delimiter=separator))
    assert not [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))]
    assert all(f'"/x{it}' in text for it in ";\t")


@pytest.mark.parametrize(
    "saved",
    [
        RELEASED,
        RELEASED + "2024-01-31T20:15:01.000+00:00,a,/old.en.srt,9\r\n",
        RELEASED.rstrip(),
        "\ufeff" + RELEASED,
        RELEASED.replace("time,client", '"time","client"'),
    ],
    ids=["as it was", "with subtitles", "unended", "marked", "quoted"],
)
def test_an_older_log_is_added_to_and_loses_no_viewing(tmp_path, saved):
    (tmp_path / "log").write_bytes(saved.encode())
    assert log_reads(tmp_path / "log", catalog_of(["new.mp4"])) == ("/new.mp4", "/old;=1.mp4")
    assert (tmp_path / "log").read_bytes().startswith(saved.encode())


@pytest.mark.parametrize("data", [RELEASED.replace(",", ";").encode(), RELEASED.encode("utf-16")])
def test_a_log_that_was_saved_in_another_form_is_left_alone(tmp_path, data):
    (tmp_path / "log").write_bytes(data)
    with pytest.raises(UserError, match="in UTF-8 with commas"):
        RequestLog(tmp_path / "log")
    assert (tmp_path / "log").read_bytes() == data


@pytest.mark.parametrize(
    ("name", "paths"),
    [
        ("/videos/show", {"show/hd/i.m3u8", "show/hd/0.ts"}),
        ("/", {"0.ts"}),
        ("D:\\Videos\\films\\a b.mp4", {"films/a b.mp4"}),
        ("https://tv.example/videos/films/a%20b.mp4?t=1", {"films/a b.mp4"}),
    ],
)
def test_demand_finds_folders_of_renditions_urls_and_paths_of_windows(name, paths):
    manifests = {"show/all.m3u8": ["show/hd/i.m3u8"], "show/hd/i.m3u8": ["show/hd/0.ts"], "i.m3u8": ["0.ts"]}
    catalog = catalog_of([*manifests, "show/hd/0.ts", "0.ts", "films/a b.mp4"], manifests)
    views, _ = PastViewings(np.zeros(1), np.zeros(1, np.int64), [name], 1).recall(catalog, 4, 1)
    assert set(map(catalog.name, views)) == paths
