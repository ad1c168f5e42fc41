"""Twin of `ops.paper.projection`."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.paper.strips import (
    PITCH,
    PLANE,
    Size,
    count_tiles,
    divide,
    locate_tile,
    sum_blocks,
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
    args = (a, b, numbers(t), *with_reach(vectors), tuple(block), out, holes.view(np.uint8))
    run(_project, count_tiles(a), *args, scratch=sums_bytes(a))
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
        n, tile = locate_tile(task, height, width)
        sum_blocks(sums, source[n], target[n], t[n], motion[n], block, 0, reach, tile)
        divide(out[n], sums, tile)
        left, top, right, bottom = tile
        for y in range(top, bottom):
            counts, row = (
                sums + (channels * PLANE + (y - top) * PITCH),
                address(holes, n, 0, y, left),
            )
            for x in range(right - left):
                row[x] = counts[x] == 0
