"""Paths and their acceleration. Positions and vectors are in quarter pixels, and times in ticks."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc.kernels.gpu.runtime.integers import blocks, clamp, fixed_point, nearest, some
from torchfruc.kernels.gpu.runtime.launching import dense, fixed, kernel, launch, launch_over
from torchfruc.tuning import trajectories as tuning
from torchfruc.tuning import units

AGREEMENT = fixed(tuning.AGREEMENT)
JERK_ALLOWANCE = fixed(tuning.JERK_ALLOWANCE)
LIMIT = fixed(tuning.MAX_ACCELERATION * units.PHASES // 4)
TRUST, OVERSHOOT = fixed(tuning.TRUST), fixed(tuning.OVERSHOOT)
PHASES, TICKS, TICK_BITS = map(fixed, (units.PHASES, units.TICKS, units.TICK_BITS))
_RUN = fixed(1024)


def trace(
    forward: Tensor, backward: Tensor, acceleration: Tensor, t: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    count, _, *grid = forward.shape
    offsets = forward.new_empty(count, 4, *grid, dtype=torch.float32)
    weights = offsets.new_empty(count, *grid)
    inputs = dense(forward, backward, acceleration, t)
    launch_over(_trace, weights.numel(), 128, *inputs, offsets, weights, *grid, block)
    return offsets, weights


def acceleration(
    forward: Tensor, backward: Tensor, before: Tensor, after: Tensor, scales: Tensor, block: int
) -> Tensor:
    count, _, *grid = forward.shape
    votes = forward.new_empty(count, *grid, 3, dtype=torch.int32)
    out = forward.new_empty(forward.shape, dtype=torch.float32)
    inputs = dense(forward, backward, before, after, scales)
    launch_over(_vote, out.numel() // 2, 128, *inputs, votes, *grid, block)
    launch_over(_average, out.numel() // 2, 128, votes, out, *grid)
    return out


def gap_scales(gaps: Tensor, forward: Tensor) -> Tensor:
    scales = gaps.new_empty(len(gaps), 3, dtype=torch.int64)
    launch(_scales, len(gaps), *dense(gaps, forward), forward[0].numel(), scales)
    return scales


@triton.jit
def _part(vector: tl.tensor, ticks: tl.tensor) -> tl.tensor:
    return ((vector.to(tl.int64) * ticks + TICKS // 2) >> TICK_BITS).to(tl.int32)


@triton.jit
def _cell(grid: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    rows, columns, block = grid
    return clamp(y // (4 * block), 0, rows - 1), clamp(x // (4 * block), 0, columns - 1)


@triton.jit
def _at(field: tl.tensor, grid: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    """The (y, x) of the vectors at these positions."""
    row, column = _cell(grid, y, x)
    vector = field + row * grid[1] + column
    return fixed_point(vector + grid[0] * grid[1], 4), fixed_point(vector, 4)


@triton.jit
def _crossing(
    ahead: tl.tensor, back: tl.tensor, grid: tl.tuple, row: tl.tensor, column: tl.tensor,
    ticks: tl.tensor,
) -> tl.tuple:  # fmt: skip
    """The motion through each block, from the two fields in turn, and where it starts."""
    rows, columns, block = grid
    white = (row + column) % 2 == 0
    field, share = tl.where(white, ahead, back), tl.where(white, ticks, TICKS - ticks)
    y, x = (4 * row + 2) * block, (4 * column + 2) * block
    dy, dx = _at(field, grid, y, x)
    row, column = _cell(grid, y - _part(dy, share), x - _part(dx, share))
    least, best_y, best_x = tl.full(y.shape, 1 << 30, tl.int32), dy, dx
    for k in range(9):
        from_y = (4 * clamp(row + (k // 3 - 1), 0, rows - 1) + 2) * block
        from_x = (4 * clamp(column + (k % 3 - 1), 0, columns - 1) + 2) * block
        dy, dx = _at(field, grid, from_y, from_x)
        miss = tl.abs(from_y + _part(dy, share) - y) + tl.abs(from_x + _part(dx, share) - x)
        best_y, best_x = tl.where(miss < least, dy, best_y), tl.where(miss < least, dx, best_x)
        least = tl.minimum(least, miss)
    dy, dx = tl.where(white, best_y, -best_y), tl.where(white, best_x, -best_x)
    return dy, dx, y - _part(dy, ticks), x - _part(dx, ticks)


@triton.jit
def _store_ends(
    start: tl.tensor, cells: int, motion: tl.tensor, bend: tl.tensor, ticks: tl.tensor
) -> None:
    motion *= PHASES // 4
    sag = _part(fixed_point(bend, PHASES), (ticks * (TICKS - ticks)) >> (TICK_BITS + 1))
    first = sag - _part(motion, ticks)
    tl.store(start, first.to(tl.float32) * (1 / PHASES))
    tl.store(start + 2 * cells, (first + motion).to(tl.float32) * (1 / PHASES))


@kernel
def _trace(
    forward: tl.tensor, backward: tl.tensor, bends: tl.tensor, times: tl.tensor,
    offsets: tl.tensor, weights: tl.tensor, rows: int, columns: int, block: int, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, row, column = blocks(count, rows, columns, LANES)
    grid, cells = (rows, columns, block), rows * columns
    ahead, back = forward + 2 * n * cells, backward + 2 * n * cells
    ticks = nearest(tl.load(times + n).to(tl.float32) * TICKS)
    dy, dx, y, x = _crossing(ahead, back, grid, row, column, ticks)
    ahead_y, ahead_x = _at(ahead, grid, y, x)
    back_y, back_x = _at(back, grid, y + dy, x + dx)
    miss = tl.abs(ahead_y - dy) + tl.abs(ahead_x - dx) + tl.abs(back_y + dy) + tl.abs(back_x + dx)
    tl.store(weights + index, tl.div_rn(1.0, (miss + AGREEMENT).to(tl.float32)) * AGREEMENT)
    start, bend = offsets + index + 3 * n * cells, bends + index + n * cells
    _store_ends(start, cells, dx, bend, ticks)
    _store_ends(start + cells, cells, dy, bend + cells, ticks)


@kernel
def _scales(gaps: tl.tensor, forward: tl.tensor, size: int, scales: tl.tensor) -> None:
    n, k = tl.program_id(0).to(tl.int64), tl.arange(0, 4)
    moves = tl.zeros((_RUN,), tl.int1)
    for start in range(0, size, _RUN):
        at = tl.minimum(start + tl.arange(0, _RUN), size - 1)
        moves |= tl.load(forward + n * size + at).to(tl.float32) != 0
    gap = tl.load(gaps + 2 * n + k % 2).to(tl.float64)
    usable = tl.min(((gap >= 0.25) & (gap <= 4)).to(tl.int32)) * some(moves).to(tl.int32)
    gap = tl.where(usable > 0, gap.to(tl.float32), 1.0)
    span = tl.sum(tl.where(k < 2, gap, 0.0)) + 2
    scale = tl.div_rn(tl.where(k < 2, 1.0, 2.0), tl.where(k < 2, gap, span))
    tl.store(scales + 3 * n + k, nearest(scale * TICKS) * usable, k < 3)


@kernel
def _vote(
    forward: tl.tensor, backward: tl.tensor, before: tl.tensor, after: tl.tensor,
    scales: tl.tensor, votes: tl.tensor, rows: int, columns: int, block: int, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, row, column = blocks(count, rows, columns, LANES)
    grid, cells = (rows, columns, block), rows * columns
    ahead, back = forward + 2 * n * cells, backward + 2 * n * cells
    earlier = tl.where(n == 0, before, back - 2 * cells)
    later = tl.where((n + 1) * cells == count, after, ahead + 2 * cells)
    per_earlier, per_later = tl.load(scales + 3 * n), tl.load(scales + 3 * n + 1)
    per_span = tl.load(scales + 3 * n + 2)

    dy, dx, y, x = _crossing(ahead, back, grid, row, column, TICKS // 2)
    past_y, past_x = _at(earlier, grid, y, x)
    next_y, next_x = _at(later, grid, y + dy, x + dx)
    first_y, first_x = dy + _part(past_y, per_earlier), dx + _part(past_x, per_earlier)
    second_y, second_x = _part(next_y, per_later) - dy, _part(next_x, per_later) - dx
    jerk = tl.abs(second_y - first_y) + tl.abs(second_x - first_x)
    doubt = jerk * TRUST // (2 * (tl.abs(dy) + tl.abs(dx)) + JERK_ALLOWANCE)
    trust, gain = tl.maximum(TRUST - doubt, 0), tl.minimum(4 * doubt, OVERSHOOT) + TRUST
    change_x = clamp(_part((first_x + second_x) * (PHASES // 4), per_span), -LIMIT, LIMIT)
    change_y = clamp(_part((first_y + second_y) * (PHASES // 4), per_span), -LIMIT, LIMIT)
    tl.store(votes + 3 * index, (change_x * gain >> 8) * trust)
    tl.store(votes + 3 * index + 1, (change_y * gain >> 8) * trust)
    tl.store(votes + 3 * index + 2, trust)


@kernel
def _average(
    votes: tl.tensor, out: tl.tensor, rows: int, columns: int, count: tl.int64, LANES: tl.constexpr
) -> None:
    index, n, row, column = blocks(count, rows, columns, LANES)
    x = tl.zeros((LANES,), tl.int32)
    y, trust = x, x
    for k in range(9):
        i, j = k // 3 - 1, k % 3 - 1
        near = (n * rows + clamp(row + i, 0, rows - 1)) * columns + clamp(
            column + j, 0, columns - 1
        )
        blur = (4 - 3 * i * i) * (4 - 3 * j * j)
        x += tl.load(votes + 3 * near) * blur
        y += tl.load(votes + 3 * near + 1) * blur
        trust += tl.load(votes + 3 * near + 2) * blur
    total, vector = 9 * trust + 36 * TRUST, out + index + n * rows * columns
    tl.store(vector, (10 * x // total).to(tl.float32) * (1 / PHASES))
    tl.store(vector + rows * columns, (10 * y // total).to(tl.float32) * (1 / PHASES))
