"""The clips that the demo and Compose make for themselves."""

import sys
import zlib

import av
import numpy as np
import pytest

from support import needs
from support.players import HELD_BACK_S, held_back_s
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
    ("options", "vlc", "length_s"),
    [
        ([], "vlc", 600),
        ([], None, 600),
        (["--duration=30"], "vlc", 600),
        (["--headless"], "vlc", 90),
        (["--json"], None, 90),
        (["--headless", "--duration=200"], None, 200),
        (["--headless", "--duration=1"], None, 10),
    ],
)
def test_the_demo_makes_clips_as_long_as_it_needs(monkeypatch, capsys, options, vlc, length_s):
    async def stop_there(folder, count, length_s):
        raise UserError(f"{count} clips of {length_s} s")

    monkeypatch.setattr(_demo, "_usable_vlc", lambda: vlc)
    monkeypatch.setattr(_demo, "make_library", stop_there)
    main(["demo", *options])
    assert capsys.readouterr().err == f"xorcast: 4 clips of {length_s} s\n"


def remove_sound(clip):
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
    async with watched_vlc(read_picture=lambda picture: zlib.crc32(picture) / 2**32) as player:
        assert await held_back_s(player.start(f"{proxy.url}/videos/{name}")) < HELD_BACK_S
