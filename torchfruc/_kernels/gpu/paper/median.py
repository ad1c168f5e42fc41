"""The vector median. A thread sums the distances from one neighbour to the others."""

import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import blocks, clamp
from torchfruc._kernels.gpu.runtime.launching import kernel, launch, spread


def vector_median(vectors: Tensor, size: int) -> Tensor:
    out = vectors.new_empty(vectors.shape)
    count = vectors.numel() // 2
    window = triton.next_power_of_2(size * size)
    programs, lanes = spread(count, 256 // window)
    sizes = count, *vectors.shape[2:], size
    launch(_vector_median, programs, vectors.contiguous(), out, *sizes, WINDOW=window, LANES=lanes)
    return out


@triton.jit
def _neighbour(place: tl.tuple, k: tl.tensor, size: int) -> tl.tuple:
    """The x and y of the k-th vector, in raster order, of the window around some blocks."""
    field, row, column, rows, columns = place
    y = clamp(row + (k // size - size // 2), 0, rows - 1)
    at = field + y * columns + clamp(column + (k % size - size // 2), 0, columns - 1)
    return tl.load(at), tl.load(at + rows * columns)


@kernel
def _vector_median(
    vectors: tl.tensor, out: tl.tensor, count: tl.int64, rows: int, columns: int, size: int,
    WINDOW: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, row, column = blocks(count, rows, columns, LANES)
    field = vectors + 2 * n * rows * columns
    place = field[:, None], row[:, None], column[:, None], rows, columns
    k = tl.minimum(tl.arange(0, WINDOW), size * size - 1)[None, :]
    x, y = _neighbour(place, k, size)
    sums = tl.zeros((LANES, WINDOW), tl.float64)
    for other in range(size * size):
        other_x, other_y = _neighbour(place, other, size)
        dx = x.to(tl.float64) - other_x.to(tl.float64)
        dy = y.to(tl.float64) - other_y.to(tl.float64)
        sums += tl.sqrt(dx * dx + dy * dy)

    # The block's own vector wins a tie, and otherwise the first. If any is NaN, the first wins.
    total = tl.sum(sums, 1)
    tied = sums - tl.min(sums, 1)[:, None] <= 1e-9
    centre = size * size // 2
    rank = tl.min(tl.where(tied, tl.where(k == centre, -1, k), WINDOW), 1)
    winner = tl.where(total == total, tl.where(rank < 0, centre, rank), 0)
    best_x, best_y = _neighbour((field, row, column, rows, columns), winner, size)
    vector = out + index + n * rows * columns
    tl.store(vector, best_x)
    tl.store(vector + rows * columns, best_y)
