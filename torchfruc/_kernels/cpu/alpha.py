"""Twins of `ops.alpha`, for integer frames.

The torch ops make several float copies of the frames. These read and write each pixel once.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfruc._kernels.cpu.runtime.arrays import as_array, numbers, pixels
from torchfruc._kernels.cpu.runtime.memory import empty
from torchfruc._kernels.cpu.runtime.planes import nearest
from torchfruc._kernels.cpu.runtime.simd import address
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning import guide as tuning

# Constants are float32, since a Python float would make Numba compute in float64.
_INVISIBLE = np.float32(tuning.INVISIBLE)
_ONE = np.float32(1)


class Alpha(NamedTuple):
    """How frames hold their alpha.

    Attributes:
        channel: Its index. The channels before it are the colours that it applies to.
        opaque: Its full value. (N,)
        scale: What the premultiplied floats are divided by. (N,)
    """

    channel: int
    opaque: np.ndarray
    scale: np.ndarray


class SourceFrames(NamedTuple):
    """Both frames, each sample's time (N,), and the range of each of their planes (N * C,)."""

    frame0: np.ndarray
    frame1: np.ndarray
    t: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


def opaque_pairs(alpha0: Tensor, alpha1: Tensor) -> list[bool]:
    """Return whether each pair of integer (N, 1, H, W) alpha planes is wholly opaque."""
    least = np.minimum(as_array(alpha0).min((1, 2, 3)), as_array(alpha1).min((1, 2, 3)))
    return (least == np.iinfo(least.dtype).max).tolist()


def premultiply(frames: Tensor, opaque: Tensor, scale: Tensor, at: int, whole: bool) -> Tensor:
    """Return colour times alpha: in the frames' dtype if `whole`, and otherwise as float32."""
    out = empty(frames.shape, frames.dtype if whole else torch.float32)
    count, _, height, _ = out.shape
    args = pixels(frames), Alpha(at, _flat(opaque), _flat(scale)), whole, as_array(out)
    run(_premultiply, (count, height), *args, alone=out.numel() < SMALL)
    return out


def unpremultiply(
    new: Tensor,
    frame0: Tensor,
    frame1: Tensor,
    t: Tensor,
    opaque: Tensor,
    scale: Tensor,
    lowest: Tensor,
    highest: Tensor,
    at: int,
    chroma: bool,
) -> Tensor:
    """Return a premultiplied `new` frame with straight alpha, in the dtype of its sources."""
    sources = SourceFrames(pixels(frame0), pixels(frame1), _flat(t), _flat(lowest), _flat(highest))
    out = empty(frame0.shape, frame0.dtype)
    count, _, height, _ = out.shape
    args = pixels(new), sources, Alpha(at, _flat(opaque), _flat(scale)), chroma, as_array(out)
    run(_unpremultiply, (count, height), *args, alone=out.numel() < SMALL)
    return out


def _flat(values: Tensor) -> np.ndarray:
    return numbers(values).flatten()


@kernel
def _premultiply(
    band: Band, frames: np.ndarray, alpha: Alpha, rounded: bool, out: np.ndarray
) -> None:
    n = band.n
    _, channels, _, width = frames.shape
    opaque = alpha.opaque[n]
    gain = _ONE / alpha.scale[n]
    for y in range(band.top, band.bottom):
        alphas = address(frames, n, alpha.channel, y)
        for c in range(channels):
            source = address(frames, n, c, y)
            target = address(out, n, c, y)
            for x in range(width):
                opacity = np.float32(alphas[x]) / opaque if c < alpha.channel else _ONE
                value = np.float32(source[x]) * opacity * gain
                target[x] = np.float32(nearest(value)) if rounded else value


@kernel
def _unpremultiply(
    band: Band, new: np.ndarray, sources: SourceFrames, alpha: Alpha, chroma: bool, out: np.ndarray
) -> None:
    n = band.n
    _, channels, _, width = new.shape
    t = sources.t[n]
    is_source_frame = t in (0, 1)
    opaque = alpha.opaque[n]
    gain = alpha.scale[n]
    grey = np.float32((int(opaque) + 1) // 2)
    for y in range(band.top, band.bottom):
        alphas = address(new, n, alpha.channel, y)
        for c in range(channels):
            row0 = address(sources.frame0, n, c, y)
            row1 = address(sources.frame1, n, c, y)
            premultiplied = address(new, n, c, y)
            target = address(out, n, c, y)
            lowest = sources.lowest[n * channels + c]
            highest = sources.highest[n * channels + c]
            for x in range(width):
                opacity = alphas[x] * gain / opaque if c < alpha.channel else _ONE
                straight = premultiplied[x] * gain / max(opacity, _INVISIBLE)
                straight = min(highest, max(lowest, straight))
                cross_fade = np.float32(row0[x]) * (_ONE - t) + np.float32(row1[x]) * t
                # Premultiplying has lost the colour of a transparent pixel.
                hidden_colour = grey if chroma else cross_fade
                value = straight if opacity > _INVISIBLE else hidden_colour
                target[x] = nearest(cross_fade if is_source_frame else value)
