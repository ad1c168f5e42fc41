"""The patches that cover one square of 16x16 pixels: twin of `ops.pyramid.weights.merge_paths`."""

import numpy as np

from torchfruc.kernels.cpu.pyramid.weights import Ends, Place
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.simd import Pointer, retype
from torchfruc.tuning.rendering import PATCH, SAME_PATH
from torchfruc.tuning.units import PHASES

GROUP = 16
REACH = (PATCH - 8) // 2  # how far a patch can stand out of its group
PATHS_BYTES = 4 * 8 * 4  # four paths: a corner, four offsets, and a weight


@routine
def group_paths(
    out: Pointer, offsets: np.ndarray, trust: np.ndarray, n: int, j: int, i: int, block: int
) -> int:
    """List the paths of group (j, i) of sample n, and return their number."""
    side, weights = GROUP // block, retype(out, np.float32) + 6
    apart = 0
    for k in range(side * side):
        v, u, path = side * j + k // 2, side * i + k % 2, out + 8 * k
        path[0], path[1] = u * block - (PATCH - block) // 2, v * block - (PATCH - block) // 2
        v, u = min(v, trust.shape[1] - 1), min(u, trust.shape[2] - 1)
        for axis in range(4):
            path[2 + axis] = offsets[n, axis, v, u]
        weights[8 * k] = trust[n, v, u]
        dx, dy = path[4] - path[2] - (out[4] - out[2]), path[5] - path[3] - (out[5] - out[3])
        apart = max(apart, abs(dx) + abs(dy))
    if side == 2 and apart <= SAME_PATH:
        for axis in range(6):
            out[axis] = (out[axis] + out[8 + axis] + out[16 + axis] + out[24 + axis] + 2) >> 2
        weights[0] = weights[0] + weights[8] + weights[16] + weights[24]
        side = 1
    count = 0
    for k in range(side * side):
        if side * j + k // 2 < trust.shape[1] and side * i + k % 2 < trust.shape[2]:
            for part in range(7):
                out[8 * count + part] = out[8 * k + part]
            count += weights[8 * count] > 0
    return count


@inline
def path_at(paths: Pointer, k: int) -> tuple[Place, Ends, float]:
    """The corner of a listed path's patch, its place in each frame, and the trust in it."""
    path = paths + 8 * k
    x, y = path[0] * PHASES, path[1] * PHASES
    ends = (x + path[2], y + path[3]), (x + path[4], y + path[5])
    return (path[0], path[1]), ends, retype(path, np.float32)[6]


@inline
def subsampled(place: Place, steps: tuple[int, int]) -> Place:
    """A place in planes that are smaller by `steps`, down and across."""
    down, across = steps[0] // 2, steps[1] // 2  # half a step, and its logarithm
    return (place[0] + across) >> across, (place[1] + down) >> down
