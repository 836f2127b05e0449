"""The pictures of a made clip: its name and its true time, above a wave in its own colour.

Encoding ten minutes would take too long, so each second is a new keyframe followed by ready-made frames from
a short loop. In those frames the text's band stands still, so a decoder keeps the keyframe's text.
"""

import colorsys
import math
from collections.abc import Iterator

import numpy as np
from av.video.frame import PictureType, VideoFrame
from av.video.stream import VideoStream
from numpy.typing import NDArray

WIDTH, HEIGHT, FRAME_RATE = 480, 270, 25
LOOP_S = 8
ENCODER_OPTIONS = {
    "preset": "ultrafast",
    "tune": "zerolatency",
    "forced-idr": "1",
    "x264-params": "qp=30:keyint=infinite",
}

# As in shared/pages/packets.js, so that a clip has the colour of its packets.
_FIRST_HUE, _GOLDEN_ANGLE = 210, 137.5
_WHITE = 235
# Five rows of three dots, with an octal digit for each row.
_DIGITS = "75557", "26227", "71747", "71717", "55711", "74717", "74757", "71111", "75757", "75717"
_GLYPHS = {str(digit): rows for digit, rows in enumerate(_DIGITS)} | {":": "02020", " ": "0"}
_GLYPHS |= {"C": "74447", "E": "74747", "I": "72227", "L": "44447", "P": "75744", "V": "55552"}
# Far enough below the text that no motion reaches it.
_WAVE_MIDDLE, _WAVE_HEIGHT, _DOT = 226, 20, 14


def encode_frames(
    stream: VideoStream, look: int, name: str, duration_s: float
) -> Iterator[tuple[bytes, bool]]:
    """Each frame's bytes, and whether it is a keyframe."""
    ground = _plain_picture((_FIRST_HUE + look * _GOLDEN_ANGLE) % 360)
    encoded = 0

    def encode(planes: NDArray[np.uint8], is_keyframe: bool) -> bytes:
        nonlocal encoded
        frame = VideoFrame.from_ndarray(planes, "yuv420p")
        frame.pts, encoded = encoded, encoded + 1
        frame.pict_type = PictureType.I if is_keyframe else PictureType.P
        return b"".join(map(bytes, stream.encode(frame)))

    loop = [encode(_wave(ground, at), at % FRAME_RATE == 0) for at in range(LOOP_S * FRAME_RATE)]
    for at in range(round(duration_s * FRAME_RATE)):
        if at % FRAME_RATE:
            yield loop[at % len(loop)], False
        else:
            planes, (minutes, seconds) = _wave(ground, at), divmod(at // FRAME_RATE, 60)
            _write(planes, name.upper(), top=20, dot=8)
            _write(planes, f"{minutes}:{seconds:02}", top=80, dot=16)
            yield encode(planes, True), True


def _plain_picture(hue: float) -> NDArray[np.uint8]:
    """As yuv420p, by BT.601. FFmpeg's converter would leave threads behind, at which a later fork hangs."""
    red, green, blue = colorsys.hls_to_rgb(hue / 360, 0.42, 0.65)
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    levels = 16 + 219 * luma, 128 + 126 * (blue - luma), 128 + 160 * (red - luma)
    sizes = [WIDTH * HEIGHT, WIDTH * HEIGHT // 4, WIDTH * HEIGHT // 4]
    return np.repeat(levels, sizes).astype(np.uint8).reshape(-1, WIDTH)


def _wave(ground: NDArray[np.uint8], frame: int) -> NDArray[np.uint8]:
    planes = ground.copy()
    for left in range(_DOT // 2, WIDTH - _DOT, 2 * _DOT):
        turns = 3 * frame / (LOOP_S * FRAME_RATE) - left / WIDTH
        top = round(_WAVE_MIDDLE + _WAVE_HEIGHT * math.sin(2 * math.pi * turns) - _DOT / 2)
        planes[top : top + _DOT, left : left + _DOT] = _WHITE
    return planes


def _write(planes: NDArray[np.uint8], text: str, top: int, dot: int) -> None:
    left = (WIDTH - (4 * len(text) - 1) * dot) // 2
    for place, letter in enumerate(text):
        for row, digit in enumerate(_GLYPHS[letter]):
            for column in range(3):
                if int(digit) & 4 >> column:
                    x, y = left + (4 * place + column) * dot, top + row * dot
                    planes[y : y + dot, x : x + dot] = _WHITE
