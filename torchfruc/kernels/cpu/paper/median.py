"""Twin of `ops.paper.median`."""

import math

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.runtime.arrays import numbers
from torchfruc.kernels.cpu.runtime.compiler import Kernel, routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, retype
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run


def vector_median(vectors: Tensor, size: int) -> Tensor:
    out = np.empty(vectors.shape, np.float32)
    args, tasks = (numbers(vectors), size, out), len(out) * out.shape[2]
    run(_vector_median, tasks, *args, scratch=3 * 8 * size * size, alone=out.size < 4096)
    return torch.from_numpy(out)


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


@Kernel
def _vector_median(
    queue: np.ndarray, scratch: np.ndarray, vectors: np.ndarray, size: int, out: np.ndarray
) -> None:
    _, _, rows, columns = vectors.shape
    count = size * size
    xs = retype(address(scratch), np.float64)
    ys, sums = xs + count, xs + 2 * count
    for task in claim(queue):
        n, j = task // rows, task % rows
        for i in range(columns):
            for down in range(size):
                y = clamp(j + down - size // 2, 0, rows - 1)
                for across in range(size):
                    k, x = down * size + across, clamp(i + across - size // 2, 0, columns - 1)
                    xs[k], ys[k] = vectors[n, 0, y, x], vectors[n, 1, y, x]
            winner = _most_central(xs, ys, sums, count)
            out[n, 0, j, i], out[n, 1, j, i] = xs[winner], ys[winner]
