"""Twin of `ops.pyramid.foreground`."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.scene.masks import NO_SEED, SEED_BITS, claim_blocks
from torchfruc.kernels.cpu.runtime.arrays import fixed_point, numbers
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import address, retype
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning.scene import PATH_REACH, reduction
from torchfruc.tuning.units import FARTHEST, PHASES, TICK_BITS, TICKS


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
    places, trust = numbers(offsets).copy(), numbers(weights).copy()
    reach = max(PATH_REACH * reduction(height, width), block // 2)
    args = seeds.numpy(), found.numpy(), fixed_point(t, TICKS), block, reach, places, trust
    run(_trace_objects, len(trust), *args, scratch=4 * trust[0].size, alone=True)
    return torch.from_numpy(places), torch.from_numpy(trust)


@inline
def _travel(seeds: np.ndarray, axis: int, k: int, ticks: int) -> tuple[int, int, int]:
    """Along one axis: where a seed is at the time, how far it has gone, and its whole motion."""
    motion = clamp(np.int64(seeds[2 + axis, k]), -FARTHEST // 8, FARTHEST // 8) * (PHASES // 2)
    gone = (motion * ticks + TICKS // 2) >> TICK_BITS
    return clamp(np.int64(seeds[axis, k]), -FARTHEST // 8, FARTHEST) + gone // PHASES, gone, motion


@Kernel
def _trace_objects(
    queue: np.ndarray,
    scratch: np.ndarray,
    seeds: np.ndarray,
    found: np.ndarray,
    times: np.ndarray,
    block: int,
    reach: int,
    offsets: np.ndarray,
    weights: np.ndarray,
) -> None:
    (_, rows, columns), keys = weights.shape, retype(address(scratch), np.int32)
    for n in claim(queue):
        own, ticks = seeds[n], times[n]
        for at in range(rows * columns):
            keys[at] = NO_SEED
        for k in range(found.shape[1]):
            if found[n, k]:
                place = _travel(own, 0, k, ticks)[0], _travel(own, 1, k, ticks)[0]
                claim_blocks(keys, (np.int64(0), rows, columns, block), place, reach, k)
        for at in range(rows * columns):
            for axis in range(2 if keys[at] != NO_SEED else 0):
                j, i = at // columns, at % columns
                _, gone, motion = _travel(own, axis, keys[at] & ((1 << SEED_BITS) - 1), ticks)
                offsets[n, axis, j, i], weights[n, j, i] = -gone / PHASES, 1
                offsets[n, axis + 2, j, i] = (motion - gone) / PHASES
