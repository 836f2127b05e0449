"""Reading HLS playlists and DASH manifests."""

from contextlib import closing

import pytest
from hypothesis import given, strategies as st

from support.live import eventually
from support.media import random_file
from support.segmented import FORMS, cut, make_source
from xorcast.lab._scanning import rescan, scanned_library
from xorcast.lab.media._clips import make_noise
from xorcast.player_proxy.web._titles import list_titles, unnamed_paths
from xorcast.shared.media._manifest import ManifestError, Segment
from xorcast.shared.media._manifest_reader import read_manifest

HLS = """#EXTM3U
#EXT-X-TARGETDURATION:4
#EXT-X-MAP:URI="init.mp4"
#EXTINF:4,
../a%20b.m4s?key=1
#EXTINF:2.5,Ünïcode
#EXT-X-BYTERANGE:100@50
all.m4s
#EXTINF:1,
#EXT-X-BYTERANGE:10
all.m4s
#EXTINF:1,
https://elsewhere.example/c.m4s
#EXT-X-ENDLIST
"""
DASH = """<?xml version="1.0"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT10S">
 <Period>
  <AdaptationSet>
   <BaseURL>v/</BaseURL>
   <SegmentTemplate media="$RepresentationID$-$Number%03d$.m4s" duration="4" startNumber="7"/>
   <Representation id="hi" bandwidth="2"/>
  </AdaptationSet>
  <AdaptationSet>
   <Representation id="a" bandwidth="1">
    <SegmentTemplate media="$Time$.m4s" timescale="10">
     <SegmentTimeline><S t="5" d="50" r="-1"/></SegmentTimeline>
    </SegmentTemplate>
   </Representation>
  </AdaptationSet>
  <AdaptationSet>
   <Representation id="b" bandwidth="1"><BaseURL>b.mp4</BaseURL><SegmentBase/></Representation>
  </AdaptationSet>
 </Period>
</MPD>
"""
SAMPLES = {"x/t.m3u8": HLS, "x/t.mpd": DASH}


def test_hls_names_and_ranges():
    manifest = read_manifest("x/t.m3u8", HLS.encode())
    assert manifest.tracks == [
        [
            Segment("a b.m4s", 4),
            Segment("x/all.m4s", 2.5, 50, 150),
            Segment("x/all.m4s", 1, 150, 160),
            Segment("", 1),
        ]
    ]
    assert (manifest.other_files, manifest.duration_s) == (["x/init.mp4"], 8.5)


def test_dash_templates_timelines_and_indexed_files():
    manifest = read_manifest("x/t.mpd", DASH.encode())
    assert manifest.tracks == [
        [Segment(f"x/v/hi-00{number}.m4s", 4) for number in (7, 8, 9)],
        [Segment("x/5.m4s", 5), Segment("x/55.m4s", 5)],
    ]
    assert (manifest.indexed_files, manifest.duration_s) == (["x/b.mp4"], 10)


@pytest.mark.parametrize("path", SAMPLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_byte_order_mark_and_crlf_change_nothing(path, encoding):
    saved = SAMPLES[path].replace("\n", "\r\n").encode(encoding)
    assert read_manifest(path, saved) == read_manifest(path, SAMPLES[path].encode())


@given(
    st.sampled_from(list(SAMPLES)),
    st.integers(0, 700),
    st.integers(0, 9),
    st.text('09-.,@:"\n#<$x', max_size=4),
)
def test_a_mutated_playlist_is_read_or_refused(path, at, removed, inserted):
    text = SAMPLES[path]
    try:
        manifest = read_manifest(path, (text[:at] + inserted + text[at + removed :]).encode())
    except ManifestError:
        return
    assert all(segment.duration_s >= 0 for track in manifest.tracks for segment in track)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("t.m3u8", HLS.replace("2.5", "long").replace("TARGET", ""), "line 8 has no duration"),
        ("t.m3u8", "<html>", "does not start with #EXTM3U"),
        ("t.mpd", DASH[:200], "not XML"),
    ],
    ids=["duration", "header", "xml"],
)
async def test_a_broken_playlist_is_served_with_a_warning(live, tmp_path, caplog, name, text, cause):
    segment = random_file(tmp_path / "library/0.ts", 30_000)
    (tmp_path / "library" / name).write_text(text)
    proxy = await live.client((await live.server(tmp_path / "library")).url)
    assert [await live.get(proxy, it, speed=1) for it in (name, "0.ts")] == [text.encode(), segment]
    assert cause in caplog.text


async def test_a_rewritten_playlist_is_served_fresh(live, tmp_path):
    (tmp_path / "library").mkdir()
    (file := tmp_path / "library/t.m3u8").write_text(HLS)
    proxy = await live.client((await live.server(file.parent, settle_s=600)).url)
    assert await live.get(proxy, "t.m3u8") == HLS.encode()
    before = proxy.client.find("t.m3u8")
    file.write_text(HLS.replace("2.5", "3.25"))
    await eventually(lambda: proxy.client.find("t.m3u8") != before)
    assert await live.get(proxy, "t.m3u8") == file.read_bytes()


