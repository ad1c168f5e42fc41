"""From the seeds of `objects` to the blocks near them, and to the pixels of those."""

import numpy as np

from torchfruc.kernels.cpu.runtime.compiler import routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    bitmask,
    convert,
    load,
    slide,
    splat,
    where,
)
from torchfruc.tuning.scene import ERROR_WEIGHT, MASK_MARGIN, MASK_VOTES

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


@routine
def _row(luma: np.ndarray, x: int, y: int, spare: Pointer) -> Lanes:
    height, width = luma.shape
    row = address(luma, clamp(y, 0, height - 1))
    if 0 <= x <= width - 16:
        return convert(load(row + x, 16), np.int16)
    for u in range(16):
        spare[u] = row[clamp(x + u, 0, width - 1)]
    return convert(load(spare, 16), np.int16)


@routine
def mask_block(
    out: Pointer,
    own: np.ndarray,
    other: np.ndarray,
    corner: tuple[int, int],
    motion: tuple[int, int, int, int],
    level: int,
    spare: Pointer,
) -> None:
    """Flag an object's pixels in one block. `motion` is its own in halves, and its ground's."""
    (height, width), (dx, dy, ground_x, ground_y), x = own.shape, motion, corner[0] - 1
    above = middle = splat(np.int16(0), 16)
    for y in range(corner[1] - 1, min(corner[1] + 8, height) + 1):
        here, ahead = _row(own, x, y, spare), _row(other, x + ground_x, y + ground_y, spare)
        behind = _row(own, x + (dx >> 1) - ground_x, y + (dy >> 1) - ground_y, spare)
        there = _row(other, x + (dx >> 1), y + (dy >> 1), spare)
        there = (there + _row(other, x + ((dx + 1) >> 1), y + ((dy + 1) >> 1), spare) + 1) >> 1
        start, end = abs(here - ahead), abs(there - behind)
        contrast = max(min(start, end), where(abs(here - level) > abs(ahead - level), start, 0))
        contrast = max(contrast, where(abs(there - level) > abs(behind - level), end, 0))
        below = where(
            contrast - abs(here - there) * ERROR_WEIGHT > MASK_MARGIN, splat(np.int16(1), 16), 0
        )
        votes, above, middle = above + middle + below, middle, below
        flags = bitmask(votes + slide(votes, votes, 1) + slide(votes, votes, 2) > MASK_VOTES - 1)
        for u in range(min(8, width - corner[0]) if y > corner[1] else 0):
            out[(y - 1) * width + corner[0] + u] = flags >> u & 1
