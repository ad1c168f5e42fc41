"""Twin of `ops.pyramid.scene.objects`, which explains the terms.

One launch places the seeds, one searches for those that are lost, and one judges them all. A tile
is (rows of a window, seeds, its columns). Between launches, a seed is five numbers: its window's
top and left, its vector's y and x, and its need of a search: 0 for none, or -1 if it is too weak.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.scene.background import TILE, background_motion
from torchfruc._kernels.gpu.pyramid.scene.masks import mask_objects
from torchfruc._kernels.gpu.pyramid.scene.residuals import mark, residuals_at
from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, floor_divide, some
from torchfruc._kernels.gpu.runtime.launching import (
    cells,
    dense,
    fixed,
    kernel,
    launch,
    launch_over,
    spread,
)
from torchfruc._kernels.gpu.runtime.planes import (
    field_of,
    plane_of,
    read,
    read_along,
    total,
    vector_at,
)
from torchfruc._tuning import scene as tuning
from torchfruc._utils.tables import resident

SEED = fixed(tuning.SEED)
REACH = fixed(tuning.OBJECT_REACH)
LEAST_MARKED = fixed(tuning.LEAST_MARKED)
LEAST_SEED = fixed(tuning.LEAST_SEED)
ERROR_WEIGHT = fixed(tuning.ERROR_WEIGHT)
LOST_PART = fixed(tuning.LOST_PART)
FAR_END_PART = fixed(tuning.FAR_END_PART)
LONGEST_COSTED = fixed(tuning.LONGEST_COSTED)
LENGTH_COST_BITS = fixed(tuning.LENGTH_COST_BITS)
SPEED_PER_POINT = fixed(tuning.SPEED_PER_POINT)
OBJECT_SCORE = fixed(tuning.OBJECT_SCORE)
MOST_UNEXPLAINED = fixed(tuning.MOST_UNEXPLAINED)
SLOWEST_OBJECT = fixed(tuning.SLOWEST_OBJECT)
RIVAL_DISTANCE = fixed(tuning.RIVAL_DISTANCE)
BEATS_RIVALS = fixed(tuning.BEATS_RIVALS)
RIVAL_RATIO = fixed(tuning.RIVAL_RATIO)
RIVALS = fixed(len(tuning.RIVALS))
_RUN = fixed(1024)  # seeds that are ranked at once


def find_objects(
    luma0: Tensor, luma1: Tensor, forward: Tensor, backward: Tensor, picture: Tensor, block: int
) -> tuple[Tensor, Tensor, Tensor]:
    count, _, height, width = luma0.shape
    scale = tuning.reduction(height, width)
    rows, columns = cells(luma0, tuning.SEED * scale)
    number = rows * columns
    seeds = luma0.new_empty(count, 4, number, dtype=torch.int32)
    found = luma0.new_empty(count, number, dtype=torch.bool)
    if min(height, width) < tuning.SMALLEST_FRAME:
        return seeds.zero_(), found.zero_(), found.new_zeros(count, 2, height, width)

    luma0, luma1, forward, backward, picture = dense(luma0, luma1, forward, backward, picture)
    around = background_motion(forward, block, luma0, picture)
    reduced, residuals, levels = mark(luma0, luma1, picture, around, scale)
    placed = seeds.new_empty(count, number, 5)
    sought = torch.empty_like(placed)
    traits = seeds.new_empty(count, number, 3)
    scene = residuals, height, width, scale
    launch_over(_place, found.numel(), 16, luma0, luma1, *scene, forward, block, placed)
    limits = number, tuning.searched_seeds(number)
    inputs = (reduced, *scene, around, placed, *limits)
    pixels = spread(tuning.SEED**2, 1)[1]
    launch(_seek, found.numel(), *inputs, sought, PIXELS=pixels, num_warps=8)
    rivals = forward, backward, block, resident(tuning.RIVALS, luma0.device, torch.int32)
    known = luma0, luma1, *scene, around, levels, *rivals, sought, number
    launch_over(_judge, found.numel(), 8, *known, seeds, found, traits)
    return seeds, found, mask_objects(luma0, luma1, seeds, found, traits, tuning.MASK_REACH * scale)


@triton.jit
def _pair(
    luma0: tl.tensor, luma1: tl.tensor, residuals: tl.tensor, n: tl.tensor, height: int, width: int,
    scale: int,
) -> tl.tuple:  # fmt: skip
    """The planes of both frames and of their residuals, and the scale."""
    here = plane_of(residuals, 2 * n, height // scale, width // scale)
    there = plane_of(residuals, 2 * n + 1, height // scale, width // scale)
    return plane_of(luma0, n, height, width), plane_of(luma1, n, height, width), here, there, scale


@triton.jit
def _window(top: tl.tensor, left: tl.tensor, SIDE: tl.constexpr) -> tl.tuple:
    return top + tl.arange(0, SIDE)[:, None, None], left + tl.arange(0, SIDE)[None, :]


@triton.jit
def _reduced(pixels: tl.tensor, scale: int) -> tl.tensor:
    return floor_divide(pixels + scale // 2, scale)


@triton.jit
def _ends(pair: tl.tuple, y: tl.tensor, x: tl.tensor, dy: tl.tensor, dx: tl.tensor) -> tl.tuple:
    """The residuals at reduced pixels, and where whole-pixel vectors take them."""
    down = _reduced(dy, pair[4])
    across = _reduced(dx, pair[4])
    return residuals_at(pair[2], y, x), residuals_at(pair[3], y + down, x + across)


@triton.jit
def _errors(pair: tl.tuple, y: tl.tensor, x: tl.tensor, dy: tl.tensor, dx: tl.tensor) -> tl.tensor:
    """Along vectors in half pixels, at the middle of some reduced pixels."""
    y = y * pair[4] + pair[4] // 2
    x = x * pair[4] + pair[4] // 2
    return tl.abs(read(pair[0], y, x) - read_along(pair[1], y, x, dy, dx))


@triton.jit
def _unexplained(
    pair: tl.tuple, y: tl.tensor, x: tl.tensor, dy: tl.tensor, dx: tl.tensor
) -> tl.tuple:
    here, there = _ends(pair, y, x, dy >> 1, dx >> 1)
    residuals = 4 * (here + there)
    remaining = tl.minimum(residuals, ERROR_WEIGHT * _errors(pair, y, x, dy, dx))
    return total(remaining), total(residuals)


@triton.jit
def _of_tile(
    grids: tl.tensor, n: tl.tensor, size: tl.tuple, y: tl.tensor, x: tl.tensor
) -> tl.tensor:
    """What a grid of tiles holds for the window whose corner is at (y, x)."""
    height, width, scale = size
    grid = plane_of(grids, n, tl.cdiv(height, scale * TILE), tl.cdiv(width, scale * TILE))
    return read(grid, (y + SEED // 2) // TILE, (x + SEED // 2) // TILE)


@triton.jit
def _usual(around: tl.tensor, n: tl.tensor, size: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    """The motion of a window's background, in whole pixels."""
    dy = _of_tile(around, 2 * n + 1, size, y, x)
    dx = _of_tile(around, 2 * n, size, y, x)
    return (dy + 2) >> 2, (dx + 2) >> 2


