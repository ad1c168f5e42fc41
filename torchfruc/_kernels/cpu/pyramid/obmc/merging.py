"""Twin of `ops.pyramid.obmc.merging`. The 16 blocks around a tile are the lanes of a vector."""

import functools
from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.positions import square
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import as_int, clamp, in_steps
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, store, where
from torchfruc._tuning import rendering as tuning
from torchfruc._tuning.rendering import SAME_PATH, TILE, TRUST_LEVELS
from torchfruc._tuning.units import PHASES

NODE_LANES = 32  # the 25 nodes of a tile, in raster order, and some spare lanes
_BLOCKS = tuning.CANDIDATES**2
_TRUST = 4 * _BLOCKS  # where the blocks' trust follows their four offsets, in `_gather`'s table

Place = tuple[int, int]  # (x, y) of a tile's corner in a frame, in `PHASES` steps a pixel
Ends = tuple[Place, Place]  # in frame0 and in frame1


class Blocks(NamedTuple):
    """One sample's `Trajectories`, with their grid, a block's side and its `window_table`."""

    offsets: Pointer
    weights: Pointer
    rows: int
    columns: int
    side: int
    windows: Pointer


@functools.cache
def window_table(block: int) -> np.ndarray:
    """Return each block's window at the nodes. A last row holds the windows' sums, as int32."""
    window = np.array(tuning.window(block))
    windows = np.einsum("jy,ix->jiyx", window, window).reshape(_BLOCKS, -1)
    table = np.zeros((_BLOCKS + 1, NODE_LANES), np.float32)
    table[:_BLOCKS, : tuning.NODES**2] = windows
    # The spare lanes need some support too, or their weights would be 0 / 0.
    table[:_BLOCKS, tuning.NODES**2 :] = 1
    table.view(np.int32)[_BLOCKS, :_BLOCKS] = windows.sum(1)
    return table


@inline
def ends_of(paths: Pointer, k: int) -> Ends:
    """Return the ends of the kth path that `merge_paths` wrote."""
    path = paths + 4 * k
    return (as_int(path[0]), as_int(path[1])), (as_int(path[2]), as_int(path[3]))


@inline
def _gather(table: Pointer, blocks: Blocks, j: int, i: int) -> Lanes:
    """Write the offsets and the trust of the blocks around tile (j, i), and return their masses."""
    per_tile = 2 if blocks.side < TILE else 1
    place = blocks.rows, blocks.columns, j * per_tile - 1, i * per_tile - 1
    for axis in range(4):
        offsets = square(blocks.offsets + axis * blocks.rows * blocks.columns, *place)
        store(table + _BLOCKS * axis, in_steps(offsets, PHASES))
    trust = clamp(in_steps(square(blocks.weights, *place), TRUST_LEVELS), 1, TRUST_LEVELS)
    store(table + _TRUST, trust)
    return trust * load(blocks.windows.bitcast(np.int32) + _BLOCKS * NODE_LANES, _BLOCKS)


@inline
def _heaviest(masses: Lanes) -> int:
    """Return the first lane with the greatest mass."""
    keys = simd.iota(np.int32, _BLOCKS) - masses * _BLOCKS + (1 << 30)
    return keys.min() % _BLOCKS


@inline
def _support(members: int, trust: Pointer, windows: Pointer) -> Lanes:
    """Sum the trust of the blocks whose bits are set in `members`, each times its window."""
    support = splat(np.float32(0), NODE_LANES)
    while members:
        k = simd.lowest_bit(members)
        support = simd.fma(load(windows + k * NODE_LANES, NODE_LANES), trust[k], support)
        members &= members - 1
    return support


@routine
def merge_paths(
    paths: Pointer, support: Pointer, blocks: Blocks, j: int, i: int, spare: Pointer
) -> int:
    """Write the ends of the paths of tile (j, i), and return their number.

    If there are several, their `support` is written too. A lone path needs none.
    """
    table = spare.bitcast(np.int32)
    unmerged = _gather(table, blocks, j, i)
    count = 0
    while simd.bitmask(unmerged > 0):
        leader = table + _heaviest(unmerged)
        distance = splat(np.int32(0), _BLOCKS)
        for axis in range(4):
            distance += abs(load(table + _BLOCKS * axis, _BLOCKS) - leader[_BLOCKS * axis])
        members = where(distance <= SAME_PATH, unmerged, 0)
        unmerged = unmerged - members

        members_differ = simd.bitmask((members > 0) & (distance > 0))
        mass = members.sum()
        for axis in range(4):
            offset = leader[_BLOCKS * axis]
            end = offset + TILE * PHASES * (j if axis & 1 else i)
            if members_differ:
                drift = (members * (load(table + _BLOCKS * axis, _BLOCKS) - offset)).sum()
                # An unsigned division is quicker, so raise the mean by the most it can fall short.
                raised = np.uint32(drift + mass // 2 + SAME_PATH * mass)
                end += raised // np.uint32(mass) - SAME_PATH
            paths[4 * count + axis] = end

        if count or simd.bitmask(unmerged > 0):
            own = _support(simd.bitmask(members > 0), table + _TRUST, blocks.windows)
            store(support + count * NODE_LANES, own)
        count += 1
    return count
