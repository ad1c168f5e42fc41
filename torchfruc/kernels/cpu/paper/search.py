"""Twins of `ops.paper.search`: the paper's full searches."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.paper.scan import (
    MAX_RANGE,
    SPARE_BYTES,
    TILE,
    block_sad,
    candidates,
    scan_block,
    scan_register,
)
from torchfruc.kernels.cpu.runtime.arrays import SMALL, fixed_point, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel
from torchfruc.kernels.cpu.runtime.planes import clamp, pad_rows, pitch_for, share
from torchfruc.kernels.cpu.runtime.simd import REGISTER, address, retype, store
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run

_BAND = 96  # rows of pixels in a task, whose padded copies stay in the cache

Layout = tuple[int, int, int, int]  # of a padded plane: rows above, columns left, pitch and size


def _layout(height: int, width: int, *, margin: int) -> Layout:
    """A plane with at least `margin` all round, and room for the widest load beyond that."""
    left = -(-margin // 64) * 64
    pitch = pitch_for(left + width + margin + 16)
    return margin, left, pitch, pitch * (height + 2 * margin + 1)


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
    parts = min(-(-rows * block // _BAND), rows)
    layout = _layout(-(-rows // parts) * block, columns * block, margin=reach + TILE)
    args = (a, b, block, reach, int(mirrored), *candidates(reach), layout, parts, vectors, costs)
    quick = a.size * (2 * reach + 1) ** 2 < 16 * SMALL
    run(_full_search, count * parts, *args, scratch=SPARE_BYTES + 2 * layout[3], alone=quick)
    return vectors, costs


def bilateral_sad(luma0: Tensor, luma1: Tensor, vectors: Tensor, block: int) -> Tensor:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    costs = np.empty((len(a), *vectors.shape[2:]), np.int32)
    layout = _layout(*a.shape[1:], margin=block)
    args = a, b, fixed_point(vectors, 1), block, layout, costs
    run(_bilateral_sad, len(a), *args, scratch=2 * layout[3], alone=a.size < SMALL)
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
    layout: Layout,
    parts: int,
    vectors: np.ndarray,
    costs: np.ndarray,
) -> None:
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


@Kernel
def _bilateral_sad(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    vectors: np.ndarray,
    block: int,
    layout: Layout,
    costs: np.ndarray,
) -> None:
    (_, height, width), (margin, left, pitch, size) = luma0.shape, layout
    origin = address(scratch, margin * pitch + left)
    for n in claim(queue):
        pad_rows(address(scratch), pitch, left, luma0[n], -margin, height + margin)
        pad_rows(address(scratch, size), pitch, left, luma1[n], -margin, height + margin)
        for j in range(costs.shape[1]):
            for i in range(costs.shape[2]):
                x, y, dx, dy = i * block, j * block, vectors[n, 0, j, i], vectors[n, 1, j, i]
                at0 = clamp(y - dy, -block, height) * pitch + clamp(x - dx, -block, width)
                at1 = clamp(y + dy, -block, height) * pitch + clamp(x + dx, -block, width)
                costs[n, j, i] = block_sad(origin + at0, origin + (size + at1), pitch, block)
