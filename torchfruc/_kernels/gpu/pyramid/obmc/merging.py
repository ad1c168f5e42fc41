"""Twin of `ops.pyramid.obmc.merging`. Each of the 16 blocks around a tile has a lane.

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

TILE = fixed(tuning.TILE)
NODES = fixed(tuning.NODES)
CANDIDATES = fixed(tuning.CANDIDATES)
BLOCKS = fixed(tuning.CANDIDATES**2)
TRUST_LEVELS = fixed(tuning.TRUST_LEVELS)
SAME_PATH = fixed(tuning.SAME_PATH)


class Blocks(NamedTuple):
    """One sample's `Trajectories`, with the `window_table` for their size."""

    offsets: tl.tensor
    weights: tl.tensor
    grid: Grid
    windows: tl.tensor


class Candidates(NamedTuple):
    """The blocks around tiles.

    Attributes:
        ends: Where their paths take the tile's corner, in `PHASES` steps a pixel.
        trust: In `TRUST_LEVELS`.
        mass: The trust times the sum of the window. It is zero for a lane that has no block.
    """

    ends: tl.tensor
    trust: tl.tensor
    mass: tl.tensor


@functools.cache
def window_table(block: int) -> tuple[tuple[int, ...], ...]:
    """Return `tuning.window`, with each row followed by its sum."""
    return tuple((*row, sum(row)) for row in tuning.window(block))


@triton.jit
def _window(blocks: Blocks, k: tl.tensor, node: tl.tensor) -> tl.tensor:
    """The kth block's window at a node, along one axis. Node `NODES` gives the window's sum."""
    return tl.load(blocks.windows + (k * (NODES + 1) + node))


@triton.jit
def nodes() -> tl.tensor:
    """The node of each lane, in raster order. The spare lanes repeat the last."""
    return tl.minimum(lanes(), NODES * NODES - 1)


@triton.jit
def candidates_of(blocks: Blocks, top: tl.tensor, left: tl.tensor) -> Candidates:
    """The blocks around the tiles with these corners. Past the grid, its edge repeats."""
    grid = blocks.grid
    k = tl.minimum(lanes(), BLOCKS - 1)
    row = clamp((top >> grid.bits) - 1 + k // CANDIDATES, 0, grid.rows - 1)
    column = clamp((left >> grid.bits) - 1 + k % CANDIDATES, 0, grid.columns - 1)
    block = row * grid.columns + column

    axis = layers(4)
    offsets = fixed_point(blocks.offsets + (axis * grid.rows * grid.columns + block), PHASES)
    ends = offsets + tl.where(axis % 2 == 0, left, top) * PHASES
    trust = clamp(fixed_point(blocks.weights + block, TRUST_LEVELS), 1, TRUST_LEVELS)
    window_sum = _window(blocks, k // CANDIDATES, NODES) * _window(blocks, k % CANDIDATES, NODES)
    return Candidates(ends, trust, tl.where(lanes() < BLOCKS, trust * window_sum, 0))


@triton.jit
def next_group(candidates: Candidates, unmerged: tl.tensor) -> tl.tuple:
    """Of the blocks whose mass is still `unmerged`, merge the heaviest with those that agree.

    Returns:
        The group's mean ends, and the masses of its members.
    """
    # The low bits of the key hold the lane, reversed so that the first wins a tie.
    keys = unmerged * WARP + (WARP - 1 - lanes())
    heaviest = WARP - 1 - tl.max(keys, 1, keep_dims=True) % WARP
    leader = shuffle(candidates.ends, heaviest)
    apart = candidates.ends - leader
    members = tl.where(tl.sum(tl.abs(apart), 0) <= SAME_PATH, unmerged, 0)
    mass = tl.maximum(tl.sum(members, 1, keep_dims=True), 1)
    drift = tl.sum(apart * members, 2, keep_dims=True)
    return leader + floor_divide(drift + mass // 2, mass), members


@triton.jit
def support(blocks: Blocks, candidates: Candidates, members: tl.tensor) -> tl.tensor:
    """At each node, the sum of a group's trust times its windows. An empty group has none."""
    trust = tl.where(members > 0, candidates.trust, 0)
    across = _window(blocks, layers(CANDIDATES), nodes() % NODES)
    down = _window(blocks, layers(CANDIDATES), nodes() // NODES)
    total = tl.zeros_like(trust)
    for row in tl.static_range(CANDIDATES):
        trusts = shuffle(trust, row * CANDIDATES + layers(CANDIDATES))
        total += tl.sum(trusts * across, 0) * layer(down, row)
    return total.to(tl.float32)
