"""Makes a small WebP of a picture, or of a frame of a video that has something to show."""

import math
import statistics
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import dropwhile, islice
from typing import BinaryIO, cast

import av
import numpy as np
from av.container import InputContainer
from av.filter import Graph

from ....shared import MAX_POSTER_BYTES
from ..time_index._packets import open_container
from ._appearance import as_seen

# Sharp enough for a tile on a phone's screen.
_POSTER_PIXELS = 480 * 270
_LONGEST_SIDE = 640
_QUALITIES = 70, 50, 30, 10, 0
# A camera's 50 megapixels, and so 8K video too.
_DECODER_OPTIONS = {"max_pixels": str(52_000_000)}
_LARGEST_PICTURE_BYTES = 30_000_000
_DECODERS = {b"\xff\xd8\xff": "mjpeg", b"\x89PNG": "png", b"GIF8": "gif"}
# Past the opening titles, and short of the ending.
_SEEK_POSITIONS = 0.2, 0.35, 0.5, 0.1, 0.65
# Where no keyframe will do, as in a short clip that fades in.
_FRAMES_FROM_START, _FRAME_STEP = 150, 10
# Encoders seldom leave more than 250 between keyframes.
_MOST_PACKETS = 400
# Standard deviations of brightness, of 255: a scene in fair light, and a blank screen.
_GOOD_CONTRAST, _BLANK_CONTRAST = 35, 4
_DARK_BELOW = 60


def make_poster(file: BinaryIO) -> bytes:
    """Empty if the file is damaged, huge or has nothing to show. Blocks."""
    with suppress(av.FFmpegError, ValueError, OverflowError, IndexError, MemoryError):
        head = file.read(12)
        file.seek(0)
        if decoder := _picture_decoder(head):
            data = file.read(_LARGEST_PICTURE_BYTES + 1)
            return _of_picture(decoder, data) if len(data) <= _LARGEST_PICTURE_BYTES else b""
        with _opened(file) as media:
            if webp := _of_best(media, _keyframes(media)):
                return webp
        # A seek in MPEG-TS may pass the only keyframe.
        file.seek(0)
        with _opened(file) as media:
            return _of_best(media, islice(_frames(media), 0, _FRAMES_FROM_START, _FRAME_STEP))
    return b""


def _picture_decoder(head: bytes) -> str | None:
    """By content, since pictures saved from the web often have another format's name."""
    if head.startswith(b"RIFF") and head.endswith(b"WEBP"):
        return "webp"
    return next((name for magic, name in _DECODERS.items() if head.startswith(magic)), None)


def _of_picture(decoder: str, data: bytes) -> bytes:
    codec = cast(av.VideoCodecContext, av.CodecContext.create(decoder, "r"))
    # Or else half of a picture that was cut short would be shown.
    codec.options, codec.thread_count = _DECODER_OPTIONS | {"err_detect": "explode"}, 1
    return _encode(_shrink([*codec.decode(av.Packet(data)), *codec.decode(None)][0], Fraction(1)))


@contextmanager
def _opened(file: BinaryIO) -> Iterator[InputContainer]:
    with open_container(file) as media:
        if (codec := media.streams.video[0].codec_context) is None:
            raise ValueError("its codec is unknown")
        codec.options, codec.thread_count = dict(_DECODER_OPTIONS), 1
        yield media


def _of_best(media: InputContainer, frames: Iterable[av.VideoFrame]) -> bytes:
    best, best_contrast = None, float(_BLANK_CONTRAST)
    for frame in frames:
        if (contrast := _contrast(frame)) > best_contrast:
            best, best_contrast = frame, contrast
        if contrast >= _GOOD_CONTRAST:
            break
    if best is None:
        return b""
    return _encode(_shrink(best, media.streams.video[0].sample_aspect_ratio or Fraction(1)))


def _keyframes(media: InputContainer) -> Iterator[av.VideoFrame]:
    for position in _SEEK_POSITIONS:
        with suppress(av.FFmpegError):
            media.seek((media.start_time or 0) + round(position * max(0, media.duration or 0)))
        yield from islice(_frames(media), 1)


def _frames(media: InputContainer) -> Iterator[av.VideoFrame]:
    """From the next keyframe, and as far as they can be decoded."""
    packets = islice(media.demux(media.streams.video[0]), _MOST_PACKETS)
    with suppress(av.FFmpegError):
        for packet in dropwhile(lambda packet: not packet.is_keyframe, packets):
            yield from packet.decode()


def _contrast(frame: av.VideoFrame) -> float:
    """A dark frame counts for less, so that white credits on black lose to a scene."""
    levels = bytes(frame.reformat(64, 36, "gray").planes[0])
    return statistics.pstdev(levels) * min(1, statistics.fmean(levels) / _DARK_BELOW)


def _shrink(frame: av.VideoFrame, pixel_aspect: Fraction) -> av.VideoFrame:
    """With square pixels, and as a viewer would see it."""
    width, height = float(frame.width * pixel_aspect), frame.height
    scale = min(1, math.sqrt(_POSTER_PIXELS / (width * height)), _LONGEST_SIDE / max(width, height))
    even_width, even_height = (max(2, 2 * round(side * scale / 2)) for side in (width, height))
    rgba = _scaled(frame, f"{even_width}:{even_height}:flags=area+accurate_rnd", "rgba")
    seen = av.VideoFrame.from_ndarray(as_seen(rgba.to_ndarray().astype(np.uint8), frame))
    # WebP has only this matrix and range.
    return _scaled(seen, "out_color_matrix=bt601:out_range=tv", "yuv420p")


def _scaled(frame: av.VideoFrame, options: str, pixel_format: str) -> av.VideoFrame:
    graph = Graph()
    graph.link_nodes(
        graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1)),
        graph.add("scale", options),
        graph.add("format", pixel_format),
        graph.add("buffersink"),
    ).configure()
    graph.vpush(frame)
    return graph.vpull()


def _encode(frame: av.VideoFrame) -> bytes:
    for quality in _QUALITIES:
        codec = av.CodecContext.create("libwebp", "w")
        codec.width, codec.height, codec.pix_fmt = frame.width, frame.height, "yuv420p"
        codec.time_base, codec.options = Fraction(1), {"quality": str(quality)}
        if len(webp := b"".join(map(bytes, [*codec.encode(frame), *codec.encode(None)]))) <= MAX_POSTER_BYTES:
            return webp
    return b""
