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
)
from torchfruc._kernels.gpu.pyramid.pan import follow_pan
from torchfruc._kernels.gpu.pyramid.planes import build_levels, view
from torchfruc._kernels.gpu.runtime.integers import blocks, some
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch_over
from torchfruc._tuning import search as tuning
from torchfruc._utils.tables import resident

SAD_WEIGHT, DISTANCE_CAP = fixed(tuning.SAD_WEIGHT), fixed(tuning.DISTANCE_CAP)
_ZERO, _BACK = fixed(9), fixed(10)  # the candidates after a block's own and its neighbours'


def follow_motion(
    luma0: Tensor, luma1: Tensor, picture: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    count, _, height, width = luma0.shape
    sizes, levels = tuning.level_sizes(height, width), build_levels(luma0, luma1, picture)

    vectors = resident([[[[0]], [[0]]]], luma0.device, torch.float32).expand(2 * count, 2, 1, 1)
    finest, effort = tuning.finest_level(height, width, block, effort)
    for depth in reversed(range(finest, len(levels))):
        spacing, field = tuning.COARSE_BLOCK if depth else block, as_field(vectors, above=True)
        grid = *(-(-side // spacing) for side in sizes[depth]), spacing
        rank = depth - finest
        settings = tuning.smoothness_on(rank, smoothness), -1 if rank else tuning.SETTLED
        if rank == 0:
            field = as_field(follow_pan(levels[depth], field, grid), above=False)
        sweeps = tuning.sweeps(effort, rank, len(levels) - finest)
        for number, sweep in enumerate(sweeps, 1):
            unit = (1 << finest if (rank, number) == (0, len(sweeps)) else 1) / 4  # of the result
            vectors = luma0.new_empty(2 * count, 2, *grid[:2], dtype=torch.float32)
            costs = luma0.new_empty(2 * count, *grid[:2], dtype=torch.int32)
            steps = step_table(sweep, luma0.device)
            args = *levels[depth], *field, *grid, steps, len(steps), *settings, unit, vectors, costs
            launch_over(_sweep, costs.numel(), BLOCKS, *args, num_warps=1)
            field = as_field(vectors, above=False)
    return vectors.unflatten(0, (2, count)), costs.unflatten(0, (2, count))


@triton.jit
def _better(best: tl.tuple, place: tl.tuple, dy: tl.tensor, dx: tl.tensor) -> tl.tuple:
    """The best vector's cost, y, x and SAD after a group of candidates, and the first's SAD."""
    images, block, row, column, around_y, around_x, smoothness = place
    errors, k = sads(images, block, row, column, dy, dx), tl.arange(0, GROUP)[None, :, None]
    apart = tl.minimum(tl.abs(dy - around_y) + tl.abs(dx - around_x), DISTANCE_CAP)
    costs = errors * SAD_WEIGHT + tl.sum(tl.sum(apart, 0), 2, keep_dims=True) * smoothness
    key = tl.min(costs * GROUP + k, 1, keep_dims=True)
    won, cheaper = k == key % GROUP, key // GROUP < best[0]
    return (
        tl.minimum(key // GROUP, best[0]),
        tl.where(cheaper, chosen(won, dy), best[1]),
        tl.where(cheaper, chosen(won, dx), best[2]),
        tl.where(cheaper, chosen(won, errors), best[3]),
        tl.where(best[4] < 0, chosen(k == 0, errors), best[4]),
    )


@triton.jit
def _leaves(window: tl.tuple, motion: tl.tensor) -> tl.tensor:
    landing = window[0] + (motion >> 2)
    return (landing < window[1]) | (landing > window[2])


@kernel
def _sweep(
    words: tl.tensor, pictures: tl.tensor, pairs: int, height: int,
    width: int, depth: int, previous: tl.tensor, stride: int, its_rows: int, its_columns: int,
    gain: int, rows: int, columns: int, block: int, steps: tl.tensor, step_count: int,
    smoothness: int, settled: int, unit: float, vectors: tl.tensor, costs: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """A candidate that equals the best so far cannot win, so groups of such are skipped."""
    index, image, row, column = blocks(count, rows, columns, LANES)
    index, image = index[:, None, None], image[:, None, None]
    row, column = row[:, None, None], column[:, None, None]
    field, grid = (previous, stride, its_rows, its_columns, gain), (rows, columns, block)
    images = view((words, pictures, pairs, height, width, depth), image)
    k = tl.arange(0, GROUP)[None, :, None]
    eight = 2 * tl.arange(0, 4)[:, None, None, None] + tl.arange(0, 2)
    nine = eight + eight // 4
    around_y, around_x = vector(field, grid, image, row + nine // 3 - 1, column + nine % 3 - 1)
    place = images, block, row, column, around_y, around_x, smoothness

    y, x = vector(field, grid, image, row, column)
    to_row, to_column = (4 * row + 2) * block + y, (4 * column + 2) * block + x
    partner = tl.where(image < pairs, image + pairs, image - pairs)
    back_y, back_x = vector(field, grid, partner, to_row // (4 * block), to_column // (4 * block))
    unset = tl.full((LANES, 1, 1), 1 << 28, tl.int32)
    best = unset, unset, unset, unset, -unset
    for start in range(0, _BACK + 1, GROUP):
        number = start + k
        near = tl.where(number == 0, 4, number - (number <= 4).to(tl.int32))
        dy, dx = vector(field, grid, image, row + near // 3 - 1, column + near % 3 - 1)
        dy = tl.where(number < _ZERO, dy, tl.where(number == _ZERO, 0, -back_y))
        dx = tl.where(number < _ZERO, dx, tl.where(number == _ZERO, 0, -back_x))
        if some((dy != best[1]) | (dx != best[2])):
            best = _better(best, place, dy, dx)

    for start in range(0, step_count, GROUP):
        opens = tl.load(steps + 3 * start + 2) == 0
        y, x = tl.where(opens, best[1], y), tl.where(opens, best[2], x)
        dy, dx = tl.load(steps + 3 * (start + k) + 1), tl.load(steps + 3 * (start + k))
        wanted = (tl.abs(dy) + tl.abs(dx) < 2) | (best[4] > settled)
        if some(wanted):
            best = _better(best, place, tl.where(wanted, y + dy, y), tl.where(wanted, x + dx, x))

    dy, dx = vector(field, grid, partner, row, column)
    box = images[2]
    leaves = _leaves(corners(row * block + block // 2, box[0], box[2], images[3]), -dy)
    leaves |= _leaves(corners(column * block + block // 2, box[1], box[3], images[4]), -dx)
    if some(leaves):
        turned = images[1], images[0], box, images[3], images[4], images[5]
        leaves &= (
            chosen(k == 0, sads(turned, block, row, column, dy + 0 * k, dx + 0 * k)) <= best[3]
        )
    at = vectors + index + image * rows * columns
    tl.store(at, tl.where(leaves, -dx, best[2]).to(tl.float32) * unit)
    tl.store(at + rows * columns, tl.where(leaves, -dy, best[1]).to(tl.float32) * unit)
    tl.store(costs + index, best[3])
