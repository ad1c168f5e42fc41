"""How much each end of each path counts at the nodes of a tile.

A lane takes one node, and the pixels of its cell are layers. Places are (y, x), in `PHASES` steps a
pixel.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchfruc._kernels.gpu.pyramid.neighbours import Neighbour, outer_motion
from torchfruc._kernels.gpu.pyramid.obmc.merging import (
    BLOCKS,
    NODES,
    Blocks,
    candidates_of,
    next_group,
    nodes,
    support,
)
from torchfruc._kernels.gpu.pyramid.positions import FASTEST, PHASES, Grid, length
from torchfruc._kernels.gpu.runtime.integers import clamp, some
from torchfruc._kernels.gpu.runtime.launching import fixed
from torchfruc._kernels.gpu.runtime.planes import read, read_along
from torchfruc._kernels.gpu.runtime.warps import lanes, layer, layers, relayered, shuffle
from torchfruc._tuning import rendering as tuning
from torchfruc._tuning import units

PHASE_BITS = fixed(units.PHASES.bit_length() - 1)
CELL, SPAN, NOISE, FLATNESS = map(fixed, (tuning.CELL, tuning.SPAN, tuning.NOISE, tuning.FLATNESS))
UNKNOWN, UNKNOWN_PIXELS = fixed(tuning.UNKNOWN), fixed(tuning.UNKNOWN_PIXELS)
TILE_ERROR_BITS = fixed(tuning.TILE_ERROR_BITS)
IN_FRONT, STEADY = fixed(tuning.IN_FRONT), fixed(tuning.STEADY)
ONLY_EARLY, ONLY_LATE, ALONE = map(fixed, (1, 2, 3))  # the end that alone shows a pixel, and either
_MOST_PATHS = fixed(max(tuning.MOST_PATHS.values()))  # further layers need no registers
_OUTSIDE = fixed(2)  # a pixel outside the picture is more hidden than a covered one, which has 1
_OPPOSITE = fixed(2 * tuning.CELL + 2)  # flips a cell's pixel to the one two rows and columns away


class Source(NamedTuple):
    """What the weights need of one frame of a sample. The planes are bounded by the picture.

    Attributes:
        luma, static, objects: Full-size planes.
        has_objects: Whether `objects` may be read.
        neighbour: The pair on its other side.
    """

    luma: tl.tuple
    static: tl.tuple
    objects: tl.tuple
    has_objects: tl.tensor
    neighbour: Neighbour


class Paths(NamedTuple):
    """The weighed paths of tiles.

    Attributes:
        count: The most that any of the tiles has. Those with fewer repeat their first, weightless.
        ends: Where each takes its tile's corner, with a lane for each path.
        early, late: The weights of both ends, with a layer for each path. They sum to one.
        shown: Likewise, two bits for each pixel of a cell. They are zero if both ends are alike.
    """

    count: tl.tensor
    ends: tl.tensor
    early: tl.tensor
    late: tl.tensor
    shown: tl.tensor


@triton.jit
def place_of(ends: tl.tensor, SIDE: tl.constexpr) -> tl.tuple:
    """One end of a path."""
    return layer(ends, 2 * SIDE + 1), layer(ends, 2 * SIDE)


@triton.jit
def _cells() -> tl.tuple:
    """The top and left of each node's cell, from the tile's corner."""
    return nodes() // NODES * CELL - CELL // 2, nodes() % NODES * CELL - CELL // 2


@triton.jit
def _gone(at: tl.tensor, first: tl.tensor, last: tl.tensor) -> tl.tensor:
    """Along one axis, `_OUTSIDE` for places that are a whole pixel past the picture, or else 0."""
    return tl.where((at <= (first - 1) * PHASES) | (at >= (last + 1) * PHASES), _OUTSIDE, 0)


@triton.jit
def _visibility(source: Source, place: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    """How hidden some pixels of a tile are at one end, and whether they are on an object."""
    row = y + ((place[0] + PHASES // 2) >> PHASE_BITS)
    column = x + ((place[1] + PHASES // 2) >> PHASE_BITS)
    hidden = read(source.static, row, column)
    front = tl.zeros_like(hidden)
    if source.has_objects:
        front = read(source.objects, row, column)

    top, left, bottom, right = source.static[2]
    gone = _gone(y * PHASES + place[0], top, bottom) | _gone(x * PHASES + place[1], left, right)
    return tl.maximum(hidden | front, gone), tl.where(gone > 0, 0, front)


@triton.jit
def _luma(source: Source, place: tl.tuple) -> tl.tensor:
    """That of each pixel of the cells at one end, from the nearest half pixel."""
    top, left = _cells()
    y, x = top + layers(CELL * CELL) // CELL, left + layers(CELL * CELL) % CELL
    dy = (place[0] + PHASES // 4) >> (PHASE_BITS - 1)
    dx = (place[1] + PHASES // 4) >> (PHASE_BITS - 1)
    return read_along(source.luma, y, x, dy, dx)


@triton.jit
def _over_tile(cells: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(lanes() < NODES * NODES, cells, 0), 1, keep_dims=True)


@triton.jit
def _shown(sources: tl.tuple, start: tl.tuple, end: tl.tuple) -> tl.tuple:
    """A path's part of `Paths.shown`, and how many pixels of each cell are objects at both ends."""
    top, left = _cells()
    shown, in_front = tl.zeros(start[0].shape, tl.uint32), tl.zeros_like(start[0])
    for row in range(CELL):
        hidden0, front0 = _visibility(sources[0], start, top + row, left + layers(CELL))
        hidden1, front1 = _visibility(sources[1], end, top + row, left + layers(CELL))
        code = tl.where(hidden0 < hidden1, ONLY_EARLY, tl.where(hidden1 < hidden0, ONLY_LATE, 0))
        shown += tl.sum(code.to(tl.uint32) << (2 * (layers(CELL) + row * CELL)).to(tl.uint32), 0)
        in_front += tl.sum(front0 & front1, 0)
    return shown.to(tl.int32, bitcast=True), in_front


