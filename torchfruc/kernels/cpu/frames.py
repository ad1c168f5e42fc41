"""Twins of `ops.frames`: value ranges and luma."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.runtime.arrays import SMALL, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc.kernels.cpu.runtime.planes import share
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    convert,
    copy_row,
    load,
    splat,
    store,
    where,
)
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run

HUGE = np.float32(1e30)


def value_range(frame0: np.ndarray, frame1: np.ndarray) -> np.ndarray:
    """`ops.frames.value_range`, as (N, C, 2) float32."""
    count, channels = frame0.shape[:2]
    if frame0.dtype == np.uint8:
        return np.tile(np.array([0, 255], np.float32), (count, channels, 1))
    both = np.concatenate(each_frame(_extremes, frame0, frame1), axis=2)
    white = np.float32(1 if frame0.dtype == np.float32 else 255)
    return np.stack([both.min(2), np.maximum(both.max(2), white)], axis=2)


def luma(frame0: Tensor, frame1: Tensor, overlap: bool = False) -> tuple[Tensor, Tensor]:
    a, b = pixels(frame0, min_width=16), pixels(frame1, min_width=16)
    bounds = value_range(a, b)
    lowest, highest = bounds.min((1, 2)), bounds.max((1, 2))
    scales = np.stack([lowest, np.float32(255) / (highest - lowest)], axis=1)
    return to_bytes(_luma, a, b, scales, (1, *frame0.shape[2:]), overlap)


def to_bytes(
    kernel: Kernel,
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
        out, parts = np.empty((len(frames), *shape), np.uint8), bands(len(frames), shape[1])
        args = frames, scales, parts, out
        run(kernel, len(frames) * parts, *args, scratch=a.shape[3], alone=frames.size < SMALL)
        return out

    if (clip := as_clip(a, b)) is None or (scales != scales[0]).any():
        first, second = convert(a, scales), convert(b, scales)
    else:
        out = convert(clip, np.concatenate([scales, scales[:1]]))
        first, second = out[:-1], out[1:] if overlap else out[1:].copy()
    return torch.from_numpy(first), torch.from_numpy(second)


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


def _extremes(frames: np.ndarray) -> np.ndarray:
    """The least and the greatest of each plane's values and 0. (N, C, 2)"""
    count, channels, height, width = frames.shape
    if width < 16:
        frames = frames.take(np.arange(16), axis=-1, mode="clip")
    parts = bands(count * channels, height)
    found = np.empty((count, channels, parts, 32), np.float32)
    run(_scan, count * channels * parts, frames, found, alone=frames.size < SMALL)
    return np.stack([found.min((2, 3)), found.max((2, 3))], axis=2)


@Kernel
def _scan(queue: np.ndarray, _: np.ndarray, frames: np.ndarray, found: np.ndarray) -> None:
    _count, channels, height, width = frames.shape
    parts = found.shape[2]
    for task in claim(queue):
        n, c, part = task // parts // channels, task // parts % channels, task % parts
        lowest = highest = splat(np.float32(0), 16)
        top, bottom = share(part, parts, height)
        for y in range(top, bottom):
            row = address(frames, n, c, y)
            for x in range(0, width, 16):
                values = _finite(load(row + min(x, width - 16), 16))
                lowest, highest = min(lowest, values), max(highest, values)
        store(address(found, n, c, part), lowest)
        store(address(found, n, c, part, 16), highest)


@inline
def _finite(values: Lanes) -> Lanes:
    floats = convert(values, np.float32)
    return where(abs(floats) < HUGE, floats, 0)


@inline
def _levels(row: Pointer, lowest: float, gain: float) -> Lanes:
    """Sixteen values as 8-bit levels."""
    if isinstance(row[0], np.uint8):
        return convert(load(row, 16), np.uint16)
    scaled = (_finite(load(row, 16)) - lowest) * gain + 0.5
    return convert(convert(scaled, np.int32), np.uint16)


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
        store(out + x, convert(value, np.uint8))


@Kernel
def _luma(
    queue: np.ndarray,
    scratch: np.ndarray,
    frames: np.ndarray,
    scales: np.ndarray,
    parts: int,
    out: np.ndarray,
) -> None:
    _, _, height, width = out.shape
    row = address(scratch)
    for task in claim(queue):
        n = task // parts
        top, bottom = share(task % parts, parts, height)
        for y in range(top, bottom):
            _luma_row(row, frames[n], y, scales[n, 0], scales[n, 1])
            copy_row(address(out, n, 0, y), row, width)
