"""How paths bend. One launch finds each block's vote, and one averages the votes."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.neighbours import Neighbour, outer_motion
from torchfruc._kernels.gpu.pyramid.positions import (
    PHASES,
    TICKS,
    Grid,
    crossing,
    length,
    part,
    side_bits,
)
from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, floor_divide
from torchfruc._kernels.gpu.runtime.launching import dense, fixed, kernel, launch_over
from torchfruc._kernels.gpu.runtime.planes import plane_of, read
from torchfruc._tuning import trajectories as tuning
from torchfruc._tuning import units

JERK_ALLOWANCE, JERK_PER_SPEED = map(fixed, tuning.JERK_ALLOWANCE)
LONE_ALLOWANCE, LONE_PER_SPEED = map(fixed, tuning.LONE_ALLOWANCE)
OVERSHOOT = fixed(tuning.OVERSHOOT)
OVERSHOOT_PER_DOUBT = fixed(tuning.OVERSHOOT_PER_DOUBT)
TRUST = fixed(tuning.TRUST)
OWN_VOTE = fixed(tuning.OWN_VOTE)
FADE_IN = fixed(tuning.FADE_IN)
LIMIT = fixed(tuning.MAX_ACCELERATION * units.PHASES // 4)  # in `PHASES` steps a pixel


def bend_paths(
    forward: Tensor,
    backward: Tensor,
    earlier: Tensor,
    later: Tensor,
    scales: Tensor,
    block: int,
    one_sided: bool,
) -> Tensor:
    count, _, *grid = forward.shape
    votes = forward.new_empty(count, 3, *grid, dtype=torch.int32)  # x, y and their trust
    out = forward.new_empty(forward.shape, dtype=torch.float32)
    inputs = dense(forward.float(), backward.float(), earlier, later, scales)
    settings = *grid, side_bits(block), int(one_sided)
    launch_over(_vote, out.numel() // 2, 128, *inputs, votes, *settings)
    launch_over(_average, out.numel() // 2, 128, votes, out, *grid)
    return out


@triton.jit
def _velocity_change(
    neighbour: Neighbour, grid: Grid, place: tl.tuple, dy: tl.tensor, dx: tl.tensor
) -> tl.tuple:
    """A neighbour's motion at the end of a path, less the path's own. Zero if it is unknown."""
    outer_y, outer_x = outer_motion(neighbour, grid, place[0], place[1])
    known = neighbour.scale > 0
    return tl.where(known, outer_y - dy, 0), tl.where(known, outer_x - dx, 0)


@triton.jit
def _gap(neighbour: Neighbour) -> tl.tensor:
    """A neighbour's duration in ticks, or the pair's own if it is unknown."""
    return TICKS * TICKS // tl.where(neighbour.scale > 0, neighbour.scale, TICKS)


@triton.jit
def _confidence(jerk: tl.tensor, speed: tl.tensor, both: tl.tensor, one_sided: int) -> tl.tuple:
    """The trust in a path's change of velocity, and the gain that this change is given."""
    allowed_with_both = speed * JERK_PER_SPEED + JERK_ALLOWANCE
    allowed_with_one = speed * LONE_PER_SPEED + LONE_ALLOWANCE
    doubt = tl.minimum(jerk * TRUST // tl.where(both, allowed_with_both, allowed_with_one), TRUST)
    trust = TRUST - doubt
    overshoot = tl.minimum(doubt * OVERSHOOT_PER_DOUBT, OVERSHOOT)
    return trust, tl.where(both, overshoot + TRUST, trust * one_sided)


@triton.jit
def _bend(change: tl.tensor, per_span: tl.tensor, gain: tl.tensor) -> tl.tensor:
    """Along one axis, a change of velocity as an acceleration in `PHASES` steps a pixel."""
    acceleration = clamp(part(change * (PHASES // 4), per_span), -LIMIT, LIMIT)
    return floor_divide(acceleration * gain, TRUST)


@kernel
def _vote(
    forward: tl.tensor, backward: tl.tensor, earlier: tl.tensor, later: tl.tensor,
    scales: tl.tensor, votes: tl.tensor, rows: int, columns: int, bits: int, one_sided: int,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Store each block's acceleration times its trust, and that trust."""
    index, n, row, column = blocks(count, rows, columns, LANES)
    grid = Grid(rows, columns, bits)
    cells = rows * columns
    first = 2 * n * cells
    before = Neighbour(earlier + first, tl.load(scales + 2 * n), -1)
    after = Neighbour(later + first, tl.load(scales + 2 * n + 1), 1)

    dy, dx, y, x = crossing((forward + first, backward + first), grid, row, column, TICKS // 2)
    past_y, past_x = _velocity_change(before, grid, (y, x), dy, dx)
    future_y, future_x = _velocity_change(after, grid, (y + dy, x + dx), dy, dx)
    jerk = length(future_y + past_y, future_x + past_x)
    both = (before.scale > 0) & (after.scale > 0)
    trust, gain = _confidence(jerk, length(dy, dx), both, one_sided)

    # One over the time from the middle of one neighbour to the middle of the other, in ticks.
    per_span = 2 * TICKS * TICKS // (_gap(before) + _gap(after) + 2 * TICKS)
    vote = votes + index + first
    tl.store(vote, _bend(future_x - past_x, per_span, gain) * trust)
    tl.store(vote + cells, _bend(future_y - past_y, per_span, gain) * trust)
    tl.store(vote + 2 * cells, trust)


@triton.jit
def _blurred(plane: tl.tuple, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """The weighted sum of the votes of 3x3 blocks."""
    total = tl.zeros_like(row)
    for j in tl.static_range(-1, 2):
        for i in tl.static_range(-1, 2):
            weight = (1 if j else OWN_VOTE) * (1 if i else OWN_VOTE)
            total += read(plane, row + j, column + i) * weight
    return total


@kernel
def _average(
    votes: tl.tensor, out: tl.tensor, rows: int, columns: int, count: tl.int64, LANES: tl.constexpr
) -> None:
    index, n, row, column = blocks(count, rows, columns, LANES)
    trust = _blurred(plane_of(votes, 3 * n + 2, rows, columns), row, column)
    # The added term fades the mean out where there is little trust.
    divisor = trust * FADE_IN + (OWN_VOTE + 2) * (OWN_VOTE + 2) * TRUST
    for axis in tl.static_range(2):
        change = _blurred(plane_of(votes, 3 * n + axis, rows, columns), row, column)
        mean = (change * (FADE_IN + 1) // divisor).to(tl.float32)
        tl.store(out + index + (n + axis) * rows * columns, mean * (1 / PHASES))
