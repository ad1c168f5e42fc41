"""The full searches.

A thread takes one part of a block, up to 8x8, and one horizontal shift. It holds the part's rows as
words, and walks down the vertical shifts, so each step loads only one new row of a frame. Tiles are
(words, blocks, horizontal shifts, parts).
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, fixed_point
from torchfruc._kernels.gpu.runtime.launching import dense, fixed, kernel, launch, spread
from torchfruc._kernels.gpu.runtime.planes import plane_of, read
from torchfruc._kernels.gpu.runtime.words import sad

_SIDE = fixed(8)  # of a part
_SHIFTS = 4  # tried at once; more would waste lanes on the odd one out
_MOST_PARTS = 256  # in a program, which keeps the interpreter's tiles within Triton's limit


def full_search(
    luma0: Tensor, luma1: Tensor, block: int, reach: int, mirrored: bool
) -> tuple[Tensor, Tensor]:
    count, _, height, width = luma0.shape
    grid = -(-height // block), -(-width // block)
    vectors = luma0.new_empty(count, 2, *grid, dtype=torch.float32)
    costs = luma0.new_empty(count, *grid, dtype=torch.int32)
    parts = triton.next_power_of_2(triton.cdiv(block, int(_SIDE)) ** 2)
    shifts = min(spread(2 * reach + 1, _SHIFTS)[1], 4 * _SHIFTS)
    blocks_per_warp = max(32 // (_SHIFTS * parts), 1)
    lanes = min(spread(costs.numel(), blocks_per_warp)[1], _MOST_PARTS // parts)
    programs = triton.cdiv(costs.numel(), lanes)
    warps = min(max(_SHIFTS * parts // 32, 1), 8)
    launch(
        _full_search, programs, *dense(luma0, luma1), vectors, costs,
        costs.numel(), *grid, height, width, reach,
        BLOCK=block, MIRRORED=mirrored, LANES=lanes, SHIFTS=shifts, PARTS=parts, num_warps=warps,
    )  # fmt: skip
    return vectors, costs


def bilateral_sad(luma0: Tensor, luma1: Tensor, vectors: Tensor, block: int) -> Tensor:
    count, _, *grid = vectors.shape
    costs = luma0.new_empty(count, *grid, dtype=torch.int32)
    programs, lanes = spread(costs.numel(), 16)
    tensors = *dense(luma0, luma1, vectors), costs
    sizes = costs.numel(), *grid, *luma0.shape[2:], block
    launch(_bilateral_sad, programs, *tensors, *sizes, LANES=lanes)
    return costs


@triton.jit
def _words(plane: tl.tuple, y: tl.tensor, left: tl.tensor) -> tl.tensor:
    """The four pixels from each (y, left)."""
    byte = tl.arange(0, 4)[:, None, None, None, None]
    return tl.sum(read(plane, y, left + byte).to(tl.uint32) << (8 * byte).to(tl.uint32), 0)


@triton.jit
def _roll(rows: tl.tensor, new: tl.tensor, STEP: tl.constexpr) -> tl.tensor:
    """A part's words after it has moved a row down (1) or up (-1), given that row's two words."""
    k = tl.arange(0, 2 * _SIDE)[:, None, None, None]
    side = tl.arange(0, 2)[:, None, None, None, None]
    # Triton cannot index a tile. The compiler reduces these masked sums to moves of registers.
    source = k + 2 * STEP
    kept = tl.sum(tl.where(k[:, None] == source, rows[:, None], 0), 0)
    fresh = tl.sum(tl.where(side == k % 2, new[:, None], 0), 0)
    return tl.where((source >= 0) & (source < 2 * _SIDE), kept, fresh)


@triton.jit
def _keys(
    planes: tl.tuple, top: tl.tensor, left: tl.tensor, dx: tl.tensor, reach: int,
    BLOCK: tl.constexpr, MIRRORED: tl.constexpr, PARTS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """For each dx, the least key over all dy.

    A key has 22 bits of cost, 20 of squared length and 20 of raster order, so that one minimum
    also breaks ties. In a `MIRRORED`, or bilateral, search frame0's block moves the opposite way.
    """
    k = tl.arange(0, 2 * _SIDE)[:, None, None, None]  # a part has two words in each row
    part = tl.arange(0, PARTS)[None, None, :]
    parts_across: tl.constexpr = (BLOCK + _SIDE - 1) // _SIDE
    y = part // parts_across * _SIDE
    x = part % parts_across * _SIDE
    inside = tl.where(y + k // 2 < BLOCK, clamp(BLOCK - x - k % 2 * 4, 0, 4), 0)  # bytes of a word
    mask = ((tl.full((), 1, tl.int64) << 8 * inside) - 1).to(tl.uint32)

    top = top + y
    sides = 4 * tl.arange(0, 2)[:, None, None, None]
    left0 = left + x - dx * MIRRORED
    left1 = left + x + dx
    first = _words(planes[0], top + reach * MIRRORED + k // 2, left0 + k % 2 * 4)
    second = _words(planes[1], top - reach + k // 2, left1 + k % 2 * 4)
    best = tl.full((top.shape[0], dx.shape[1], 1), 1 << 62, tl.int64)
    for dy in range(-reach, reach + 1):
        cost = tl.sum(tl.sum(sad(first & mask, second & mask), 0), 2, keep_dims=True)
        order = (dy + reach) * (2 * reach + 1) + dx + reach
        length = (dx * dx + dy * dy).to(tl.int64)
        best = tl.minimum(best, (cost.to(tl.int64) << 40) | (length << 20) | order)
        second = _roll(second, _words(planes[1], top + dy + _SIDE, left1 + sides), 1)
        if MIRRORED:
            first = _roll(first, _words(planes[0], top - dy - 1, left0 + sides), -1)
    return best


@kernel
def _full_search(
    luma0: tl.tensor, luma1: tl.tensor, vectors: tl.tensor, costs: tl.tensor,
    count: tl.int64, rows: int, columns: int, height: int, width: int, reach: int,
    BLOCK: tl.constexpr, MIRRORED: tl.constexpr, LANES: tl.constexpr, SHIFTS: tl.constexpr,
    PARTS: tl.constexpr,
) -> None:  # fmt: skip
    index, n, row, column = blocks(count, rows, columns, LANES)
    sample = n[:, None, None]
    span = 2 * reach + 1
    planes = plane_of(luma0, sample, height, width), plane_of(luma1, sample, height, width)
    top = (row * BLOCK)[:, None, None]
    left = (column * BLOCK)[:, None, None]
    best = tl.full((LANES, SHIFTS, 1), 1 << 62, tl.int64)
    for start in range(-reach, reach + 1, SHIFTS):
        dx = tl.minimum(start + tl.arange(0, SHIFTS), reach)[None, :, None]
        best = tl.minimum(best, _keys(planes, top, left, dx, reach, BLOCK, MIRRORED, PARTS))

    key = tl.min(tl.min(best, 2), 1)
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
    vector = (vectors + index + n * rows * columns)[:, None]
    dx = fixed_point(vector, 1)
    dy = fixed_point(vector + rows * columns, 1)
    first = plane_of(luma0, n[:, None], height, width)
    second = plane_of(luma1, n[:, None], height, width)
    total = tl.zeros((LANES, _SIDE), tl.int32)
    for start in range(0, block, _SIDE):
        across = start + tl.arange(0, _SIDE)[None, :]
        for down in range(block):
            y = (row * block)[:, None] + down
            x = (column * block)[:, None] + across
            errors = tl.abs(read(second, y + dy, x + dx) - read(first, y - dy, x - dx))
            total += tl.where(across < block, errors, 0)
    tl.store(costs + index, tl.sum(total, 1))
