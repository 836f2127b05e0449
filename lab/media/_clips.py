"""Makes test clips, so that a demo needs no download and no system ffmpeg."""

import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.audio.frame import AudioFrame
from av.filter import Graph
from av.video.frame import VideoFrame

BIT_RATE_BPS = 700_000
"""Of made videos, unless another is asked for. The figures in docs/benchmarks.md are at this rate."""

_FRAME_RATE = 25
_NOISE_FRAME_RATE = 10
_WIDTH, _HEIGHT = 480, 270
_KEYFRAME_EVERY_S = 2
_SAMPLE_RATE = 16_000
# Holds a whole number of groups of pictures, and of AAC's frames of 1,024 samples.
_LOOP_S = 8
_SOUND_BPS = 16_000
# A pentatonic scale, in semitones above middle C, so that clips which play together never clash.
_NOTES = 0, 4, 7, 9, 2
_MIDDLE_C_HZ = 261.63
_LOUDNESS = 0.04
_ATTACK_S, _DECAY_PER_S = 0.02, 1.5
# Turning by it keeps the hues of any number of clips far apart.
_GOLDEN_ANGLE_DEGREES = 137.5


def make_clip(path: Path, look: int, duration_s: float, rate_bps: int = BIT_RATE_BPS) -> None:
    """An H.264 test card with a soft chime, at a constant bit rate. Blocks.

    Each `look` has its own colours and note. Only a short loop is encoded, so length costs little.
    """
    kbps = (rate_bps - _SOUND_BPS) // 1000
    steady = f"bitrate={kbps}:vbv-maxrate={kbps}:vbv-bufsize={kbps // 2}:filler=1"
    options = {"preset": "ultrafast", "x264-params": f"{steady}:keyint={_KEYFRAME_EVERY_S * _FRAME_RATE}"}
    index_first = {"movflags": "faststart"} if path.suffix == ".mp4" else {}
    with av.open(str(path), "w", options=index_first) as container:
        container.metadata["title"] = f"xorcast clip {look + 1}"
        video = container.add_stream("libx264", _FRAME_RATE, options)
        codec = video.codec_context
        codec.width, codec.height, codec.pix_fmt, codec.thread_count = _WIDTH, _HEIGHT, "yuv420p", 1
        sound = container.add_stream("aac", _SAMPLE_RATE, layout="mono")
        sound.codec_context.bit_rate = _SOUND_BPS
        container.start_encoding()
        loop = [packet for frame in [*_test_card(look), None] for packet in video.encode(frame)]
        loop += [packet for frame in (_chime(look), None) for packet in sound.encode(frame)]
        for packet in _repeat(loop, duration_s):
            container.mux(packet)


def _test_card(look: int) -> Iterator[VideoFrame]:
    graph = Graph()
    graph.link_nodes(
        graph.add("testsrc2", f"size={_WIDTH}x{_HEIGHT}:rate={_FRAME_RATE}"),
        graph.add("hue", f"h={look * _GOLDEN_ANGLE_DEGREES % 360}"),
        graph.add("format", "yuv420p"),
        graph.add("buffersink"),
    ).configure()
    for _ in range(_LOOP_S * _FRAME_RATE):
        frame = graph.pull()
        assert isinstance(frame, VideoFrame)
        frame.pict_type = av.video.frame.PictureType.NONE
        yield frame


def _chime(look: int) -> AudioFrame:
    """One note a loop. It has died away at both ends, so the seam makes no click."""
    strike_s = 0.25 + look % 4
    since_s = np.maximum(np.arange(_LOOP_S * _SAMPLE_RATE) / _SAMPLE_RATE - strike_s, 0)
    pitch_hz = _MIDDLE_C_HZ * 2 ** (_NOTES[look % len(_NOTES)] / 12)
    envelope = np.minimum(since_s / _ATTACK_S, 1) * np.exp(-_DECAY_PER_S * since_s)
    samples = _LOUDNESS * envelope * np.sin(2 * np.pi * pitch_hz * since_s)
    frame = AudioFrame.from_ndarray(samples.astype(np.float32)[np.newaxis], "fltp", "mono")
    frame.sample_rate, frame.time_base, frame.pts = _SAMPLE_RATE, Fraction(1, _SAMPLE_RATE), 0
    return frame


def _repeat(loop: "list[av.Packet[Any]]", duration_s: float) -> "Iterator[av.Packet[Any]]":
    """The loop's packets over and over, in order of time. There are no B-frames to reorder."""
    # AAC's encoder adds a packet before the start, which would overlap the turn before.
    timed = [(float(it.pts * it.time_base), it.pts, it) for it in loop if it.pts is not None and it.pts >= 0]
    timed.sort(key=lambda entry: entry[0])
    for start_s in range(0, math.ceil(duration_s), _LOOP_S):
        for at_s, pts, packet in timed:
            if start_s + at_s >= duration_s:
                return
            copy = av.Packet(bytes(packet))
            copy.stream, copy.time_base = packet.stream, packet.time_base
            copy.is_keyframe, copy.duration = packet.is_keyframe, packet.duration
            copy.pts = copy.dts = pts + start_s * packet.time_base.denominator // packet.time_base.numerator
            yield copy


def make_noise(path: Path, duration_s: float, seed: int, rate_bps: float = BIT_RATE_BPS) -> Path:
    """Uncompressed noise in an AVI file: a real video with a time index, and no encoder to wait for."""
    rng, width = np.random.default_rng(seed), 104
    height = max(1, round(rate_bps / 8 / _NOISE_FRAME_RATE / width))
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w", format="avi") as container:
        stream = container.add_stream("rawvideo", _NOISE_FRAME_RATE)
        codec = stream.codec_context
        codec.width, codec.height, codec.pix_fmt = width, height, "gray"
        for _ in range(round(duration_s * _NOISE_FRAME_RATE)):
            picture = rng.integers(0, 256, (height, width), np.uint8)
            container.mux(stream.encode(VideoFrame.from_ndarray(picture, "gray")))
        container.mux(stream.encode())
    return path
