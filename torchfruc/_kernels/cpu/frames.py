"""Twins of `ops.frames`: value ranges and luma.

The torch ops treat the two frames of every pair separately. When the pairs are consecutive frames
of one clip, these work on each frame once.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_clip, as_tensor, pixels
from torchfruc._kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc._kernels.cpu.runtime.memory import empty
from torchfruc._kernels.cpu.runtime.planes import ceil_div
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning import units

HUGE = np.float32(units.HUGE)
_STRIP = 128  # rows of pixels for which `_find_extremes` gives one result


def value_range(
    frame0: np.ndarray, frame1: np.ndarray, limit: float | np.float32 = HUGE
) -> np.ndarray:
    """`ops.frames.value_range`: black and white for each plane, as float32 (N, C, 2).

    Values of magnitude `limit` or more count as infinite, and are left out.
    """
    count, channels, height, width = frame0.shape
    bounds = np.zeros((count, channels, 2), np.float32)
    bounds[..., 1] = 1 if frame0.dtype == np.float32 else 255
    if frame0.dtype == np.uint8:
        return bounds

    clip = as_clip(frame0, frame1)
    strips = ceil_div(height, _STRIP)
    found = []
    for frames in (frame0, frame1) if clip is None else (clip,):
        if width < 16:  # too narrow for the kernel's loads
            frames = frames.take(np.arange(16), axis=-1, mode="clip")
        extremes = np.empty((len(frames), channels, strips, 32), np.float32)
        planes = len(frames) * channels
        args = frames, np.float32(limit), extremes
        run(_find_extremes, (planes, strips), *args, alone=frames.size < SMALL)
        found.append(extremes)
    both = np.concatenate([found[0][:count], found[-1][-count:]], axis=2)
    bounds[..., 0] = both.min((2, 3))
    bounds[..., 1] = np.maximum(both.max((2, 3)), bounds[..., 1])
    return bounds


def luma(frame0: Tensor, frame1: Tensor, overlap: bool = False) -> tuple[Tensor, Tensor]:
    """Return the uint8 luma of both frames. With `overlap`, they may be views of one clip."""
    first = pixels(frame0, min_width=16)
    second = pixels(frame1, min_width=16)
    scales = np.zeros((len(first), 2), np.float32)  # uint8 frames are not scaled
    if first.dtype != np.uint8:
        bounds = value_range(first, second)
        black = bounds.min((1, 2))
        scales[:, 0] = black
        scales[:, 1] = np.float32(255) / (bounds.max((1, 2)) - black)
    return to_bytes(_luma, first, second, scales, (1, *frame0.shape[2:]), overlap)


def to_bytes(
    scaling: Kernel,
    a: np.ndarray,
    b: np.ndarray,
    scales: np.ndarray,
    shape: tuple[int, ...],
    overlap: bool,
) -> tuple[Tensor, Tensor]:
    """Convert both frames of each pair to uint8.

    Args:
        scaling: A kernel of `(band, frames, scales, out)`. Its scratch memory holds one row.
        a, b: The first and the second frames. (N, C, H, W)
        scales: A row for each pair, such as its black level and gain.
        shape: The (C, H, W) of a converted frame.
        overlap: Whether the results may be two views of one clip.
    """
    clip = as_clip(a, b)
    inputs = [a, b]
    # A frame can serve both its pairs only if they scale it alike.
    if clip is not None and scales.tobytes() == scales[0].tobytes() * len(scales):
        inputs = [clip]
        scales = scales[:1].repeat(len(clip), axis=0)
    outs = []
    for frames in inputs:
        out = empty((len(frames), *shape), torch.uint8)
        size = len(frames), shape[1]
        args = frames, scales, as_array(out)
        run(scaling, size, *args, scratch=a.shape[3], alone=frames.size < SMALL)
        outs.append(out)
    if len(outs) == 2:
        return outs[0], outs[1]
    (whole,) = outs
    return whole[:-1], whole[1:] if overlap else as_tensor(as_array(whole)[1:])


def each_frame(
    function: Callable[[np.ndarray], np.ndarray], frame0: np.ndarray, frame1: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Apply a function of a batch of frames to both. It sees each frame of a clip only once."""
    clip = as_clip(frame0, frame1)
    if clip is None:
        return function(frame0), function(frame1)
    found = function(clip)
    return found[:-1], found[1:]


@inline
def _finite(values: Lanes, limit: float) -> Lanes:
    """Convert to float32, with 0 for NaN and for magnitudes of `limit` or more."""
    floats = values.to(np.float32)
    return where(abs(floats) < limit, floats, 0)


@kernel
def _find_extremes(band: Band, frames: np.ndarray, limit: float, extremes: np.ndarray) -> None:
    """For each strip of a plane, write 16 minima and 16 maxima of its values and 0."""
    _, channels, height, width = frames.shape
    n, c = divmod(band.n, channels)
    for strip in range(band.top, band.bottom):
        lowest = highest = splat(np.float32(0), 16)
        for y in range(strip * _STRIP, min((strip + 1) * _STRIP, height)):
            row = address(frames, n, c, y)
            for start in range(0, width, 16):
                x = min(start, width - 16)  # the last load overlaps the one before it
                values = _finite(load(row + x, 16), limit)
                lowest = min(lowest, values)
                highest = max(highest, values)
        store(address(extremes, n, c, strip), simd.join(lowest, highest))


@inline
def _load_levels(row: Pointer, black: float, gain: float) -> Lanes:
    """Read 16 values as levels from 0 to 255, in uint16 lanes."""
    if isinstance(row[0], np.uint8):
        return load(row, 16).to(np.uint16)
    scaled = (_finite(load(row, 16), HUGE) - black) * gain + 0.5
    return scaled.to(np.int32).to(np.uint16)


@inline
def _luma_row(out: Pointer, frame: np.ndarray, y: int, black: float, gain: float) -> None:
    channels, _, width = frame.shape
    for start in range(0, width, 16):
        x = min(start, width - 16)
        value = _load_levels(address(frame, 0, y, x), black, gain)
        if channels == 3:
            green = _load_levels(address(frame, 1, y, x), black, gain)
            blue = _load_levels(address(frame, 2, y, x), black, gain)
            value = (value * 77 + green * 150 + blue * 29 + 128) >> 8  # BT.601, in 256ths
        store(out + x, value.to(np.uint8))


@kernel
def _luma(band: Band, frames: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    n = band.n
    for y in range(band.top, band.bottom):
        # The row goes through scratch memory, since narrow frames were widened and `out` was not.
        _luma_row(band.scratch, frames[n], y, scales[n, 0], scales[n, 1])
        simd.copy_row(address(out, n, 0, y), band.scratch, out.shape[3])
