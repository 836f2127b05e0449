"""Manifests that bend the rules as packagers and editors do, and those that are past a limit."""

import cProfile
import pstats
import tracemalloc

import pytest
from hypothesis import given, strategies as st

from xorcast.server.library import _manifests
from xorcast.shared import ManifestError, Segment, Video, read_manifest
from xorcast.shared.media import _manifest
from xorcast.shared.media._manifest import Manifest, url_of

HLS = "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\n1.ts\n#EXTINF:6,\n2.ts\n#EXT-X-ENDLIST\n"
TEMPLATE = '<SegmentTemplate media="$Number$.ts" duration="6"/>'


def mpd(inside=TEMPLATE):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<MPD mediaPresentationDuration="PT12S"><Period>\n'
        f'<AdaptationSet><Representation id="v" bandwidth="1">{inside}</Representation></AdaptationSet>\n'
        "</Period></MPD>\n"
    )


def timeline(entries, media="$Number$.ts"):
    return mpd(
        f'<SegmentTemplate media="{media}"><SegmentTimeline>{entries}</SegmentTimeline></SegmentTemplate>'
    )


def read(text, encoding="utf-8"):
    return read_manifest("t.m3u8" if "#EXT" in text else "t.mpd", text.encode(encoding))


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        (HLS, "#EXTINF", "#EXT-X-KEYFRAMES:3\n#EXT-X-MAPPING:URI=x\n#EXT-X-VERSION:x\n#EXTINF"),
        (HLS, "#EXTINF", "#EXT-X-PROGRAM-DATE-TIME:soon\n#EXT-X-BYTERANGE:x\n#EXTINF"),
        (HLS, "DURATION:6", "DURATION:6.0"),
        (HLS, "#EXT-X-TARGETDURATION:6\n", ""),
        (HLS, "#EXTM3U", "# made by a packager\n\n#EXTM3U"),
        (HLS, "#EXTINF:6,", "#EXTINF: 6.000"),
        (HLS, "#EXTINF:6,", '#EXTINF:6 tvg-name="a,b",Title\u2028on'),
        (HLS, "#EXTINF:6,", "#EXTINF:-1,"),
        (HLS, "#EXTINF:6,\n", ""),
        (HLS, "#EXT-X-ENDLIST", "#EXTINF:6,"),
        (HLS, "\n", " \r\r\n\t"),
        (HLS, "\n", "\r"),
        (mpd(), "<AdaptationSet", '<AdaptationSet id="video" maxWidth="wide"'),
        (mpd(), 'bandwidth="1"', 'bandwidth="1.5e6"'),
        (mpd(), 'duration="6"', 'duration=" 6.0 " startNumber="1st" timescale=""'),
        (mpd(), "PT12S", "P0Y0M0DT0H0M12,0S"),
        (mpd(), "PT12S", "pt12"),
        (mpd(), "<Period", '<Period start="0"'),
        (mpd(), "$Number$.ts", "$Number%d$.ts?a={1}&b=2"),
        (mpd(), "<?xml", "\n<!-- made by a packager --><?xml"),
        (mpd(), "<MPD", '<!DOCTYPE MPD [<!ENTITY e "x">]><MPD e="&e;"'),
        (mpd(), "</MPD>", "</MPD>\0\0"),
        (mpd(), "UTF-8", "UTF-16"),
        (mpd(), "Period", "dash:Period"),
        (mpd(), TEMPLATE, '<SegmentList><SegmentURL media="1.ts"/><SegmentURL media="2.ts"/></SegmentList>'),
    ],
    ids=lambda it: it if len(it) < 70 else "",
)
def test_what_players_pass_over_changes_nothing(text, old, new):
    assert old in text
    assert read(text.replace(old, new)) == Manifest([[Segment("1.ts", 6), Segment("2.ts", 6)]], duration_s=12)


@pytest.mark.parametrize("text", [HLS.replace("6,", "6,Café"), mpd(TEMPLATE + "<Label>Café</Label>")])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be", "utf-32"])
def test_the_encoding_changes_nothing(text, encoding):
    assert read(text, encoding).files == {"1.ts", "2.ts"}


@pytest.mark.parametrize(
    ("name", "code_page"), [("é.mp4", "windows-1252"), ("é.mp4", "ISO-8859-1"), ("й.mp4", "windows-1251")]
)
def test_a_name_is_read_in_the_code_page_that_dash_declares(name, code_page):
    text = mpd(f"<BaseURL>{name}</BaseURL>").replace("UTF-8", code_page)
    assert read(text, code_page).files == {name}
    assert read(text, "utf-8").files == {name}


