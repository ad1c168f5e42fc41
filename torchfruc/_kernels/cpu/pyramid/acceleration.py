"""Twin of `ops.pyramid.acceleration`: the same arithmetic on packed fields, 16 blocks at a time.

Each block casts a *vote*: the x and y of its acceleration times the trust in it, and that trust.
The result is a 3x3 average of the votes. A band keeps its votes in scratch memory, as three rows
for each row of blocks, and also casts those of the rows just above and below it.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid import positions
from torchfruc._kernels.cpu.pyramid.neighbours import outer_motion
from torchfruc._kernels.cpu.pyramid.positions import FEW_BLOCKS, Grid, Points, grid_of, packed, part
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, new_result
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import clamp, fill, quotient
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, store
from torchfruc._kernels.cpu.runtime.tasks import Band, bands, kernel, run
from torchfruc._tuning import trajectories as tuning
from torchfruc._tuning.trajectories import FADE_IN, OWN_VOTE, TRUST
from torchfruc._tuning.units import PHASES, TICKS

_LIMIT = tuning.MAX_ACCELERATION * PHASES // 4
_TRUST_BITS = TRUST.bit_length() - 1
_ROW_PADDING = 18  # a repeated vote at each end of a row, and room to store 16 lanes
_VOTES_AT = 64  # the bytes before the votes are for `store_blocks`


class PairMotion(NamedTuple):
    """The packed fields of each pair and of its neighbours, and the neighbours' scales."""

    own: np.ndarray
    outer: np.ndarray
    scales: np.ndarray
    grid: Grid


def bend_paths(
    forward: Tensor,
    backward: Tensor,
    earlier: Tensor,
    later: Tensor,
    scales: Tensor,
    block: int,
    one_sided: bool,
) -> Tensor:
    """Return the acceleration at each block of the middle frame. (N, 2, h, w)"""
    count, _, rows, columns = forward.shape
    outer, ticks = outer_motion(earlier, later, scales)
    motion = PairMotion(packed(forward, backward), outer, ticks, grid_of(forward, block))
    neighbours_needed = 1 if one_sided else 2
    out = new_result(forward.shape, np.float32)
    run(
        _bend_paths,
        (count, rows),
        motion,
        neighbours_needed,
        out,
        scratch=_VOTES_AT + 3 * 4 * (rows + 2) * (columns + _ROW_PADDING),
        parts=bands(count, most=rows // 8, each=2),  # few, since each casts two rows of votes more
        alone=out.size < FEW_BLOCKS,
    )
    return as_tensor(out)


@inline
def _velocity_change(motion: PairMotion, n: int, side: int, places: Points, own: Points) -> Points:
    """Return a neighbour's motion at some places less the pair's `own`, or 0 if it is unknown."""
    dx, dy = own
    if motion.scales[n, side]:
        dx, dy = positions.split(positions.at(address(motion.outer, n, side), motion.grid, *places))
    return dx - own[0], dy - own[1]


@routine
def _vote(
    votes: Pointer, pitch: int, past: Points, future: Points, own: Points, scales: Pointer
) -> None:
    """Write the votes of 16 paths, given each neighbour's `_velocity_change` along them."""
    has_both = scales[0] > 0 and scales[1] > 0
    # Under a steady acceleration, the two changes are equal and opposite.
    jerk = abs(future[0] + past[0]) + abs(future[1] + past[1])
    speed = abs(own[0]) + abs(own[1])
    least, per_speed = tuning.JERK_ALLOWANCE if has_both else tuning.LONE_ALLOWANCE
    doubt = min(quotient(jerk * TRUST, speed * per_speed + least), TRUST)
    trust = -doubt + TRUST
    overshoot = min(doubt * tuning.OVERSHOOT_PER_DOUBT, tuning.OVERSHOOT)
    gain = overshoot + TRUST if has_both else trust

    # The span is the time from the previous pair's middle to the next one's.
    durations = TICKS**2 // (scales[0] or TICKS) + TICKS**2 // (scales[1] or TICKS)
    per_span = 2 * TICKS**2 // (2 * TICKS + durations)
    for axis in range(2):
        acceleration = part((future[axis] - past[axis]) * (PHASES // 4), per_span)
        acceleration = (clamp(acceleration, -_LIMIT, _LIMIT) * gain) >> _TRUST_BITS
        store(votes + axis * pitch, acceleration * trust)
    store(votes + 2 * pitch, trust)


@inline
def _vote_row(votes: Pointer, pitch: int, motion: PairMotion, n: int, j: int) -> None:
    """Write the three rows of votes of a row of blocks, each with its ends repeated."""
    grid = motion.grid
    for i in range(0, grid.columns, 16):
        own = positions.crossing(address(motion.own, n), grid, j, i, TICKS // 2)
        x, y = positions.centres(grid, j, i)
        start_x = x - part(own[0], TICKS // 2)
        start_y = y - part(own[1], TICKS // 2)
        past = _velocity_change(motion, n, 0, (start_x, start_y), own)
        future = _velocity_change(motion, n, 1, (start_x + own[0], start_y + own[1]), own)
        _vote(votes + i, pitch, past, future, own, address(motion.scales, n))
    for row in range(0, 3 * pitch, pitch):
        votes[row - 1] = votes[row]
        votes[row + grid.columns] = votes[row + grid.columns - 1]


@inline
def _sum_across(votes: Pointer) -> Lanes:
    return load(votes - 1, 16) + load(votes, 16) * OWN_VOTE + load(votes + 1, 16)


@inline
def _sum_around(votes: Pointer, step: int) -> Lanes:
    """Return the weighted 3x3 sums of one component of the votes, whose rows are `step` apart."""
    return _sum_across(votes - step) + _sum_across(votes) * OWN_VOTE + _sum_across(votes + step)


@kernel
def _bend_paths(band: Band, motion: PairMotion, neighbours_needed: int, out: np.ndarray) -> None:
    n = band.n
    rows, columns, _ = motion.grid
    if (motion.scales[n, 0] > 0) + (motion.scales[n, 1] > 0) < neighbours_needed:
        for axis in range(2):
            fill(address(out, n, axis), band.top * columns, band.bottom * columns, 0)
        return

    pitch = columns + _ROW_PADDING
    step = 3 * pitch
    votes = (band.scratch + _VOTES_AT).bitcast(np.int32) + (step + 1)
    for j in range(band.top - 1, band.bottom + 1):
        _vote_row(votes + step * j, pitch, motion, n, clamp(j, 0, rows - 1))
    for j in range(band.top, band.bottom):
        for i in range(0, columns, 16):
            at = votes + (step * j + i)
            # Nearly a weighted mean, but it fades to zero where nothing is trusted.
            divisor = _sum_around(at + 2 * pitch, step) * FADE_IN + (OWN_VOTE + 2) ** 2 * TRUST
            for axis in range(2):
                mean = quotient(_sum_around(at + axis * pitch, step) * (FADE_IN + 1), divisor)
                values = mean.to(np.float32) * (1 / PHASES)
                target = address(out, n, axis, j, i)
                positions.store_blocks(target, values, columns - i, band.scratch)
