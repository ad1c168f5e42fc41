"""The few paths that a tile paints. Each of the 16 blocks around it has a lane.

The ends of a path are four layers, in the order of `Trajectories.offsets`.
"""

import functools
from typing import NamedTuple

import triton
import triton.language as tl

from torchfruc._kernels.gpu.pyramid.positions import PHASES, Grid
from torchfruc._kernels.gpu.runtime.integers import clamp, fixed_point, floor_divide
from torchfruc._kernels.gpu.runtime.launching import fixed
from torchfruc._kernels.gpu.runtime.warps import WARP, lanes, layer, layers, shuffle
from torchfruc._tuning import rendering as tuning

TILE, NODES, CANDIDATES = map(fixed, (tuning.TILE, tuning.NODES, tuning.CANDIDATES))
TRUST_LEVELS, SAME_PATH = fixed(tuning.TRUST_LEVELS), fixed(tuning.SAME_PATH)
BLOCKS = fixed(tuning.CANDIDATES**2)


class Blocks(NamedTuple):
    """One sample's `Trajectories`, with the `window_table` and the `MOST_PATHS` for their size."""

    offsets: tl.tensor
    weights: tl.tensor
    grid: Grid
    windows: tl.tensor
    most: tl.tensor


class Candidates(NamedTuple):
    """The blocks around tiles.

    Attributes:
        ends: Where their paths take the tile's corner, in `PHASES` steps a pixel.
        trust: In `TRUST_LEVELS`.
        mass: The trust under the whole window. It is zero for a lane that has no block.
        down, across: The windows at each lane's node, with a layer for each line of blocks.
    """

    ends: tl.tensor
    trust: tl.tensor
    mass: tl.tensor
    down: tl.tensor
    across: tl.tensor


@functools.cache
def window_table(block: int) -> tuple[tuple[int, ...], ...]:
    """`tuning.window`, with each row followed by its sum."""
    return tuple((*row, sum(row)) for row in tuning.window(block))


@triton.jit
def _window(blocks: Blocks, k: tl.tensor, node: tl.tensor) -> tl.tensor:
    return tl.load(blocks.windows + (k * (NODES + 1) + node))


@triton.jit
def nodes() -> tl.tensor:
    """The node of each lane, in raster order. The spare lanes repeat the last."""
    return tl.minimum(lanes(), NODES * NODES - 1)


@triton.jit
def candidates_of(blocks: Blocks, top: tl.tensor, left: tl.tensor) -> Candidates:
    """Those of the tiles with these corners."""
    grid, k, axis = blocks.grid, tl.minimum(lanes(), BLOCKS - 1), layers(4)
    y, x = (top >> grid.bits) - 1 + k // CANDIDATES, (left >> grid.bits) - 1 + k % CANDIDATES
    row, column = clamp(y, 0, grid.rows - 1), clamp(x, 0, grid.columns - 1)
    block, exists = row * grid.columns + column, (row == y) & (column == x) & (lanes() < BLOCKS)
    offsets = fixed_point(blocks.offsets + (axis * grid.rows * grid.columns + block), PHASES)
    trust = clamp(fixed_point(blocks.weights + block, TRUST_LEVELS), 1, TRUST_LEVELS)
    whole = _window(blocks, k // CANDIDATES, NODES) * _window(blocks, k % CANDIDATES, NODES)
    ends = offsets + tl.where(axis % 2 == 0, left, top) * PHASES
    down = _window(blocks, layers(CANDIDATES), nodes() // NODES).to(tl.float32)
    across = _window(blocks, layers(CANDIDATES), nodes() % NODES).to(tl.float32)
    return Candidates(ends, trust, tl.where(exists, trust * whole, 0), down, across)


@triton.jit
def next_group(candidates: Candidates, left: tl.tensor) -> tl.tuple:
    """Of the blocks whose mass is `left`, merge the heaviest with those that agree with it.

    Returns:
        The group's mean ends, and the masses of its members.
    """
    heaviest = WARP - 1 - tl.max(left * WARP + (WARP - 1 - lanes()), 1, keep_dims=True) % WARP
    leader = shuffle(candidates.ends, heaviest)
    apart = candidates.ends - leader
    members = tl.where(tl.sum(tl.abs(apart), 0) <= SAME_PATH, left, 0)
    mass = tl.maximum(tl.sum(members, 1, keep_dims=True), 1)
    drift = tl.sum(apart * members, 2, keep_dims=True)
    return leader + floor_divide(drift + mass // 2, mass), members


@triton.jit
def support(candidates: Candidates, members: tl.tensor) -> tl.tensor:
    """At each node, the sum of a group's trust under its windows. An empty group has none."""
    trust = tl.where(members > 0, candidates.trust, 0).to(tl.float32)
    total = tl.minimum(tl.max(members, 1, keep_dims=True), 1).to(tl.float32)
    for row in tl.static_range(CANDIDATES):
        trusts = shuffle(trust, row * CANDIDATES + layers(CANDIDATES))
        total += tl.sum(trusts * candidates.across, 0) * layer(candidates.down, row)
    return total
