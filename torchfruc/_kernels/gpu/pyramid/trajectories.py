"""The paths that cross the blocks of a new frame. A thread takes one block."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.positions import (
    PHASES,
    TICK_BITS,
    TICKS,
    Grid,
    at,
    crossing,
    length,
    part,
    side_bits,
)
from torchfruc._kernels.gpu.runtime.integers import blocks, fixed_point, nearest
from torchfruc._kernels.gpu.runtime.launching import dense, fixed, kernel, launch_over
from torchfruc._tuning import trajectories as tuning

AGREEMENT = fixed(tuning.AGREEMENT)


def trace(
    forward: Tensor, backward: Tensor, acceleration: Tensor, t: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    count, _, *grid = forward.shape
    # With no acceleration this is one expanded zero, which all blocks read where it is.
    stride = int(any(acceleration.stride()))
    if stride:
        acceleration = acceleration.contiguous()
    inputs = *dense(forward.float(), backward.float(), t), acceleration, stride
    offsets = forward.new_empty(count, 4, *grid, dtype=torch.float32)
    weights = offsets.new_empty(count, *grid)
    launch_over(_trace, weights.numel(), 128, *inputs, offsets, weights, *grid, side_bits(block))
    return offsets, weights


@triton.jit
def _store_ends(
    start: tl.tensor, cells: int, motion: tl.tensor, bend: tl.tensor, ticks: tl.tensor
) -> None:
    """Along one axis, store the offsets from a block of the new frame to both source frames."""
    motion *= PHASES // 4
    # A parabola lies t (1 - t) / 2 times its acceleration from its chord.
    sag = part(fixed_point(bend, PHASES), (ticks * (TICKS - ticks)) >> (TICK_BITS + 1))
    first = sag - part(motion, ticks)
    tl.store(start, first.to(tl.float32) * (1 / PHASES))
    tl.store(start + 2 * cells, (first + motion).to(tl.float32) * (1 / PHASES))


@kernel
def _trace(
    forward: tl.tensor, backward: tl.tensor, times: tl.tensor, bends: tl.tensor, bend_stride: int,
    offsets: tl.tensor, weights: tl.tensor, rows: int, columns: int, bits: int, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, row, column = blocks(count, rows, columns, LANES)
    grid = Grid(rows, columns, bits)
    cells = rows * columns
    ahead = forward + 2 * n * cells
    back = backward + 2 * n * cells
    ticks = nearest(tl.load(times + n).to(tl.float32) * TICKS)
    dy, dx, y, x = crossing((ahead, back), grid, row, column, ticks)

    # A path weighs more, the better both fields agree with it at its ends.
    ahead_y, ahead_x = at(ahead, grid, y, x)
    back_y, back_x = at(back, grid, y + dy, x + dx)
    mismatch = length(ahead_y - dy, ahead_x - dx) + length(back_y + dy, back_x + dx)
    tl.store(weights + index, tl.div_rn(1.0, (mismatch + AGREEMENT).to(tl.float32)) * AGREEMENT)

    start = offsets + index + 3 * n * cells
    bend = bends + (index + n * cells) * bend_stride
    _store_ends(start, cells, dx, bend, ticks)
    _store_ends(start + cells, cells, dy, bend + cells * bend_stride, ticks)
