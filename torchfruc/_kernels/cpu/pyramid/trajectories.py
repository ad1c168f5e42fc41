"""Twin of `ops.pyramid.trajectories`: the same arithmetic on packed fields, 16 blocks at a time."""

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


class TraceInputs(NamedTuple):
    """Each pair's packed fields (N, 2, h * w), its acceleration (N, 2, h, w) and its time (N,)."""

    fields: np.ndarray
    acceleration: np.ndarray
    times: np.ndarray
    grid: Grid


def trace(
    forward: Tensor, backward: Tensor, acceleration: Tensor, t: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    """Return each block's offsets to both frames (N, 4, h, w), and its weight (N, h, w)."""
    count, _, rows, columns = forward.shape
    fields = positions.packed(forward, backward)
    inputs = TraceInputs(fields, dense(acceleration), numbers(t), positions.grid_of(forward, block))
    offsets = new_result((count, 4, rows, columns), np.float32)
    weights = new_result((count, rows, columns), np.float32)
    alone = weights.size < positions.FEW_BLOCKS
    run(_trace, (count, rows), inputs, offsets, weights, scratch=64, alone=alone)
    return as_tensor(offsets), as_tensor(weights)


@inline
def _path_weights(inputs: TraceInputs, n: int, x: Lanes, y: Lanes, dx: Lanes, dy: Lanes) -> Lanes:
    """Return how well both fields agree with the paths from (x, y) in frame0, in (0, 1]."""
    forward_dx, forward_dy = split(at(address(inputs.fields, n, 0), inputs.grid, x, y))
    backward_dx, backward_dy = split(at(address(inputs.fields, n, 1), inputs.grid, x + dx, y + dy))
    mismatch = abs(forward_dx - dx) + abs(forward_dy - dy)
    mismatch += abs(backward_dx + dx) + abs(backward_dy + dy)
    return splat(np.float32(AGREEMENT), 16) / (mismatch + AGREEMENT).to(np.float32)


@kernel
def _trace(band: Band, inputs: TraceInputs, offsets: np.ndarray, weights: np.ndarray) -> None:
    n = band.n
    grid = inputs.grid
    ticks = as_int(whole_steps(inputs.times[n], TICKS))
    # A path with acceleration a lags behind the straight one by a * t * (1 - t) / 2.
    lag = (ticks * (TICKS - ticks)) >> (TICK_BITS + 1)
    for j in range(band.top, band.bottom):
        for i in range(0, grid.columns, 16):
            count = grid.columns - i
            x, y = positions.centres(grid, j, i)
            dx, dy = positions.crossing(address(inputs.fields, n), grid, j, i, ticks)
            weight = _path_weights(inputs, n, x - part(dx, ticks), y - part(dy, ticks), dx, dy)
            store_blocks(address(weights, n, j, i), weight, count, band.scratch)
            for axis in range(2):  # from here on, lengths are in `PHASES` steps to a pixel
                motion = (dy if axis else dx) * (PHASES // 4)
                acceleration = in_steps(
                    at(address(inputs.acceleration, n, axis), grid, x, y), PHASES
                )
                start = part(acceleration, lag) - part(motion, ticks)
                to_frame0 = start.to(np.float32) / PHASES
                to_frame1 = (start + motion).to(np.float32) / PHASES
                store_blocks(address(offsets, n, axis, j, i), to_frame0, count, band.scratch)
                store_blocks(address(offsets, n, axis + 2, j, i), to_frame1, count, band.scratch)
