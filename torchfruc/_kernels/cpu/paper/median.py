"""Twin of `ops.paper.median`."""

import math

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime.arrays import as_tensor, numbers
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import clamp
from torchfruc._kernels.cpu.runtime.simd import Pointer
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run


def vector_median(vectors: Tensor, size: int) -> Tensor:
    out = np.empty(vectors.shape, np.float32)
    args, rows = (numbers(vectors), size, out), (len(out), out.shape[2])
    run(_vector_median, rows, *args, scratch=3 * 8 * size * size, alone=out.size < 4096)
    return as_tensor(out)


@routine
def _most_central(xs: Pointer, ys: Pointer, sums: Pointer, count: int) -> int:
    """The index of the median of `count` vectors, of which the middle one is the block's own."""
    centre, alike = count // 2, 0
    for k in range(count):
        alike += xs[k] == xs[centre] and ys[k] == ys[centre]
        sums[k] = 0
    if 2 * alike > count:  # a majority is always the median
        return centre
    least = math.inf
    for k in range(count):
        for other in range(k + 1, count):
            apart = math.sqrt((xs[k] - xs[other]) ** 2 + (ys[k] - ys[other]) ** 2)
            sums[k] += apart
            sums[other] += apart
        least = min(least, sums[k])
    if sums[centre] > least + 1e-9:
        for k in range(count):
            if sums[k] <= least + 1e-9:
                return k
    return centre


@inline
def _gather(out: Pointer, plane: np.ndarray, j: int, i: int, size: int) -> None:
    """The values around block (j, i)."""
    for down in range(size):
        y = clamp(j + down - size // 2, 0, plane.shape[0] - 1)
        for across in range(size):
            x = clamp(i + across - size // 2, 0, plane.shape[1] - 1)
            out[down * size + across] = plane[y, x]


@kernel
def _vector_median(band: Band, vectors: np.ndarray, size: int, out: np.ndarray) -> None:
    n, count, xs = band.n, size * size, band.scratch.bitcast(np.float64)
    ys, sums = xs + count, xs + 2 * count
    for j in range(band.top, band.bottom):
        for i in range(out.shape[3]):
            _gather(xs, vectors[n, 0], j, i, size)
            _gather(ys, vectors[n, 1], j, i, size)
            winner = _most_central(xs, ys, sums, count)
            out[n, 0, j, i], out[n, 1, j, i] = xs[winner], ys[winner]
