"""From the seeds of `objects` to the blocks near them, and to the pixels of those."""

import numpy as np

from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, Plane, Region, region
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, where
from torchfruc._tuning.scene import ERROR_WEIGHT, MASK_MARGIN, MASK_VOTES

SEED_BITS = 20  # of a key, below the distance
NO_SEED = 1 << 30


@routine
def claim_blocks(
    keys: Pointer, grid: tuple[int, int, int, int], place: tuple[int, int], reach: int, seed: int
) -> None:
    """Lower the key of each block whose centre is within `reach` of a seed.

    `grid` is the first row to change, the one after the last, the columns, and a block's side.
    """
    (top, bottom, columns, block), x, y = grid, place[0] - grid[3] // 2, place[1] - grid[3] // 2
    for j in range(max(-((reach - y) // block), top), min((y + reach) // block + 1, bottom)):
        for i in range(max(-((reach - x) // block), 0), min((x + reach) // block + 1, columns)):
            key = ((abs(i * block - x) + abs(j * block - y)) << SEED_BITS) + seed
            keys[j * columns + i] = min(keys[j * columns + i], key)


@inline
def _row(source: Region, y: int) -> Lanes:
    return load(source[0] + y * source[1], 16).to(np.int16)


@routine
def mask_block(
    out: np.ndarray,
    frames: tuple[Plane, Plane],
    corner: tuple[int, int],
    motion: tuple[int, int, int, int],
    level: int,
    spare: Pointer,
) -> None:
    """Flag an object's pixels in one block. `motion` is its own in halves, and its ground's."""
    (own, other), (dx, dy, ground_x, ground_y), x, y = frames, motion, corner[0] - 1, corner[1] - 1
    u, v, room = x + (dx >> 1), y + (dy >> 1), REGION_BYTES
    start, ends = region(own, x, y, 10, 10, spare), region(other, u, v, 11, 11, spare + room)
    after = region(other, x + ground_x, y + ground_y, 10, 10, spare + 2 * room)
    before = region(own, u - ground_x, v - ground_y, 10, 10, spare + 3 * room)
    above = middle = splat(np.int16(0), 16)
    for row in range(min(8, out.shape[0] - corner[1]) + 2):
        here, ahead, behind = _row(start, row), _row(after, row), _row(before, row)
        there = (_row(ends, row) + _row((ends[0] + (dx & 1), ends[1]), row + (dy & 1)) + 1) >> 1
        early, late = abs(here - ahead), abs(there - behind)
        contrast = max(min(early, late), where(abs(here - level) > abs(ahead - level), early, 0))
        contrast = max(contrast, where(abs(there - level) > abs(behind - level), late, 0))
        margin = contrast - abs(here - there) * ERROR_WEIGHT
        below = where(margin > MASK_MARGIN, splat(np.int16(1), 16), 0)
        votes, above, middle = above + middle + below, middle, below
        votes += simd.slide(votes, votes, 1) + simd.slide(votes, votes, 2)
        if row >= 2:
            flags = simd.bitmask(votes >= MASK_VOTES)
            for k in range(min(8, out.shape[1] - corner[0])):
                out[y + row - 1, corner[0] + k] = flags >> k & 1
