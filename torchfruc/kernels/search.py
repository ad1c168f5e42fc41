"""Twins of `ops.search`: the paper's full searches.

One register holds a row of several neighbouring blocks, so one SAD instruction serves them all.
Each block keeps the least of (SAD << 16 | rank), which also settles ties.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.arrays import SMALL, fixed_point, pixels
from torchfruc.kernels.compiler import Kernel, inline, routine
from torchfruc.kernels.planes import OVERRUN, clamp, pad, pitch_for, share
from torchfruc.kernels.simd import (
    REGISTER,
    Lanes,
    Pointer,
    address,
    iota,
    load,
    retype,
    sad,
    slide,
    splat,
    store,
    total,
    where,
)
from torchfruc.kernels.tasks import claim
from torchfruc.kernels.threads import bands, run

_SUMS = REGISTER // 4  # lanes in the result of `sad`
_TILE = 3  # vertical shifts tried together, sharing their loads
_MAX_PACKED_RANGE = 127  # beyond it, a rank needs more than 16 bits


@functools.lru_cache(maxsize=8)
def _candidates(reach: int) -> tuple[np.ndarray, np.ndarray]:
    """All (x, y) from the most to the least preferred, and each one's rank at [x, y]."""
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    order = np.argsort(x * x + y * y, kind="stable")
    ranks = np.argsort(order).reshape(2 * reach + 1, -1).T
    never = np.full((len(ranks), _TILE), -1)  # all bits set: completes the last tile, never wins
    return np.stack([x[order], y[order]], axis=1), np.hstack([ranks, never]).astype(np.uint32)


def _layout(luma: np.ndarray, block: int, reach: int) -> tuple[int, int, int, int]:
    """Margins, pitch and size of a padded plane that any load of a search stays within."""
    before, after = -(-(reach + _TILE) // 16) * 16, reach + _TILE + block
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
    args = (a, b, block, reach, int(mirrored), *_candidates(reach), layout, parts, vectors, costs)
    quick = a.size * (2 * reach + 1) ** 2 < 16 * SMALL
    run(_full_search, count * parts, *args, scratch=2 * layout[3] + 2 * OVERRUN, alone=quick)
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


@routine
def _block_sad(a: Pointer, b: Pointer, pitch: int, block: int) -> int:
    """Eq. 1 for one block of any size."""
    sums = splat(np.uint32(0), 4)
    for x in range(0, block, 16):
        inside = iota(np.uint8, 16) < block - x
        for y in range(block):
            first = load(a + (y * pitch + x), 16)
            sums += sad(first, where(inside, load(b + (y * pitch + x), 16), first))
    return total(sums)


@inline
def _slab_sad(a: Pointer, b: Pointer, pitch: int, row_a: int, row_b: int) -> Lanes:
    """Eq. 1 for a register's width of 8x8 blocks."""
    sums = splat(np.uint32(0), _SUMS)
    for y in range(8):
        first = load(a + (row_a + y) * pitch, REGISTER)
        sums += sad(first, load(b + (row_b + y) * pitch, REGISTER))
    return sums


@inline
def _key(sums: Lanes, block: int, rank: int) -> Lanes:
    if block == 16:
        sums += slide(sums, sums, 2)
    return sums << 16 | rank


@inline
def _scan(
    a: Pointer, b: Pointer, pitch: int, block: int, reach: int, mirror: int, ranks: np.ndarray
) -> Lanes:
    """The best key of each block in a register's width. `a` moves against `b` if `mirror` is 1."""
    zero = splat(np.uint32(0), _SUMS)
    at_rest = zero
    for y in range(0, block, 8):
        at_rest += _slab_sad(a, b, pitch, y, y)
    if total(at_rest) == 0:  # nothing beats a perfect match at rank 0
        return zero
    best = zero - 1
    for dx in range(-reach, reach + 1):
        rank = address(ranks, dx + reach, reach)
        for dy in range(-reach, reach + 1, _TILE):
            upper = middle = lower = zero
            for y in range(0, block, 8):
                p = a + (y * pitch - mirror * (dy * pitch + dx))
                q = b + ((y + dy) * pitch + dx)
                upper += _slab_sad(p, q, pitch, 0, 0)
                middle += _slab_sad(p, q, pitch, -mirror, 1)
                lower += _slab_sad(p, q, pitch, -2 * mirror, 2)
            best = min(best, _key(upper, block, rank[dy]))
            best = min(
                best, min(_key(middle, block, rank[dy + 1]), _key(lower, block, rank[dy + 2]))
            )
    return best


@routine
def _scan_any(
    a: Pointer, b: Pointer, pitch: int, block: int, mirror: int, order: np.ndarray
) -> tuple[int, int]:
    """The SAD and rank of the best candidate for one block of any size."""
    least, winner = 1 << 62, 0
    for rank in range(len(order)):
        shift = order[rank, 1] * pitch + order[rank, 0]
        cost = _block_sad(a + -mirror * shift, b + shift, pitch, block)
        if cost < least:
            least, winner = cost, rank
    return least, winner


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
    packed = (block == 8 or block == 16) and reach <= _MAX_PACKED_RANGE
    for task in claim(queue):
        n = task // parts
        plane0, plane1 = _pad_pair(address(scratch, OVERRUN), luma0[n], luma1[n], layout)
        top, bottom = share(task % parts, parts, rows)
        for j in range(top, bottom):
            for i in range(columns):
                a, b = plane0 + (j * pitch + i) * block, plane1 + (j * pitch + i) * block
                lane = i * block % REGISTER // 4
                if not packed:
                    cost, rank = _scan_any(a, b, pitch, block, mirror, order)
                else:
                    # The paper's two searches get loops of their own, with these as constants.
                    if lane == 0 and block == 8 and mirror == 0:
                        store(keys, _scan(a, b, pitch, 8, reach, 0, ranks))
                    elif lane == 0 and block == 16 and mirror == 1:
                        store(keys, _scan(a, b, pitch, 16, reach, 1, ranks))
                    elif lane == 0:
                        store(keys, _scan(a, b, pitch, block, reach, mirror, ranks))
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
                costs[n, j, i] = _block_sad(p, q, pitch, block)
