"""Twins of `ops.alpha`, for integer frames."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfruc._kernels.cpu.runtime.arrays import as_array, numbers, pixels
from torchfruc._kernels.cpu.runtime.memory import empty
from torchfruc._kernels.cpu.runtime.planes import nearest
from torchfruc._kernels.cpu.runtime.simd import address
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning import guide as tuning

_INVISIBLE, _ONE = np.float32(tuning.INVISIBLE), np.float32(1)


class Alpha(NamedTuple):
    """Its channel, and for each sample its full value and the scale of the premultiplied floats."""

    at: int
    opaque: np.ndarray
    scale: np.ndarray


class Sources(NamedTuple):
    """Both frames, each sample's time, and each plane's range."""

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
    out = empty(frames.shape, frames.dtype if whole else torch.float32)
    args = pixels(frames), Alpha(at, _flat(opaque), _flat(scale)), whole, as_array(out)
    run(_premultiply, (len(out), out.shape[2]), *args, alone=out.numel() < SMALL)
    return out


def unpremultiply(new: Tensor, frame0: Tensor, frame1: Tensor, *rest: Any) -> Tensor:
    t, opaque, scale, lowest, highest, at, chroma = rest
    sources = Sources(pixels(frame0), pixels(frame1), _flat(t), _flat(lowest), _flat(highest))
    out, alpha = empty(frame0.shape, frame0.dtype), Alpha(at, _flat(opaque), _flat(scale))
    args = pixels(new), sources, alpha, chroma, as_array(out)
    run(_unpremultiply, (len(out), out.shape[2]), *args, alone=out.numel() < SMALL)
    return out


def _flat(values: Tensor) -> np.ndarray:
    return numbers(values).flatten()


@kernel
def _premultiply(
    band: Band, frames: np.ndarray, alpha: Alpha, whole: bool, out: np.ndarray
) -> None:
    n, (_, channels, _, width) = band.n, frames.shape
    full, gain = alpha.opaque[n], _ONE / alpha.scale[n]
    for y in range(band.top, band.bottom):
        covers = address(frames, n, alpha.at, y)
        for c in range(channels):
            source, target = address(frames, n, c, y), address(out, n, c, y)
            for x in range(width):
                cover = np.float32(covers[x]) / full if c < alpha.at else _ONE
                value = np.float32(source[x]) * cover * gain
                target[x] = np.float32(nearest(value)) if whole else value


@kernel
def _unpremultiply(
    band: Band, new: np.ndarray, sources: Sources, alpha: Alpha, chroma: bool, out: np.ndarray
) -> None:
    n, (_, channels, _, width) = band.n, new.shape
    t, full, gain = sources.t[n], alpha.opaque[n], alpha.scale[n]
    grey, still = np.float32((int(full) + 1) // 2), t in (0, 1)
    for y in range(band.top, band.bottom):
        covers = address(new, n, alpha.at, y)
        for c in range(channels):
            a, b = address(sources.frame0, n, c, y), address(sources.frame1, n, c, y)
            source, target = address(new, n, c, y), address(out, n, c, y)
            least, most = sources.lowest[n * channels + c], sources.highest[n * channels + c]
            for x in range(width):
                cover = covers[x] * gain / full if c < alpha.at else _ONE
                value = min(most, max(least, source[x] * gain / max(cover, _INVISIBLE)))
                faded = np.float32(a[x]) * (_ONE - t) + np.float32(b[x]) * t
                value = value if cover > _INVISIBLE else grey if chroma else faded
                target[x] = nearest(faded if still else value)
