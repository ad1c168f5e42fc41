"""The reduced pair, and the residuals on what the background's motion does not explain."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.scene.background import TILE
from torchfruc._kernels.gpu.pyramid.scene.bars import bounds
from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, floor_divide
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch_over
from torchfruc._kernels.gpu.runtime.planes import inside, plane_of, pointers, read
from torchfruc._tuning import scene as tuning

FAINTEST = fixed(tuning.FAINTEST_RESIDUAL)
STRONGEST = fixed(tuning.STRONGEST_RESIDUAL)


def mark(
    luma0: Tensor, luma1: Tensor, picture: Tensor, around: Tensor, scale: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Find what the motion `around` each tile leaves unexplained, in frames reduced by `scale`.

    Returns:
        The reduced frames and their residuals, both (N, 2, h, w), and the mean level around each
        tile.
    """
    count, _, height, width = luma0.shape
    size = height // scale, width // scale
    tiles = around.shape[2:]
    reduced = luma0.new_empty(count, 2, *size)
    residuals = luma0.new_empty(count, 2, *size)
    levels = around.new_empty(count, *tiles, dtype=torch.int32)
    launch_over(_reduce, reduced.numel(), 128, luma0, luma1, height, width, scale, reduced)
    launch_over(_levels, levels.numel(), 1, reduced, *size, levels, *tiles)
    inputs = reduced, *size, around, levels, *tiles, picture, scale
    launch_over(_mark, residuals.numel(), 128, *inputs, residuals)
    return reduced, residuals, levels


@triton.jit
def residuals_at(plane: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Load residuals as int32. Outside the frame they are zero."""
    return tl.load(pointers(plane, y, x), inside(plane[2], y, x), 0).to(tl.int32)


@kernel
def _reduce(
    luma0: tl.tensor, luma1: tl.tensor, height: int, width: int, scale: int, reduced: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, image, y, x = blocks(count, height // scale, width // scale, LANES)
    corner = tl.where(image % 2 == 0, luma0, luma1) + image // 2 * height * width
    corner += (y * width + x) * scale
    total = tl.zeros((LANES,), tl.int32) + scale * scale // 2
    for i in range(scale):
        for j in range(scale):
            total += tl.load(corner + (i * width + j))
    tl.store(reduced + index, (total // (scale * scale)).to(tl.uint8))


@kernel
def _levels(
    reduced: tl.tensor, height: int, width: int, levels: tl.tensor, rows: int, columns: int,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Average both frames over a window of twice a tile's side."""
    index, n, row, column = blocks(count, rows, columns, LANES)
    k = tl.arange(0, 8 * TILE * TILE)[None, :]
    plane = plane_of(reduced, 2 * n[:, None] + k // (4 * TILE * TILE), height, width)
    y = row[:, None] * TILE - TILE // 2 + k // (2 * TILE) % (2 * TILE)
    x = column[:, None] * TILE - TILE // 2 + k % (2 * TILE)
    tl.store(levels + index, tl.sum(read(plane, y, x), 1) // (8 * TILE * TILE))


@kernel
def _mark(
    reduced: tl.tensor, height: int, width: int, around: tl.tensor, levels: tl.tensor, rows: int,
    columns: int, pictures: tl.tensor, scale: int, residuals: tl.tensor, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, image, y, x = blocks(count, height, width, LANES)
    n = image // 2
    sign = tl.where(image % 2 == 0, 1, -1)
    tile = y // TILE * columns + x // TILE
    dx = sign * tl.load(around + 2 * n * rows * columns + tile)
    dy = sign * tl.load(around + (2 * n + 1) * rows * columns + tile)

    # The background's vector lands among four pixels. Any level within their range is explained.
    top = y + floor_divide(dy, 4 * scale)
    bottom = y - floor_divide(-dy, 4 * scale)
    left = x + floor_divide(dx, 4 * scale)
    right = x - floor_divide(-dx, 4 * scale)
    k = tl.arange(0, 4)[:, None]
    other = plane_of(reduced, image ^ 1, height, width)
    four = read(other, tl.where(k < 2, top, bottom), tl.where(k % 2 == 0, left, right))
    own = tl.load(reduced + index).to(tl.int32)
    level = tl.load(levels + n * rows * columns + tile)
    closest = clamp(own, tl.min(four, 0), tl.max(four, 0))
    gap = tl.abs(own - closest)

    # Both the object and the ground that it uncovers differ. The object is further from the level.
    box = bounds(pictures, n, height, width, scale, scale)
    marked = (gap > FAINTEST) & (tl.abs(own - level) > tl.abs(closest - level))
    marked &= inside(box, y, x) & inside(box, top, left) & inside(box, bottom, right)
    tl.store(residuals + index, tl.where(marked, tl.minimum(gap, STRONGEST) >> 2, 0).to(tl.uint8))
