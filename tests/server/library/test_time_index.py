"""The time index of files as recorders and joiners leave them."""

import os
import random
from itertools import pairwise

import pytest

from support.media import SYMBOL
from support.recordings import MP3_FRAME_MS, remux, write_flv
from support.segmented import make_source
from xorcast.lab._scanning import index_media
from xorcast.lab.media._clips import make_noise
from xorcast.server.library.time_index import _builder as _media_index, _packets
from xorcast.server.policies._opening import find_opening
from xorcast.shared.media._symbols import Video
from xorcast.shared.media._time_index import TimeIndex
from xorcast.shared.wire._messages import pack, unpack

SECONDS = 80
PICTURE, SOUND = (1,), (2,)
FASTSTART = {"movflags": "faststart"}
STEADY_MS = [number * MP3_FRAME_MS for number in range(1000)]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return make_source(tmp_path_factory.mktemp("source") / "source.mp4", SECONDS, 0)


def checked_index(path):
    """As a client gets it. Those of every release need its steps to rise."""
    index = unpack(pack(index_media(path)), TimeIndex)
    assert all(a < b for a, b in pairwise(index.offsets))
    assert all(a <= b for a, b in pairwise(index.times_ms))
    return index


def assert_steady(path, seconds):
    index, size = checked_index(path), path.stat().st_size
    assert index.duration_s == pytest.approx(seconds, abs=1)
    assert [index.time_s(size * tenth // 10) for tenth in range(10)] == pytest.approx(
        [seconds * tenth / 10 for tenth in range(10)], abs=2
    )
    assert max(b - a for a, b in pairwise(index.times_ms)) < 1000
    return index


def in_chunks(seconds):
    return FASTSTART | {"chunk_duration": f"{seconds}000000", "max_interleave_delta": "0"}


@pytest.mark.parametrize(
    "starts_s", [(1000, 1610), (1000, 0), (0, 0, 0), (0, 17), (0, 30), (95_440, 5, 50_000)], ids=str
)
def test_joined_streams_play_one_after_another(source, tmp_path, starts_s):
    parts = (remux(source, tmp_path / "part.ts", retime=float(it).__add__, seconds=20) for it in starts_s)
    (path := tmp_path / "joined.ts").write_bytes(b"".join(it.read_bytes() for it in parts))
    index = assert_steady(path, 20 * len(starts_s))
    assert (index.block_ms, index.is_play_time, index.is_read_through) == (5200, False, False)


def test_a_clock_that_wraps_is_still_play_time(source, tmp_path):
    path = remux(source, tmp_path / "wrap.ts", retime=lambda time_s: time_s + 2**33 / 90_000 - 30)
    assert assert_steady(path, SECONDS).is_play_time


def test_programmes_with_clocks_of_their_own_play_side_by_side(source, tmp_path):
    early, late = (
        remux(source, tmp_path / "part.ts", retime=it.__add__, seconds=20).read_bytes()
        for it in (0.0, 5000.0)
    )
    packets = ((early[at : at + 188], late[at : at + 188]) for at in range(0, len(early), 188))
    # The sound, whose packets have the id 0x101, comes from the late one.
    (path := tmp_path / "two.ts").write_bytes(
        b"".join(b if a[1] & 31 == a[2] == 1 else a for a, b in packets)
    )
    assert not assert_steady(path, 20).is_read_through


def test_joined_matroska_files_outrun_their_cues(source, tmp_path):
    path = remux(source, tmp_path / "twice.mkv", seconds=20)
    path.write_bytes(2 * path.read_bytes())
    assert assert_steady(path, 40).is_read_through


@pytest.mark.parametrize("at", [0, 500, 999])
@pytest.mark.parametrize("wild_ms", [0, 1_000_000_000])
def test_one_wild_timestamp_changes_nothing(tmp_path, at, wild_ms):
    times_ms = [100_000 + it for it in STEADY_MS]
    times_ms[at] = wild_ms
    assert_steady(write_flv(tmp_path / "wild.flv", times_ms), 72)


def test_a_wild_cluster_leaves_play_time_alone(source, tmp_path):
    path = remux(source, tmp_path / "wild.mkv", {"cluster_time_limit": "1000"})
    data = bytearray(path.read_bytes())
    cluster = data.index(bytes.fromhex("1f43b675"), len(data) // 10)
    data[data.index(b"\xe7\x02", cluster) + 2] = 0xFF
    path.write_bytes(data)
    assert assert_steady(path, SECONDS).is_play_time


def test_timestamps_past_belief_give_the_mean_rate(tmp_path):
    rng = random.Random(0)
    times_ms = [rng.randrange(1 << 30) if rng.random() < 0.1 else it for it in STEADY_MS]
    index = assert_steady(write_flv(tmp_path / "noise.flv", times_ms), 72)
    assert (index.is_read_through, index.is_play_time) == (True, False)


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
@pytest.mark.parametrize(("gap_s", "is_read_through"), [(20, False), (600, True)])
def test_a_still_picture_keeps_its_time_and_holds_nothing_back(
    source, tmp_path, suffix, gap_s, is_read_through
):
    path = remux(
        source, tmp_path / f"still.{suffix}", retime=lambda it: it + gap_s * (it >= 10), tracks=PICTURE
    )
    index = checked_index(path)
    assert index.duration_s == pytest.approx(SECONDS + gap_s, abs=0.3)
    assert index.time_s(path.stat().st_size // 2) == pytest.approx(SECONDS / 2 + gap_s, abs=2)
    assert (index.is_play_time, index.is_read_through) == (True, is_read_through)
    assert is_read_through or index.block_ms >= 1000 * gap_s


def test_tracks_that_lie_apart_each_run_at_their_own_rate(source, tmp_path):
    path = remux(source, tmp_path / "apart.mp4", in_chunks(500))
    index, size = checked_index(path), path.stat().st_size
    sound_bytes = remux(source, tmp_path / "sound.aac", tracks=SOUND).stat().st_size
    # The sound starts a little sooner, so it lies first.
    middles = sound_bytes // 2, (size + sound_bytes) // 2
    assert list(map(index.time_s, middles)) == pytest.approx([SECONDS / 2, SECONDS * 3 / 2], abs=2)
    assert index.duration_s == pytest.approx(SECONDS, abs=0.3)
    assert (index.block_ms, index.is_play_time, index.is_read_through) == (17_000, False, False)
    assert index.keyframe_after_s(10) == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize(("chunk_s", "is_read_across"), [(500, False), (35, True)])
def test_tracks_apart_are_read_across_where_they_come_close(
    source, tmp_path, monkeypatch, chunk_s, is_read_across
):
    path = remux(source, tmp_path / "apart.mp4", in_chunks(chunk_s))
    assert checked_index(path).is_read_across
    # As if the file were some twenty times as large.
    monkeypatch.setattr(_media_index, "_LONGEST_HOP_BYTES", 400_000)
    assert checked_index(path).is_read_across == is_read_across


@pytest.mark.parametrize(("chunk_s", "is_read_through"), [(5, False), (20, True)])
def test_coarse_interleaving_is_a_block(source, tmp_path, chunk_s, is_read_through):
    index = checked_index(remux(source, tmp_path / "coarse.mp4", in_chunks(chunk_s)))
    assert (index.duration_s, index.block_ms / 1000) == pytest.approx((SECONDS, chunk_s), abs=0.3)
    assert (index.is_play_time, index.is_read_through) == (True, is_read_through)


@pytest.mark.parametrize(
    ("name", "options", "tracks", "is_read_through"),
    [
        ("a.mp4", {}, (1, 2), False),
        ("a.mp4", {}, PICTURE, False),
        ("a.mp4", {}, SOUND, True),
        ("a.mp4", {"movflags": "frag_keyframe+empty_moov"}, (1, 2), True),
        ("a.mp4", {"movflags": "frag_keyframe"}, (1, 2), True),
        ("a.mp4", {"movflags": "frag_keyframe+dash"}, (1, 2), True),
        ("a.mp4", {"movflags": "frag_keyframe+dash+global_sidx"}, (1, 2), False),
        ("a.mp4", {"movflags": "frag_keyframe+dash+global_sidx"}, PICTURE, True),
        ("a.mkv", {}, (1, 2), False),
        ("a.mkv", {"reserve_index_space": "5000"}, (1, 2), False),
        ("a.mkv", {"live": "1"}, (1, 2), True),
        ("a.flv", {}, (1, 2), True),
        ("a.flv", {"flvflags": "add_keyframe_index"}, (1, 2), False),
        ("a.ts", {}, (1, 2), False),
        ("a.aac", {}, SOUND, True),
    ],
    ids=str,
)
def test_a_file_without_a_seek_table_is_read_through(
    source, tmp_path, name, options, tracks, is_read_through
):
    index = checked_index(remux(source, tmp_path / name, options, tracks=tracks, seconds=20))
    assert index.duration_s == pytest.approx(20, abs=0.3)
    assert (index.is_read_through, index.is_play_time) == (is_read_through, True)


@pytest.mark.parametrize(("tracks", "block_s"), [(PICTURE, 17), (SOUND, 17), ((1, 2), 0)])
def test_what_vlc_preloads_of_one_track_is_a_block_and_not_all_opening(source, tmp_path, tracks, block_s):
    path = remux(source, tmp_path / "a.mp4", FASTSTART, tracks=tracks)
    index = checked_index(path)
    assert index.block_ms / 1000 == pytest.approx(block_s, abs=0.3)
    head_symbols, _ = find_opening(Video(b"", path.stat().st_size, SYMBOL), index, None)
    assert index.time_s(head_symbols * SYMBOL) == pytest.approx(8 if block_s else 4, abs=1.5)


@pytest.fixture(params=["a.avi", "a.mkv", "a.ts"])
def whole(request, source, tmp_path):
    path = tmp_path / request.param
    return make_noise(path, SECONDS, 0, 200_000) if path.suffix == ".avi" else remux(source, path)


def test_a_file_cut_short_has_lost_its_seek_table(whole):
    assert not checked_index(whole).is_read_through
    whole.write_bytes(whole.read_bytes()[: whole.stat().st_size // 2])
    assert assert_steady(whole, SECONDS / 2).is_read_through == (whole.suffix != ".ts")


def test_what_cannot_be_demuxed_goes_on_at_the_mean_rate(whole):
    data = whole.read_bytes()
    whole.write_bytes(data[: len(data) // 2].ljust(len(data), b"\0"))
    index = checked_index(whole)
    assert (index.duration_s, index.time_s(len(data) * 3 // 4)) == pytest.approx((SECONDS, 60), abs=2)
    assert (index.offsets[-1], index.is_read_through) == (len(data), True)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.flv", "a.ts"])
def test_damage_never_leaves_a_long_step_that_a_player_must_wait_out(source, tmp_path, name):
    data, rng, indexes = remux(source, tmp_path / name, seconds=10).read_bytes(), random.Random(name), []
    for _ in range(20):
        damaged = bytearray(data)
        for _ in range(200):
            damaged[rng.randrange(len(data))] = rng.randrange(256)
        (tmp_path / name).write_bytes(damaged)
        if index_media(tmp_path / name):
            indexes.append(checked_index(tmp_path / name))
    assert indexes
    for index in indexes:
        assert (
            index.is_read_through or max(b - a for a, b in pairwise(index.times_ms)) < index.block_ms + 2500
        )


@pytest.mark.parametrize("kept", [1, 0.6], ids=["whole", "cut short"])
def test_an_mp4s_table_gives_the_index_that_its_packets_do(source, tmp_path, monkeypatch, kept):
    path = tmp_path / "film.mp4"
    remux(source, path, options=FASTSTART)
    os.truncate(path, round(kept * path.stat().st_size))
    from_table = index_media(path)
    monkeypatch.setattr(_packets, "is_fragmented", lambda file: True)
    assert (from_table, from_table.duration_s > 0.5 * SECONDS) == (index_media(path), True)
