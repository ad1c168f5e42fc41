"""Twin of `ops.pyramid.obmc.merging`. The 16 blocks around a tile are the lanes of a vector."""

import functools
from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.positions import square
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import clamp, in_steps
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, store, where
from torchfruc._tuning import rendering as tuning
from torchfruc._tuning.rendering import SAME_PATH, TILE, TRUST_LEVELS
from torchfruc._tuning.units import PHASES

NODE_LANES = 32  # the nodes of a tile, in raster order, and some spare lanes

Place = tuple[int, int]  # (x, y) of a tile's corner in a frame, in `PHASES` steps a pixel
Ends = tuple[Place, Place]


class Blocks(NamedTuple):
    """One sample's `Trajectories`, with the `window_table` for their size."""

    offsets: Pointer
    weights: Pointer
    rows: int
    columns: int
    side: int
    most: int
    windows: Pointer


@functools.cache
def window_table(block: int) -> np.ndarray:
    """For each of the 16 blocks its window at the nodes, and in a last row its sum, as int32."""
    window, table = np.array(tuning.window(block)), np.zeros((17, NODE_LANES), np.float32)
    table[:16, : tuning.NODES**2] = np.einsum("jy,ix->jiyx", window, window).reshape(16, -1)
    table.view(np.int32)[16, :16] = table[:16].sum(1)
    return table


@inline
def ends_of(paths: Pointer, k: int) -> Ends:
    """Those of the kth path that `merge_paths` wrote."""
    path = paths + 4 * k
    return (path[0] + 0, path[1] + 0), (path[2] + 0, path[3] + 0)  # a sum is an int64


@inline
def _candidates(blocks: Blocks, j: int, i: int, out: Pointer) -> Lanes:
    """Write the four offsets and the trust of the blocks around tile (j, i). Returns their mass."""
    lane, per_tile = simd.iota(np.int32, 16), 2 if blocks.side < TILE else 1
    rows, columns = blocks.rows, blocks.columns
    top, left = j * per_tile - 1, i * per_tile - 1
    place = rows, columns, top, left
    for axis in range(4):
        offsets = square(blocks.offsets + axis * rows * columns, *place)
        store(out + 16 * axis, in_steps(offsets, PHASES))
    trust = clamp(in_steps(square(blocks.weights, *place), TRUST_LEVELS), 1, TRUST_LEVELS)
    store(out + 64, trust)
    y, x = (lane >> 2) + top, (lane & 3) + left
    sums = load(blocks.windows.bitcast(np.int32) + 16 * NODE_LANES, 16)
    return where((min(y, x) >= 0) & (y < rows) & (x < columns), trust * sums, 0)


@inline
def _support(members: int, trust: Pointer, windows: Pointer) -> Lanes:
    support = splat(np.float32(1), NODE_LANES)
    while members:
        k, members = simd.lowest_bit(members), members & (members - 1)
        support = simd.fma(load(windows + k * NODE_LANES, NODE_LANES), trust[k], support)
    return support


@routine
def merge_paths(
    paths: Pointer, support: Pointer, blocks: Blocks, j: int, i: int, spare: Pointer
) -> int:
    """Write the ends of the paths of tile (j, i), and return their number.

    If there are several, each also gets its support.
    """
    table, count = spare.bitcast(np.int32), 0
    left = _candidates(blocks, j, i, table)
    while count < blocks.most and simd.bitmask(left > 0):
        leader = table + ((simd.iota(np.int32, 16) - (left << 4) + (1 << 30)).min() & 15)
        distance = splat(np.int32(0), 16)
        for axis in range(0, 64, 16):
            distance += abs(load(table + axis, 16) - leader[axis])
        masses = where(distance <= SAME_PATH, left, 0)
        varied, mass = simd.bitmask((masses > 0) & (distance > 0)), masses.sum()
        for axis in range(4):
            end = leader[16 * axis] + TILE * PHASES * (j if axis & 1 else i)
            if varied:
                drift = (masses * (load(table + 16 * axis, 16) - leader[16 * axis])).sum()
                lifted = np.uint32(drift + mass // 2 + SAME_PATH * mass)  # divides more quickly
                end += lifted // np.uint32(mass) - SAME_PATH
            paths[4 * count + axis] = end
        left = left - masses
        if count or simd.bitmask(left > 0):
            own = _support(simd.bitmask(masses > 0), table + 64, blocks.windows)
            store(support + count * NODE_LANES, own)
        count += 1
    return count