@triton.jit
def _load(seed: tl.tensor) -> tl.tuple:
    return tl.load(seed), tl.load(seed + 1), tl.load(seed + 2), tl.load(seed + 3), tl.load(seed + 4)


@triton.jit
def _store(first: tl.tensor, stride: int, values: tl.tuple) -> None:
    for k in tl.static_range(len(values)):
        tl.store(first + k * stride, values[k])


@kernel
def _place(
    luma0: tl.tensor, luma1: tl.tensor, residuals: tl.tensor, height: int, width: int, scale: int,
    forward: tl.tensor, block: int, placed: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    side = scale * SEED
    index, n, row, column = blocks(count, tl.cdiv(height, side), tl.cdiv(width, side), LANES)
    pair = _pair(luma0, luma1, residuals, n[:, None], height, width, scale)
    top = row[:, None] * SEED
    left = column[:, None] * SEED
    y, x = _window(top, left, SEED)
    marked = (residuals_at(pair[2], y, x) > 0).to(tl.int32)
    number = total(marked)
    top += (2 * total(marked * (y - top)) + number) // tl.maximum(2 * number, 1) - SEED // 2
    left += (2 * total(marked * (x - left)) + number) // tl.maximum(2 * number, 1) - SEED // 2

    field = field_of(forward, n[:, None], height, width, block)
    dy, dx = vector_at(field, (top + SEED // 2) * scale, (left + SEED // 2) * scale, 1)
    dy = clamp(dy, -REACH * scale, (REACH - 1) * scale)
    dx = clamp(dx, -REACH * scale, (REACH - 1) * scale)
    y, x = _window(top, left, SEED)
    strong = (number >= LEAST_MARKED) & (total(residuals_at(pair[2], y, x)) >= LEAST_SEED)
    remaining, whole = _unexplained(pair, y, x, 2 * dy, 2 * dx)
    need = tl.where(strong, tl.where(LOST_PART * remaining >= whole, remaining, 0), -1)
    _store(placed + 5 * index[:, None], 1, (top, left, dy, dx, need))


@triton.jit
def _search(
    reduced: tl.tensor, residuals: tl.tensor, around: tl.tensor, n: tl.tensor, size: tl.tuple,
    top: tl.tensor, left: tl.tensor, PIXELS: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """The best vector of one seed. The tile holds all that are tried, for some of its pixels."""
    height, width, scale = size
    rows = height // scale
    columns = width // scale
    a = plane_of(reduced, 2 * n, rows, columns)
    b = plane_of(reduced, 2 * n + 1, rows, columns)
    start = plane_of(residuals, 2 * n, rows, columns)
    end = plane_of(residuals, 2 * n + 1, rows, columns)
    dy = tl.arange(0, 2 * REACH)[:, None] - REACH
    dx = tl.arange(0, 2 * REACH)[None, :] - REACH
    remaining = tl.zeros((2 * REACH, 2 * REACH), tl.int32)
    theirs = remaining
    mine = tl.zeros((1, 1), tl.int32)
    for first in range(0, SEED * SEED, PIXELS):
        k = first + tl.arange(0, PIXELS)[:, None, None]
        y = top + k // SEED
        x = left + k % SEED
        here = residuals_at(start, y, x)
        ahead = residuals_at(end, y + dy, x + dx)
        errors = tl.abs(read(b, y + dy, x + dx) - read(a, y, x))
        remaining += tl.sum(tl.minimum(errors, here + ahead), 0)
        theirs = theirs + tl.sum(ahead, 0)
        mine = mine + tl.sum(here, 0)
    usual_y, usual_x = _usual(around, n, size, top, left)
    length = tl.minimum(tl.abs(dy * scale - usual_y) + tl.abs(dx * scale - usual_x), LONGEST_COSTED)
    costs = 16 * (2 * remaining - theirs) + (length * mine >> LENGTH_COST_BITS)
    costs = tl.where(FAR_END_PART * theirs < mine, 1 << 30, costs)
    order = (dy + REACH) * (2 * REACH) + dx + REACH
    winner = tl.min(tl.where(costs == tl.min(costs), order, 1 << 30))
    return (winner // (2 * REACH) - REACH) * scale, (winner % (2 * REACH) - REACH) * scale


@kernel
def _seek(
    reduced: tl.tensor, residuals: tl.tensor, height: int, width: int, scale: int,
    around: tl.tensor,
    placed: tl.tensor, number: int, most: int, sought: tl.tensor, PIXELS: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes one seed, and searches if fewer than `most` others need it more."""
    index = tl.program_id(0).to(tl.int64)
    top, left, dy, dx, need = _load(placed + 5 * index)
    if need > 0:
        n = index // number
        rank = 0
        for start in range(0, number, _RUN):
            k = start + tl.arange(0, _RUN)
            other = tl.load(placed + 5 * (n * number + k) + 4, k < number, 0)
            rank += tl.sum(((other > need) | ((other == need) & (k < index % number))).to(tl.int32))
        if rank < most:
            dy, dx = _search(
                reduced, residuals, around, n, (height, width, scale), top, left, PIXELS
            )
        need = tl.where(rank < most, 0, -1)
    _store(sought + 5 * index, 1, (top, left, dy, dx, need))


@triton.jit
def _refine(
    pair: tl.tuple, y: tl.tensor, x: tl.tensor, halves: tl.tuple, reach: int, step: int
) -> tl.tuple:
    span = 2 * reach + 1
    marked = residuals_at(pair[2], y, x) > 0
    best = tl.full(halves[0].shape, 1 << 30, tl.int32)
    for k in range(span * span):
        down = k // span - reach
        across = k % span - reach
        errors = _errors(pair, y, x, halves[0] + step * down, halves[1] + step * across)
        cost = 4 * total(tl.where(marked, errors, 0))
        cost += tl.minimum(down * down, 1) + tl.minimum(across * across, 1)
        best = tl.minimum(best, cost * 64 + k)  # the low bits say which move it was
    down = best % 64 // span - reach
    across = best % 64 % span - reach
    return halves[0] + step * down, halves[1] + step * across


@triton.jit
def _rival(
    pair: tl.tuple, field: tl.tuple, places: tl.tensor, top: tl.tensor, left: tl.tensor,
    dy: tl.tensor, dx: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """The least percentage of a window's residuals that a rival of its vector leaves."""
    y, x = _window(top, left, SEED)
    residuals = 4 * residuals_at(pair[2], y, x)
    least = tl.full(top.shape, 100, tl.int32)
    whole = tl.maximum(total(residuals), 1)
    for k in range(RIVALS + 1):  # the last rival is no motion
        place = places + 2 * (k % RIVALS)
        row = top + tl.load(place + 1)
        column = left + tl.load(place)
        down, across = vector_at(
            field, (row + SEED // 2) * pair[4], (column + SEED // 2) * pair[4], 1
        )
        down = down * (1 - k // RIVALS)
        across = across * (1 - k // RIVALS)
        errors = _errors(pair, y, x, 2 * down, 2 * across)
        share = 100 * total(tl.minimum(residuals, ERROR_WEIGHT * errors)) // whole
        alike = tl.abs(down - dy) + tl.abs(across - dx) <= RIVAL_DISTANCE
        least = tl.where(alike, least, tl.minimum(least, share))
    return least


@kernel
def _judge(
    luma0: tl.tensor, luma1: tl.tensor, residuals: tl.tensor, height: int, width: int, scale: int,
    around: tl.tensor, levels: tl.tensor, forward: tl.tensor, backward: tl.tensor, block: int,
    rivals: tl.tensor, sought: tl.tensor, number: int, seeds: tl.tensor, found: tl.tensor,
    traits: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, _, _ = blocks(count, 1, number, LANES)
    index = index[:, None]
    n = n[:, None]
    size = (height, width, scale)
    top, left, dy, dx, need = _load(sought + 5 * index)
    usual_y, usual_x = _usual(around, n, size, top, left)
    good = need == 0
    halves = (2 * dy, 2 * dx)
    if some(good):
        pair = _pair(luma0, luma1, residuals, n, height, width, scale)
        y, x = _window(top, left, SEED)
        halves = _refine(pair, y, x, _refine(pair, y, x, halves, scale // 2, 2), 1, 1)
        dy = halves[0] >> 1
        dx = halves[1] >> 1
        remaining, whole = _unexplained(pair, y, x, halves[0], halves[1])
        missed = 100 * remaining // tl.maximum(whole, 1)
        speed = tl.abs(dy - usual_y) + tl.abs(dx - usual_x)
        y, x = _window(top - SEED // 2, left - SEED // 2, 2 * SEED)
        here, there = _ends(pair, y, x, dy, dx)
        shared = 200 * total(tl.minimum(here, there)) // tl.maximum(total(here + there), 1)
        score = shared - missed - speed // (SPEED_PER_POINT * scale)
        good &= (score >= OBJECT_SCORE) & (missed <= MOST_UNEXPLAINED) & (speed >= SLOWEST_OBJECT)

        ahead = field_of(forward, n, height, width, block)
        back = field_of(backward, n, height, width, block)
        swapped = pair[1], pair[0], pair[3], pair[2], scale
        row = top + _reduced(dy, scale)
        column = left + _reduced(dx, scale)
        rival = tl.minimum(
            _rival(pair, ahead, rivals, top, left, dy, dx),
            _rival(swapped, back, rivals, row, column, -dy, -dx),
        )
        good &= (score + rival >= BEATS_RIVALS) & (rival >= RIVAL_RATIO * missed)

    kept = good.to(tl.int32)
    centre_y = top + SEED // 2
    centre_x = left + SEED // 2
    seed = kept * centre_x * scale, kept * centre_y * scale, kept * halves[1], kept * halves[0]
    _store(seeds + index + 3 * n * number, number, seed)
    _store(traits + 3 * index, 1, (usual_y, usual_x, _of_tile(levels, n, size, top, left)))
    tl.store(found + index, good)
