"""Twin of `ops.paper.overlap`."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.paper.strips import (
    BILATERAL,
    Size,
    count_tiles,
    divide,
    locate_tile,
    sum_blocks,
    sums_bytes,
)
from torchfruc.kernels.cpu.runtime.arrays import fixed_point, numbers, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel
from torchfruc.kernels.cpu.runtime.simd import address, retype
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run


def obmc(
    frame0: Tensor, frame1: Tensor, vectors: Tensor, t: Tensor, block: list[int], overlap: int
) -> Tensor:
    a, b = pixels(frame0), pixels(frame1)
    out = np.empty(a.shape, np.float32)
    args = (a, b, numbers(t), fixed_point(vectors, 2), tuple(block), overlap, out)
    run(_obmc, count_tiles(a), *args, scratch=sums_bytes(a))
    return torch.from_numpy(out)


@Kernel
def _obmc(
    queue: np.ndarray,
    scratch: np.ndarray,
    frame0: np.ndarray,
    frame1: np.ndarray,
    t: np.ndarray,
    motion: np.ndarray,
    block: Size,
    overlap: int,
    out: np.ndarray,
) -> None:
    sums = retype(address(scratch), np.float32)
    for task in claim(queue):
        n, tile = locate_tile(task, out.shape[2], out.shape[3])
        sum_blocks(sums, frame0[n], frame1[n], t[n], motion[n], block, overlap, BILATERAL, tile)
        divide(out[n], sums, tile)
