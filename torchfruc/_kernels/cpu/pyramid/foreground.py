"""Twin of `ops.pyramid.foreground`.

The torch op asks of every block which seed is nearest. Few seeds are objects, so here each of those
claims the blocks around it.
"""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid.scene.masks import NO_SEED, SEED_BITS, claim_blocks
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, new_result, numbers
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import ArrayPair, as_int, clamp, fill, whole_steps
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run
from torchfruc._tuning.scene import PATH_REACH, reduction
from torchfruc._tuning.units import FARTHEST, PHASES, TICK_BITS, TICKS


def trace_objects(
    offsets: Tensor,
    weights: Tensor,
    seeds: Tensor,
    found: Tensor,
    t: Tensor,
    block: int,
    height: int,
    width: int,
) -> tuple[Tensor, Tensor]:
    """Return copies of the paths' `offsets` and `weights`, with the objects' paths laid over."""
    count, rows, columns = weights.shape
    new_offsets = new_result(offsets.shape, np.float32)
    new_weights = new_result(weights.shape, np.float32)
    new_offsets[...] = numbers(offsets)
    new_weights[...] = numbers(weights)
    reach = max(PATH_REACH * reduction(height, width), block // 2)
    args = as_array(seeds), as_array(found), numbers(t), block, reach, (new_offsets, new_weights)
    run(_trace_objects, (count, 1), *args, scratch=4 * rows * columns, alone=True)
    return as_tensor(new_offsets), as_tensor(new_weights)


@inline
def _motion(seeds: np.ndarray, axis: int, k: int, ticks: int) -> tuple[int, int]:
    """Along one axis, return how far seed k has moved after `ticks`, and its whole motion.

    A seed's vector is in half pixels, and both results are in `PHASES` steps to a pixel.
    """
    whole = clamp(as_int(seeds[2 + axis, k]), -FARTHEST // 8, FARTHEST // 8) * (PHASES // 2)
    return (whole * ticks + TICKS // 2) >> TICK_BITS, whole


@inline
def _position(seeds: np.ndarray, axis: int, k: int, ticks: int) -> int:
    """Along one axis, return the pixel that seed k is at after `ticks`."""
    so_far, _ = _motion(seeds, axis, k, ticks)
    return clamp(as_int(seeds[axis, k]), -FARTHEST // 8, FARTHEST) + so_far // PHASES


@kernel
def _trace_objects(
    band: Band,
    all_seeds: np.ndarray,
    found: np.ndarray,
    times: np.ndarray,
    block: int,
    reach: int,
    paths: ArrayPair,
) -> None:
    n = band.n
    offsets, weights = paths
    _, rows, columns = weights.shape
    seeds = all_seeds[n]
    ticks = whole_steps(times[n], TICKS)

    keys = band.scratch.bitcast(np.int32)  # for each block, its nearest seed
    fill(keys, 0, rows * columns, NO_SEED)
    for k in range(found.shape[1]):
        if found[n, k]:
            place = _position(seeds, 0, k, ticks), _position(seeds, 1, k, ticks)
            claim_blocks(keys, (as_int(0), rows, columns, block), place, reach, k)

    for index in range(rows * columns):
        if keys[index] != NO_SEED:
            j, i = divmod(index, columns)
            k = keys[index] & ((1 << SEED_BITS) - 1)
            weights[n, j, i] = 1
            for axis in range(2):
                so_far, whole = _motion(seeds, axis, k, ticks)
                offsets[n, axis, j, i] = -so_far / PHASES
                offsets[n, axis + 2, j, i] = (whole - so_far) / PHASES
