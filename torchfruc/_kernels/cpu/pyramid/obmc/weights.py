"""Twin of `ops.pyramid.obmc.weights`, up to the nodes. A tile's nodes are a vector's lanes."""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc import visibility
from torchfruc._kernels.cpu.pyramid.obmc.merging import NODE_LANES, Ends, Place, ends_of
from torchfruc._kernels.cpu.pyramid.obmc.visibility import ON_OBJECT, ONE_SIDED, ROW, SQUARE
from torchfruc._kernels.cpu.pyramid.obmc.workspace import Workspace, nodes_of
from torchfruc._kernels.cpu.pyramid.positions import Grid, apart, square
from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, Plane, region
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.target import LEVEL
from torchfruc._tuning import rendering as tuning
from torchfruc._tuning.rendering import CELL, NODES, SPAN, TILE
from torchfruc._tuning.trajectories import FASTEST
from torchfruc._tuning.units import PHASES

_TWO_ROWS = 2 * ROW
_IS_AVX2 = LEVEL == "avx2"
_COUNT_BITS = 10  # enough to count the pixels of all the cells of a tile
# Where each lane's node lies in its tile, in quarter pixels.
_NODE_Y, _NODE_X = 4 * CELL * np.array(np.divmod(np.arange(NODE_LANES) % NODES**2, NODES), np.int32)

Guide = tuple[Pointer, Pointer, int]  # two regions whose mean is a tile's luma, and their pitch
Tile = tuple[int, int]  # its row and column


class Evidence(NamedTuple):
    """What one sample's paths are judged by. `outer` and `known` come from `outer_motion`."""

    guides: tuple[Plane, Plane]
    covers: visibility.Covers
    outer: tuple[Pointer, Pointer]
    known: tuple[bool, bool]
    grid: Grid
    t: float


