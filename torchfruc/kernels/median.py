"""Twin of `ops.median`."""

import math

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.arrays import numbers
from torchfruc.kernels.compiler import Kernel
from torchfruc.kernels.planes import clamp
from torchfruc.kernels.simd import address, retype
from torchfruc.kernels.tasks import claim
from torchfruc.kernels.threads import run


def vector_median(vectors: Tensor, size: int) -> Tensor:
    out = np.empty(vectors.shape, np.float32)
    args = (numbers(vectors), size, out)
    run(_vector_median, len(out), *args, scratch=3 * 8 * size * size, alone=out.size < 4096)
    return torch.from_numpy(out)


@Kernel
def _vector_median(
    queue: np.ndarray, scratch: np.ndarray, vectors: np.ndarray, size: int, out: np.ndarray
) -> None:
    _, _, rows, columns = vectors.shape
    count = size * size
    xs = retype(address(scratch), np.float64)
    ys, sums = xs + count, xs + 2 * count
    for n in claim(queue):
        for j in range(rows):
            for i in range(columns):
                for down in range(size):
                    for across in range(size):
                        y = clamp(j + down - size // 2, 0, rows - 1)
                        x = clamp(i + across - size // 2, 0, columns - 1)
                        k = down * size + across
                        xs[k], ys[k], sums[k] = vectors[n, 0, y, x], vectors[n, 1, y, x], 0
                least = math.inf
                for k in range(count):
                    for other in range(k + 1, count):
                        apart = math.sqrt((xs[k] - xs[other]) ** 2 + (ys[k] - ys[other]) ** 2)
                        sums[k] += apart
                        sums[other] += apart
                    least = min(least, sums[k])
                winner = count // 2
                if sums[winner] > least + 1e-9:
                    for k in range(count - 1, -1, -1):
                        if sums[k] <= least + 1e-9:
                            winner = k
                out[n, 0, j, i], out[n, 1, j, i] = xs[winner], ys[winner]
