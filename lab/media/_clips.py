"""Makes test clips, so that a demo needs no download and no system ffmpeg."""

import heapq
import math
from collections.abc import Iterator
from fractions import Fraction
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeAlias

import av
import numpy as np
from av.audio.frame import AudioFrame
from av.video.frame import VideoFrame
from av.video.stream import VideoStream

from ._title_card import ENCODER_OPTIONS, FRAME_RATE, HEIGHT, LOOP_S, WIDTH, encode_frames

BIT_RATE_BPS = 700_000
"""Of made videos, unless another is asked for. The figures in the manual are at this rate."""

_NOISE_FRAME_RATE = 10
_LEAST_PADDING_BYTES = 16
_CONTAINER_OPTIONS = {
    ".mp4": {"movflags": "faststart"},
    ".m3u8": {"hls_time": "2", "hls_list_size": "0"},
}
_SAMPLE_RATE = 16_000
_SOUND_BPS = 16_000
# A pentatonic scale, in semitones above middle C, so that clips which play together never clash.
_NOTES = 0, 4, 7, 9, 2
_MIDDLE_C_HZ = 261.63
_LOUDNESS = 0.04
_ATTACK_S, _DECAY_PER_S = 0.02, 1.5

_Timed: TypeAlias = "tuple[float, av.Packet[Any]]"


def make_clip(path: Path, look: int, duration_s: float, rate_bps: int = BIT_RATE_BPS, name: str = "") -> None:
    """An H.264 title card with a soft chime, at a constant bit rate. Each `look` has its own colour and note.

    Blocks.
    """
    name = name or f"clip{look}"
    with av.open(str(path), "w", options=_CONTAINER_OPTIONS.get(path.suffix, {})) as container:
        container.metadata["title"] = f"xorcast {name}"
        video = container.add_stream("libx264", FRAME_RATE, ENCODER_OPTIONS)
        codec = video.codec_context
        codec.width, codec.height, codec.pix_fmt, codec.thread_count = WIDTH, HEIGHT, "yuv420p", 1
        sound = container.add_stream("aac", _SAMPLE_RATE, layout="mono")
        sound.codec_context.bit_rate = _SOUND_BPS
        container.start_encoding()
        chime = [packet for frame in (_chime(look), None) for packet in sound.encode(frame)]
        frames = _padded(encode_frames(video, look, name, duration_s), look, rate_bps - _SOUND_BPS)
        pictures = (_picture(video, number, *frame) for number, frame in enumerate(frames))
        for _, packet in heapq.merge(pictures, _repeat(chime, duration_s), key=itemgetter(0)):
            container.mux(packet)


def _padded(frames: Iterator[tuple[bytes, bool]], seed: int, rate_bps: int) -> Iterator[tuple[bytes, bool]]:
    """With random user data, which decoders skip, so that no two symbols are alike (H.264, D.1.6)."""
    rng, owed_bytes = np.random.default_rng(seed), 0.0
    for data, is_keyframe in frames:
        owed_bytes += rate_bps / 8 / FRAME_RATE - len(data)
        if not is_keyframe and (size := int(owed_bytes)) >= _LEAST_PADDING_BYTES:
            # Bytes that are never 0 cannot look like a start code.
            payload = rng.integers(1, 256, size, np.uint8).tobytes()
            unit = b"\0\0\0\1\6\5" + b"\xff" * (size // 255) + bytes([size % 255]) + payload + b"\x80"
            data, owed_bytes = unit + data, owed_bytes - len(unit)
        yield data, is_keyframe


def _picture(stream: VideoStream, number: int, data: bytes, is_keyframe: bool) -> "_Timed":
    packet = av.Packet(data)
    packet.stream, packet.time_base, packet.is_keyframe = stream, Fraction(1, FRAME_RATE), is_keyframe
    packet.pts, packet.dts, packet.duration = number, number, 1
    return number / FRAME_RATE, packet


def _chime(look: int) -> AudioFrame:
    """One note a loop. It has died away at both ends, so the seam makes no click."""
    strike_s = 0.25 + look % 4
    since_s = np.maximum(np.arange(LOOP_S * _SAMPLE_RATE) / _SAMPLE_RATE - strike_s, 0)
    pitch_hz = _MIDDLE_C_HZ * 2 ** (_NOTES[look % len(_NOTES)] / 12)
    envelope = np.minimum(since_s / _ATTACK_S, 1) * np.exp(-_DECAY_PER_S * since_s)
    samples = _LOUDNESS * envelope * np.sin(2 * np.pi * pitch_hz * since_s)
    frame = AudioFrame.from_ndarray(samples.astype(np.float32)[np.newaxis], "fltp", "mono")
    frame.sample_rate, frame.time_base, frame.pts = _SAMPLE_RATE, Fraction(1, _SAMPLE_RATE), 0
    return frame


def _repeat(loop: "list[av.Packet[Any]]", duration_s: float) -> "Iterator[_Timed]":
    """The loop's packets over and over, each with its time."""
    # AAC's encoder adds a packet before the start, which would overlap the turn before.
    timed = [(float(it.pts * it.time_base), it.pts, it) for it in loop if it.pts is not None and it.pts >= 0]
    for start_s in range(0, math.ceil(duration_s), LOOP_S):
        for at_s, pts, packet in timed:
            if start_s + at_s >= duration_s:
                return
            copy = av.Packet(bytes(packet))
            copy.stream, copy.time_base = packet.stream, packet.time_base
            copy.is_keyframe, copy.duration = packet.is_keyframe, packet.duration
            copy.pts = copy.dts = pts + start_s * packet.time_base.denominator // packet.time_base.numerator
            yield start_s + at_s, copy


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
