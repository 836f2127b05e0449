"""Libraries as they really are: links, unfinished downloads, discs, swapped names and many segments."""

import os
import time
from contextlib import ExitStack, closing

import pytest

from support.live import eventually
from support.media import random_file
from xorcast.lab._scanning import rescan
from xorcast.lab.media._clips import make_noise
from xorcast.player_proxy.web._shelves import Shelves
from xorcast.server.library._library import Library, LibraryOptions
from xorcast.server.library.scan import _reading, _scanner
from xorcast.server.library.sources._folder import Folder
from xorcast.shared import Symbol, read_manifest

HOUR_AGO_NS = (int(time.time()) - 3600) * 10**9


@pytest.fixture
def root(tmp_path):
    return tmp_path / "library"


@pytest.fixture
def open_library(root, tmp_path):
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(
            closing(Library(root, 10_000, tmp_path / "library.sqlite", LibraryOptions(**options)))
        )


def put(root, *paths):
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(path.encode())
        os.utime(root / path, ns=(HOUR_AGO_NS, HOUR_AGO_NS))


def titles_of(library):
    return [title.path for title in Shelves(library.catalog).titles]


def listed(root, follows_links=False):
    warnings = []
    return [*Folder(root, follows_links).list_files(warnings.append)], warnings


def test_a_link_to_a_folder_is_followed_inside_and_by_an_option_outside(root, tmp_path):
    put(tmp_path, "library/Store/Maths/angles.mp4", "elsewhere/Nature/otters.mp4")
    (root / "Year 7").mkdir()
    (root / "Year 7/Maths").symlink_to("../Store/Maths")
    (root / "Nature").symlink_to(tmp_path / "elsewhere/Nature")
    inside = ["Store/Maths/angles.mp4", "Year 7/Maths/angles.mp4"]
    warning = "leaving out 'Nature': it is a link that leads out of the library (--follow-links)"
    assert listed(root) == (inside, [warning])
    assert listed(root, follows_links=True) == (["Nature/otters.mp4", *inside], [])


async def test_what_lies_outside_plays_under_that_option(live, root, tmp_path):
    data = random_file(tmp_path / "elsewhere/otters.mp4", 50_000)
    root.mkdir()
    (root / "Nature").symlink_to(tmp_path / "elsewhere")
    proxy = await live.client((await live.server(root, follows_links=True)).url)
    assert await live.get(proxy, "Nature/otters.mp4") == data


def test_loops_are_refused(root):
    put(root, "a/1.mp4", "b/2.mp4")
    for link, target in {"a/b": "../b", "b/a": "../a", "a/self": ".", "top": "..", "slash": "/"}.items():
        (root / link).symlink_to(target)
    paths, warnings = listed(root, follows_links=True)
    assert paths == ["a/1.mp4", "a/b/2.mp4", "b/2.mp4", "b/a/1.mp4"]
    assert (len(warnings), all("loop" in warning for warning in warnings)) == (6, True)


def test_folders_that_all_link_to_each_other_give_a_listing_of_bounded_size(root):
    put(root, *(f"{at}/film.mp4" for at in range(10)))
    for one in range(10):
        for other in set(range(10)) - {one}:
            (root / f"{one}/{other}").symlink_to(f"../{other}")
    assert len(listed(root)[0]) == 10 + 10 * 9 + 10 * 9 * 8


def test_an_ellipsis_hides_nothing_and_unfinished_downloads_are_left_out(root):
    unfinished = "half.mkv.partial~", "half.mp4.!ut", "_UNPACK_Storm/storm.mp4", "_FAILED_Storm/storm.mp4"
    put(root, "...Then Came Rain.mp4", "._...Then Came Rain.mp4", "..data/x.mp4", *unfinished)
    assert listed(root) == (["...Then Came Rain.mp4"], [])


def test_the_pieces_of_a_disc_are_served_with_one_warning_and_are_no_titles(root, open_library, caplog):
    pieces = "Old/VIDEO_TS/VTS_01_1.VOB", "Old/VIDEO_TS/VTS_01_2.VOB", "New/BDMV/STREAM/00000.m2ts"
    put(root, *pieces, "bdmv.mp4")
    rescan(library := open_library())
    assert (titles_of(library), len(library.catalog.by_path)) == (["bdmv.mp4"], 4)
    assert [caplog.text.count(f"{disc!r} is a copy of a disc") for disc in ("Old/VIDEO_TS", "New/BDMV")] == [
        1,
        1,
    ]


