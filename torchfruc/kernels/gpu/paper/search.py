"""The full searches. A thread tries one shift of one block."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc.kernels.gpu.runtime.integers import blocks, clamp, fixed_point
from torchfruc.kernels.gpu.runtime.launching import fixed, kernel, launch, spread

_SHIFTS = fixed(128)  # tried at once
_RUN = fixed(8)  # pixels of a row that are read at once


def full_search(
    luma0: Tensor, luma1: Tensor, block: int, reach: int, mirrored: bool
) -> tuple[Tensor, Tensor]:
    count, _, height, width = luma0.shape
    grid = -(-height // block), -(-width // block)
    vectors = luma0.new_empty(count, 2, *grid, dtype=torch.float32)
    costs = luma0.new_empty(count, *grid, dtype=torch.int32)
    programs, lanes = spread(costs.numel(), 1)
    tensors = luma0.contiguous(), luma1.contiguous(), vectors, costs
    sizes = costs.numel(), *grid, height, width, block, reach
    launch(_full_search, programs, *tensors, *sizes, MIRRORED=mirrored, LANES=lanes)
    return vectors, costs


def bilateral_sad(luma0: Tensor, luma1: Tensor, vectors: Tensor, block: int) -> Tensor:
    count, _, *grid = vectors.shape
    costs = luma0.new_empty(count, *grid, dtype=torch.int32)
    programs, lanes = spread(costs.numel(), 16)
    tensors = luma0.contiguous(), luma1.contiguous(), vectors.contiguous(), costs
    sizes = costs.numel(), *grid, *luma0.shape[2:], block
    launch(_bilateral_sad, programs, *tensors, *sizes, LANES=lanes)
    return costs


@triton.jit
def sads(first: tl.tuple, second: tl.tuple, size: tl.tuple, CLAMP: tl.constexpr) -> tl.tensor:
    """The SADs between blocks, each given as (plane, top, left). (lanes, 1, K) to (lanes, K)

    `size` is the frames' height and width, and a block's side. Without `CLAMP`, which is three
    times the work, each block must lie in the frame, with its width rounded up to whole runs.
    """
    plane0, top0, left0 = first
    plane1, top1, left1 = second
    height, width, block = size
    total = tl.zeros((top1.shape[0], _RUN, top1.shape[2]), tl.int32)
    run = tl.arange(0, _RUN)[None, :, None]
    for start in range(0, block, _RUN):
        errors = tl.full(total.shape, 0, tl.int32)
        x0, x1 = clamp(left0 + start + run, 0, width - 1), clamp(left1 + start + run, 0, width - 1)
        for y in range(block):
            if CLAMP:
                a = plane0 + (clamp(top0 + y, 0, height - 1) * width + x0)
                b = plane1 + (clamp(top1 + y, 0, height - 1) * width + x1)
            else:
                a = plane0 + ((top0 + y) * width + left0 + start) + run
                b = plane1 + ((top1 + y) * width + left1 + start) + run
            errors += tl.abs(tl.load(b).to(tl.int32) - tl.load(a).to(tl.int32))
        total += tl.where(start + run < block, errors, 0)
    return tl.sum(total, 1)


@kernel
def _full_search(
    luma0: tl.tensor, luma1: tl.tensor, vectors: tl.tensor, costs: tl.tensor,
    count: tl.int64, rows: int, columns: int, height: int, width: int, block: int, reach: int,
    MIRRORED: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, row, column = blocks(count, rows, columns, LANES)
    plane = (n * height * width)[:, None, None]
    top, left = (row * block)[:, None, None], (column * block)[:, None, None]
    span, size = 2 * reach + 1, (height, width, block)
    room = tl.minimum(height - block - top, width - (block + _RUN - 1) // _RUN * _RUN - left)
    inside = tl.min(tl.minimum(tl.minimum(top, left), room)) >= reach

    # The least key wins: 22 bits of cost, then 20 of squared length, then 20 of raster order.
    best = tl.full((LANES, _SHIFTS), 1 << 62, tl.int64)
    for start in range(0, span * span, _SHIFTS):
        shift = tl.minimum(start + tl.arange(0, _SHIFTS), span * span - 1)[None, :]
        dy, dx = shift // span - reach, shift % span - reach
        if MIRRORED:
            first = luma0 + plane, top - dy[:, None, :], left - dx[:, None, :]
        else:
            first = luma0 + plane, top, left
        second = luma1 + plane, top + dy[:, None, :], left + dx[:, None, :]
        cost = sads(first, second, size, False) if inside else sads(first, second, size, True)
        length = (dx * dx + dy * dy).to(tl.int64)
        best = tl.minimum(best, (cost.to(tl.int64) << 40) | (length << 20) | shift)

    key = tl.min(best, 1)
    winner = (key & 0xFFFFF).to(tl.int32)
    vector = vectors + index + n * rows * columns
    tl.store(vector, (winner % span - reach).to(tl.float32))
    tl.store(vector + rows * columns, (winner // span - reach).to(tl.float32))
    tl.store(costs + index, (key >> 40).to(tl.int32))


@kernel
def _bilateral_sad(
    luma0: tl.tensor, luma1: tl.tensor, vectors: tl.tensor, costs: tl.tensor,
    count: tl.int64, rows: int, columns: int, height: int, width: int, block: int,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, row, column = blocks(count, rows, columns, LANES)
    plane = (n * height * width)[:, None, None]
    top, left = (row * block)[:, None, None], (column * block)[:, None, None]
    vector = (vectors + index + n * rows * columns)[:, None, None]
    dx, dy = fixed_point(vector, 1), fixed_point(vector + rows * columns, 1)
    first, second = (luma0 + plane, top - dy, left - dx), (luma1 + plane, top + dy, left + dx)
    tl.store(costs + index[:, None], sads(first, second, (height, width, block), True))
