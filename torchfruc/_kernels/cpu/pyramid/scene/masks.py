"""From the seeds of `objects` to the blocks near them, and to the objects' pixels in those blocks.

The torch op asks of every block which seed is nearest, and tests every pixel. Few seeds are
objects, so here each of those claims the blocks around it, and only claimed blocks are tested.
"""

import numpy as np

from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, Plane, Region, region
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import ceil_div
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, where
from torchfruc._tuning.scene import ERROR_WEIGHT, MASK_MARGIN, MASK_VOTES

# A block's key is its distance to a seed, above `SEED_BITS` bits for that seed's index.
SEED_BITS = 20
NO_SEED = 1 << 30


@routine
def claim_blocks(
    keys: Pointer, grid: tuple[int, int, int, int], place: tuple[int, int], reach: int, seed: int
) -> None:
    """Give a seed each block within `reach` of it, unless the block has a nearer one.

    Args:
        keys: One for each block of the frame, at first `NO_SEED`.
        grid: The first row to change, the one after the last, the columns, and a block's side.
        place: The seed's x and y.
        reach: The most pixels from there to a block's centre, along each axis.
        seed: Its index.
    """
    top, bottom, columns, block = grid
    x = place[0] - block // 2  # so that it can be compared with the blocks' corners
    y = place[1] - block // 2
    for j in range(max(ceil_div(y - reach, block), top), min((y + reach) // block + 1, bottom)):
        for i in range(max(ceil_div(x - reach, block), 0), min((x + reach) // block + 1, columns)):
            distance = abs(i * block - x) + abs(j * block - y)
            keys[j * columns + i] = min(keys[j * columns + i], (distance << SEED_BITS) + seed)


@inline
def _load_row(pixels: Region, y: int, x: int) -> Lanes:
    corner, pitch = pixels
    return load(corner + (y * pitch + x), 16).to(np.int16)


@routine
def mask_block(
    out: np.ndarray,
    frames: tuple[Plane, Plane],
    corner: tuple[int, int],
    motion: tuple[int, int, int, int],
    level: int,
    scratch: Pointer,
) -> None:
    """Flag an object's pixels in one 8x8 block.

    A pixel is the object's if it differs from the background at both ends of its path, by clearly
    more than those ends differ from each other. Then each 3x3 pixels vote.

    Args:
        out: The frame's mask. (H, W)
        frames: This frame, and the other.
        corner: The block's x and y.
        motion: The object's x and y in half pixels, and then the background's in pixels.
        level: The background's mean luma.
        scratch: Four times `REGION_BYTES`.
    """
    own, other = frames
    left, top = corner
    dx, dy, background_dx, background_dy = motion
    # The votes need a border of one pixel.
    start_x = left - 1
    start_y = top - 1
    end_x = start_x + (dx >> 1)
    end_y = start_y + (dy >> 1)
    starts = region(own, start_x, start_y, 10, 10, scratch)
    ends = region(other, end_x, end_y, 11, 11, scratch + REGION_BYTES)
    # What the object hides at each end is seen in the opposite frame, by the background's motion.
    behind_starts = region(
        other, start_x + background_dx, start_y + background_dy, 10, 10, scratch + 2 * REGION_BYTES
    )
    behind_ends = region(
        own, end_x - background_dx, end_y - background_dy, 10, 10, scratch + 3 * REGION_BYTES
    )

    above = middle = splat(np.int16(0), 16)  # the votes of the last two rows
    for y in range(min(8, out.shape[0] - top) + 2):
        start = _load_row(starts, y, 0)
        end = (_load_row(ends, y, 0) + _load_row(ends, y + (dy & 1), dx & 1) + 1) >> 1
        behind_start = _load_row(behind_starts, y, 0)
        behind_end = _load_row(behind_ends, y, 0)
        start_contrast = abs(start - behind_start)
        end_contrast = abs(end - behind_end)
        # One end is enough if the pixel there stands out from the mean more than its background.
        start_stands_out = abs(start - level) > abs(behind_start - level)
        end_stands_out = abs(end - level) > abs(behind_end - level)
        contrast = min(start_contrast, end_contrast)
        contrast = max(contrast, where(start_stands_out, start_contrast, 0))
        contrast = max(contrast, where(end_stands_out, end_contrast, 0))
        margin = contrast - abs(start - end) * ERROR_WEIGHT

        below = where(margin > MASK_MARGIN, splat(np.int16(1), 16), 0)
        votes = above + middle + below
        votes += simd.slide(votes, votes, 1) + simd.slide(votes, votes, 2)
        above = middle
        middle = below
        if y >= 2:
            flags = simd.bitmask(votes >= MASK_VOTES)
            for x in range(min(8, out.shape[1] - left)):
                out[top + y - 2, left + x] = (flags >> x) & 1
