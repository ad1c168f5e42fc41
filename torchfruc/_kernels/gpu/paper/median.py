"""The vector median. A thread sums the distances from one neighbour to the others."""

import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import blocks, clamp
from torchfruc._kernels.gpu.runtime.launching import kernel, launch, spread


def vector_median(vectors: Tensor, size: int) -> Tensor:
    out, count = vectors.new_empty(vectors.shape), vectors.numel() // 2
    around = triton.next_power_of_2(size * size)
    programs, lanes = spread(count, 256 // around)
    sizes = count, *vectors.shape[2:], size
    launch(_vector_median, programs, vectors.contiguous(), out, *sizes, AROUND=around, LANES=lanes)
    return out


@triton.jit
def _neighbour(grid: tl.tuple, k: tl.tensor, size: int) -> tl.tuple:
    field, row, column, rows, columns = grid
    y = clamp(row + (k // size - size // 2), 0, rows - 1)
    at = field + y * columns + clamp(column + (k % size - size // 2), 0, columns - 1)
    return tl.load(at), tl.load(at + rows * columns)


@kernel
def _vector_median(
    vectors: tl.tensor, out: tl.tensor, count: tl.int64, rows: int, columns: int, size: int,
    AROUND: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, row, column = blocks(count, rows, columns, LANES)
    field = vectors + 2 * n * rows * columns
    grid = field[:, None], row[:, None], column[:, None], rows, columns
    k = tl.minimum(tl.arange(0, AROUND), size * size - 1)[None, :]
    x, y = _neighbour(grid, k, size)
    sums = tl.zeros((LANES, AROUND), tl.float64)
    for other in range(size * size):
        u, v = _neighbour(grid, other, size)
        dx, dy = x.to(tl.float64) - u.to(tl.float64), y.to(tl.float64) - v.to(tl.float64)
        sums += tl.sqrt(dx * dx + dy * dy)

    total = tl.sum(sums, 1)
    tied = sums - tl.min(sums, 1)[:, None] <= 1e-9
    rank = tl.min(tl.where(tied, tl.where(k == size * size // 2, -1, k), AROUND), 1)
    winner = tl.where(total == total, tl.where(rank < 0, size * size // 2, rank), 0)
    best_x, best_y = _neighbour((field, row, column, rows, columns), winner, size)
    vector = out + index + n * rows * columns
    tl.store(vector, best_x)
    tl.store(vector + rows * columns, best_y)
