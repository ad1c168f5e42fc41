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
MIX, COUNT, SCATTER = map(fixed, range(3))  # what a walk does at each block that it finds
_RUN = fixed(1024)


def extremes(*fields: Tensor) -> Tensor:
    """The least and greatest x and y of each of one or two dense fields. (fields, N, 2, 2)"""
    count, _, rows, columns = fields[0].shape
    out = fields[0].new_empty(len(fields), count, 2, 2, dtype=torch.int32)
    launch(_extremes, out.numel() // 2, fields[0], fields[-1], out, 2 * count, rows * columns)
    return out


@kernel
def _extremes(first: tl.tensor, second: tl.tensor, out: tl.tensor, planes: int, cells: int) -> None:
    program = tl.program_id(0).to(tl.int64)
    plane = program % planes * cells
    least, most = tl.full((_RUN,), 1 << 30, tl.int32), tl.full((_RUN,), -1 << 30, tl.int32)
    for start in range(0, cells, _RUN):
        at = plane + tl.minimum(start + tl.arange(0, _RUN), cells - 1)
        part = tl.where(program < planes, fixed_point(first + at, 1), fixed_point(second + at, 1))
        least, most = tl.minimum(least, part), tl.maximum(most, part)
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
        a, b, mask = locate(source, y, x), locate(target, y + dy, x + dx), found & live
        if JOB == MIX:
            first, second = tl.load(a, mask, 0).to(tl.float32), tl.load(b, mask, 0).to(tl.float32)
            total += first * (1 - t) + second * t
        else:
            gradients.add(a, total * (1 - t), mask)
            gradients.add(b, total * t, mask)
    return total


@triton.jit
def overlapped(
    pair: tl.tuple, field: tl.tuple, overlap: int, y: tl.tensor, x: tl.tensor, total: tl.tensor,
    JOB: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Visit the enlarged bilateral blocks that cover each pixel. Returns `total` and their number.

    Args:
        pair: Both frames' planes, the time, and the mask of the tile.
        field: One sample's vectors, their rows and columns, and a block's height and width.
    """
    vectors, rows, columns, tall, wide = field
    top, left = tl.maximum(y - overlap, 0) // tall, tl.maximum(x - overlap, 0) // wide
    bottom = tl.minimum((y + overlap) // tall, rows - 1)
    right = tl.minimum((x + overlap) // wide, columns - 1)
    if JOB != COUNT:
        for i in range(tl.minimum((2 * overlap + tall - 1) // tall + 1, rows)):
            for j in range(tl.minimum((2 * overlap + wide - 1) // wide + 1, columns)):
                at = vectors + tl.maximum(bottom - i, 0) * columns + tl.maximum(right - j, 0)
                dx, dy = fixed_point(at, 2), fixed_point(at + rows * columns, 2)
                from_y, from_x = y - nearest(pair[2] * dy), x - nearest(pair[2] * dx)
                found = (bottom - i >= top) & (right - j >= left)
                total = _visit(pair, from_y, from_x, dy, dx, found, total, JOB)
    return total, ((bottom - top + 1) * (right - left + 1)).to(tl.float32)


@triton.jit
def _origins(
    extremes: tl.tensor, share: tl.tensor, at: tl.tensor, size: int, side: int, count: int
) -> tl.tuple:
    """Along one axis: the first block that may land on each pixel, and how many after it may."""
    least = clamp((share * tl.load(extremes)).to(tl.int32), -size, size)
    most = clamp((share * tl.load(extremes + 1)).to(tl.int32), -size, size)
    return tl.maximum(at - most, 0) // side, tl.minimum(
        (most - least + side - 1) // side + 1, count
    )


@triton.jit
def projected(
    pair: tl.tuple, field: tl.tuple, extremes: tl.tensor, y: tl.tensor, x: tl.tensor,
    total: tl.tensor, JOB: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Visit the unilateral blocks that land on each pixel, as `overlapped` does.

    The work grows with the spread of the field's vectors, which `extremes` holds.
    """
    vectors, rows, columns, tall, wide = field
    height, width, share = pair[0][3], pair[0][4], pair[2] + NUDGE
    left, across = _origins(extremes, share, x, width, wide, columns)
    top, down = _origins(extremes + 2, share, y, height, tall, rows)
    hits = tl.zeros(x.shape, tl.float32)
    for i in range(down):
        for j in range(across):
            row, column = top + i, left + j
            at = vectors + tl.minimum(row, rows - 1) * columns + tl.minimum(column, columns - 1)
            dx, dy = fixed_point(at, 1), fixed_point(at + rows * columns, 1)
            from_y, from_x = y - (share * dy).to(tl.int32), x - (share * dx).to(tl.int32)
            found = (from_y >= row * tall) & (from_y < tl.minimum(row * tall + tall, height))
            found &= (from_x >= column * wide) & (from_x < tl.minimum(column * wide + wide, width))
            total = _visit(pair, from_y, from_x, dy, dx, found, total, JOB)
            hits += found.to(tl.float32)
    return total, hits
