"""Twin of `ops.pyramid.obmc.weights`, for one tile. Its nodes are the lanes of a vector."""

import functools
from typing import NamedTuple

import numpy as np

from torchfruc.kernels.cpu.pyramid.obmc.merging import NODE_LANES, Ends, Place, ends_of
from torchfruc.kernels.cpu.pyramid.obmc.visibility import (
    ALONE,
    EARLY_ONLY,
    FRONT,
    LATE_ONLY,
    ROW,
    SQUARE,
    Covers,
    classify,
)
from torchfruc.kernels.cpu.pyramid.positions import Grid, apart, at
from torchfruc.kernels.cpu.pyramid.regions import REGION_BYTES, Plane, region
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    average,
    convert,
    distance,
    fma,
    halves,
    iota,
    join,
    load,
    pair_sums,
    reinterpret,
    retype,
    splat,
    sqrt,
    store,
    total,
    where,
)
from torchfruc.tuning import rendering as tuning
from torchfruc.tuning.rendering import (
    CELL,
    FLATNESS,
    IN_FRONT,
    NODES,
    NOISE,
    SPAN,
    STEADY,
    TILE,
    TILE_ERROR_BITS,
    UNKNOWN,
    UNKNOWN_PIXELS,
)
from torchfruc.tuning.trajectories import FASTEST
from torchfruc.tuning.units import PHASES

AREA = TILE * TILE
_TWO_ROWS = 2 * ROW
_MOST = max(tuning.MOST_PATHS.values())
_PART_BYTES = 16 * 16, 4 * 16, 4 * NODE_LANES * _MOST * 2, SQUARE * _MOST, 2 * SQUARE, 8 * AREA
_STARTS = tuple(np.cumsum([0, *_PART_BYTES]).tolist())
WORKSPACE_BYTES = _STARTS[-1] + 2 * REGION_BYTES
_NODE_Y, _NODE_X = (4 * CELL * x.astype(np.int32) for x in np.divmod(range(NODE_LANES), NODES))

Guide = tuple[Pointer, Pointer, int]  # two regions whose mean is a tile's luma, and their pitch
Size = tuple[int, int]  # (height, width)


class Scene(NamedTuple):
    """What one sample's weights depend on. `outer` and `known` are as `outer_motion` gives them."""

    guides: tuple[Plane, Plane]
    covers: Covers
    outer: tuple[Pointer, Pointer]
    known: tuple[bool, bool]
    grid: Grid
    t: float


class Workspace(NamedTuple):
    """A thread's memory for the tile in hand.

    Attributes:
        paths, flags, codes: For each path its ends, and what `classify` returned and wrote.
        nodes: Each path's support and then its weights: frame0's, and `_MOST` rows on, frame1's.
        blank: For `classify`.
        pixels: One path's weights at the pixels, frame0's and then frame1's, in rows of 16.
        spare: Room for two regions.
    """

    paths: Pointer
    flags: Pointer
    nodes: Pointer
    codes: Pointer
    blank: Pointer
    pixels: Pointer
    spare: Pointer


@inline
def workspace(memory: Pointer) -> Workspace:
    """Lay out `WORKSPACE_BYTES`."""
    for k in range(_STARTS[4], _STARTS[5]):
        memory[k] = 0
    paths, flags = retype(memory, np.int32), retype(memory + _STARTS[1], np.int32)
    nodes, pixels = retype(memory + _STARTS[2], np.float32), retype(memory + _STARTS[5], np.float32)
    codes, blank, spare = memory + _STARTS[3], memory + _STARTS[4], memory + _STARTS[6]
    return Workspace(paths, flags, nodes, codes, blank, pixels, spare)


