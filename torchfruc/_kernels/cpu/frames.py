"""Twins of `ops.frames`: value ranges and luma."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run

HUGE = np.float32(1e30)
_SCANNED = 128  # rows whose extremes are found at once


def value_range(frame0: np.ndarray, frame1: np.ndarray, limit: float = HUGE) -> np.ndarray:
    """`ops.frames.value_range`, as (N, C, 2) float32."""
    count, channels = frame0.shape[:2]
    if frame0.dtype == np.uint8:
        return np.full((count, channels, 2), (0, 255), np.float32)
    both = np.concatenate(each_frame(lambda x: _extremes(x, limit), frame0, frame1), axis=2)
    white = np.float32(1 if frame0.dtype == np.float32 else 255)
    return np.stack([both.min(2), np.maximum(both.max(2), white)], axis=2)


def luma(frame0: Tensor, frame1: Tensor, overlap: bool = False) -> tuple[Tensor, Tensor]:
    a, b = pixels(frame0, min_width=16), pixels(frame1, min_width=16)
    bounds = value_range(a, b)
    lowest, highest = bounds.min((1, 2)), bounds.max((1, 2))
    scales = np.stack([lowest, np.float32(255) / (highest - lowest)], axis=1)
    return to_bytes(_luma, a, b, scales, (1, *frame0.shape[2:]), overlap)


def to_bytes(
    scaling: Kernel,
    a: np.ndarray,
    b: np.ndarray,
    scales: np.ndarray,
    shape: tuple[int, ...],
    overlap: bool,
) -> tuple[Tensor, Tensor]:
    """Both frames of each pair as uint8 of that `shape`, by the pair's black and gain.

    In a clip that is scaled alike throughout, each frame is converted once. With `overlap` the
    results are then views of one clip too.
    """

    def convert(frames: np.ndarray, scales: np.ndarray) -> np.ndarray:
        out = new_result((len(frames), *shape), np.uint8)
        size = len(frames), shape[1]
        run(scaling, size, frames, scales, out, scratch=a.shape[3], alone=frames.size < SMALL)
        return out

    if (clip := as_clip(a, b)) is None or (scales != scales[0]).any():
        return as_tensor(convert(a, scales)), as_tensor(convert(b, scales))
    out = convert(clip, np.concatenate([scales, scales[:1]]))
    whole = as_tensor(out)
    return whole[:-1], whole[1:] if overlap else as_tensor(out[1:])


def as_clip(frame0: np.ndarray, frame1: np.ndarray) -> np.ndarray | None:
    """The clip of which these are `clip[:-1]` and `clip[1:]`, if there is one."""
    step = frame1.ctypes.data - frame0.ctypes.data
    if frame0.strides != frame1.strides or step != frame0.strides[0]:
        return None
    return np.lib.stride_tricks.as_strided(
        frame0, (len(frame0) + 1, *frame0.shape[1:]), frame0.strides
    )


def each_frame(
    function: Callable[[np.ndarray], np.ndarray], frame0: np.ndarray, frame1: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`function` of both frames of each pair. It sees the inner frames of a clip only once."""
    if (clip := as_clip(frame0, frame1)) is None:
        return function(frame0), function(frame1)
    found = function(clip)
    return found[:-1], found[1:]


def _extremes(frames: np.ndarray, limit: float) -> np.ndarray:
    """The least and the greatest of each plane's values and 0. (N, C, 2)"""
    count, channels, height, width = frames.shape
    if width < 16:
        frames = frames.take(np.arange(16), axis=-1, mode="clip")
    rows = -(-height // _SCANNED)
    found = np.empty((count, channels, rows, 2, 16), np.float32)
    run(_scan, (count * channels, rows), frames, np.float32(limit), found, alone=frames.size < SMALL)
    flat = found.reshape(count, channels, -1)
    return np.stack([flat.min(2), flat.max(2)], axis=2)


@kernel
def _scan(band: Band, frames: np.ndarray, limit: float, found: np.ndarray) -> None:
    (n, c), (_, _, height, width) = divmod(band.n, frames.shape[1]), frames.shape
    for j in range(band.top, band.bottom):
        lowest = highest = splat(np.float32(0), 16)
        for y in range(j * _SCANNED, min((j + 1) * _SCANNED, height)):
            row = address(frames, n, c, y)
            for x in range(0, width, 16):
                values = _finite(load(row + min(x, width - 16), 16), limit)
                lowest, highest = min(lowest, values), max(highest, values)
        store(address(found, n, c, j), simd.join(lowest, highest))


@inline
def _finite(values: Lanes, limit: float) -> Lanes:
    floats = values.to(np.float32)
    return where(abs(floats) < limit, floats, 0)


@inline
def _levels(row: Pointer, lowest: float, gain: float) -> Lanes:
    """Sixteen values as 8-bit levels."""
    if isinstance(row[0], np.uint8):
        return load(row, 16).to(np.uint16)
    scaled = (_finite(load(row, 16), HUGE) - lowest) * gain + 0.5
    return scaled.to(np.int32).to(np.uint16)


@inline
def _luma_row(out: Pointer, frame: np.ndarray, y: int, lowest: float, gain: float) -> None:
    channels, _, width = frame.shape
    for start in range(0, width, 16):
        x = min(start, width - 16)
        value = _levels(address(frame, 0, y, x), lowest, gain)
        if channels == 3:
            green = _levels(address(frame, 1, y, x), lowest, gain)
            blue = _levels(address(frame, 2, y, x), lowest, gain)
            value = (value * 77 + green * 150 + blue * 29 + 128) >> 8
        store(out + x, value.to(np.uint8))


@kernel
def _luma(band: Band, frames: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    n = band.n
    for y in range(band.top, band.bottom):
        _luma_row(band.scratch, frames[n], y, scales[n, 0], scales[n, 1])
        simd.copy_row(address(out, n, 0, y), band.scratch, out.shape[3])
