"""Twins of `ops.search`: the paper's full searches."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.arrays import SMALL, fixed_point, pixels
from torchfruc.kernels.compiler import Kernel, inline
from torchfruc.kernels.planes import OVERRUN, clamp, pad, pitch_for, share
from torchfruc.kernels.scan import (
    MAX_RANGE,
    SPARE_BYTES,
    TILE,
    block_sad,
    candidates,
    scan_block,
    scan_register,
)
from torchfruc.kernels.simd import (
    REGISTER,
    Pointer,
    address,
    retype,
    store,
)
from torchfruc.kernels.tasks import claim
from torchfruc.kernels.threads import bands, run


def _layout(luma: np.ndarray, block: int, reach: int) -> tuple[int, int, int, int]:
    """Margins, pitch and size of a padded plane that any load of a search stays within."""
    before, after = -(-(reach + TILE) // 16) * 16, reach + TILE + block
    pitch = pitch_for(before + luma.shape[2] + after + 16)
    return before, after, pitch, pitch * (before + luma.shape[1] + after + 1) + OVERRUN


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
    layout, parts = _layout(a, block, reach), bands(count, rows // 4)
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
    layout = _layout(a, block, block)
    args = (a, b, fixed_point(vectors, 1), block, layout, costs)
    run(_bilateral_sad, len(a), *args, scratch=2 * layout[3] + OVERRUN, alone=a.size < SMALL)
    return torch.from_numpy(costs)


@inline
def _pad_pair(
    scratch: Pointer, luma0: np.ndarray, luma1: np.ndarray, layout: tuple[int, ...]
) -> tuple[Pointer, Pointer]:
    before, after, pitch, size = layout
    a = scratch + (before * pitch + -(-before // 64) * 64)
    pad(a, pitch, luma0, before, after)
    pad(a + size, pitch, luma1, before, after)
    return a, a + size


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
    _, rows, columns = costs.shape
    pitch, keys = layout[2], retype(address(scratch), np.uint32)
    packed = (block == 8 or block == 16) and reach <= MAX_RANGE
    for task in claim(queue):
        n = task // parts
        plane0, plane1 = _pad_pair(address(scratch, SPARE_BYTES), luma0[n], luma1[n], layout)
        top, bottom = share(task % parts, parts, rows)
        for j in range(top, bottom):
            for i in range(columns):
                a, b = plane0 + (j * pitch + i) * block, plane1 + (j * pitch + i) * block
                lane = i * block % REGISTER // 4
                if not packed:
                    cost, rank = scan_block(a, b, pitch, block, mirror, order)
                else:
                    if lane == 0:
                        store(keys, scan_register(a, b, pitch, block, reach, mirror, ranks, keys))
                    cost, rank = np.int64(keys[lane]) >> 16, np.int64(keys[lane]) & 0xFFFF
                costs[n, j, i] = cost
                vectors[n, 0, j, i], vectors[n, 1, j, i] = order[rank, 0], order[rank, 1]


@Kernel
def _bilateral_sad(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    vectors: np.ndarray,
    block: int,
    layout: tuple[int, ...],
    costs: np.ndarray,
) -> None:
    _, height, width = luma0.shape
    pitch = layout[2]
    for n in claim(queue):
        a, b = _pad_pair(address(scratch), luma0[n], luma1[n], layout)
        for j in range(costs.shape[1]):
            for i in range(costs.shape[2]):
                x, y, dx, dy = i * block, j * block, vectors[n, 0, j, i], vectors[n, 1, j, i]
                p = a + (clamp(y - dy, -block, height) * pitch + clamp(x - dx, -block, width))
                q = b + (clamp(y + dy, -block, height) * pitch + clamp(x + dx, -block, width))
                costs[n, j, i] = block_sad(p, q, pitch, block)
