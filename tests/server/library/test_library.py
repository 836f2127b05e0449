import os
import tracemalloc

import av
import pytest

from support import needs
from support.media import BYTES_PER_S, flip_byte, random_file
from xorcast.lab._scanning import index_media, require_files, rescan, scanned_library
from xorcast.lab.media._clips import make_clip, make_noise
from xorcast.server.library._library import UnreadableError
from xorcast.shared.media._symbols import Symbol, digest


@pytest.fixture
def scan(tmp_path, request):
    def run():
        library = scanned_library(tmp_path, 1000)
        request.addfinalizer(library.close)
        return library

    return run


def test_files_are_cut_into_symbols_with_digests(tmp_path, scan):
    data = random_file(tmp_path / "a/b/film.bin", 2500)
    library = scan()
    video = library.catalog.by_path["a/b/film.bin"]
    symbols = [Symbol(video, number) for number in range(video.symbol_count)]
    pieces = data[:1000], data[1000:2000], data[2000:]
    assert list(map(library.read, symbols)) == list(zip(map(digest, symbols, pieces), pieces, strict=True))


def test_copies_are_one_video_and_stand_in_for_each_other(tmp_path, scan):
    data = random_file(tmp_path / "a", 2500)
    (tmp_path / "b").write_bytes(data)
    last = random_file(tmp_path / "c", 10)
    library = scan()
    (tmp_path / "a").unlink()
    assert [listing.paths for listing in library.catalog.listings.values()] == [["a", "b"], ["c"]]
    assert [library.read(Symbol(video, 0))[1] for video in library.catalog.videos] == [data[:1000], last]


def test_a_changed_file_is_refused(tmp_path, scan):
    random_file(tmp_path / "a", 2500)
    library = scan()
    flip_byte(tmp_path / "a", 1500)
    with pytest.raises(UnreadableError, match="'a' has changed"):
        library.read(Symbol(library.catalog.videos[0], 1))


def test_only_plain_visible_files_inside_the_library_are_offered(tmp_path, caplog):
    root = tmp_path / "library"
    for path in "library/ok", "library/.hidden", "library/.git/x", "library/film.mp4.part", "secret/x":
        random_file(tmp_path / path, 3)
    os.mkfifo(root / "pipe")
    for name, target in {
        "in": "ok",
        "out": "../secret/x",
        "dir": "../secret",
        "loop": "loop",
        "no": "x",
    }.items():
        (root / name).symlink_to(target)
    (root / os.fsdecode(b"caf\xe9")).touch()
    assert list(require_files(root)) == ["in", "ok"]
    assert caplog.text.count("leads out of the library") == 2
    assert "not UTF-8" in caplog.text


def test_a_large_file_is_never_in_memory(tmp_path, scan):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(50_000_000)
    tracemalloc.start()
    scan()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 15_000_000


def test_segments_of_a_playlist_get_no_clock(tmp_path, scan):
    (tmp_path / "hls").mkdir()
    (tmp_path / "hls/list.m3u8").write_text(
        "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n"
    )
    make_noise(tmp_path / "hls/0.ts", 2, seed=0)
    make_noise(tmp_path / "alone.ts", 2, seed=1)
    library = scan()
    assert [path for path, video in library.catalog.by_path.items() if library.time_index(video)] == [
        "alone.ts"
    ]


def test_the_index_follows_the_bit_rate(videos):
    index = index_media(videos / "0.avi")
    assert index.duration_s == pytest.approx(90, abs=0.2)
    assert [index.time_s(at_s * BYTES_PER_S) for at_s in (0, 10, 80)] == pytest.approx([0, 10, 80], abs=0.3)


def test_a_file_cut_short_is_indexed_as_far_as_it_goes(videos, tmp_path):
    (tmp_path / "cut.avi").write_bytes((videos / "0.avi").read_bytes()[: 20 * BYTES_PER_S])
    assert index_media(tmp_path / "cut.avi").duration_s == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize("size", [0, 5, 100_000])
def test_what_is_not_media_has_no_index(tmp_path, size):
    random_file(tmp_path / "junk.mp4", size)
    assert index_media(tmp_path / "junk.mp4") is None


def test_a_list_of_other_files_is_not_followed(tmp_path):
    make_noise(tmp_path / "a.avi", 2, seed=0)
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile a.avi\n")
    assert index_media(tmp_path / "list.mp4") is None


def test_a_video_that_cannot_be_indexed_is_served_with_one_warning(tmp_path, scan, caplog):
    data = random_file(tmp_path / "broken.MP4", 900)
    for name in "film.srt", "poster.jpg", "notes.txt", "hls/init.mp4", "hls/0.ts":
        random_file(tmp_path / name, 900)
    (tmp_path / "hls/a.m3u8").write_text(
        '#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MAP:URI="init.mp4"\n#EXTINF:2,\n0.ts\n'
    )
    (tmp_path / "init-of-no-playlist-yet.mp4").write_bytes(b"\0\0\0\x10moov\0\0\0\x08mvex")
    library = scan()
    make_noise(tmp_path / "sound.avi", 2, seed=0)
    rescan(library)
    assert "sound.avi" in library.catalog.by_path
    assert [it.partition(":")[0] for it in caplog.messages] == ["cannot index 'broken.MP4'"]
    assert library.read(Symbol(library.catalog.by_path["broken.MP4"], 0))[1] == data


def test_tags_that_are_not_utf_8_do_not_matter(videos, tmp_path):
    data = (videos / "0.avi").read_bytes()
    assert b"Lavf" in data
    (tmp_path / "latin.avi").write_bytes(data.replace(b"Lavf", b"caf\xe9", 1))
    assert index_media(tmp_path / "latin.avi") == index_media(videos / "0.avi")


def test_made_clips_differ_and_keep_their_bit_rate(tmp_path):
    clips = [tmp_path / f"{look}.mp4" for look in range(2)]
    for look, clip in enumerate(clips):
        make_clip(clip, look, 10)
        assert clip.stat().st_size == pytest.approx(10 * BYTES_PER_S, rel=0.05)
        assert index_media(clip).keyframes_ms == list(range(0, 10_000, 1000))
    assert clips[0].read_bytes() != clips[1].read_bytes()


@pytest.mark.parametrize(
    ("name", "seconds", "block_s"),
    [
        ("sintel_trailer_moov_first.mp4", 52, 0),
        ("bbb_trailer_moov_last.mp4", 33, 0),
        ("bbb_trailer.mkv", 33, 4.8),
        ("bbb_trailer.flv", 33, 0),
        ("tears_of_steel.webm", 70, 2.2),
        ("bbb_hevc.ts", 5, 5.2),
    ],
)
def test_no_packet_of_a_real_clip_is_indexed_late(name, seconds, block_s):
    path = needs.real_media() / name
    index = index_media(path)
    assert (index.duration_s, index.block_ms / 1000) == pytest.approx((seconds, block_s), abs=1)
    with av.open(str(path)) as container:
        packets = [it for it in container.demux() if it.pos is not None and it.pts is not None]
        start_s = min(float((it.pts if it.dts is None else it.dts) * it.time_base) for it in packets)
        early_s = [float(it.pts * it.time_base) - start_s - index.time_s(it.pos) for it in packets]
    assert -0.002 <= min(early_s) <= max(early_s) < 1.5
