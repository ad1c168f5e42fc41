"""Finding the blocks that reach a pixel of the new frame (eq. 2-5).

The torch ops scatter blocks. Here each pixel looks for its own, so no two threads write to one
place. The same walks serve the backward pass, where they add to the pixels that they would read.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime import gradients
from torchfruc._kernels.gpu.runtime.integers import clamp, fixed_point, nearest
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch
from torchfruc._kernels.gpu.runtime.pixels import locate
from torchfruc._tuning import units

NUDGE = fixed(units.NUDGE)
_RUN = fixed(1024)  # vectors that are taken at once

# What a walk does at each block that it finds.
MIX = fixed(0)  # add its pixels to a total, in the forward pass
COUNT = fixed(1)  # only count it, which the backward pass must do first
SCATTER = fixed(2)  # add a gradient to its pixels


def extremes(*fields: Tensor) -> Tensor:
    """Return the least and greatest x and y of one or two dense fields. (fields, N, 2, 2)"""
    count, _, rows, columns = fields[0].shape
    out = fields[0].new_empty(len(fields), count, 2, 2, dtype=torch.int32)
    launch(_extremes, out.numel() // 2, fields[0], fields[-1], out, 2 * count, rows * columns)
    return out


@kernel
def _extremes(first: tl.tensor, second: tl.tensor, out: tl.tensor, planes: int, cells: int) -> None:
    """A program takes the x or the y of one sample of one field."""
    program = tl.program_id(0).to(tl.int64)
    plane = program % planes * cells
    least = tl.full((_RUN,), 1 << 30, tl.int32)
    most = tl.full((_RUN,), -1 << 30, tl.int32)
    for start in range(0, cells, _RUN):
        at = plane + tl.minimum(start + tl.arange(0, _RUN), cells - 1)
        value = tl.where(program < planes, fixed_point(first + at, 1), fixed_point(second + at, 1))
        least = tl.minimum(least, value)
        most = tl.maximum(most, value)
    tl.store(out + 2 * program, tl.min(least, 0))
    tl.store(out + 2 * program + 1, tl.max(most, 0))


@triton.jit
def _visit(
    pair: tl.tuple, y: tl.tensor, x: tl.tensor, dy: tl.tensor, dx: tl.tensor, found: tl.tensor,
    total: tl.tensor, JOB: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Add the mix of a path's two ends to `total`, or share `total` out between them."""
    source, target, t, live = pair
    if JOB != COUNT:
        start = locate(source, y, x)
        end = locate(target, y + dy, x + dx)
        mask = found & live
        if JOB == MIX:
            first = tl.load(start, mask, 0).to(tl.float32)
            second = tl.load(end, mask, 0).to(tl.float32)
            total += first * (1 - t) + second * t
        else:
            gradients.add(start, total * (1 - t), mask)
            gradients.add(end, total * t, mask)
    return total


@triton.jit
def overlapped(
    pair: tl.tuple, field: tl.tuple, overlap: int, y: tl.tensor, x: tl.tensor, total: tl.tensor,
    JOB: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Visit the enlarged bilateral blocks that cover each pixel.

    Args:
        pair: Both frames' planes, the time, and the mask of the tile.
        field: One sample's vectors, their rows and columns, and a block's height and width.

    Returns:
        The new `total`, and the number of those blocks.
    """
    vectors, rows, columns, block_height, block_width = field
    t = pair[2]
    top = tl.maximum(y - overlap, 0) // block_height
    left = tl.maximum(x - overlap, 0) // block_width
    bottom = tl.minimum((y + overlap) // block_height, rows - 1)
    right = tl.minimum((x + overlap) // block_width, columns - 1)
    if JOB != COUNT:
        # All lanes make as many turns as any pixel can need, and mask those that they do not.
        for i in range(tl.minimum((2 * overlap + block_height - 1) // block_height + 1, rows)):
            for j in range(tl.minimum((2 * overlap + block_width - 1) // block_width + 1, columns)):
                at = vectors + tl.maximum(bottom - i, 0) * columns + tl.maximum(right - j, 0)
                dx = fixed_point(at, 2)  # doubled, as a bilateral vector spans half of the pair
                dy = fixed_point(at + rows * columns, 2)
                from_y = y - nearest(t * dy)
                from_x = x - nearest(t * dx)
                found = (bottom - i >= top) & (right - j >= left)
                total = _visit(pair, from_y, from_x, dy, dx, found, total, JOB)
    return total, ((bottom - top + 1) * (right - left + 1)).to(tl.float32)


@triton.jit
def _origins(
    extremes: tl.tensor, t: tl.tensor, at: tl.tensor, size: int, side: int, count: int
) -> tl.tuple:
    """Along one axis: the first block that may land on each pixel, and how many from it may."""
    least = clamp((t * tl.load(extremes)).to(tl.int32), -size, size)
    most = clamp((t * tl.load(extremes + 1)).to(tl.int32), -size, size)
    first = tl.maximum(at - most, 0) // side
    return first, tl.minimum((most - least + side - 1) // side + 1, count)


@triton.jit
def projected(
    pair: tl.tuple, field: tl.tuple, extremes: tl.tensor, y: tl.tensor, x: tl.tensor,
    total: tl.tensor, JOB: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Visit the unilateral blocks that land on each pixel, as `overlapped` does.

    The work grows with the spread of the field's vectors, which `extremes` holds.
    """
    vectors, rows, columns, block_height, block_width = field
    height = pair[0][3]
    width = pair[0][4]
    t = pair[2] + NUDGE
    first_column, columns_to_try = _origins(extremes, t, x, width, block_width, columns)
    first_row, rows_to_try = _origins(extremes + 2, t, y, height, block_height, rows)
    hits = tl.zeros(x.shape, tl.float32)
    for i in range(rows_to_try):
        for j in range(columns_to_try):
            row = first_row + i
            column = first_column + j
            at = vectors + tl.minimum(row, rows - 1) * columns + tl.minimum(column, columns - 1)
            dx = fixed_point(at, 1)
            dy = fixed_point(at + rows * columns, 1)
            from_y = y - (t * dy).to(tl.int32)
            from_x = x - (t * dx).to(tl.int32)
            # The block lands here if its vector leads back to a pixel of its own.
            top = row * block_height
            found = (from_y >= top) & (from_y < tl.minimum(top + block_height, height))
            left = column * block_width
            found &= (from_x >= left) & (from_x < tl.minimum(left + block_width, width))
            total = _visit(pair, from_y, from_x, dy, dx, found, total, JOB)
            hits += found.to(tl.float32)
    return total, hits