@inline
def _guide(luma: Plane, place: Place, spare: Pointer) -> Guide:
    """Return the luma at `place`, to the nearest half pixel."""
    x = (place[0] + PHASES // 4) // (PHASES // 2)
    y = (place[1] + PHASES // 4) // (PHASES // 2)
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
    """In two rows, return the errors summed over pairs of pixels, and the mean of both ends."""
    a = _two_rows(first, y)
    b = _two_rows(second, y)
    errors = simd.distance(a, b)
    if flags & ONE_SIDED:
        errors = where(load(codes + y * ROW, _TWO_ROWS) & ONE_SIDED == 0, errors, 0)
    return simd.pair_sums(errors), simd.average(a, b)


@inline
def _store_cells(out: Pointer, j: int, sums: Lanes) -> None:
    """Write row j of the cells, from two partial sums of each. The next row overwrites the rest."""
    upper, lower = simd.halves(sums)
    store(out + j * NODES, upper + lower)


@inline
def _load_cells(cells: Pointer) -> Lanes:
    values = load(cells, NODE_LANES).bitcast(np.int32)
    return where(simd.iota(np.int32, NODE_LANES) < NODES * NODES, values, 0)


@routine
def _count(codes: Pointer, bits: int, spare: Pointer) -> Lanes:
    """Count the pixels of each cell that have any of these bits."""
    cells = spare.bitcast(np.uint32)
    for j in range(NODES):
        upper = min(load(codes + j * CELL * ROW, _TWO_ROWS) & bits, 1)
        lower = min(load(codes + (j * CELL + 2) * ROW, _TWO_ROWS) & bits, 1)
        _store_cells(cells, j, simd.pair_sums(simd.pair_sums(upper + lower)))
    return _load_cells(cells)


@inline
def _pool_line(cells: Pointer, step: int, first_shared: bool, last_shared: bool) -> None:
    """Replace a row or column of cells by their sum, except those that another tile shares."""
    total = 0
    for k in range(NODES):
        total += cells[k * step]
    for k in range(1, NODES - 1):
        cells[k * step] = total
    if not first_shared:
        cells[0] = total
    if not last_shared:
        cells[(NODES - 1) * step] = total


@routine
def _usual_error(errors: Lanes, unknown: Lanes, tile: Tile, picture: Box, spare: Pointer) -> Lanes:
    """Return the error of a pixel that only one end shows, as in the torch ops' `_pooled`."""
    top = tile[0] * TILE
    left = tile[1] * TILE
    # The errors and the number of pixels that have one are pooled together, in one integer.
    cells = spare.bitcast(np.int32)
    store(cells, (errors << _COUNT_BITS) - unknown + CELL * CELL)
    for k in range(NODES):
        _pool_line(cells + k * NODES, 1, left > picture.left, left + TILE <= picture.right)
    for k in range(NODES):
        _pool_line(cells + k, NODES, top > picture.top, top + TILE <= picture.bottom)
    pooled = load(cells, NODE_LANES)
    total = (pooled >> _COUNT_BITS) + tuning.PRIOR_PIXELS * tuning.PRIOR_ERROR
    pixels = (pooled & (1 << _COUNT_BITS) - 1) + tuning.PRIOR_PIXELS
    # With numbers this small, a float division truncates to the exact quotient.
    return (total.to(np.float32) / pixels.to(np.float32)).to(np.int32) + 1


@inline
def _match(
    evidence: Evidence, tile: Tile, origins: Ends, codes: Pointer, flags: int, work: Workspace
) -> Lanes:
    """Return each cell's texture over its squared error, raised where the path is on an object."""
    first = _guide(evidence.guides[0], origins[0], work.spare)
    second = _guide(evidence.guides[1], origins[1], work.spare + REGION_BYTES)
    cells = work.pixels.bitcast(np.uint32)
    for j in range(NODES):
        upper_errors, upper = _compare(first, second, j * CELL, codes, flags)
        lower_errors, lower = _compare(first, second, j * CELL + 2, codes, flags)
        # Rotating each four bytes by two pairs a pixel with the one two rows and columns away.
        fours = lower.bitcast(np.uint32)
        opposite = (fours << 16 | fours >> 16).bitcast(np.uint8)
        texture = simd.pair_sums(simd.pair_sums(simd.distance(upper, opposite)))
        # The texture takes the upper 16 bits. Each difference counts twice, once for each pixel.
        _store_cells(cells, j, simd.pair_sums(upper_errors + lower_errors) | (texture << 17))
    both = _load_cells(cells)
    errors = both & 0xFFFF
    match = ((both >> 16) + tuning.FLATNESS).to(np.float32)

    if flags & ONE_SIDED:
        unknown = _count(codes, ONE_SIDED, work.spare)
        picture = evidence.guides[0].picture
        errors += unknown * _usual_error(errors, unknown, tile, picture, work.spare)
    if flags & ON_OBJECT:
        on_object = _count(codes, ON_OBJECT, work.spare)
        match = match * (on_object * on_object * tuning.IN_FRONT + 1).to(np.float32)
    error = (errors + tuning.NOISE).to(np.float32)
    return match / (error * error)


@inline
def _look_up(values: Lanes, indices: Lanes) -> Lanes:
    """`simd.permute` of 16 floats. AVX2 can permute only 8, and LLVM would go lane by lane."""
    if _IS_AVX2:
        low, high = simd.halves(values)
        return where(indices < 8, simd.permute(low, indices & 7), simd.permute(high, indices & 7))
    return simd.permute(values, indices)


@inline
def _steadiness(evidence: Evidence, side: int, place: Place, motion: int) -> Lanes:
    """At the nodes of one end, return the torch ops' `doubt` to the power of -1/4."""
    rows, columns, bits = evidence.grid
    x = 4 * (place[0] // PHASES)
    y = 4 * (place[1] // PHASES)
    # The nodes fall on at most 4x4 blocks, so the roots are taken for those and then looked up.
    outer = square(evidence.outer[side], rows, columns, y >> bits, x >> bits)
    doubt = (apart(outer, splat(np.int32(motion), 16)) + tuning.STEADY).to(np.float32)
    roots = splat(np.float32(1), 16) / simd.sqrt(simd.sqrt(doubt))
    across = (load(address(_NODE_X), NODE_LANES) + (x & (1 << bits) - 1)) >> bits
    down = (load(address(_NODE_Y), NODE_LANES) + (y & (1 << bits) - 1)) >> bits
    return _look_up(roots, (down << 2) + across)


@inline
def _travel(ends: Ends, axis: int) -> int:
    """Return a path's motion along one axis, in quarter pixels."""
    return clamp((ends[1][axis] - ends[0][axis] + PHASES // 8) // (PHASES // 4), -FASTEST, FASTEST)


@inline
def _continuity(evidence: Evidence, ends: Ends) -> tuple[Lanes, Lanes]:
    """For each end, return how well the neighbouring pair continues the path. One must be known."""
    motion = _travel(ends, 1) << 16 | _travel(ends, 0) & 0xFFFF  # packed as in `outer`
    side = 0 if evidence.known[0] else 1
    first = second = _steadiness(evidence, side, ends[side], motion)
    if evidence.known[0] and evidence.known[1]:
        second = _steadiness(evidence, 1, ends[1], motion)
    # Each end gets its own steadiness to the fourth power, times the other's.
    both = first * second
    return both * first * (first * first), both * second * (second * second)


@inline
def _weigh_path(
    evidence: Evidence, tile: Tile, k: int, has_rivals: bool, work: Workspace
) -> tuple[Lanes, Lanes]:
    """Classify the pixels of the kth path, and return its ends' weights, apart from the time."""
    start, end = ends_of(work.paths, k)
    margin = CELL // 2 * PHASES
    origins = (start[0] - margin, start[1] - margin), (end[0] - margin, end[1] - margin)
    codes = work.codes + k * SQUARE
    flags = visibility.classify(codes, evidence.covers, origins, work.spare)
    work.flags[k] = flags

    weight = early = late = splat(np.float32(1), NODE_LANES)
    if evidence.known[0] or evidence.known[1]:
        early, late = _continuity(evidence, (start, end))
    if has_rivals:  # a tile's only path gets all the weight, however it matches
        support = simd.sqrt(load(nodes_of(work, k, 0), NODE_LANES))
        weight = support * _match(evidence, tile, origins, codes, flags, work)
    return weight * early, weight * late


@inline
def weigh(evidence: Evidence, tile: Tile, count: int, work: Workspace) -> None:
    """Turn the support of a tile's paths into the weights of their ends, which add up to 1."""
    total = splat(np.float32(0), NODE_LANES)
    for k in range(count):
        early, late = _weigh_path(evidence, tile, k, count > 1, work)
        early = early * (np.float32(1) - evidence.t)
        late = late * evidence.t
        store(nodes_of(work, k, 0), early)
        store(nodes_of(work, k, 1), late)
        total += early + late
    scale = splat(np.float32(1), NODE_LANES) / total
    for k in range(count):
        for side in range(2):
            nodes = nodes_of(work, k, side)
            store(nodes, load(nodes, NODE_LANES) * scale)
