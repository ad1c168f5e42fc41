"""Twin of `ops.pyramid.acceleration`."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid import positions
from torchfruc._kernels.cpu.pyramid.neighbours import outer_motion
from torchfruc._kernels.cpu.pyramid.positions import FEW_BLOCKS, Grid, grid_of, packed, part
from torchfruc._kernels.cpu.runtime.arrays import as_tensor
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import clamp, quotient
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, store
from torchfruc._kernels.cpu.runtime.tasks import Band, bands, kernel, run
from torchfruc._tuning import trajectories as tuning
from torchfruc._tuning.trajectories import FADE_IN, OWN_VOTE, TRUST
from torchfruc._tuning.units import PHASES, TICKS

_LIMIT = tuning.MAX_ACCELERATION * PHASES // 4
_TRUST_BITS = TRUST.bit_length() - 1

Vectors = tuple[Lanes, Lanes]  # the x and y of 16


class Motion(NamedTuple):
    """The packed fields of each pair and of its neighbours, and the neighbours' scales."""

    own: np.ndarray
    outer: np.ndarray
    scales: np.ndarray
    grid: Grid


def bend_paths(forward: Tensor, backward: Tensor, *rest: Any) -> Tensor:
    earlier, later, scales, block, one_sided = rest
    out, grid = np.zeros(forward.shape, np.float32), grid_of(forward, block)
    motion = Motion(packed(forward, backward), *outer_motion(earlier, later, scales), grid)
    args, parts = (motion, 1 if one_sided else 2, out), bands(len(out), grid.rows // 8, 2)
    room, alone = 64 + 12 * (grid.rows + 2) * (grid.columns + 18), out.size < FEW_BLOCKS
    run(_bend_paths, (len(out), grid.rows), *args, scratch=room, parts=parts, alone=alone)
    return as_tensor(out)


@inline
def _change(motion: Motion, n: int, side: int, place: Vectors, own: Vectors) -> Vectors:
    """A neighbour's motion at a place, less the pair's own."""
    x, y = own
    if motion.scales[n, side]:
        x, y = positions.split(positions.at(address(motion.outer, n, side), motion.grid, *place))
    return x - own[0], y - own[1]


@routine
def _vote(
    votes: Pointer, pitch: int, past: Vectors, future: Vectors, own: Vectors, scales: Pointer
) -> None:
    """Write the x and y of 16 paths' acceleration times the trust in it, and that trust."""
    jerk = abs(future[0] + past[0]) + abs(future[1] + past[1])
    both = scales[0] > 0 and scales[1] > 0
    least, per_speed = tuning.JERK_ALLOWANCE if both else tuning.LONE_ALLOWANCE
    doubt = min(quotient(jerk * TRUST, (abs(own[0]) + abs(own[1])) * per_speed + least), TRUST)
    trust = -doubt + TRUST
    gain = min(doubt * tuning.OVERSHOOT_PER_DOUBT, tuning.OVERSHOOT) + TRUST if both else trust
    gaps = TICKS**2 // (scales[0] or TICKS) + TICKS**2 // (scales[1] or TICKS)
    per_span = 2 * TICKS**2 // (2 * TICKS + gaps)
    for axis in range(2):
        change = part((future[axis] - past[axis]) * (PHASES // 4), per_span)
        store(votes + axis * pitch, (clamp(change, -_LIMIT, _LIMIT) * gain >> _TRUST_BITS) * trust)
    store(votes + 2 * pitch, trust)


@inline
def _vote_row(votes: Pointer, pitch: int, motion: Motion, n: int, j: int) -> None:
    """Write the three rows of votes of a row of blocks, each with its ends repeated."""
    grid = motion.grid
    for i in range(0, grid.columns, 16):
        own = positions.crossing(address(motion.own, n), grid, j, i, TICKS // 2)
        x, y = positions.centres(grid, j, i)
        x, y = x - part(own[0], TICKS // 2), y - part(own[1], TICKS // 2)
        past = _change(motion, n, 0, (x, y), own)
        future = _change(motion, n, 1, (x + own[0], y + own[1]), own)
        _vote(votes + i, pitch, past, future, own, address(motion.scales, n))
    for k in range(0, 3 * pitch, pitch):
        votes[k - 1], votes[k + grid.columns] = votes[k], votes[k + grid.columns - 1]


@inline
def _across(votes: Pointer) -> Lanes:
    return load(votes - 1, 16) + load(votes, 16) * OWN_VOTE + load(votes + 1, 16)


@inline
def _blurred(votes: Pointer, step: int) -> Lanes:
    return _across(votes - step) + _across(votes) * OWN_VOTE + _across(votes + step)


@kernel
def _bend_paths(band: Band, motion: Motion, fewest: int, out: np.ndarray) -> None:
    """A pair with under the `fewest` neighbours keeps straight paths."""
    n, (rows, columns, _), pitch = band.n, motion.grid, motion.grid.columns + 18
    if (motion.scales[n, 0] > 0) + (motion.scales[n, 1] > 0) < fewest:
        return
    votes = (band.scratch + 64).bitcast(np.int32) + (3 * pitch + 1)
    for j in range(band.top - 1, band.bottom + 1):
        _vote_row(votes + 3 * pitch * j, pitch, motion, n, clamp(j, 0, rows - 1))
    for j in range(band.top, band.bottom):
        for i in range(0, columns, 16):
            row = votes + (3 * pitch * j + i)
            divisor = _blurred(row + 2 * pitch, 3 * pitch) * FADE_IN + (OWN_VOTE + 2) ** 2 * TRUST
            for axis in range(2):
                steps = quotient(_blurred(row + axis * pitch, 3 * pitch) * (FADE_IN + 1), divisor)
                bend = steps.to(np.float32) * (1 / PHASES)
                positions.store_blocks(address(out, n, axis, j, i), bend, columns - i, band.scratch)
