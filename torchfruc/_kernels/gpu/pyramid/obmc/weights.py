"""Twin of `ops.pyramid.obmc.weights`, up to the nodes.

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
    TILE,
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
CELL = fixed(tuning.CELL)
NOISE = fixed(tuning.NOISE)
FLATNESS = fixed(tuning.FLATNESS)
PRIOR_PIXELS = fixed(tuning.PRIOR_PIXELS)
PRIOR_ERROR = fixed(tuning.PRIOR_ERROR)
IN_FRONT = fixed(tuning.IN_FRONT)
STEADY = fixed(tuning.STEADY)

# A pixel's two bits in `Paths.shown`.
EARLY_ONLY = fixed(1)  # only frame0 shows it
LATE_ONLY = fixed(2)  # only frame1 does
ONE_SIDED = fixed(3)

_OUTSIDE = fixed(2)  # a pixel outside the picture is more hidden than a covered one, which has 1
_OPPOSITE = fixed(tuning.CELL + 2)  # in `_match`, flips a pixel to the one diagonally two away
_COUNT_BITS = fixed(10)  # enough to count the pixels of all the cells of a tile


class Evidence(NamedTuple):
    """What the paths are judged by, in one frame. The planes are bounded by the picture.

    Attributes:
        luma, static, objects: Full-size planes.
        has_objects: Whether `objects` may be read.
        neighbour: The pair on the frame's other side.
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
        early, late: The weights of both ends, with a layer for each path. They add up to 1.
        shown: Likewise, two bits for each pixel of a cell. They are zero if both ends show it.
    """

    count: tl.tensor
    ends: tl.tensor
    early: tl.tensor
    late: tl.tensor
    shown: tl.tensor


@triton.jit
def place_of(ends: tl.tensor, SIDE: tl.constexpr) -> tl.tuple:
    """The end of a path in frame0 or in frame1."""
    return layer(ends, 2 * SIDE + 1), layer(ends, 2 * SIDE)


@triton.jit
def _cells() -> tl.tuple:
    """The top and left of each node's cell, from the tile's corner."""
    return nodes() // NODES * CELL - CELL // 2, nodes() % NODES * CELL - CELL // 2


@triton.jit
def _outside(at: tl.tensor, first: tl.tensor, last: tl.tensor) -> tl.tensor:
    """Along one axis, `_OUTSIDE` for places that are a whole pixel past the picture, or else 0."""
    return tl.where((at <= (first - 1) * PHASES) | (at >= (last + 1) * PHASES), _OUTSIDE, 0)


@triton.jit
def _visibility(frame: Evidence, place: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    """How hidden some pixels of a tile are at one end, and whether they are on an object."""
    row = y + ((place[0] + PHASES // 2) >> PHASE_BITS)
    column = x + ((place[1] + PHASES // 2) >> PHASE_BITS)
    static = read(frame.static, row, column)
    on_object = tl.zeros_like(static)
    if frame.has_objects:
        on_object = read(frame.objects, row, column)

    top, left, bottom, right = frame.static[2]
    outside = _outside(y * PHASES + place[0], top, bottom)
    outside = outside | _outside(x * PHASES + place[1], left, right)
    return tl.maximum(static | on_object, outside), tl.where(outside > 0, 0, on_object)


@triton.jit
def _luma(frame: Evidence, place: tl.tuple, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """The luma of some pixels of each cell at one end, from the nearest half pixel."""
    top, left = _cells()
    y = top + row
    x = left + column
    dy = (place[0] + PHASES // 4) >> (PHASE_BITS - 1)
    dx = (place[1] + PHASES // 4) >> (PHASE_BITS - 1)
    return read_along(frame.luma, y, x, dy, dx)


@triton.jit
def _shown(frames: tl.tuple, start: tl.tuple, end: tl.tuple) -> tl.tuple:
    """A path's part of `Paths.shown`, and how many pixels of each cell are objects at both ends."""
    top, left = _cells()
    shown = tl.zeros(start[0].shape, tl.uint32)
    on_object = tl.zeros_like(start[0])
    for row in range(CELL):
        hidden0, object0 = _visibility(frames[0], start, top + row, left + layers(CELL))
        hidden1, object1 = _visibility(frames[1], end, top + row, left + layers(CELL))
        code = tl.where(hidden0 < hidden1, EARLY_ONLY, tl.where(hidden1 < hidden0, LATE_ONLY, 0))
        shown += tl.sum(code.to(tl.uint32) << (2 * (layers(CELL) + row * CELL)).to(tl.uint32), 0)
        on_object += tl.sum(object0 & object1, 0)
    return shown.to(tl.int32, bitcast=True), on_object


@triton.jit
def _pooled(
    cells: tl.tensor, line: tl.tensor, step: int, start: tl.tensor, limits: tl.tuple
) -> tl.tensor:
    """Along one axis, the sum of a tile's cells, except at the nodes that another tile shares.

    Args:
        cells: A value for each node.
        line: Each node's position along the axis.
        step: The lanes from one such position to the next.
        start: The tile's first pixel.
        limits: The picture's first and last pixels.
    """
    total = tl.zeros_like(cells)
    for k in tl.static_range(NODES):
        total += shuffle(cells, nodes() + (k - line) * step)
    shared_before = (line == 0) & (start > limits[0])
    shared_after = (line == NODES - 1) & (start + TILE <= limits[1])
    return tl.where(shared_before | shared_after, cells, total)