def test_a_name_in_hls_must_be_unicode():
    with pytest.raises(ManifestError, match="is not UTF-8"):
        read(HLS.replace("1.ts", "é.ts"), "cp1252")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (mpd('<SegmentTemplate media="$Number$" duration="4" endNumber="2"/>'), ["1", "2"]),
        (
            mpd('<SegmentTemplate media="$Number$" duration="4" endNumber="2"/>').replace("PT12S", ""),
            ["1", "2"],
        ),
        (mpd('<SegmentTemplate media="$Number$" duration="0.7"/>').replace("12S", "2.1S"), ["1", "2", "3"]),
        (timeline('<S n="5" d="4" r="2"/>', "$Number$"), ["5", "6", "7"]),
        (timeline('<S d="4"/><S n="8" d="4"/><S d="4"/>', "$Number$"), ["1", "8", "9"]),
        (timeline('<S d="4" r="-1"/>', '$Number$" endNumber="2'), ["1", "2"]),
        (timeline(f'<S t="{2**60 + 1}" d="2" r="1"/>', "$Time$"), [str(2**60 + 1), str(2**60 + 3)]),
        (mpd('<SegmentList><SegmentURL media="s.vtt"/></SegmentList>'), ["s.vtt"]),
        (mpd('<SegmentTemplate media="$RepresentationID$$$.vtt"/>'), ["v$.vtt"]),
        (mpd("<BaseURL><!-- hd -->v.mp4</BaseURL>"), ["v.mp4"]),
        (mpd("<BaseURL>\n v<!-- hd -->.<![CDATA[mp4?a&b]]>\n</BaseURL>"), ["v.mp4"]),
        ('#EXTM3U\n#EXT-X-STREAM-INF:RESOLUTION=auto\na\n#EXT-X-MEDIA:NAME="x", URI="b"', ["a", "b"]),
    ],
    ids=lambda it: " ".join(it) if isinstance(it, list) else "",
)
def test_the_right_files_are_named(text, names):
    assert sorted(read(text).files) == names


@given(st.lists(st.sampled_from(["a", ".", "..", "/", "//", "?", "#", ":", ";", " ", "%2F", "videos/", "é"])))
def test_the_short_cut_in_resolving_gives_what_the_long_way_does(pieces):
    reference, base_url = "".join(pieces).strip(), url_of("x y/t.m3u8")
    assert Manifest().resolve(base_url, reference) == (_manifest._locate(base_url, reference)[0] or "")


def keyed(count):
    entry = '#EXT-X-KEY:METHOD=AES-128,URI="{0}.key"\n#EXTINF:4,\n{0}.ts\n'
    return "#EXTM3U\n" + "".join(map(entry.format, range(count)))


def count_calls(work):
    with cProfile.Profile() as profile:
        work()
    return pstats.Stats(profile).total_calls


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("make", [keyed, lambda count: timeline('<S d="4"/>' * count)], ids=["HLS", "DASH"])
def test_work_and_memory_grow_in_proportion(make):
    small, large = make(500), make(4000)
    assert len(read(large).tracks[0]) == 4000
    assert count_calls(lambda: read(large)) < 9 * count_calls(lambda: read(small))
    assert peak_bytes(lambda: read(large)) < 12 * peak_bytes(lambda: read(small))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: timeline('<S d="4"/>' * 400_000), "200,000 segments"),
        (lambda: timeline('<S d="4"/>' * 1_600_000), "200,000 segments"),
        (lambda: timeline('<S d="4" r="99999999999"/>'), "200,000 segments"),
        (lambda: timeline('<S d="4" r="99999"/>', "$Number$?" + "x" * 4000), "64,000,000 characters"),
        (lambda: timeline('<S d="4"/>', "x" * 5000), "4,096 characters"),
        (lambda: mpd("<a>" * 1_000_000), "100 deep"),
        (lambda: mpd("<a" + ' b=""' * 1_000_000), "more than 1 MiB"),
        (lambda: '<!DOCTYPE a [<!ENTITY a "x"><!ENTITY b "&a;&a;">]><MPD/>', "entity that could grow"),
        (lambda: HLS + "\n" * (16 << 20), "larger than 16 MiB"),
    ],
)
def test_past_a_limit_it_is_refused_under_a_cap_on_memory(make, cause):
    text = make()

    def refuse():
        with pytest.raises(ManifestError, match=cause):
            read(text)

    assert peak_bytes(refuse) < 100e6


def test_a_playlist_of_too_many_segments_is_refused():
    with pytest.raises(ManifestError, match="200,000 segments"):
        read(HLS + "a\n" * 8_000_000)


def test_a_refused_manifest_is_read_once_however_the_library_changes(caplog):
    data, reads = timeline('<S d="4"/>' * 400_000).encode(), []
    indexer = _manifests.ManifestIndexer(lambda path: reads.append(path) or data)
    files = {"t.mpd": Video(b"t", len(data), 1)}
    for number in range(3):
        files[f"{number}.m4s"] = Video(bytes([number]), 1, 1)
        assert indexer.index(files, {}).segments == files.keys() - {"t.mpd"}
    assert (reads, len(caplog.messages)) == (["t.mpd"], 1)
