"""Which blocks belong to which seed, and the pixels of the objects.

A pair has K seeds, held as (N, 4, K): their x and y in pixels, and their vectors in half pixels.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, floor_divide, nearest, some
from torchfruc._kernels.gpu.runtime.launching import cells, fixed, kernel, launch_over, strided
from torchfruc._kernels.gpu.runtime.planes import plane_of, read, read_along, squares
from torchfruc._tuning import scene as tuning
from torchfruc._tuning import units
from torchfruc._utils.tables import resident

MASK_MARGIN = fixed(tuning.MASK_MARGIN)
MASK_VOTES = fixed(tuning.MASK_VOTES)
ERROR_WEIGHT = fixed(tuning.ERROR_WEIGHT)
PHASES = fixed(units.PHASES)
TICKS = fixed(units.TICKS)
TICK_BITS = fixed(units.TICK_BITS)
FARTHEST = fixed(units.FARTHEST)
FASTEST = fixed(units.FARTHEST // 8)

# A claim is a distance times `SEEDS`, plus the seed's number, so the least claim is the nearest's.
SEEDS = fixed(1 << 20)
UNCLAIMED = fixed(1 << 30)


def claim_blocks(
    seeds: Tensor, found: Tensor, times: Tensor, grid: tuple[int, ...], block: int, reach: int
) -> Tensor:
    """Return the claim of the nearest seed on each block, at (N, M) times. (N, M, h, w)"""
    claims = seeds.new_full((*times.shape, *grid), int(UNCLAIMED))
    inputs = seeds, found, found.shape[1], *strided(times), times.shape[1]
    launch_over(_claim, times.numel() * found.shape[1], 128, *inputs, claims, *grid, block, reach)
    return claims


def mask_objects(
    luma0: Tensor, luma1: Tensor, seeds: Tensor, found: Tensor, traits: Tensor, reach: int
) -> Tensor:
    """Return which pixels of each frame belong to an object. (N, 2, H, W)

    `traits` describe the background around each seed: its y and x motion, and its level. (N, K, 3)
    """
    count, _, height, width = luma0.shape
    ends = resident([0, 1], luma0.device, torch.float32).expand(count, 2)
    claims = claim_blocks(seeds, found, ends, cells(luma0, 8), 8, reach)
    masks = found.new_empty(count, 2, height, width)
    inputs = luma0, luma1, height, width, claims, seeds, traits, found.shape[1]
    launch_over(_mask, claims.numel(), 16, *inputs, masks)
    return masks


@triton.jit
def travel(speed: tl.tensor, t: tl.tensor) -> tl.tuple:
    """A seed's x or y motion, and how much of that is covered by t, in `PHASES` steps a pixel."""
    motion = clamp(speed, -FASTEST, FASTEST) * (PHASES // 2)
    return motion, (motion * nearest(t.to(tl.float32) * TICKS) + TICKS // 2) >> TICK_BITS


@triton.jit
def _position(start: tl.tensor, speed: tl.tensor, t: tl.tensor) -> tl.tensor:
    """Along one axis: the pixel that a seed has reached at t, given pointers to its two numbers."""
    covered = travel(tl.load(speed), t)[1]
    return clamp(tl.load(start), -FASTEST, FARTHEST) + floor_divide(covered, PHASES)


@kernel
def _claim(
    seeds: tl.tensor, found: tl.tensor, seed_count: int,
    times: tl.tensor, sample_stride: tl.int64, time_stride: tl.int64, time_count: int,
    claims: tl.tensor, rows: int, columns: int, block: int, reach: int,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """An item is one seed at one time. It lays its claim on every block within reach."""
    _, n, moment, k = blocks(count, time_count, seed_count, LANES)
    live = tl.load(found + n * seed_count + k)
    if some(live):
        t = tl.load(times + n * sample_stride + moment * time_stride)
        seed = seeds + 4 * n * seed_count + k
        y = _position(seed + seed_count, seed + 3 * seed_count, t) - block // 2
        x = _position(seed, seed + 2 * seed_count, t) - block // 2
        first_row = -floor_divide(reach - y, block)
        first_column = -floor_divide(reach - x, block)
        grid = claims + (n * time_count + moment) * rows * columns
        span = 2 * reach // block + 1
        for step in range(span * span):
            row = first_row + step // span
            column = first_column + step % span
            distance_y = tl.abs(row * block - y)
            distance_x = tl.abs(column * block - x)
            near = live & (tl.maximum(distance_y, distance_x) <= reach)
            near &= (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
            claim = (distance_y + distance_x) * SEEDS + k
            tl.atomic_min(grid + (row * columns + column), claim, near, sem="relaxed")


@triton.jit
def _standing_out(pixel: tl.tensor, ground: tl.tensor, level: tl.tensor) -> tl.tensor:
    """A pixel's contrast with its ground, if it is the further of the two from the usual level."""
    return tl.where(tl.abs(pixel - level) > tl.abs(ground - level), tl.abs(pixel - ground), 0)


@kernel
def _mask(
    luma0: tl.tensor, luma1: tl.tensor, height: int, width: int, claims: tl.tensor,
    seeds: tl.tensor, traits: tl.tensor, seed_count: int, masks: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """A pixel is an object's if enough of the 3x3 around it follow the seed, and not the ground."""
    index, image, top, left, down, across = squares(count, height, width, 8, LANES)
    claim = tl.load(claims + index)
    votes = tl.zeros((8, LANES, 8), tl.int32)
    if some(claim < UNCLAIMED):
        n = image // 2
        is_first = image % 2 == 0
        own = plane_of(tl.where(is_first, luma0, luma1), n, height, width)
        other = plane_of(tl.where(is_first, luma1, luma0), n, height, width)
        seed = seeds + 4 * n * seed_count + claim % SEEDS
        sign = tl.where(is_first, 1, -1)  # from frame1, all motion is reversed
        trait = traits + 3 * (n * seed_count + claim % SEEDS)
        dy = sign * tl.load(seed + 3 * seed_count)
        dx = sign * tl.load(seed + 2 * seed_count)
        ground_dy = sign * tl.load(trait)
        ground_dx = sign * tl.load(trait + 1)
        level = tl.load(trait + 2)
        for k in range(9):
            y = top + down + (k // 3 - 1)
            x = left + across + (k % 3 - 1)
            # Both ends of the seed's vector, and the ground that each of them would hide.
            here = read(own, y, x)
            under_there = read(own, y + (dy >> 1) - ground_dy, x + (dx >> 1) - ground_dx)
            there = read_along(other, y, x, dy, dx)
            under_here = read(other, y + ground_dy, x + ground_dx)
            contrast = tl.minimum(tl.abs(here - under_here), tl.abs(there - under_there))
            contrast = tl.maximum(contrast, _standing_out(here, under_here, level))
            contrast = tl.maximum(contrast, _standing_out(there, under_there, level))
            votes += (contrast - ERROR_WEIGHT * tl.abs(here - there) > MASK_MARGIN).to(tl.int32)
    y = top + down
    x = left + across
    covered = (claim < UNCLAIMED) & (votes >= MASK_VOTES)
    tl.store(masks + (image * height + y) * width + x, covered, (y < height) & (x < width))