@triton.jit
def _usual_error(
    errors: tl.tensor, unknown: tl.tensor, corner: tl.tuple, picture: tl.tuple
) -> tl.tensor:
    """The error of a pixel that only one end shows: a little over the mean around its cell."""
    top, left, bottom, right = picture
    # The errors and the number of pixels that have one are pooled together, in one integer.
    both = (errors << _COUNT_BITS) + (CELL * CELL - unknown)
    both = _pooled(both, nodes() % NODES, 1, corner[1], (left, right))
    both = _pooled(both, nodes() // NODES, NODES, corner[0], (top, bottom))
    total = (both >> _COUNT_BITS) + PRIOR_PIXELS * PRIOR_ERROR
    return total // ((both & ((1 << _COUNT_BITS) - 1)) + PRIOR_PIXELS) + 1


@triton.jit
def _match(
    frames: tl.tuple, start: tl.tuple, end: tl.tuple, shown: tl.tensor, corner: tl.tuple
) -> tl.tensor:
    """Each cell's texture over its squared error, from its luma at both ends."""
    texture = tl.zeros_like(shown)
    errors = texture
    unknown = texture
    # A cell's even rows and then its odd ones, since all at once would spill registers.
    for first_row in tl.range(2, disable_licm=True):
        pixel = layers(2 * CELL)
        row = first_row + pixel // CELL * 2
        a = _luma(frames[0], start, row, pixel % CELL)
        b = _luma(frames[1], end, row, pixel % CELL)
        mean = (a + b + 1) >> 1
        texture += tl.sum(tl.abs(mean - relayered(mean, pixel ^ _OPPOSITE)), 0)
        one_sided = ((shown >> (2 * (row * CELL + pixel % CELL))) & ONE_SIDED) != 0
        errors += tl.sum(tl.where(one_sided, 0, tl.abs(a - b)), 0)
        unknown += tl.sum(one_sided.to(tl.int32), 0)
    picture = frames[0].static[2]
    errors += unknown * _usual_error(errors, unknown, corner, picture) + NOISE
    return (texture + FLATNESS).to(tl.float32) / (errors * errors).to(tl.float32)


@triton.jit
def _departure(neighbour: Neighbour, grid: Grid, place: tl.tuple, motion: tl.tuple) -> tl.tensor:
    """By how many quarter pixels a neighbour's motion at one end differs from the path's."""
    y = (place[0] >> (PHASE_BITS - 2)) + nodes() // NODES * (4 * CELL)
    x = (place[1] >> (PHASE_BITS - 2)) + nodes() % NODES * (4 * CELL)
    dy, dx = outer_motion(neighbour, grid, y, x)
    return tl.where(neighbour.scale > 0, length(dy - motion[0], dx - motion[1]), 0)


@triton.jit
def _continuity(frames: tl.tuple, grid: Grid, start: tl.tuple, end: tl.tuple) -> tl.tuple:
    """For each end, how well its neighbour continues the path. With none, the other's counts."""
    dy = clamp((end[0] - start[0] + PHASES // 8) >> (PHASE_BITS - 2), -FASTEST, FASTEST)
    dx = clamp((end[1] - start[1] + PHASES // 8) >> (PHASE_BITS - 2), -FASTEST, FASTEST)
    before = frames[0].neighbour
    after = frames[1].neighbour
    past = _departure(before, grid, start, (dy, dx))
    future = _departure(after, grid, end, (dy, dx))
    doubt0 = (tl.where(before.scale > 0, past, future) + STEADY).to(tl.float32)
    doubt1 = (tl.where(after.scale > 0, future, past) + STEADY).to(tl.float32)
    return tl.rsqrt(tl.sqrt(doubt1)) / doubt0, tl.rsqrt(tl.sqrt(doubt0)) / doubt1


@triton.jit
def _weigh_path(
    frames: tl.tuple, grid: Grid, corner: tl.tuple, ends: tl.tensor, has_rivals: tl.tensor
) -> tl.tuple:
    """The weights of a path's ends, apart from its support and the time; and its `shown` bits."""
    start = place_of(ends, 0)
    end = place_of(ends, 1)
    shown, on_object = _shown(frames, start, end)
    weight = (on_object * on_object * IN_FRONT + 1).to(tl.float32)
    if has_rivals:  # a tile's only path gets all the weight, however it matches
        weight *= _match(frames, start, end, shown, corner)
    early, late = _continuity(frames, grid, start, end)
    return weight * early, weight * late, shown


@triton.jit
def weigh(blocks: Blocks, frames: tl.tuple, top: tl.tensor, left: tl.tensor, t: tl.tensor) -> Paths:
    """Merge and weigh the paths of the tiles with these corners, by two frames' `Evidence`."""
    candidates = candidates_of(blocks, top, left)
    unmerged = candidates.mass
    count = 0
    all_ends = candidates.ends
    all_shown = tl.zeros((BLOCKS, unmerged.shape[0], unmerged.shape[1]), tl.int32)
    all_early = all_shown.to(tl.float32)
    all_late = all_shown.to(tl.float32)
    while some(unmerged > 0):
        ends, members = next_group(candidates, unmerged)
        if unmerged.shape[0] > 1:  # a tile that has run out of paths repeats its first
            is_empty = tl.max(members, 1, keep_dims=True) == 0
            ends = tl.where(is_empty, shuffle(all_ends, 0 * lanes()), ends)
        has_rivals = some(members != candidates.mass)
        early, late, shown = _weigh_path(frames, blocks.grid, (top, left), ends, has_rivals)
        backing = tl.sqrt(support(blocks, candidates, members))

        own = layers(BLOCKS) == count
        all_ends = tl.where(lanes() == count, ends, all_ends)
        all_early = tl.where(own, early * backing * (1 - t), all_early)
        all_late = tl.where(own, late * backing * t, all_late)
        all_shown = tl.where(own, shown, all_shown)
        unmerged -= members
        count += 1
    scale = tl.div_rn(1.0, tl.sum(all_early + all_late, 0))
    return Paths(count, all_ends, all_early * scale, all_late * scale, all_shown)
