"""Twin of `ops.paper.projection`."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.paper.strips import (
    Size,
    count_strips,
    divide,
    locate_strip,
    strip_row,
    sum_projected,
    sums_bytes,
    with_reach,
)
from torchfruc.kernels.cpu.runtime.arrays import numbers, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel
from torchfruc.kernels.cpu.runtime.simd import address, retype
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run


def project(
    source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    a, b = pixels(source), pixels(target)
    out, holes = np.empty(a.shape, np.float32), np.empty((len(a), 1, *a.shape[2:]), np.bool_)
    args = (a, b, numbers(t), *with_reach(vectors), tuple(block), out, holes)
    run(_project, count_strips(a), *args, scratch=sums_bytes(a))
    return torch.from_numpy(out), torch.from_numpy(holes)


@Kernel
def _project(
    queue: np.ndarray,
    scratch: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    t: np.ndarray,
    motion: np.ndarray,
    reach: int,
    block: Size,
    out: np.ndarray,
    holes: np.ndarray,
) -> None:
    _, channels, height, width = out.shape
    sums = retype(address(scratch), np.float32)
    for task in claim(queue):
        n, top, bottom = locate_strip(task, height)
        sum_projected(sums, source[n], target[n], t[n], motion[n], reach, block, top, bottom)
        divide(out[n], sums, top, bottom)
        for y in range(top, bottom):
            for x in range(width):
                holes[n, 0, y, x] = strip_row(sums, channels, y, width)[x] == 0