@pytest.mark.parametrize("restarts", [False, True])
def test_two_files_of_one_size_and_date_that_swap_names_are_noticed(root, open_library, restarts):
    put(root, "a", "b")
    rescan(library := open_library())
    for old, new in "ac", "ba", "cb":
        (root / old).rename(root / new)
    if restarts:
        library.close()
        library = open_library()
    rescan(library)
    assert [library.read(Symbol(library.catalog.by_path[name], 0))[1] for name in "ab"] == [b"b", b"a"]


def put_hls(root, folder, count):
    put(root, *(f"{folder}/parts/{at}.ts" for at in range(count)))
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:4", *(f"#EXTINF:4,\nparts/{at}.ts" for at in range(count))]
    (playlist := root / folder / "index.m3u8").write_text("\n".join([*lines, "#EXT-X-ENDLIST"]))
    os.utime(playlist, ns=(HOUR_AGO_NS, HOUR_AGO_NS))


def test_segments_are_only_hashed_and_never_show_as_titles(root, open_library, monkeypatch, caplog):
    opened, seen = [], set()
    monkeypatch.setattr(_reading, "index_file", lambda file: opened.append(file.name))
    for folder in "AB":
        put_hls(root, folder, 300)
    library = open_library()
    while library.scanner.is_first_scan:
        library.catalog.apply(*library.advance(0.002))
        seen.update(titles_of(library))
    assert (sorted(opened), len(library.catalog.by_path)) == (sorted(seen), 602)
    assert (seen, caplog.text) == ({"A/index.m3u8", "B/index.m3u8"}, "")
    library.close()
    rescan(open_library())
    assert len(opened) == 2


def test_a_segment_whose_manifest_goes_gets_a_time_index(root, open_library, caplog):
    os.utime(make_noise(root / "0.avi", 4, 0), ns=(HOUR_AGO_NS, HOUR_AGO_NS))
    (root / "index.m3u8").write_text("#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\n0.avi\n")
    rescan(library := open_library())
    (root / "index.m3u8").unlink()
    rescan(library)
    rescan(library)
    assert library.time_index(library.catalog.by_path["0.avi"]).duration_s == pytest.approx(4, abs=0.3)
    assert caplog.text == ""


async def test_the_system_announces_a_new_file_when_no_listing_is_due(live, root, monkeypatch):
    monkeypatch.setattr(_scanner, "_MAX_POLLING_SHARE", 1e-9)
    put(root, "Old/a")
    proxy = await live.client((await live.server(root, settle_s=0.2)).url)
    for path in "Old/b", "New/c":
        random_file(root / path, 100, seed=len(proxy.client.catalog.by_path))
        await eventually(lambda path=path: proxy.client.find(path))
    assert await live.get(proxy, "New/c") == (root / "New/c").read_bytes()


def test_an_hls_key_belongs_to_its_title_unless_it_lies_elsewhere():
    keys = '#EXT-X-KEY:METHOD=AES-128,URI="k/1.bin"', '#EXT-X-KEY:METHOD=AES-128,URI="https://keys.example/2"'
    text = "\n".join(["#EXTM3U", *keys, "#EXT-X-KEY:METHOD=NONE", "#EXTINF:4,", "0.ts"])
    manifest = read_manifest("x/t.m3u8", text.encode())
    assert (manifest.files, manifest.hosts) == ({"x/k/1.bin", "x/0.ts"}, {})


def files_of_dash(representation):
    mpd = '<MPD mediaPresentationDuration="PT8S"><Period><AdaptationSet><Representation id="v">{}'
    ending = "</Representation></AdaptationSet></Period></MPD>"
    return read_manifest("t.mpd", (mpd.format(representation) + ending).encode()).files


def test_a_dash_timeline_with_no_start_begins_at_zero():
    template = '<SegmentTemplate media="$Time$.m4s" presentationTimeOffset="1">'
    timeline = '<SegmentTimeline><S d="4" r="1"/></SegmentTimeline></SegmentTemplate>'
    assert files_of_dash(template + timeline) == {"0.m4s", "4.m4s"}


@pytest.mark.parametrize(
    "holder",
    [
        "<BaseURL>v.mp4</BaseURL><SegmentBase>{}</SegmentBase>",
        '<SegmentTemplate media="v.mp4">{}</SegmentTemplate>',
        '<SegmentList>{}<SegmentURL media="v.mp4"/></SegmentList>',
    ],
)
def test_a_dash_init_segment_belongs_to_its_title(holder):
    assert files_of_dash(holder.format('<Initialization sourceURL="init.mp4"/>')) == {"v.mp4", "init.mp4"}
