"""Giving HDR and wide-gamut frames the look of ordinary video: BT.709 colours with a gamma of 2.4.

The curves are those of ITU-R BT.2100, and the level of white is that of BT.2408.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfruc.video.colour import BT2020, HLG, PQ, Colour

Floats = NDArray[np.floating[Any]]

_DISPLAY_P3 = 12  # primaries in ITU-T H.273
_GAMMA = 2.4
_WHITE_NITS = 203  # a sheet of paper in HDR, which is the brightest that ordinary video shows
_HLG_PEAK_NITS = 1000
_KNEE = 0.75  # light up to this share of white is kept, and all above it shares what is left
_TO_BT709 = {  # for linear light
    BT2020: [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]],
    _DISPLAY_P3: [[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]],
}


def is_ordinary(colour: Colour) -> bool:
    """Return whether frames with these tags have that look already."""
    return colour.transfer not in (PQ, HLG) and colour.primaries not in _TO_BT709


def to_ordinary(signal: Floats, colour: Colour) -> Floats:
    """Convert RGB in [0, 1], shaped (3, H, W), from the colours that the tags describe."""
    is_hdr = colour.transfer in (PQ, HLG)
    light: Floats
    if is_hdr:
        nits = _pq_nits(signal) if colour.transfer == PQ else _hlg_nits(signal)
        light = nits / _WHITE_NITS
    else:
        light = signal**_GAMMA
    if colour.primaries in _TO_BT709:
        matrix = np.array(_TO_BT709[colour.primaries], np.float32)
        light = np.einsum("ij,jhw->ihw", matrix, light).clip(min=0)
    if is_hdr:
        light = _compress_highlights(light)
    return light.clip(max=1) ** (1 / _GAMMA)


def _pq_nits(signal: Floats) -> Floats:
    root = signal ** (1 / 78.84375)
    ratio = (root - 0.8359375).clip(min=0) / (18.8515625 - 18.6875 * root)
    return 10_000 * ratio ** (1 / 0.1593017578125)


def _hlg_nits(signal: Floats) -> Floats:
    bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
    scene = np.where(signal <= 0.5, signal**2 / 3, bright)
    # A display of that peak has a gamma of 1.2. An HLG display applies it to the luminance alone,
    # but ordinary video has it on each channel, which makes its colours stronger.
    return _HLG_PEAK_NITS * scene**1.2


def _compress_highlights(light: Floats) -> Floats:
    """Bend light above the knee towards 1. A pixel's channels are scaled alike, to keep its hue."""
    brightest = light.max(axis=0).clip(min=_KNEE)
    excess = brightest - _KNEE
    room = 1 - _KNEE
    return light * ((_KNEE + room * excess / (room + excess)) / brightest)
