"""The motion of the pairs before and after a pair."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.positions import FASTEST, TICKS, Grid, at, part, quarter_pixels
from torchfruc._kernels.gpu.runtime.integers import clamp, nearest
from torchfruc._kernels.gpu.runtime.launching import dense, fixed, kernel, launch
from torchfruc._tuning import trajectories as tuning

LONGEST_GAP = fixed(tuning.LONGEST_GAP)
REPEAT_SPEED = fixed(tuning.REPEAT_SPEED)
_RUN = fixed(2048)  # values that are summed at once


class Neighbour(NamedTuple):
    """The pair before or after one pair: a row of one side of `ops.Neighbours`.

    Attributes:
        field: Its vectors, which lead away from the pair.
        scale: The pair's duration over its own, in ticks. It is evidence only if this is positive.
        direction: -1 for the earlier pair, and 1 for the later.
    """

    field: tl.tensor
    scale: tl.tensor
    direction: int


def neighbour_scales(
    forward: Tensor, backward: Tensor, earlier: Tensor, later: Tensor, gaps: Tensor
) -> Tensor:
    scales = forward.new_empty(len(forward), 2, dtype=torch.int32)
    inputs = dense(forward.float(), backward.float(), earlier.float(), later.float(), gaps)
    launch(_scales, scales.numel(), *inputs, forward[0].numel(), scales, num_warps=16)
    return scales


@triton.jit
def outer_motion(neighbour: Neighbour, grid: Grid, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    """A neighbour's motion at some places, forward in time and over the pair's own duration."""
    dy, dx = at(neighbour.field, grid, y, x)
    ticks = clamp(neighbour.scale, 0, LONGEST_GAP * TICKS) * neighbour.direction
    return clamp(part(dy, ticks), -FASTEST, FASTEST), clamp(part(dx, ticks), -FASTEST, FASTEST)


@triton.jit
def _total_length(field: tl.tensor, size: int) -> tl.tensor:
    """The sum of the lengths of a field's vectors."""
    lengths = tl.zeros((_RUN,), tl.int64)
    for start in range(0, size, _RUN):
        k = start + tl.arange(0, _RUN)
        lengths += tl.where(k < size, tl.abs(quarter_pixels(field + tl.minimum(k, size - 1))), 0)
    return tl.sum(lengths)


@kernel
def _scales(
    forward: tl.tensor, backward: tl.tensor, earlier: tl.tensor, later: tl.tensor, gaps: tl.tensor,
    size: int, scales: tl.tensor,
) -> None:  # fmt: skip
    """A program takes one side of one pair."""
    index = tl.program_id(0).to(tl.int64)
    first = index // 2 * size
    if index % 2 == 0:
        own = _total_length(forward + first, size)
        outer = _total_length(earlier + first, size)
    else:
        own = _total_length(backward + first, size)
        outer = _total_length(later + first, size)

    gap = tl.load(gaps + index).to(tl.float64)
    similar = (gap >= 1 / LONGEST_GAP) & (gap <= LONGEST_GAP)
    scale = nearest(tl.div_rn(1.0, tl.where(similar, gap.to(tl.float32), 1.0)) * TICKS)
    # A neighbour that hardly moves beside the pair is a repeated frame.
    moves = (own > 0) & (outer * scale * REPEAT_SPEED >= own * TICKS)
    tl.store(scales + index, tl.where(similar & moves, scale, 0))
