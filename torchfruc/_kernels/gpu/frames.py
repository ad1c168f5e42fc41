"""The value range of a pair, and its luma."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.launching import kernel, launch, strided
from torchfruc._kernels.gpu.runtime.pixels import HUGE, finite, tile, tiling
from torchfruc._kernels.gpu.runtime.reductions import largest, split


def luma(frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
    count, channels, height, width = frame0.shape
    lumas = [frame0.new_empty(count, 1, height, width, dtype=torch.uint8) for _ in range(2)]
    scale = (None, 0) if frame0.dtype == torch.uint8 else value_range(frame0, frame1)
    programs, shape = tiling(lumas[0], 1024)
    tensors = *strided(frame0), *strided(frame1), *lumas
    launch(_luma, programs, *tensors, *scale, height, width, CHANNELS=channels, **shape)
    return lumas[0], lumas[1]


def value_range(frame0: Tensor, frame1: Tensor, limit: float = HUGE) -> tuple[Tensor, int]:
    """Start to find the black and white of each plane of a pair. `black_and_white` finishes that.

    Returns:
        For each part of a plane, minus its black and its white, so that a maximum combines either
        (N, C, parts, 2). Then the number of parts.
    """
    count, channels, height, width = frame0.shape
    parts, lanes = split(height * width, 512)
    ranges = frame0.new_empty(count, channels, parts, 2, dtype=torch.float32)
    tensors = *strided(frame0), *strided(frame1), ranges
    sizes = parts, channels, height, width
    launch(_ranges, ranges.numel() // 2, *tensors, *sizes, LIMIT=limit, LANES=lanes)
    return ranges, parts


@triton.jit
def black_and_white(ranges: tl.tensor, parts: int, plane: tl.tensor) -> tl.tuple:
    """Finish `value_range` for a column of planes, counted through the batch."""
    first = ranges + 2 * plane * parts
    return -largest(first, parts, 2), largest(first + 1, parts, 2)


@triton.jit
def grey(red: tl.tensor, green: tl.tensor, blue: tl.tensor) -> tl.tensor:
    """BT.601 luma, in integers."""
    return (red * 77 + green * 150 + blue * 29 + 128) >> 8


@kernel
def _ranges(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    ranges: tl.tensor, parts: int, channels: int, height: int, width: int,
    LIMIT: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    n = program // parts // channels
    c = program // parts % channels
    # The range is never narrower than the usual one, so that a dark frame stays dark.
    lowest = tl.zeros((LANES,), tl.float32)
    highest = lowest + (1 if frame0.dtype.element_ty.is_floating() else 255)
    for start in range(tl.program_id(0) % parts * LANES, height * width, parts * LANES):
        pixel = tl.minimum(start + tl.arange(0, LANES), height * width - 1)
        y = (pixel // width).to(tl.int64)
        x = (pixel % width).to(tl.int64)
        a = finite(tl.load(frame0 + n * n0 + c * c0 + y * y0 + x * x0), LIMIT)
        b = finite(tl.load(frame1 + n * n1 + c * c1 + y * y1 + x * x1), LIMIT)
        lowest = tl.minimum(lowest, tl.minimum(a, b))
        highest = tl.maximum(highest, tl.maximum(a, b))
    tl.store(ranges + 2 * program, -tl.min(lowest, 0))
    tl.store(ranges + 2 * program + 1, tl.max(highest, 0))


@triton.jit
def _level(pointer: tl.tensor, lowest: tl.tensor, gain: tl.tensor) -> tl.tensor:
    """Load pixels as levels from 0 to 255."""
    value = tl.load(pointer)
    if value.dtype != tl.uint8:
        value = (finite(value, HUGE) - lowest) * gain + 0.5
    return value.to(tl.int32)


@triton.jit
def _grey_level(
    pointer: tl.tensor, step: tl.tensor, lowest: tl.tensor, gain: tl.tensor, CHANNELS: tl.constexpr
) -> tl.tensor:
    """Load the luma of RGB pixels whose channels are `step` apart, or else the first channel."""
    value = _level(pointer, lowest, gain)
    if CHANNELS == 3:
        green = _level(pointer + step, lowest, gain)
        blue = _level(pointer + step + step, lowest, gain)
        value = grey(value, green, blue)
    return value.to(tl.uint8)


@kernel
def _luma(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    luma0: tl.tensor, luma1: tl.tensor, ranges: tl.tensor, parts: int, height: int, width: int,
    CHANNELS: tl.constexpr, DEPTH: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    n, _, y, x, _ = tile(1, height, width, DEPTH, LANES)
    y = y.to(tl.int64)
    x = x.to(tl.int64)
    lowest = 0.0
    gain = 1.0
    if ranges is not None:  # uint8 frames need none
        planes = n * CHANNELS + tl.minimum(tl.arange(0, 4), CHANNELS - 1)[:, None]
        blacks, whites = black_and_white(ranges, parts, planes)
        lowest = tl.min(blacks)
        gain = tl.div_rn(255.0, tl.max(whites) - lowest)
    at = (n * height + y) * width + x
    tl.store(luma0 + at, _grey_level(frame0 + n * n0 + y * y0 + x * x0, c0, lowest, gain, CHANNELS))
    tl.store(luma1 + at, _grey_level(frame1 + n * n1 + y * y1 + x * x1, c1, lowest, gain, CHANNELS))
