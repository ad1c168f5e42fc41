"""Twin of `ops.pyramid.foreground`."""

from typing import Any

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid.scene.masks import NO_SEED, SEED_BITS, claim_blocks
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, numbers
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import as_int, clamp, fill, whole_steps
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run
from torchfruc._tuning.scene import PATH_REACH, reduction
from torchfruc._tuning.units import FARTHEST, PHASES, TICK_BITS, TICKS

Pair = tuple[np.ndarray, np.ndarray]


def trace_objects(offsets: Tensor, weights: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    seeds, found, t, block, height, width = rest
    paths = numbers(offsets).copy(), numbers(weights).copy()
    reach = max(PATH_REACH * reduction(height, width), block // 2)
    args = (as_array(seeds), as_array(found)), numbers(t), block, reach, paths
    run(_trace_objects, (len(found), 1), *args, scratch=4 * paths[1][0].size, alone=True)
    return as_tensor(paths[0]), as_tensor(paths[1])


@inline
def _travel(seeds: np.ndarray, axis: int, k: int, ticks: int) -> tuple[int, int, int]:
    """Along one axis: where a seed is at the time, how far it has gone, and its whole motion."""
    motion = clamp(as_int(seeds[2 + axis, k]), -FARTHEST // 8, FARTHEST // 8) * (PHASES // 2)
    gone = (motion * ticks + TICKS // 2) >> TICK_BITS
    return clamp(as_int(seeds[axis, k]), -FARTHEST // 8, FARTHEST) + gone // PHASES, gone, motion


@kernel
def _trace_objects(
    band: Band, objects: Pair, times: np.ndarray, block: int, reach: int, paths: Pair
) -> None:
    n, (offsets, weights), keys = band.n, paths, band.scratch.bitcast(np.int32)
    seeds, found, ticks = objects[0][n], objects[1][n], whole_steps(times[n], TICKS)
    _, rows, columns = weights.shape
    fill(keys, 0, rows * columns, NO_SEED)
    for k in range(len(found)):
        if found[k]:
            place = _travel(seeds, 0, k, ticks)[0], _travel(seeds, 1, k, ticks)[0]
            claim_blocks(keys, (as_int(0), rows, columns, block), place, reach, k)
    for at in range(rows * columns):
        if keys[at] != NO_SEED:
            j, i = divmod(at, columns)
            for axis in range(2):
                _, gone, motion = _travel(seeds, axis, keys[at] & ((1 << SEED_BITS) - 1), ticks)
                offsets[n, axis, j, i], weights[n, j, i] = -gone / PHASES, 1
                offsets[n, axis + 2, j, i] = (motion - gone) / PHASES
