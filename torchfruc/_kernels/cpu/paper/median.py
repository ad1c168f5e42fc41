"""Twin of `ops.paper.median`.

The torch op measures all distances around every block. Here a block is done at once if most of the
vectors around it equal its own, which is the usual case.
"""

import math

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime.arrays import as_tensor, new_result, numbers
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import clamp
from torchfruc._kernels.cpu.runtime.simd import Pointer
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run

_TIE = 1e-9  # sums of square roots that are equal on paper differ in their last bits


def vector_median(vectors: Tensor, size: int) -> Tensor:
    """Return the median of the `size` x `size` vectors around each. (N, 2, h, w)"""
    count, _, rows, _ = vectors.shape
    out = new_result(vectors.shape, np.float32)
    args = numbers(vectors), size, out
    run(_vector_median, (count, rows), *args, scratch=3 * 8 * size * size, alone=out.size < 4096)
    return as_tensor(out)


@routine
def _median_index(xs: Pointer, ys: Pointer, sums: Pointer, count: int) -> int:
    """Return which of `count` vectors is the median. The middle one is the block's own."""
    centre = count // 2
    equal_to_centre = 0
    for k in range(count):
        equal_to_centre += xs[k] == xs[centre] and ys[k] == ys[centre]
        sums[k] = 0
    if 2 * equal_to_centre > count:  # a majority is always the median
        return centre

    least = math.inf
    for k in range(count):
        for other in range(k + 1, count):
            distance = math.sqrt((xs[k] - xs[other]) ** 2 + (ys[k] - ys[other]) ** 2)
            sums[k] += distance
            sums[other] += distance
        least = min(least, sums[k])
    # A tie goes to the centre, and then to the first in raster order.
    if sums[centre] > least + _TIE:
        for k in range(count):
            if sums[k] <= least + _TIE:
                return k
    return centre


@inline
def _copy_neighbourhood(out: Pointer, plane: np.ndarray, j: int, i: int, size: int) -> None:
    """Copy the values around block (j, i), in raster order. The plane's edges repeat."""
    rows, columns = plane.shape
    for down in range(size):
        row = clamp(j + down - size // 2, 0, rows - 1)
        for across in range(size):
            column = clamp(i + across - size // 2, 0, columns - 1)
            out[down * size + across] = plane[row, column]


@kernel
def _vector_median(band: Band, vectors: np.ndarray, size: int, out: np.ndarray) -> None:
    n = band.n
    count = size * size
    xs = band.scratch.bitcast(np.float64)
    ys = xs + count
    sums = ys + count
    for j in range(band.top, band.bottom):
        for i in range(out.shape[3]):
            _copy_neighbourhood(xs, vectors[n, 0], j, i, size)
            _copy_neighbourhood(ys, vectors[n, 1], j, i, size)
            median = _median_index(xs, ys, sums, count)
            out[n, 0, j, i] = xs[median]
            out[n, 1, j, i] = ys[median]
