"""Twin of `ops.pyramid.acceleration`."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.neighbours import outer_motion
from torchfruc.kernels.cpu.pyramid.positions import (
    FEW_BLOCKS,
    Grid,
    at,
    centres,
    crossing,
    grid_of,
    packed,
    part,
    split,
    store_blocks,
)
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp, quotient, share
from torchfruc.kernels.cpu.runtime.simd import Lanes, Pointer, address, convert, load, retype, store
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning.trajectories import (
    FADE_IN,
    JERK_ALLOWANCE,
    LONE_ALLOWANCE,
    MAX_ACCELERATION,
    OVERSHOOT,
    OVERSHOOT_PER_DOUBT,
    OWN_VOTE,
    TRUST,
)
from torchfruc.tuning.units import PHASES, TICKS

_LIMIT = MAX_ACCELERATION * PHASES // 4
_TRUST_BITS = TRUST.bit_length() - 1


def bend_paths(
    forward: Tensor,
    backward: Tensor,
    earlier: Tensor,
    later: Tensor,
    scales: Tensor,
    block: int,
    one_sided: bool,
) -> Tensor:
    out, grid = np.zeros(forward.shape, np.float32), grid_of(forward, block)
    motion, parts = outer_motion(earlier, later, scales), bands(len(out), grid.rows // 8)
    args = packed(forward, backward), *motion, one_sided, grid, parts, out
    room = 64 + 12 * (grid.rows + 2) * (grid.columns + 18)
    run(_bend_paths, len(out) * parts, *args, scratch=room, alone=out.size < FEW_BLOCKS)
    return torch.from_numpy(out)


@inline
def _change(
    outer: Pointer, known: int, grid: Grid, place: tuple[Lanes, Lanes], motion: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """A neighbour's motion at a place, less the pair's own."""
    x, y = split(at(outer, grid, place[0], place[1])) if known else motion
    return x - motion[0], y - motion[1]


@routine
def _vote(
    votes: Pointer, pitch: int, past: Lanes, future: Lanes, motion: Lanes, scales: Pointer
) -> None:
    """Write the x and y of 16 paths' acceleration times the trust in it, and that trust."""
    jerk = abs(future[0] + past[0]) + abs(future[1] + past[1])
    both = scales[0] > 0 and scales[1] > 0
    least, per_speed = JERK_ALLOWANCE if both else LONE_ALLOWANCE
    allowance = (abs(motion[0]) + abs(motion[1])) * per_speed + least
    doubt = min(quotient(jerk * TRUST, allowance), TRUST)
    trust = doubt * -1 + TRUST
    gain = min(doubt * OVERSHOOT_PER_DOUBT, OVERSHOOT) + TRUST if both else trust
    gaps = TICKS**2 // (scales[0] or TICKS) + TICKS**2 // (scales[1] or TICKS)
    per_span = 2 * TICKS**2 // (2 * TICKS + gaps)
    for axis in range(2):
        change = part((future[axis] - past[axis]) * (PHASES // 4), per_span)
        store(votes + axis * pitch, (clamp(change, -_LIMIT, _LIMIT) * gain >> _TRUST_BITS) * trust)
    store(votes + 2 * pitch, trust)


@inline
def _across(votes: Pointer) -> Lanes:
    return load(votes + -1, 16) + load(votes, 16) * OWN_VOTE + load(votes + 1, 16)


@inline
def _blurred(votes: Pointer, step: int) -> Lanes:
    return _across(votes + -step) + _across(votes) * OWN_VOTE + _across(votes + step)


@Kernel
def _bend_paths(
    queue: np.ndarray,
    scratch: np.ndarray,
    fields: np.ndarray,
    outer: np.ndarray,
    scales: np.ndarray,
    one_sided: bool,
    grid: Grid,
    parts: int,
    out: np.ndarray,
) -> None:
    pitch = grid.columns + 18  # a row of blocks has three of votes, each with a margin
    votes = retype(address(scratch, 64), np.int32) + (3 * pitch + 1)
    for task in claim(queue):
        n, (top, bottom) = task // parts, share(task % parts, parts, grid.rows)
        if (scales[n, 0] > 0) + (scales[n, 1] > 0) < (1 if one_sided else 2):
            continue
        for line in range(top - 1, bottom + 1):
            j, row = clamp(line, 0, grid.rows - 1), votes + 3 * pitch * line
            for i in range(0, grid.columns, 16):
                motion = crossing(address(fields, n), grid, j, i, TICKS // 2)
                x, y = centres(grid, j, i)
                start = x - part(motion[0], TICKS // 2), y - part(motion[1], TICKS // 2)
                end = start[0] + motion[0], start[1] + motion[1]
                past = _change(address(outer, n, 0), scales[n, 0], grid, start, motion)
                future = _change(address(outer, n, 1), scales[n, 1], grid, end, motion)
                _vote(row + i, pitch, past, future, motion, address(scales, n))
            for k in range(0, 3 * pitch, pitch):
                row[k - 1], row[k + grid.columns] = row[k], row[k + grid.columns - 1]
        for j in range(top, bottom):
            for i in range(0, grid.columns, 16):
                row = votes + (3 * pitch * j + i)
                divisor = (
                    _blurred(row + 2 * pitch, 3 * pitch) * FADE_IN + (OWN_VOTE + 2) ** 2 * TRUST
                )
                for axis in range(2):
                    steps = quotient(
                        _blurred(row + axis * pitch, 3 * pitch) * (FADE_IN + 1), divisor
                    )
                    bend = convert(steps, np.float32) * (1 / PHASES)
                    store_blocks(address(out, n, axis, j, i), bend, grid.columns - i, scratch)
