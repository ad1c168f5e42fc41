"""The pyramid search. Each pass is one launch, which reads the previous pass's field."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.matching import (
    BLOCKS,
    GROUP,
    as_field,
    chosen,
    corners,
    sads,
    step_table,
    vector,
    warp_blocks,
)
from torchfruc._kernels.gpu.pyramid.pan import follow_pan
from torchfruc._kernels.gpu.pyramid.planes import build_levels, view
from torchfruc._kernels.gpu.runtime.integers import some
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch_over
from torchfruc._tuning import search as tuning
from torchfruc._utils.tables import resident

SAD_WEIGHT = fixed(tuning.SAD_WEIGHT)
DISTANCE_CAP = fixed(tuning.DISTANCE_CAP)

# A block's first candidates are its own vector, its eight neighbours', and then these two.
_ZERO = fixed(9)
_WAY_BACK = fixed(10)  # the reverse of the other image's vector where the block's own lands


def follow_motion(
    luma0: Tensor, luma1: Tensor, picture: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    count, _, height, width = luma0.shape
    sizes = tuning.level_sizes(height, width)
    levels = build_levels(luma0, luma1, picture)
    finest, effort = tuning.finest_level(height, width, block, effort)

    vectors = resident([[[[0]], [[0]]]], luma0.device, torch.float32).expand(2 * count, 2, 1, 1)
    for depth in reversed(range(finest, len(levels))):
        rank = depth - finest  # 0 on the level where the search ends
        spacing = tuning.COARSE_BLOCK if depth else block
        rows, columns = (triton.cdiv(side, spacing) for side in sizes[depth])
        grid = rows, columns, spacing
        field = as_field(vectors, coarser=True)
        if rank == 0:
            field = as_field(follow_pan(levels[depth], field, grid), coarser=False)

        settled = tuning.SETTLED if rank == 0 else -1
        sweeps = tuning.sweeps(effort, rank, len(levels) - finest)
        for number, sweep in enumerate(sweeps, 1):
            # Passes store vectors in their level's pixels, and the very last in the frame's.
            is_last = rank == 0 and number == len(sweeps)
            unit = (1 << finest if is_last else 1) / 4
            vectors = luma0.new_empty(2 * count, 2, rows, columns, dtype=torch.float32)
            costs = luma0.new_empty(2 * count, rows, columns, dtype=torch.int32)
            steps = step_table(sweep, luma0.device)
            launch_over(
                _sweep, costs.numel(), BLOCKS, *levels[depth], *field, *grid, steps, len(steps),
                tuning.smoothness_on(rank, smoothness), settled, unit, vectors, costs, num_warps=1,
            )  # fmt: skip
            field = as_field(vectors, coarser=False)
    return vectors.unflatten(0, (2, count)), costs.unflatten(0, (2, count))


@triton.jit
def _better(best: tl.tuple, place: tl.tuple, dy: tl.tensor, dx: tl.tensor) -> tl.tuple:
    """Judge a group of candidates, and return the new `best`.

    That is the best vector's cost, y, x and SAD, and then the SAD of the first that was ever tried.
    """
    images, block, row, column, around_y, around_x, smoothness = place
    best_cost, best_y, best_x, best_sad, first_sad = best
    errors = sads(images, block, row, column, dy, dx)
    k = tl.arange(0, GROUP)[None, :, None]
    distances = tl.minimum(tl.abs(dy - around_y) + tl.abs(dx - around_x), DISTANCE_CAP)
    costs = errors * SAD_WEIGHT + tl.sum(tl.sum(distances, 0), 2, keep_dims=True) * smoothness
    key = tl.min(costs * GROUP + k, 1, keep_dims=True)  # so the first of equal costs wins
    won = k == key % GROUP
    cheaper = key // GROUP < best_cost
    return (
        tl.minimum(key // GROUP, best_cost),
        tl.where(cheaper, chosen(won, dy), best_y),
        tl.where(cheaper, chosen(won, dx), best_x),
        tl.where(cheaper, chosen(won, errors), best_sad),
        tl.where(first_sad < 0, chosen(k == 0, errors), first_sad),
    )


@triton.jit
def _leaves(window: tl.tuple, motion: tl.tensor) -> tl.tensor:
    """Along one axis: whether a vector takes a window, given by `corners`, out of the picture."""
    home, least, greatest = window
    landing = home + (motion >> 2)
    return (landing < least) | (landing > greatest)


@kernel
def _sweep(
    words: tl.tensor, pictures: tl.tensor, pairs: int, height: int, width: int, depth: int,
    previous: tl.tensor, stride: int, previous_rows: int, previous_columns: int, gain: int,
    rows: int, columns: int, block: int, steps: tl.tensor, step_count: int,
    smoothness: int, settled: int, unit: float, vectors: tl.tensor, costs: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """One pass: each block tries the vectors around it, and then steps around the best of them."""
    index, image, row, column = warp_blocks(count, rows, columns, LANES)
    field = previous, stride, previous_rows, previous_columns, gain
    grid = rows, columns, block
    images = view((words, pictures, pairs, height, width, depth), image)
    k = tl.arange(0, GROUP)[None, :, None]

    # A candidate's two threads hold four neighbours each, for the cost of its distance from them.
    neighbour = 2 * tl.arange(0, 4)[:, None, None, None] + tl.arange(0, 2)
    cell = neighbour + neighbour // 4  # of the 3x3, leaving out the centre
    around_y, around_x = vector(field, grid, image, row + cell // 3 - 1, column + cell % 3 - 1)
    place = images, block, row, column, around_y, around_x, smoothness

    y, x = vector(field, grid, image, row, column)
    landing_y = (4 * row + 2) * block + y
    landing_x = (4 * column + 2) * block + x
    partner = tl.where(image < pairs, image + pairs, image - pairs)
    back_y, back_x = vector(
        field, grid, partner, landing_y // (4 * block), landing_x // (4 * block)
    )
    unset = tl.full((LANES, 1, 1), 1 << 28, tl.int32)
    best = unset, unset, unset, unset, -unset
    for start in range(0, _WAY_BACK + 1, GROUP):
        number = start + k
        near = tl.where(number == 0, 4, number - (number <= 4).to(tl.int32))  # the centre first
        dy, dx = vector(field, grid, image, row + near // 3 - 1, column + near % 3 - 1)
        dy = tl.where(number < _ZERO, dy, tl.where(number == _ZERO, 0, -back_y))
        dx = tl.where(number < _ZERO, dx, tl.where(number == _ZERO, 0, -back_x))
        if some((dy != best[1]) | (dx != best[2])):  # a copy of the best so far cannot win
            best = _better(best, place, dy, dx)

    for start in range(0, step_count, GROUP):
        ring_starts = tl.load(steps + 3 * start + 2) == 0  # around the best vector so far
        y = tl.where(ring_starts, best[1], y)
        x = tl.where(ring_starts, best[2], x)
        dy = tl.load(steps + 3 * (start + k) + 1)
        dx = tl.load(steps + 3 * (start + k))
        # A block that matched well from the start tries only the shortest steps.
        wanted = (tl.abs(dy) + tl.abs(dx) < 2) | (best[4] > settled)
        if some(wanted):
            best = _better(best, place, tl.where(wanted, y + dy, y), tl.where(wanted, x + dx, x))

    # Content that leaves the picture has no true match. There, the reverse of the other image's
    # vector takes over if that vector matches at least as well.
    own, other, box, level_height, level_width, pitch = images
    dy, dx = vector(field, grid, partner, row, column)
    leaves = _leaves(corners(row * block + block // 2, box[0], box[2], level_height), -dy)
    leaves |= _leaves(corners(column * block + block // 2, box[1], box[3], level_width), -dx)
    if some(leaves):
        swapped = other, own, box, level_height, level_width, pitch
        errors = sads(swapped, block, row, column, dy + 0 * k, dx + 0 * k)  # as a whole group
        leaves &= chosen(k == 0, errors) <= best[3]
    at = vectors + index + image * rows * columns
    tl.store(at, tl.where(leaves, -dx, best[2]).to(tl.float32) * unit)
    tl.store(at + rows * columns, tl.where(leaves, -dy, best[1]).to(tl.float32) * unit)
    tl.store(costs + index, best[3])
