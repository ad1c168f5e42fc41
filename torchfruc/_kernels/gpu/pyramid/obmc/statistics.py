"""What rendering must know of each plane as a whole: its range, and how its light changes."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.frames import black_and_white, value_range
from torchfruc._kernels.gpu.pyramid.scene.bars import bounds
from torchfruc._kernels.gpu.runtime.integers import items
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch, launch_over, strided
from torchfruc._kernels.gpu.runtime.reductions import PARTS, split
from torchfruc._tuning import rendering as tuning

LIGHT_ROWS = fixed(tuning.LIGHT_ROWS)

# The order of a plane's statistics, and their number.
BLACK = fixed(0)
WHITE = fixed(1)
CHANGE = fixed(2)
STATISTICS = fixed(3)


def plane_statistics(
    frame0: Tensor, frame1: Tensor, picture: Tensor, relit: Tensor, down: int, across: int
) -> Tensor:
    """Return each plane's black, its white, and its mean change if it is `relit`. (N, C, 3)"""
    count, channels, height, width = frame0.shape
    a = frame0[:, :, :: tuning.LIGHT_ROWS]
    b = frame1[:, :, :: tuning.LIGHT_ROWS]
    parts, lanes = split(a.shape[2] * width, 512)
    changes = frame0.new_empty(count, channels, parts, dtype=torch.float32)
    args = picture, relit.contiguous(), changes, parts, channels, height, width, down, across
    launch(_changes, changes.numel(), *strided(a), *strided(b), *args, LANES=lanes)
    ranges = (None, 0) if frame0.dtype == torch.uint8 else value_range(frame0, frame1, math.inf)
    statistics = changes.new_empty(count, channels, int(STATISTICS))
    launch_over(_collect, count * channels, 4, changes, parts, *ranges, statistics)
    return statistics


@triton.jit
def sampled(box: tl.tuple) -> tl.tuple:
    """Of the rows that the change is measured on: the first in the box, and their pixels in it."""
    top, left, bottom, right = box
    first = tl.cdiv(top, LIGHT_ROWS)
    return first, (bottom // LIGHT_ROWS + 1 - first) * (right + 1 - left)


@kernel
def _changes(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    pictures: tl.tensor, relit: tl.tensor, changes: tl.tensor, parts: int, channels: int,
    height: int, width: int, down: int, across: int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Each program finds one part of the mean change of a plane."""
    program = tl.program_id(0).to(tl.int64)
    n = program // parts // channels
    c = program // parts % channels
    mean = 0.0
    if tl.load(relit + n):
        box = bounds(pictures, n, height, width, down, across)
        top, count = sampled(box)
        columns = box[3] + 1 - box[1]
        share = tl.div_rn(1.0, tl.maximum(count, 1).to(tl.float32))
        sums = tl.zeros((LANES,), tl.float32)
        for start in range(tl.program_id(0) % parts * LANES, count, parts * LANES):
            k = start + tl.arange(0, LANES)
            y = (top + k // columns).to(tl.int64)
            x = (box[1] + k % columns).to(tl.int64)
            a = tl.load(frame0 + n * n0 + c * c0 + y * y0 + x * x0, k < count, 0).to(tl.float32)
            b = tl.load(frame1 + n * n1 + c * c1 + y * y1 + x * x1, k < count, 0).to(tl.float32)
            # Scaling each term keeps the sum from overflowing.
            sums += tl.where(tl.abs(b - a) < float("inf"), b - a, 0.0) * share
        mean = tl.sum(sums)
    tl.store(changes + program, mean)


@kernel
def _collect(
    changes: tl.tensor, parts: int, ranges: tl.tensor, range_parts: int, statistics: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Combine the parts of each plane's range and change."""
    plane = items(count, LANES)[:, None]
    part = tl.arange(0, PARTS)[None, :]
    black = 0.0
    white = 255.0
    if ranges is not None:  # uint8 frames have none
        black, white = black_and_white(ranges, range_parts, plane)
    change = tl.sum(tl.load(changes + plane * parts + part, part < parts, 0), 1, keep_dims=True)
    tl.store(statistics + plane * STATISTICS + BLACK, black)
    tl.store(statistics + plane * STATISTICS + WHITE, white)
    tl.store(statistics + plane * STATISTICS + CHANGE, change)
