"""Twin of `ops.pyramid.trajectories`."""

import numpy as np
import torch
from torch import Tensor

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
from torchfruc.kernels.cpu.runtime.arrays import fixed_point, numbers
from torchfruc.kernels.cpu.runtime.compiler import Kernel
from torchfruc.kernels.cpu.runtime.planes import in_steps, share
from torchfruc.kernels.cpu.runtime.simd import address, convert, splat
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning.trajectories import AGREEMENT
from torchfruc.tuning.units import PHASES, TICK_BITS, TICKS


def trace(
    forward: Tensor, backward: Tensor, acceleration: Tensor, t: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    count, grid = len(forward), grid_of(forward, block)
    offsets = np.empty((count, 4, grid.rows, grid.columns), np.float32)
    weights, parts = np.empty_like(offsets[:, 0]), bands(count, grid.rows)
    motion = packed(forward, backward), np.ascontiguousarray(numbers(acceleration)), grid
    args = *motion, fixed_point(t, TICKS), parts, offsets, weights
    run(_trace, count * parts, *args, scratch=64, alone=weights.size < FEW_BLOCKS)
    return torch.from_numpy(offsets), torch.from_numpy(weights)


@Kernel
def _trace(
    queue: np.ndarray,
    scratch: np.ndarray,
    fields: np.ndarray,
    acceleration: np.ndarray,
    grid: Grid,
    times: np.ndarray,
    parts: int,
    offsets: np.ndarray,
    weights: np.ndarray,
) -> None:
    for task in claim(queue):
        n, (top, bottom) = task // parts, share(task % parts, parts, grid.rows)
        ahead, back, ticks = address(fields, n, 0), address(fields, n, 1), np.int64(times[n])
        sag = (ticks * (TICKS - ticks)) >> (TICK_BITS + 1)
        for j in range(top, bottom):
            for i in range(0, grid.columns, 16):
                (x, y), (dx, dy) = centres(grid, j, i), crossing(ahead, grid, j, i, ticks)
                u, v = x - part(dx, ticks), y - part(dy, ticks)
                there, home = split(at(ahead, grid, u, v)), split(at(back, grid, u + dx, v + dy))
                mismatch = abs(there[0] - dx) + abs(there[1] - dy)
                mismatch += abs(home[0] + dx) + abs(home[1] + dy) + AGREEMENT
                trust = splat(np.float32(AGREEMENT), 16) / convert(mismatch, np.float32)
                store_blocks(address(weights, n, j, i), trust, grid.columns - i, scratch)
                for axis in range(2):
                    motion = (dy if axis else dx) * (PHASES // 4)
                    bend = in_steps(at(address(acceleration, n, axis), grid, x, y), PHASES)
                    start = part(bend, sag) - part(motion, ticks)
                    for end in range(2):
                        offset = convert(start + motion * end, np.float32) * (1 / PHASES)
                        row = address(offsets, n, axis + 2 * end, j, i)
                        store_blocks(row, offset, grid.columns - i, scratch)
