"""Twin of `ops.pyramid.obmc.weights`, for one tile. Its nodes are the lanes of a vector."""

import functools
from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc import visibility
from torchfruc._kernels.cpu.pyramid.obmc.merging import NODE_LANES, Ends, Place, ends_of
from torchfruc._kernels.cpu.pyramid.obmc.visibility import ALONE, FRONT, ROW, SQUARE, TWO_ROWS
from torchfruc._kernels.cpu.pyramid.positions import Grid, apart, square
from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, Plane, region
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Size, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._tuning import rendering as tuning
from torchfruc._tuning.rendering import CELL, NODES, SPAN, TILE
from torchfruc._tuning.trajectories import FASTEST
from torchfruc._tuning.units import PHASES

AREA = TILE * TILE
_MOST = max(tuning.MOST_PATHS.values())
_PART_BYTES = 16 * 16, 4 * 16, 4 * NODE_LANES * _MOST * 2, SQUARE * _MOST, 8 * AREA
_STARTS = tuple(np.cumsum([0, *_PART_BYTES]).tolist())
WORKSPACE_BYTES = _STARTS[-1] + 4 * REGION_BYTES
_NODE_Y, _NODE_X = 4 * CELL * np.array(np.divmod(np.arange(NODE_LANES) % NODES**2, NODES), np.int32)

Guide = tuple[Pointer, Pointer, int]  # two regions whose mean is a tile's luma, and their pitch


class Scene(NamedTuple):
    """What one sample's weights depend on. `outer` and `known` are as `outer_motion` gives them."""

    guides: tuple[Plane, Plane]
    covers: visibility.Covers
    outer: tuple[Pointer, Pointer]
    known: tuple[bool, bool]
    grid: Grid
    t: float


class Workspace(NamedTuple):
    """A thread's memory for the tile in hand.

    Attributes:
        paths, flags, codes: For each path its ends, and what `classify` returned and wrote.
        nodes: Each path's support and then its weights: frame0's, and `_MOST` rows on, frame1's.
        pixels: One path's weights at the pixels, frame0's and then frame1's, in rows of 16.
        spare: Room for four regions.
    """

    paths: Pointer
    flags: Pointer
    nodes: Pointer
    codes: Pointer
    pixels: Pointer
    spare: Pointer


@inline
def workspace(memory: Pointer) -> Workspace:
    """Lay out `WORKSPACE_BYTES`."""
    paths, flags = memory.bitcast(np.int32), (memory + _STARTS[1]).bitcast(np.int32)
    nodes = (memory + _STARTS[2]).bitcast(np.float32)
    pixels = (memory + _STARTS[4]).bitcast(np.float32)
    return Workspace(paths, flags, nodes, memory + _STARTS[3], pixels, memory + _STARTS[5])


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
    first = simd.load_rows(below + y * pitch, pitch, 2, ROW)
    return simd.average(first, simd.load_rows(above + y * pitch, pitch, 2, ROW))


@inline
def _compare(
    first: Guide, second: Guide, y: int, codes: Pointer, flags: int
) -> tuple[Lanes, Lanes]:
    """In two rows, the errors of two pixels each, and the mean."""
    a, b = _two_rows(first, y), _two_rows(second, y)
    errors = simd.distance(a, b)
    if flags & ALONE:
        errors = where(load(codes + y * ROW, TWO_ROWS) & ALONE == 0, errors, 0)
    return simd.pair_sums(errors), simd.average(a, b)


@inline
def _store_cells(out: Pointer, j: int, sums: Lanes) -> None:
    """Write row j of the cells, from their sums in two rows each."""
    upper, lower = simd.halves(sums)
    store(out + j * NODES, upper + lower)


@inline
def _load_cells(cells: Pointer) -> Lanes:
    values = load(cells, NODE_LANES).bitcast(np.int32)
    return where(simd.iota(np.int32, NODE_LANES) < NODES * NODES, values, 0)