@triton.jit
def _match(a: tl.tensor, b: tl.tensor, shown: tl.tensor) -> tl.tensor:
    """Each cell's texture over its squared error. Pixels that one end shows alone have no error."""
    alone = ((shown >> (2 * layers(CELL * CELL))) & ALONE) != 0
    errors, unknown = tl.sum(tl.where(alone, 0, tl.abs(a - b)), 0), tl.sum(alone.to(tl.int32), 0)
    known, lacking = _over_tile(errors), _over_tile(unknown)
    usual = (known + UNKNOWN * UNKNOWN_PIXELS) // (SPAN * SPAN + UNKNOWN_PIXELS - lacking) + 1
    errors += unknown * usual + ((known + lacking * usual) >> TILE_ERROR_BITS) + NOISE

    mean = (a + b + 1) >> 1
    texture = tl.sum(tl.abs(mean - relayered(mean, layers(CELL * CELL) ^ _OPPOSITE)), 0)
    return (texture + FLATNESS).to(tl.float32) / (errors * errors).to(tl.float32)


@triton.jit
def _departure(neighbour: Neighbour, grid: Grid, place: tl.tuple, motion: tl.tuple) -> tl.tensor:
    """By how many quarter pixels a neighbour's motion at one end differs from the path's."""
    y = (place[0] >> (PHASE_BITS - 2)) + nodes() // NODES * (4 * CELL)
    x = (place[1] >> (PHASE_BITS - 2)) + nodes() % NODES * (4 * CELL)
    dy, dx = outer_motion(neighbour, grid, y, x)
    return tl.where(neighbour.scale > 0, length(dy - motion[0], dx - motion[1]), 0)


@triton.jit
def _continuity(sources: tl.tuple, grid: Grid, start: tl.tuple, end: tl.tuple) -> tl.tuple:
    """For each end, how well its neighbour goes on with the path. With none, the other's counts."""
    dy = clamp((end[0] - start[0] + PHASES // 8) >> (PHASE_BITS - 2), -FASTEST, FASTEST)
    dx = clamp((end[1] - start[1] + PHASES // 8) >> (PHASE_BITS - 2), -FASTEST, FASTEST)
    before, after = sources[0].neighbour, sources[1].neighbour
    past, future = _departure(before, grid, start, (dy, dx)), _departure(after, grid, end, (dy, dx))
    early = (tl.where(before.scale > 0, past, future) + STEADY).to(tl.float32)
    late = (tl.where(after.scale > 0, future, past) + STEADY).to(tl.float32)
    return tl.rsqrt(tl.sqrt(late)) / early, tl.rsqrt(tl.sqrt(early)) / late


@triton.jit
def _weigh_path(sources: tl.tuple, grid: Grid, ends: tl.tensor, has_rivals: tl.tensor) -> tl.tuple:
    """The weights of a path's ends, but for its support and the time; and where they are shown.

    A tile's only path has all the weight, however it matches.
    """
    start, end = place_of(ends, 0), place_of(ends, 1)
    shown, in_front = _shown(sources, start, end)
    weight = (in_front * in_front * IN_FRONT + 1).to(tl.float32)
    if has_rivals:
        weight *= _match(_luma(sources[0], start), _luma(sources[1], end), shown)
    early, late = _continuity(sources, grid, start, end)
    return weight * early, weight * late, shown


@triton.jit
def weigh(
    blocks: Blocks, sources: tl.tuple, top: tl.tensor, left: tl.tensor, t: tl.tensor
) -> Paths:
    """Merge and weigh the paths of the tiles with these corners."""
    candidates = candidates_of(blocks, top, left)
    count, unmerged, all_ends = 0, candidates.mass, candidates.ends
    all_shown = tl.zeros((BLOCKS, unmerged.shape[0], unmerged.shape[1]), tl.int32)
    all_early, all_late = all_shown.to(tl.float32), all_shown.to(tl.float32)
    while some(unmerged > 0) & (blocks.most > count):
        ends, members = next_group(candidates, unmerged)
        backing = tl.sqrt(support(candidates, members))
        ends = tl.where(backing > 0, ends, shuffle(all_ends, 0 * lanes()))
        early, late, shown = _weigh_path(
            sources, blocks.grid, ends, some(members != candidates.mass)
        )

        own = (layers(BLOCKS) == count) & (layers(BLOCKS) < _MOST_PATHS)
        all_ends = tl.where(lanes() == count, ends, all_ends)
        all_early = tl.where(own, early * backing * (1 - t), all_early)
        all_late = tl.where(own, late * backing * t, all_late)
        all_shown = tl.where(own, shown, all_shown)
        unmerged -= members
        count += 1
    scale = tl.div_rn(1.0, tl.sum(all_early + all_late, 0))
    return Paths(count, all_ends, all_early * scale, all_late * scale, all_shown)
