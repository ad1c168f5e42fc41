"""Frames in any unit as 8-bit levels: one launch surveys a pair, and one scales it."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import clamp, nearest
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch, strided
from torchfruc._kernels.gpu.runtime.pixels import HUGE, tile, tiling
from torchfruc._kernels.gpu.runtime.reductions import largest, split
from torchfruc._tuning import guide as tuning

FENCE, HEADROOM = fixed(tuning.FENCE), fixed(tuning.HEADROOM)
OFF_LEVEL, HALF_LEVEL = fixed(tuning.OFF_LEVEL), fixed(tuning.HALF_LEVEL)
LEAST_SPAN = fixed(tuning.LEAST_SPAN)


def levels(frame0: Tensor, frame1: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    count, _, height, width = frame0.shape
    step = tuning.survey_step(height, width)
    parts, lanes = split(-(-height // step) * width, 128)
    maxima = frame0.new_empty(count, parts, 2, 5, dtype=torch.float32)
    a, b = frame0[:, :, ::step], frame1[:, :, ::step]
    launch(
        _survey,
        count * parts,
        *strided(a),
        *strided(b),
        maxima,
        parts,
        *a.shape[1:],
        step,
        LANES=lanes,
    )
    outs = [frame0.new_empty(frame0.shape, dtype=torch.uint8) for _ in range(2)]
    programs, shape = tiling(outs[0][:, :1], 1024)
    inputs = *strided(frame0), *strided(frame1), maxima, parts, *frame0.shape[1:]
    launch(_scale, programs, *inputs, *outs, CENTRED=centred, **shape)
    return outs[0], outs[1]


@triton.jit
def _between(pointer: tl.tensor, value: tl.tensor, step: tl.tensor, inside: tl.tensor) -> tl.tensor:
    before = tl.load(pointer - step, inside, 0).to(tl.float32)
    after = tl.load(pointer + step, inside, 0).to(tl.float32)
    return inside & (((before < value) & (value < after)) | ((after < value) & (value < before)))


@kernel
def _survey(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    maxima: tl.tensor, parts: int, channels: int, rows: int, width: int, step: int,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    program, side = tl.program_id(0).to(tl.int64), tl.arange(0, 2)[:, None]
    first = tl.where(side == 0, frame0 + program // parts * n0, frame1 + program // parts * n1)
    deeper = tl.where(side == 0, c0, c1).to(tl.int64)
    down = tl.where(side == 0, y0, y1).to(tl.int64)
    across = tl.where(side == 0, x0, x1).to(tl.int64)
    below = tl.full((2, LANES), -HUGE, tl.float32)
    above, low, high, off_level = below, below, below, below
    for start in range(tl.program_id(0) % parts * LANES, rows * width, parts * LANES):
        pixel = tl.minimum(start + tl.arange(0, LANES), rows * width - 1)[None, :]
        y, x = pixel // width, pixel % width
        for c in range(channels):
            at = first + (deeper * c + down * y + across * x)
            value = tl.load(at).to(tl.float32)
            real = tl.abs(value) < HUGE
            slope = real & _between(at, value, down, (y > 0) & (y < rows - 1))
            slope &= _between(at, value, across * step, (x >= step) & (x < width - step))
            level = clamp(tl.where(real, value, 0.0), 0.0, 1.0) * 255
            below = tl.where(real, tl.maximum(below, -value), below)
            above = tl.where(real, tl.maximum(above, value), above)
            low = tl.where(slope, tl.maximum(low, -value), low)
            high = tl.where(slope, tl.maximum(high, value), high)
            off_level = tl.maximum(off_level, tl.abs(level - nearest(level)))
    found = below, above, low, high, off_level
    for k in tl.static_range(5):
        tl.store(maxima + (2 * program + side) * 5 + k, tl.max(found[k], 1, keep_dims=True))


@triton.jit
def _inlier(end: tl.tensor, near: tl.tensor, span: tl.tensor) -> tl.tensor:
    return tl.where((span > 0) & (end - near > span * FENCE), near + span * HEADROOM, end)


@triton.jit
def _level(pointer: tl.tensor, black: tl.tensor, gain: tl.tensor) -> tl.tensor:
    value = tl.load(pointer).to(tl.float32)
    level = clamp((value - black) * gain + 0.5, 0.0, 255.0)
    return tl.where(tl.abs(value) < HUGE, level, 0.0).to(tl.uint8)


@kernel
def _scale(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    maxima: tl.tensor, parts: int, channels: int, height: int, width: int,
    out0: tl.tensor, out1: tl.tensor, CENTRED: tl.constexpr, DEPTH: tl.constexpr,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    n, _, y, x, _ = tile(1, height, width, DEPTH, LANES)
    floats: tl.constexpr = frame0.dtype.element_ty.is_floating()
    each = maxima + 10 * n * parts + 5 * tl.arange(0, 2)[:, None]
    below, above = largest(each, parts, 10), largest(each + 1, parts, 10)
    low, high = tl.max(largest(each + 2, parts, 10)), tl.max(largest(each + 3, parts, 10))
    lowest = -_inlier(tl.max(below), low, low + high)
    highest = _inlier(tl.max(above), high, low + high)
    if CENTRED:
        black = 0.0
        span = tl.maximum(lowest + highest, 1.0 if floats else 255.0)
    else:
        black, span = tl.minimum(lowest, 0.0), highest - lowest
        full = tl.maximum(highest, 1.0 if floats else 255.0) - black
        on_level = tl.max(largest(each + 4, parts, 10)) <= OFF_LEVEL
        usual = (on_level & (full == 1) & (span > HALF_LEVEL)) | (2 * span >= full)
        usual |= tl.min(below + above) <= 0
        black = tl.where(usual, black, lowest)
        span = tl.where(usual, full, tl.maximum(span, LEAST_SPAN if floats else 255.0))
    gain = tl.div_rn(255.0, span)

    y, x = y.to(tl.int64), x.to(tl.int64)
    a, b = frame0 + n * n0 + y * y0 + x * x0, frame1 + n * n1 + y * y1 + x * x1
    for c in range(channels):
        at = ((n * channels + c) * height + y) * width + x
        tl.store(out0 + at, _level(a, black, gain))
        tl.store(out1 + at, _level(b, black, gain))
        a, b = a + c0, b + c1
