"""Which blocks belong to which seed, and the pixels of the objects."""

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

MASK_MARGIN, MASK_VOTES = fixed(tuning.MASK_MARGIN), fixed(tuning.MASK_VOTES)
ERROR_WEIGHT = fixed(tuning.ERROR_WEIGHT)
PHASES, TICKS, TICK_BITS = map(fixed, (units.PHASES, units.TICKS, units.TICK_BITS))
FARTHEST, FASTEST = fixed(units.FARTHEST), fixed(units.FARTHEST // 8)
UNCLAIMED, SEEDS = fixed(1 << 30), fixed(1 << 20)  # a claim is a distance times this, plus a seed


def claim_blocks(
    seeds: Tensor, found: Tensor, times: Tensor, grid: tuple[int, ...], block: int, reach: int
) -> Tensor:
    """For (N, M) times, the claim of the nearest seed on each block. (N, M, h, w)"""
    claims = seeds.new_full((*times.shape, *grid), int(UNCLAIMED))
    inputs = seeds, found, found.shape[1], *strided(times), times.shape[1]
    launch_over(_claim, times.numel() * found.shape[1], 128, *inputs, claims, *grid, block, reach)
    return claims


def mask_objects(
    luma0: Tensor, luma1: Tensor, seeds: Tensor, found: Tensor, traits: Tensor, reach: int
) -> Tensor:
    """`traits` are the y and x of the motion round each seed, and the level there. (N, K, 3)"""
    count, _, height, width = luma0.shape
    ends = resident([0, 1], luma0.device, torch.float32).expand(count, 2)
    claims = claim_blocks(seeds, found, ends, cells(luma0, 8), 8, reach)
    masks = found.new_empty(count, 2, height, width)
    inputs = luma0, luma1, height, width, claims, seeds, traits, found.shape[1]
    launch_over(_mask, claims.numel(), 16, *inputs, masks)
    return masks


@triton.jit
def travel(speed: tl.tensor, t: tl.tensor) -> tl.tuple:
    """Part of a seed's vector, and how much of it has gone by t, in `PHASES` steps a pixel."""
    motion = clamp(speed, -FASTEST, FASTEST) * (PHASES // 2)
    return motion, (motion * nearest(t.to(tl.float32) * TICKS) + TICKS // 2) >> TICK_BITS


@triton.jit
def _place(seed: tl.tensor, speed: tl.tensor, t: tl.tensor) -> tl.tensor:
    gone = travel(tl.load(speed), t)[1]
    return clamp(tl.load(seed), -FASTEST, FARTHEST) + floor_divide(gone, PHASES)


@kernel
def _claim(
    seeds: tl.tensor, found: tl.tensor, number: int, times: tl.tensor, per_sample: tl.int64,
    per_time: tl.int64, moments: int, claims: tl.tensor, rows: int, columns: int, block: int,
    reach: int, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    _, n, moment, k = blocks(count, moments, number, LANES)
    live = tl.load(found + n * number + k)
    if some(live):
        t, seed = tl.load(times + n * per_sample + moment * per_time), seeds + 4 * n * number + k
        y = _place(seed + number, seed + 3 * number, t) - block // 2
        x = _place(seed, seed + 2 * number, t) - block // 2
        top, left = -floor_divide(reach - y, block), -floor_divide(reach - x, block)
        grid, span = claims + (n * moments + moment) * rows * columns, 2 * reach // block + 1
        for step in range(span * span):
            row, column = top + step // span, left + step % span
            down, across = tl.abs(row * block - y), tl.abs(column * block - x)
            near = live & (tl.maximum(down, across) <= reach)
            near &= (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
            claim = (down + across) * SEEDS + k
            tl.atomic_min(grid + (row * columns + column), claim, near, sem="relaxed")


@triton.jit
def _standing_out(end: tl.tensor, ground: tl.tensor, level: tl.tensor) -> tl.tensor:
    return tl.where(tl.abs(end - level) > tl.abs(ground - level), tl.abs(end - ground), 0)


@kernel
def _mask(
    luma0: tl.tensor, luma1: tl.tensor, height: int, width: int, claims: tl.tensor,
    seeds: tl.tensor, traits: tl.tensor, number: int, masks: tl.tensor, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, image, top, left, down, across = squares(count, height, width, 8, LANES)
    claim, votes = tl.load(claims + index), tl.zeros((8, LANES, 8), tl.int32)
    if some(claim < UNCLAIMED):
        n, first = image // 2, image % 2 == 0
        own = plane_of(tl.where(first, luma0, luma1), n, height, width)
        other = plane_of(tl.where(first, luma1, luma0), n, height, width)
        seed, sign = seeds + 4 * n * number + claim % SEEDS, tl.where(first, 1, -1)
        trait = traits + 3 * (n * number + claim % SEEDS)
        dy, dx = sign * tl.load(seed + 3 * number), sign * tl.load(seed + 2 * number)
        usual_y = sign * tl.load(trait)
        usual_x = sign * tl.load(trait + 1)
        level = tl.load(trait + 2)
        for k in range(9):
            y, x = top + down + (k // 3 - 1), left + across + (k % 3 - 1)
            here = read(own, y, x)
            behind = read(own, y + (dy >> 1) - usual_y, x + (dx >> 1) - usual_x)
            there, ahead = read_along(other, y, x, dy, dx), read(other, y + usual_y, x + usual_x)
            contrast = tl.minimum(tl.abs(here - ahead), tl.abs(there - behind))
            contrast = tl.maximum(contrast, _standing_out(here, ahead, level))
            contrast = tl.maximum(contrast, _standing_out(there, behind, level))
            votes += (contrast - ERROR_WEIGHT * tl.abs(here - there) > MASK_MARGIN).to(tl.int32)
    y, x = top + down, left + across
    covered = (claim < UNCLAIMED) & (votes >= MASK_VOTES)
    tl.store(masks + (image * height + y) * width + x, covered, (y < height) & (x < width))