@functools.cache
def spreading_table(down: int, across: int) -> np.ndarray:
    """Each node's share of each column, and then for each row the share of the node below it."""
    table = np.zeros((NODES + 1, TILE), np.float32)
    for x, (node, share) in enumerate(tuning.between_nodes(across)):
        table[node : node + 2, x] = 1 - share, share
    table[NODES, : TILE // down] = [share for _, share in tuning.between_nodes(down)]
    return table


@inline
def _guide(luma: Plane, place: Place, spare: Pointer) -> Guide:
    """The luma at `place`, to half a pixel."""
    x, y = (place[0] + PHASES // 4) // (PHASES // 2), (place[1] + PHASES // 4) // (PHASES // 2)
    corner, pitch = region(luma, x >> 1, y >> 1, SPAN + (y & 1), SPAN + (x & 1), spare)
    return corner, corner + ((y & 1) * pitch + (x & 1)), pitch


@inline
def _two_rows(guide: Guide, y: int) -> Lanes:
    below, above, pitch = guide
    first = join(load(below + y * pitch, ROW), load(below + (y + 1) * pitch, ROW))
    return average(first, join(load(above + y * pitch, ROW), load(above + (y + 1) * pitch, ROW)))


@inline
def _compare(
    first: Guide, second: Guide, y: int, codes: Pointer, flags: int
) -> tuple[Lanes, Lanes]:
    """In two rows, the errors of two pixels each, and the mean."""
    a, b = _two_rows(first, y), _two_rows(second, y)
    errors = distance(a, b)
    if flags & ALONE:
        errors = where(load(codes + y * ROW, _TWO_ROWS) & ALONE == 0, errors, 0)
    return pair_sums(errors), average(a, b)


@inline
def _store_cells(out: Pointer, j: int, sums: Lanes) -> None:
    """Write row j of the cells, from their sums in two rows each."""
    upper, lower = halves(sums)
    store(out + j * NODES, upper + lower)


@inline
def _load_cells(cells: Pointer) -> Lanes:
    values = reinterpret(load(cells, NODE_LANES), np.int32)
    return where(iota(np.int32, NODE_LANES) < NODES * NODES, values, 0)


@routine
def _count(codes: Pointer, bit: int, spare: Pointer) -> Lanes:
    """How many pixels of each cell have this bit."""
    cells, one = retype(spare, np.uint32), splat(np.uint8(1), _TWO_ROWS)
    for j in range(NODES):
        upper = load(codes + j * CELL * ROW, _TWO_ROWS)
        lower = load(codes + (j * CELL + 2) * ROW, _TWO_ROWS)
        both = where(upper & bit > 0, one, 0) + where(lower & bit > 0, one, 0)
        _store_cells(cells, j, pair_sums(pair_sums(both)))
    return _load_cells(cells)


@routine
def _match(scene: Scene, origins: Ends, codes: Pointer, flags: int, work: Workspace) -> Lanes:
    """Each cell's texture over its squared error, raised where the path is in front."""
    a = _guide(scene.guides[0], origins[0], work.spare)
    b = _guide(scene.guides[1], origins[1], work.spare + REGION_BYTES)
    cells = retype(work.pixels, np.uint32)
    for j in range(NODES):
        upper, here = _compare(a, b, j * CELL, codes, flags)
        lower, there = _compare(a, b, j * CELL + 2, codes, flags)
        fours = reinterpret(there, np.uint32)
        texture = pair_sums(distance(here, reinterpret(fours << 16 | fours >> 16, np.uint8)))
        _store_cells(cells, j, pair_sums(upper + lower) | (pair_sums(texture) << 17))
    both = _load_cells(cells)
    errors, match = both & 0xFFFF, convert((both >> 16) + FLATNESS, np.float32)
    if flags & ALONE:
        unknown = _count(codes, ALONE, work.spare)
        known = SPAN * SPAN - total(unknown) + UNKNOWN_PIXELS
        errors += unknown * ((total(errors) + UNKNOWN * UNKNOWN_PIXELS) // known + 1)
    if flags & FRONT:
        front = _count(codes, FRONT, work.spare)
        match = match * convert(front * front * IN_FRONT + 1, np.float32)
    error = convert(errors + ((total(errors) >> TILE_ERROR_BITS) + NOISE), np.float32)
    return match / (error * error)


@inline
def _doubt(scene: Scene, side: int, place: Place, motion: int) -> Lanes:
    """How far the neighbouring pair's motion is from a path's, at the nodes of one end."""
    x = load(address(_NODE_X), NODE_LANES) + 4 * (place[0] // PHASES)
    y = load(address(_NODE_Y), NODE_LANES) + 4 * (place[1] // PHASES)
    upper, lower = halves(at(scene.outer[side], scene.grid, x, y))
    own = splat(np.int32(motion), 16)
    return convert(join(apart(upper, own), apart(lower, own)) + STEADY, np.float32)


@inline
def _travel(ends: Ends, axis: int) -> int:
    return clamp((ends[1][axis] - ends[0][axis] + PHASES // 8) // (PHASES // 4), -FASTEST, FASTEST)


@routine
def _continuity(scene: Scene, ends: Ends) -> tuple[Lanes, Lanes]:
    motion = _travel(ends, 1) << 16 | _travel(ends, 0) & 0xFFFF
    side = 0 if scene.known[0] else 1
    first = second = _doubt(scene, side, ends[side], motion)
    if scene.known[0] and scene.known[1]:
        second = _doubt(scene, 1, ends[1], motion)
    one = splat(np.float32(1), NODE_LANES)
    return one / (first * sqrt(sqrt(second))), one / (second * sqrt(sqrt(first)))


@routine
def weigh(scene: Scene, count: int, work: Workspace) -> None:
    """Turn the support of a tile's paths into the weights of their ends, which add up to 1."""
    margin, overall = CELL // 2 * PHASES, splat(np.float32(0), NODE_LANES)
    for k in range(count):
        (start, end), codes = ends_of(work.paths, k), work.codes + k * SQUARE
        origins = (start[0] - margin, start[1] - margin), (end[0] - margin, end[1] - margin)
        work.flags[k] = classify(codes, scene.covers, origins, work.blank, work.spare)
        weight, nodes = splat(np.float32(1), NODE_LANES), work.nodes + k * NODE_LANES
        if count > 1:
            weight = sqrt(load(nodes, NODE_LANES)) * _match(
                scene, origins, codes, work.flags[k], work
            )
        early, late = weight * (np.float32(1) - scene.t), weight * scene.t
        if scene.known[0] or scene.known[1]:
            first, second = _continuity(scene, (start, end))
            early, late = early * first, late * second
        store(nodes, early)
        store(nodes + _MOST * NODE_LANES, late)
        overall += early + late
    scale = splat(np.float32(1), NODE_LANES) / overall
    for k in range(count):
        for nodes in (work.nodes + k * NODE_LANES, work.nodes + (_MOST + k) * NODE_LANES):
            store(nodes, load(nodes, NODE_LANES) * scale)


@inline
def _spread_row(nodes: Pointer, table: Pointer) -> Lanes:
    row = load(table, 16) * nodes[0]
    for i in range(1, NODES):
        row = fma(load(table + 16 * i, 16), nodes[i], row)
    return row


@inline
def _codes_of_row(codes: Pointer, across: int) -> Lanes:
    if across == 1:
        return convert(load(codes, 16), np.uint32)
    if across == 2:
        return convert(reinterpret(load(codes, 32), np.uint16), np.uint32)
    return reinterpret(load(codes, 64), np.uint32)


@routine
def spread(work: Workspace, k: int, table: Pointer, steps: Size) -> None:
    """Write the kth path's weights at the pixels. `table` is from `spreading_table`."""
    (down, across), rows = steps, CELL // steps[0]
    for side in range(2):
        nodes, out = work.nodes + (side * _MOST + k) * NODE_LANES, work.pixels + side * AREA
        upper = _spread_row(nodes, table)
        for j in range(NODES - 1):
            lower = _spread_row(nodes + (j + 1) * NODES, table)
            for y in range(j * rows, j * rows + rows):
                store(out + 16 * y, fma(lower - upper, table[16 * NODES + y], upper))
            upper = lower
    codes = work.codes + (k * SQUARE + CELL // 2 * (ROW + 1))
    for y in range(TILE // down if work.flags[k] & (LATE_ONLY | EARLY_ONLY) else 0):
        code, at_row = _codes_of_row(codes + y * down * ROW, across), work.pixels + 16 * y
        early, late = load(at_row, 16), load(at_row + AREA, 16)
        moved = where(code & LATE_ONLY > 0, early, 0) - where(code & EARLY_ONLY > 0, late, 0)
        store(at_row, early - moved)
        store(at_row + AREA, late + moved)
