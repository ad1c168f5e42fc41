"""Twins of `ops.search`: the paper's full searches."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.arrays import SMALL, fixed_point, pixels
from torchfruc.kernels.compiler import Kernel, routine
from torchfruc.kernels.planes import OVERRUN, clamp, pad_rows, pitch_for, share
from torchfruc.kernels.scan import (
    MAX_RANGE,
    SPARE_BYTES,
    TILE,
    block_sad,
    candidates,
    scan_block,
    scan_register,
)
from torchfruc.kernels.simd import REGISTER, address, retype, store
from torchfruc.kernels.tasks import claim
from torchfruc.kernels.threads import run

_BAND = 96  # rows of pixels in a task, whose padded copies stay in the cache


def full_search(
    luma0: Tensor, luma1: Tensor, block: int, reach: int, mirrored: bool
) -> tuple[Tensor, Tensor]:
    vectors, costs = match_blocks(pixels(luma0)[:, 0], pixels(luma1)[:, 0], block, reach, mirrored)
    return torch.from_numpy(vectors), torch.from_numpy(costs)


def match_blocks(
    a: np.ndarray, b: np.ndarray, block: int, reach: int, mirrored: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`full_search` for (N, H, W) arrays."""
    count, rows, columns = len(a), -(-a.shape[1] // block), -(-a.shape[2] // block)
    vectors = np.empty((count, 2, rows, columns), np.float32)
    costs = np.empty((count, rows, columns), np.int32)
    parts, margin = min(-(-rows * block // _BAND), rows), reach + TILE
    left = -(-margin // 64) * 64
    pitch = pitch_for(left + columns * block + margin + 16)
    layout = margin, left, pitch, pitch * (-(-rows // parts) * block + 2 * margin + 1)
    args = (a, b, block, reach, int(mirrored), *candidates(reach), layout, parts, vectors, costs)
    quick = a.size * (2 * reach + 1) ** 2 < 16 * SMALL
    run(
        _full_search,
        count * parts,
        *args,
        scratch=SPARE_BYTES + 2 * layout[3] + OVERRUN,
        alone=quick,
    )
    return vectors, costs


def bilateral_sad(luma0: Tensor, luma1: Tensor, vectors: Tensor, block: int) -> Tensor:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    costs = np.empty((len(a), *vectors.shape[2:]), np.int32)
    args = a, b, fixed_point(vectors, 1), block, costs
    run(_bilateral_sad, len(a) * costs.shape[1], *args, alone=a.size < 4 * SMALL)
    return torch.from_numpy(costs)


@Kernel
def _full_search(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    block: int,
    reach: int,
    mirror: int,
    order: np.ndarray,
    ranks: np.ndarray,
    layout: tuple[int, ...],
    parts: int,
    vectors: np.ndarray,
    costs: np.ndarray,
) -> None:
    """`layout` is a band's margin above and below, its margin on the left, its pitch and size."""
    (_, rows, columns), (margin, left, pitch, size) = costs.shape, layout
    keys, source = retype(address(scratch), np.uint32), address(scratch, SPARE_BYTES)
    target = source + size
    packed = (block == 8 or block == 16) and reach <= MAX_RANGE
    for task in claim(queue):
        n, (top, bottom) = task // parts, share(task % parts, parts, rows)
        first, end = top * block - margin, bottom * block + margin
        pad_rows(source, pitch, left, luma0[n], first, end)
        pad_rows(target, pitch, left, luma1[n], first, end)
        for j in range(top, bottom):
            for i in range(columns):
                at = (j * block - first) * pitch + left + i * block
                a, b, lane = source + at, target + at, i * block % REGISTER // 4
                if not packed:
                    cost, rank = scan_block(a, b, pitch, block, mirror, order)
                else:
                    if lane == 0:
                        store(keys, scan_register(a, b, pitch, block, reach, mirror, ranks, keys))
                    cost, rank = np.int64(keys[lane]) >> 16, np.int64(keys[lane]) & 0xFFFF
                costs[n, j, i] = cost
                vectors[n, 0, j, i], vectors[n, 1, j, i] = order[rank, 0], order[rank, 1]


@routine
def _sad_at(a: np.ndarray, b: np.ndarray, x: int, y: int, dx: int, dy: int, block: int) -> int:
    """Eq. 1 between the blocks at -v and +v from (x, y), in planes with no margin."""
    height, width = a.shape
    if abs(dx) <= min(x, width - x - block - -block % 16) and abs(dy) <= min(y, height - y - block):
        p, q = address(a, y - dy, x - dx), address(b, y + dy, x + dx)
        return block_sad(p, a.strides[0], q, b.strides[0], block)
    cost = 0
    for v in range(y, y + block):
        p, q = address(a, clamp(v - dy, 0, height - 1)), address(b, clamp(v + dy, 0, height - 1))
        for u in range(x, x + block):
            first, second = p[clamp(u - dx, 0, width - 1)], q[clamp(u + dx, 0, width - 1)]
            cost += abs(np.int64(first) - np.int64(second))
    return cost


@Kernel
def _bilateral_sad(
    queue: np.ndarray,
    _: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    vectors: np.ndarray,
    block: int,
    costs: np.ndarray,
) -> None:
    for task in claim(queue):
        n, j = divmod(task, costs.shape[1])
        for i in range(costs.shape[2]):
            dx, dy = np.int64(vectors[n, 0, j, i]), np.int64(vectors[n, 1, j, i])
            costs[n, j, i] = _sad_at(luma0[n], luma1[n], i * block, j * block, dx, dy, block)
