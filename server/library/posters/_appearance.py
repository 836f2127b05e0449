"""Turns a frame's pixels into what a viewer would see on an ordinary screen."""

import av
import numpy as np
from numpy.typing import NDArray

Pixels = NDArray[np.float64]

# FFmpeg's numbers for the two transfer functions of HDR.
_PQ, _HLG = 16, 18
# The brightness of white paper in HDR, after ITU-R BT.2408; and the peak of HLG's usual screen.
_WHITE_NITS, _PEAK_NITS = 203, 1000
_BT2020_TO_BT709 = np.array(
    [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]]
)
_LUMA = np.array([0.2126, 0.7152, 0.0722])
# Up to this share of white, HDR is shown as it is. What is brighter is squeezed into the rest.
_KNEE = 0.5
_GAMMA = 2.4
# A transparent picture lies on white, unless it is so light that it would vanish there.
_LIGHT = 0.85


def as_seen(rgba: NDArray[np.uint8], frame: av.VideoFrame) -> NDArray[np.uint8]:
    """`rgba` are the frame's pixels, at any size. Gives RGB that is upright, opaque and not HDR."""
    colours, alpha = rgba[..., :3] / 255, rgba[..., 3:] / 255
    if frame.color_trc in (_PQ, _HLG):
        colours = _tone_mapped(_pq_nits(colours) if frame.color_trc == _PQ else _hlg_nits(colours))
    is_light = (colours * alpha @ _LUMA).sum() > _LIGHT * alpha.sum()
    opaque = colours * alpha + (0 if is_light else 1 - alpha)
    return np.ascontiguousarray((255 * _upright(opaque, frame)).round(), np.uint8)


def _upright(pixels: Pixels, frame: av.VideoFrame) -> Pixels:
    """FFmpeg gives EXIF's orientation, and a video's, as a matrix that may both turn and mirror."""
    if (side_data := frame.side_data.get("DISPLAYMATRIX")) is None:
        return pixels
    (x_to_x, x_to_y, _), (y_to_x, y_to_y, _), _ = np.frombuffer(bytes(side_data), np.int32).reshape(3, 3)
    rightwards, downwards = x_to_x, y_to_y
    if abs(x_to_y) > abs(x_to_x):
        pixels, rightwards, downwards = pixels.swapaxes(0, 1), y_to_x, x_to_y
    return pixels[:: -1 if downwards < 0 else 1, :: -1 if rightwards < 0 else 1]


def _pq_nits(signal: Pixels) -> Pixels:
    """This and `_hlg_nits` are the formulas of ITU-R BT.2100."""
    power = signal ** (1 / 78.84375)
    return 10_000 * (np.maximum(power - 0.8359375, 0) / (18.8515625 - 18.6875 * power)) ** (
        1 / 0.1593017578125
    )


def _hlg_nits(signal: Pixels) -> Pixels:
    scene = np.where(
        signal < 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
    )
    return _PEAK_NITS * scene**1.2


def _tone_mapped(nits: Pixels) -> Pixels:
    light = np.maximum(nits @ _BT2020_TO_BT709.T, 0) / _WHITE_NITS
    squeezed = _KNEE + (1 - _KNEE) * np.tanh((light - _KNEE) / (1 - _KNEE))
    return np.asarray(np.where(light < _KNEE, light, squeezed) ** (1 / _GAMMA))
