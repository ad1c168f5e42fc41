"""Twin of `ops.pyramid.trajectories`."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid import positions
from torchfruc._kernels.cpu.pyramid.positions import Grid, at, part, split, store_blocks
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, dense, new_result, numbers
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import as_int, in_steps, whole_steps
from torchfruc._kernels.cpu.runtime.simd import Lanes, address, splat
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run
from torchfruc._tuning.trajectories import AGREEMENT
from torchfruc._tuning.units import PHASES, TICK_BITS, TICKS


class Motion(NamedTuple):
    """The packed fields of each pair, its acceleration and its time."""

    fields: np.ndarray
    acceleration: np.ndarray
    times: np.ndarray
    grid: Grid


def trace(
    forward: Tensor, backward: Tensor, acceleration: Tensor, t: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    count, grid = len(forward), positions.grid_of(forward, block)
    offsets = new_result((count, 4, grid.rows, grid.columns), np.float32)
    weights = new_result((count, grid.rows, grid.columns), np.float32)
    size = count, grid.rows
    motion = Motion(positions.packed(forward, backward), dense(acceleration), numbers(t), grid)
    alone = weights.size < positions.FEW_BLOCKS
    run(_trace, size, motion, offsets, weights, scratch=64, alone=alone)
    return as_tensor(offsets), as_tensor(weights)


@inline
def _trust(motion: Motion, n: int, x: Lanes, y: Lanes, dx: Lanes, dy: Lanes) -> Lanes:
    """How well both fields agree with the paths that start at (x, y)."""
    ahead = split(at(address(motion.fields, n, 0), motion.grid, x, y))
    back = split(at(address(motion.fields, n, 1), motion.grid, x + dx, y + dy))
    mismatch = abs(ahead[0] - dx) + abs(ahead[1] - dy) + abs(back[0] + dx) + abs(back[1] + dy)
    return splat(np.float32(AGREEMENT), 16) / (mismatch + AGREEMENT).to(np.float32)


@kernel
def _trace(band: Band, motion: Motion, offsets: np.ndarray, weights: np.ndarray) -> None:
    n, grid, ticks = band.n, motion.grid, as_int(whole_steps(motion.times[band.n], TICKS))
    sag = (ticks * (TICKS - ticks)) >> (TICK_BITS + 1)
    for j in range(band.top, band.bottom):
        for i in range(0, grid.columns, 16):
            (x, y), count = positions.centres(grid, j, i), grid.columns - i
            dx, dy = positions.crossing(address(motion.fields, n), grid, j, i, ticks)
            trust = _trust(motion, n, x - part(dx, ticks), y - part(dy, ticks), dx, dy)
            store_blocks(address(weights, n, j, i), trust, count, band.scratch)
            for axis in range(2):
                way = (dy if axis else dx) * (PHASES // 4)
                bend = in_steps(at(address(motion.acceleration, n, axis), grid, x, y), PHASES)
                start = part(bend, sag) - part(way, ticks)
                early, late = start.to(np.float32) / PHASES, (start + way).to(np.float32) / PHASES
                store_blocks(address(offsets, n, axis, j, i), early, count, band.scratch)
                store_blocks(address(offsets, n, axis + 2, j, i), late, count, band.scratch)
