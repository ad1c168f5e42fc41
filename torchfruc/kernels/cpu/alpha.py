"""Twins of `ops.alpha`, for integer frames."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.runtime.arrays import SMALL, empty, numbers, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel
from torchfruc.kernels.cpu.runtime.planes import nearest, share
from torchfruc.kernels.cpu.runtime.simd import address
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning import guide as tuning

_INVISIBLE, _ONE = np.float32(tuning.INVISIBLE), np.float32(1)


def premultiply(frames: Tensor, opaque: Tensor, scale: Tensor, at: int, whole: bool) -> Tensor:
    out = empty(frames.shape, frames.dtype if whole else torch.float32)
    parts = bands(len(frames), frames.shape[2])
    args = pixels(frames), *_flat(opaque, scale), at, whole, parts, out.numpy()
    run(_premultiply, len(frames) * parts, *args, alone=frames.numel() < SMALL)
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
    out, parts = empty(frame0.shape, frame0.dtype), bands(len(new), new.shape[2])
    frames = map(pixels, (new, frame0, frame1))
    args = *frames, *_flat(t, opaque, scale, lowest, highest), at, chroma, parts, out.numpy()
    run(_unpremultiply, len(new) * parts, *args, alone=new.numel() < SMALL)
    return out


def _flat(*values: Tensor) -> list[np.ndarray]:
    return [numbers(each).flatten() for each in values]


@Kernel
def _premultiply(
    queue: np.ndarray,
    _: np.ndarray,
    frames: np.ndarray,
    opaque: np.ndarray,
    scale: np.ndarray,
    at: int,
    whole: bool,
    parts: int,
    out: np.ndarray,
) -> None:
    _count, channels, height, width = frames.shape
    for task in claim(queue):
        n = task // parts
        top, bottom = share(task % parts, parts, height)
        full, gain = opaque[n], _ONE / scale[n]
        for y in range(top, bottom):
            alpha = address(frames, n, at, y)
            for c in range(channels):
                source, target = address(frames, n, c, y), address(out, n, c, y)
                for x in range(width):
                    cover = np.float32(alpha[x]) / full if c < at else _ONE
                    value = np.float32(source[x]) * cover * gain
                    target[x] = np.float32(nearest(value)) if whole else value


@Kernel
def _unpremultiply(
    queue: np.ndarray,
    _: np.ndarray,
    new: np.ndarray,
    frame0: np.ndarray,
    frame1: np.ndarray,
    t: np.ndarray,
    opaque: np.ndarray,
    scale: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
    at: int,
    chroma: bool,
    parts: int,
    out: np.ndarray,
) -> None:
    _count, channels, height, width = new.shape
    for task in claim(queue):
        n = task // parts
        top, bottom = share(task % parts, parts, height)
        late, full, gain = t[n], opaque[n], scale[n]
        grey, still = np.float32((int(full) + 1) // 2), late in (0, 1)
        for y in range(top, bottom):
            alpha = address(new, n, at, y)
            for c in range(channels):
                a, b = address(frame0, n, c, y), address(frame1, n, c, y)
                source, target = address(new, n, c, y), address(out, n, c, y)
                least, most = lowest[n * channels + c], highest[n * channels + c]
                for x in range(width):
                    cover = alpha[x] * gain / full if c < at else _ONE
                    value = min(most, max(least, source[x] * gain / max(cover, _INVISIBLE)))
                    faded = np.float32(a[x]) * (_ONE - late) + np.float32(b[x]) * late
                    value = value if cover > _INVISIBLE else grey if chroma else faded
                    target[x] = nearest(faded if still else value)