async def test_the_library_lists_titles_and_not_their_parts(live, tmp_path):
    source, root = make_source(tmp_path / "source.mp4", 12, 0), tmp_path / "library"
    expected = sorted(str(cut(source, root / form, form).relative_to(root)) for form in FORMS)
    proxy = await live.client((await live.server(root)).url, fraction=1)
    titles = (await (await live.http.get(f"{proxy.url}/library.json")).json())["titles"]
    assert [title["path"] for title in titles] == expected
    assert all(title["duration_s"] == pytest.approx(12, abs=0.3) for title in titles)
    assert all(title["cached_bytes"] == title["bytes"] > 900_000 for title in titles)


def titles_and_paced(root):
    """Each title's whole seconds, and the files that have a time index."""
    with closing(scanned_library(root, 10_000)) as library:
        titles = {
            it.path: round((it.duration_ms or 0) / 1000)
            for it in list_titles(library.catalog, unnamed_paths(library.catalog))
        }
        return titles, {path for path, video in library.catalog.by_path.items() if library.time_index(video)}


@pytest.fixture
def episodes(tmp_path):
    for number in 1, 2:
        make_noise(tmp_path / f"tv/ep{number}.ts", 30, number, rate_bps=50_000)
    return {"tv/ep1.ts": 30, "tv/ep2.ts": 30}


@pytest.mark.parametrize(
    "saved",
    [
        b"#EXTM3U\n#EXTINF:30,Episode 1\nep1.ts\n",
        b"#EXTM3U\r\n#EXTINF:-1,Caf\xe9\r\n#EXTVLCOPT:start-time=3\r\nhttp://tv.example/videos/tv/ep1.ts\r\n",
        "ep1.ts\nep2.ts\n".encode("utf-16"),
    ],
    ids=["extended", "latin-1", "bare"],
)
async def test_a_saved_list_is_served_but_is_no_title_and_hides_nothing(
    live, tmp_path, episodes, caplog, saved
):
    (tmp_path / "tv/favourites.m3u8").write_bytes(saved)
    assert titles_and_paced(tmp_path) == (episodes, set(episodes))
    proxy = await live.client((await live.server(tmp_path / "tv")).url)
    assert await live.get(proxy, "favourites.m3u8") == saved
    assert "favourites" not in caplog.text


def test_a_broken_playlist_hides_its_segments_and_no_video(tmp_path, episodes):
    for seed, name in enumerate(["0.ts", "trailer.ts"]):
        make_noise(tmp_path / "tv" / name, 4, seed, rate_bps=50_000)
    (tmp_path / "tv/t.m3u8").write_text("#EXTM3U\n#EXT-X-VERSION:3\n0.ts\nep1.ts\n")
    videos = episodes | {"tv/trailer.ts": 4}
    assert titles_and_paced(tmp_path) == (videos | {"tv/t.m3u8": 0}, set(videos))


def absolute_playlist(folder, name, base_url):
    for number in range(2):
        make_noise(folder / f"a b/{number}.ts", 4, number, rate_bps=50_000)
    (folder / name).write_text(
        f"#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\n{base_url}0.ts\n#EXTINF:4,\n{base_url}1.ts?speed=2\n"
        if name.endswith(".m3u8")
        else f"""<MPD mediaPresentationDuration="PT8S"><BaseURL>{base_url}</BaseURL><Period><AdaptationSet>
            <SegmentTemplate media="$Number$.ts" duration="4" startNumber="0"/><Representation id="v"/>
            </AdaptationSet></Period></MPD>"""
    )


@pytest.mark.parametrize("name", ["t.m3u8", "t.mpd"])
@pytest.mark.parametrize("origin", ["http://127.0.0.1:8080", "HTTPS://tv.example", "//[::1]:81", ""])
def test_absolute_urls_that_name_a_client_make_one_title(tmp_path, caplog, name, origin):
    absolute_playlist(tmp_path, name, f"{origin}/videos/a%20b/")
    assert (titles_and_paced(tmp_path), caplog.messages) == (({name: 8}, set()), [])


@pytest.mark.parametrize("name", ["t.m3u8", "t.mpd"])
@pytest.mark.parametrize("route", ["a%20b", "videos/other"])
def test_absolute_urls_that_lead_elsewhere_get_one_warning(tmp_path, caplog, name, route):
    absolute_playlist(tmp_path, name, f"https://cdn.example/{route}/")
    with closing(scanned_library(tmp_path, 10_000)) as library:
        random_file(tmp_path / "new", 10)
        rescan(library)
        assert library.catalog.named_by == {}
    assert [f"{name!r} names files at 'cdn.example'" in it for it in caplog.messages] == [True]