@routine
def _count(codes: Pointer, bit: int, spare: Pointer) -> Lanes:
    """How many pixels of each cell have this bit."""
    cells, one = spare.bitcast(np.uint32), splat(np.uint8(1), TWO_ROWS)
    for j in range(NODES):
        upper = load(codes + j * CELL * ROW, TWO_ROWS)
        lower = load(codes + (j * CELL + 2) * ROW, TWO_ROWS)
        both = where(upper & bit > 0, one, 0) + where(lower & bit > 0, one, 0)
        _store_cells(cells, j, simd.pair_sums(simd.pair_sums(both)))
    return _load_cells(cells)


@inline
def _match(scene: Scene, origins: Ends, codes: Pointer, flags: int, work: Workspace) -> Lanes:
    """Each cell's texture over its squared error, raised where the path is in front."""
    a = _guide(scene.guides[0], origins[0], work.spare)
    b = _guide(scene.guides[1], origins[1], work.spare + REGION_BYTES)
    cells = work.pixels.bitcast(np.uint32)
    for j in range(NODES):
        upper, here = _compare(a, b, j * CELL, codes, flags)
        lower, there = _compare(a, b, j * CELL + 2, codes, flags)
        fours = there.bitcast(np.uint32)
        texture = simd.pair_sums(simd.distance(here, (fours << 16 | fours >> 16).bitcast(np.uint8)))
        _store_cells(cells, j, simd.pair_sums(upper + lower) | (simd.pair_sums(texture) << 17))
    both = _load_cells(cells)
    errors, match = both & 0xFFFF, ((both >> 16) + tuning.FLATNESS).to(np.float32)
    if flags & ALONE:
        unknown = _count(codes, ALONE, work.spare)
        known = SPAN * SPAN - unknown.sum() + tuning.UNKNOWN_PIXELS
        errors += unknown * ((errors.sum() + tuning.UNKNOWN * tuning.UNKNOWN_PIXELS) // known + 1)
    if flags & FRONT:
        front = _count(codes, FRONT, work.spare)
        match = match * (front * front * tuning.IN_FRONT + 1).to(np.float32)
    error = (errors + ((errors.sum() >> tuning.TILE_ERROR_BITS) + tuning.NOISE)).to(np.float32)
    return match / (error * error)


@inline
def _steadiness(scene: Scene, side: int, place: Place, motion: int) -> Lanes:
    """At the nodes of one end, the fourth root of how near the neighbouring pair's motion is."""
    (rows, columns, bits), x, y = scene.grid, 4 * (place[0] // PHASES), 4 * (place[1] // PHASES)
    outer = square(scene.outer[side], rows, columns, y >> bits, x >> bits)
    doubt = (apart(outer, splat(np.int32(motion), 16)) + tuning.STEADY).to(np.float32)
    across = (load(address(_NODE_X), NODE_LANES) + (x & (1 << bits) - 1)) >> bits
    down = (load(address(_NODE_Y), NODE_LANES) + (y & (1 << bits) - 1)) >> bits
    roots = splat(np.float32(1), 16) / simd.sqrt(simd.sqrt(doubt))
    return simd.permute(roots, (down << 2) + across)


@inline
def _travel(ends: Ends, axis: int) -> int:
    return clamp((ends[1][axis] - ends[0][axis] + PHASES // 8) // (PHASES // 4), -FASTEST, FASTEST)


@inline
def _continuity(scene: Scene, ends: Ends) -> tuple[Lanes, Lanes]:
    motion = _travel(ends, 1) << 16 | _travel(ends, 0) & 0xFFFF
    side = 0 if scene.known[0] else 1
    first = second = _steadiness(scene, side, ends[side], motion)
    if scene.known[0] and scene.known[1]:
        second = _steadiness(scene, 1, ends[1], motion)
    both = first * second
    return both * first * (first * first), both * second * (second * second)


@inline
def _weigh_path(scene: Scene, k: int, has_rivals: bool, work: Workspace) -> tuple[Lanes, Lanes]:
    """The weights of both ends of the kth path, but for the time. It is classified on the way."""
    start, end = ends_of(work.paths, k)
    codes = work.codes + k * SQUARE
    margin = CELL // 2 * PHASES
    origins = (start[0] - margin, start[1] - margin), (end[0] - margin, end[1] - margin)
    work.flags[k] = flags = visibility.classify(codes, scene.covers, origins, work.spare)
    weight = early = late = splat(np.float32(1), NODE_LANES)
    if scene.known[0] or scene.known[1]:
        early, late = _continuity(scene, (start, end))
    if has_rivals:
        support = simd.sqrt(load(work.nodes + k * NODE_LANES, NODE_LANES))
        weight = support * _match(scene, origins, codes, flags, work)
    return weight * early, weight * late


@inline
def weigh(scene: Scene, count: int, work: Workspace) -> None:
    """Turn the support of a tile's paths into the weights of their ends, which add up to 1."""
    overall = splat(np.float32(0), NODE_LANES)
    for k in range(count):
        early, late = _weigh_path(scene, k, count > 1, work)
        early, late = early * (np.float32(1) - scene.t), late * scene.t
        store(work.nodes + k * NODE_LANES, early)
        store(work.nodes + (_MOST + k) * NODE_LANES, late)
        overall += early + late
    scale = splat(np.float32(1), NODE_LANES) / overall
    for k in range(count):
        for nodes in (work.nodes + k * NODE_LANES, work.nodes + (_MOST + k) * NODE_LANES):
            store(nodes, load(nodes, NODE_LANES) * scale)


@inline
def _spread_row(nodes: Pointer, table: Pointer) -> Lanes:
    row = load(table, 16) * nodes[0]
    for i in range(1, NODES):
        row = simd.fma(load(table + 16 * i, 16), nodes[i], row)
    return row


@inline
def _spread_rows(nodes: Pointer, table: Pointer) -> tuple[Lanes, ...]:
    a, b = _spread_row(nodes, table), _spread_row(nodes + NODES, table)
    c, d = _spread_row(nodes + 2 * NODES, table), _spread_row(nodes + 3 * NODES, table)
    return a, b, c, d, _spread_row(nodes + 4 * NODES, table)


@inline
def _codes_of_row(codes: Pointer, across: int) -> Lanes:
    if across == 1:
        return load(codes, 16).to(np.uint32)
    if across == 2:
        return load(codes, 32).bitcast(np.uint16).to(np.uint32)
    return load(codes, 64).bitcast(np.uint32)


@routine
def _hand_over(pixels: Pointer, codes: Pointer, steps: Size) -> None:
    """Where one end alone shows a pixel, give it the other's weight too."""
    for y in range(TILE // steps[0]):
        code, row = _codes_of_row(codes + y * steps[0] * ROW, steps[1]), pixels + 16 * y
        early, late = load(row, 16), load(row + AREA, 16)
        moved = where(code & visibility.LATE_ONLY > 0, early, 0)
        moved = moved - where(code & visibility.EARLY_ONLY > 0, late, 0)
        store(row, early - moved)
        store(row + AREA, late + moved)


@routine
def spread(work: Workspace, k: int, table: Pointer, steps: Size) -> None:
    """Write the kth path's weights at the pixels. `table` is from `spreading_table`."""
    rows = CELL >> (steps[0] >> 1)
    for side in range(2):
        nodes, out = work.nodes + (side * _MOST + k) * NODE_LANES, work.pixels + side * AREA
        lines = _spread_rows(nodes, table)
        for y in range(rows):
            share = table[16 * NODES + y]
            for j in range(NODES - 1):
                store(out + 16 * (j * rows + y), simd.fma(lines[j + 1] - lines[j], share, lines[j]))
    if work.flags[k] & ALONE:
        _hand_over(work.pixels, work.codes + (k * SQUARE + CELL // 2 * (ROW + 1)), steps)
