"""The clips that the demo and Compose make for themselves."""

import shutil
import sys
import tempfile
import zlib
from types import SimpleNamespace

import av
import numpy as np
import pytest

from support import needs
from support.players import HELD_BACK_S, held_back_s, nginx_serving
from xorcast.cli import main
from xorcast.lab.demo import _demo
from xorcast.lab.demo._library import clip_length_s, make_library
from xorcast.lab.media._clips import BIT_RATE_BPS, make_clip
from xorcast.lab.players._vlc import vlc as watched_vlc
from xorcast.shared.runtime._errors import UserError


def test_a_clip_plays_through_its_seams_with_a_soft_sound(tmp_path):
    make_clip(tmp_path / "clip.mp4", 3, 20)
    with av.open(tmp_path / "clip.mp4") as container:
        frames = list(container.decode())
    pictures = [frame for frame in frames if isinstance(frame, av.VideoFrame)]
    sounds = [frame for frame in frames if isinstance(frame, av.AudioFrame)]
    assert [frame.time for frame in pictures] == pytest.approx(np.arange(500) / 25)
    assert not any(frame.is_corrupt for frame in frames)
    assert set(np.diff([frame.pts for frame in sounds])) == {1024}
    samples = np.concatenate([frame.to_ndarray()[0] for frame in sounds])
    assert len(samples) / sounds[0].sample_rate == pytest.approx(20, abs=0.1)
    assert 0.01 < np.abs(samples).max() < 0.06
    assert np.abs(np.diff(samples)).max() < 0.015, "a click"


def test_clips_last_ten_minutes_until_that_would_fill_a_disk():
    assert [clip_length_s(clients) for clients in (1, 4, 5, 8, 16, 64)] == [600, 600, 600, 286, 90, 90]


@pytest.mark.parametrize(
    ("options", "length_s"),
    [
        ([], 600),
        (["--duration=30"], 600),
        (["--headless"], 90),
        (["--json"], 90),
        (["--headless", "--duration=200"], 200),
        (["--headless", "--duration=1"], 10),
    ],
)
def test_the_demo_makes_clips_as_long_as_it_needs(monkeypatch, capsys, options, length_s):
    async def stop_there(folder, count, length_s):
        raise UserError(f"{count} clips of {length_s} s")

    monkeypatch.setattr(_demo, "make_library", stop_there)
    main(["demo", *options])
    assert capsys.readouterr().err == f"xorcast: 4 clips of {length_s} s\n"


@pytest.mark.parametrize(
    ("free_bytes", "said"),
    [
        (100e6, "only 100 MB free, so the clips last only 47 s"),
        (5e6, "only 5 MB free, and the demo needs 21 MB"),
    ],
)
def test_too_little_disk_gets_one_line_and_leaves_nothing(monkeypatch, capsys, tmp_path, free_bytes, said):
    async def stop_there(folder, count, length_s):
        raise UserError(f"{count} clips of {length_s} s")

    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=free_bytes))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(_demo, "make_library", stop_there)
    main(["demo"])
    assert (said in capsys.readouterr().err.splitlines()[0], list(tmp_path.iterdir())) == (True, [])


def test_a_clip_shows_its_name_and_a_clock_that_never_comes_round(tmp_path):
    def bands(look):
        make_clip(tmp_path / "clip.mp4", look, 18)
        with av.open(tmp_path / "clip.mp4") as container:
            lit = [frame.to_ndarray()[:270] > 200 for frame in container.decode(video=0)]
        return [picture[:70].tobytes() for picture in lit], [picture[70:170].tobytes() for picture in lit]

    (names, clocks), (other_names, other_clocks) = bands(0), bands(1)
    assert (len(set(names)), names[0] != other_names[0], clocks == other_clocks) == (1, True, True)
    assert [clocks.index(clock) for clock in clocks] == [at - at % 25 for at in range(18 * 25)]


def remove_sound(clip):
    """And its name, as clips of earlier versions had none."""
    with av.open(clip) as source, av.open(clip.with_name("silent.mp4"), "w") as silent:
        stream = silent.add_stream_from_template(source.streams.video[0])
        for packet in source.demux(video=0):
            if packet.size:
                packet.stream = stream
                silent.mux(packet)
    clip.with_name("silent.mp4").replace(clip)


async def test_only_clips_that_fit_are_kept_from_an_earlier_run(tmp_path):
    clips = [tmp_path / name for name in await make_library(tmp_path, 5, 10)]
    sizes, kept = [clip.stat().st_size for clip in clips], clips[0].stat().st_mtime_ns
    remove_sound(clips[1])
    make_clip(clips[2], 2, 4)
    clips[3].write_bytes(b"damaged")
    await make_library(tmp_path, 4, 10)
    assert sorted(tmp_path.iterdir()) == clips[:4]
    assert [clip.stat().st_size for clip in clips[:4]] == sizes[:4]
    assert sizes == pytest.approx([10 * BIT_RATE_BPS / 8] * 5, rel=0.05)
    assert clips[0].stat().st_mtime_ns == kept


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
async def test_a_full_disk_gets_one_line(tmp_path):
    (tmp_path / ".clip0.mp4").symlink_to("/dev/full")
    with pytest.raises(UserError, match=r"cannot make clips in .*: [Nn]o space left.*they need 9 MB"):
        await make_library(tmp_path, 1, 100)


@pytest.mark.slow
async def test_real_vlc_shows_a_clip_moving_at_once(live, tmp_path):
    needs.program("vlc")
    (folder := tmp_path / "clips").mkdir()
    (name,) = await make_library(folder, 1, clip_length_s(4))
    proxy = await live.client((await live.server(folder)).url)
    # Any number near 0 that differs from one picture to the next will do as a position.
    ours, control = (watched_vlc(read_picture=lambda picture: zlib.crc32(picture) / 2**32) for _ in range(2))
    async with nginx_serving(folder, tmp_path) as nginx_url:
        assert (
            await held_back_s(ours, f"{proxy.url}/videos/{name}", control, f"{nginx_url}/{name}")
            < HELD_BACK_S
        )
