"""The passes that improve a field on one level of the pyramid search.

Each lane of a vector is one of 16 neighbouring blocks. A field has a margin of one repeated block
all round, so the neighbours of 16 blocks are eight plain loads.
"""

import numpy as np

from torchfruc.kernels.cpu.pyramid.matching import (
    ALL,
    ZERO,
    Group,
    Level,
    fetch_ahead,
    gather,
    measure,
    unpack,
)
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    bitmask,
    copy_row,
    iota,
    load,
    pair_sums,
    reinterpret,
    splat,
    store,
    total,
    where,
)
from torchfruc.tuning import search as tuning
from torchfruc.tuning.search import (
    COARSE_BLOCK,
    DISTANCE_CAP,
    LONGEST_INHERITED,
    PAN_LENGTH_COST,
    PAN_MARGIN,
    PROBES,
    SAD_WEIGHT,
)

END = 1 << 30  # closes a ring of steps; a second one closes the sweep

_CACHED_AREA = 1 << 18  # bytes of a plane; five smaller ones stay in the cache
_PAN_STEPS = np.array([(y << 16) + x for x, y in tuning.PAN_STEPS])
_PAN_RINGS = np.array([[(y << 16) + x for x, y in ring] for ring in tuning.PAN_RINGS])

Grid = tuple[int, int, int, int]  # block size, rows, columns, and a field's pitch
Best = tuple[Lanes, Lanes, Lanes]  # vectors, their costs and their SADs


@routine
def _add_margin(field: Pointer, grid: Grid) -> None:
    _, rows, columns, pitch = grid
    for j in range(rows):
        row = field + j * pitch
        row[-1], row[columns] = row[0], row[columns - 1]
    copy_row(field + (-pitch - 1), field + -1, columns + 2)
    copy_row(field + (rows * pitch - 1), field + ((rows - 1) * pitch - 1), columns + 2)


@inline
def _row_group(
    level: Level, grid: Grid, field: Pointer, j: int, i: int, spare: Pointer
) -> tuple[Group, int]:
    """The 16 blocks from (j, i), and a bit for each that is within the row."""
    block, _, columns, pitch = grid
    if level[5] > _CACHED_AREA:
        fetch_ahead(level, block, j, i, np.int64(field[j * pitch + i]))
    across = iota(np.int32, 16) + i
    group = gather(level, block, splat(np.int32(j), 16), min(across, columns - 1), spare)
    return group, bitmask(across < columns)


@inline
def _neighbour(at: Pointer, pitch: int, k: int) -> Lanes:
    """The kth of the eight neighbours, in raster order."""
    k += k >= 4
    return load(at + ((k // 3 - 1) * pitch + k % 3 - 1), 16)


@routine
def _better(
    level: Level,
    group: Group,
    at: Pointer,
    pitch: int,
    smoothness: int,
    best: Best,
    vectors: Lanes,
    lanes: int,
) -> Best:
    """Try `vectors` in some `lanes` of the blocks whose old vectors are `at`."""
    roughness = splat(np.uint32(0), 16)
    for k in range(8):
        apart = reinterpret(_neighbour(at, pitch, k), np.int16) - reinterpret(vectors, np.int16)
        roughness += min(pair_sums(abs(apart)), DISTANCE_CAP)
    costs = reinterpret(roughness, np.int32) * smoothness
    lanes &= bitmask(costs < best[1])  # the others have lost already
    sads = measure(level, group, vectors, lanes)
    costs += sads * SAD_WEIGHT
    wins = (costs < best[1]) & ((splat(np.int32(lanes), 16) >> iota(np.int32, 16) & 1) > 0)
    return where(wins, vectors, best[0]), where(wins, costs, best[1]), where(wins, sads, best[2])


@routine
def sweep(
    level: Level,
    grid: Grid,
    smoothness: int,
    steps: Pointer,
    old: Pointer,
    new: Pointer,
    sads: Pointer,
    spare: Pointer,
) -> Pointer:
    """One pass over all blocks, from the `old` field to the `new`. Returns the next one's steps."""
    _, rows, columns, pitch = grid
    _add_margin(old, grid)
    step = steps
    for j in range(rows):
        for i in range(0, columns, 16):
            group, lanes = _row_group(level, grid, old, j, i, spare)
            at = old + (j * pitch + i)
            own = load(at, 16)
            best = own, splat(np.int32(END), 16), own  # at a cost that anything beats
            best = _better(level, group, at, pitch, smoothness, best, own, lanes)
            for k in range(9):
                vectors = _neighbour(at, pitch, k) if k < 8 else splat(np.int32(ZERO), 16)
                fresh = lanes & ~bitmask(vectors == own)  # most neighbours repeat one another
                for earlier in range(k):
                    fresh &= ~bitmask(vectors == _neighbour(at, pitch, earlier))
                if fresh:
                    best = _better(level, group, at, pitch, smoothness, best, vectors, fresh)
            step = steps
            while step[0] != END:
                centres = best[0]
                while step[0] != END:
                    vectors = centres + step[0]
                    best = _better(level, group, at, pitch, smoothness, best, vectors, lanes)
                    step = step + 1
                step = step + 1
            store(new + (j * pitch + i), best[0])
            store(sads + (j * pitch + i), best[2])
    return step + 1


@routine
def inherit(new: Pointer, grid: Grid, parent: Pointer, parent_grid: Grid) -> None:
    """The vectors of the level above, doubled, on this level's grid."""
    (block, rows, columns, pitch), (_, parent_rows, parent_columns, _) = grid, parent_grid
    for j in range(rows):
        v = min((j * block + block // 2) // (2 * COARSE_BLOCK), parent_rows - 1)
        for i in range(columns):
            u = min((i * block + block // 2) // (2 * COARSE_BLOCK), parent_columns - 1)
            dx, dy = unpack(parent[v * pitch + u])
            dx = clamp(dx, -LONGEST_INHERITED, LONGEST_INHERITED)
            dy = clamp(dy, -LONGEST_INHERITED, LONGEST_INHERITED)
            new[j * pitch + i] = ZERO + 2 * ((dy << 16) + dx)


@inline
def _better_pan(level: Level, probes: Group, best: tuple[int, int], vector: int) -> tuple[int, int]:
    """The cheaper of `best`, which is a cost and a vector, and `vector`."""
    x, y = unpack(vector)
    cost = total(measure(level, probes, splat(np.int32(vector), 16), ALL))
    cost += PAN_LENGTH_COST * (abs(x) + abs(y))
    return (cost, vector) if cost < best[0] else best


@routine
def follow_pan(level: Level, grid: Grid, field: Pointer, spare: Pointer) -> None:
    """Give the best vector for the frame as a whole to each block that it suits about as well."""
    block, rows, columns, pitch = grid
    lane = iota(np.int32, 16)  # one for each of the 4x4 probes
    down, across = ((lane >> 2) * 2 + 1) * rows >> 3, ((lane & 3) * 2 + 1) * columns >> 3
    probes = gather(level, block, down, across, spare)
    best = 1 << 62, np.int64(ZERO)
    for j in range(1, 2 * PROBES, 2):
        for i in range(1, 2 * PROBES, 2):
            at = j * rows // (2 * PROBES) * pitch + i * columns // (2 * PROBES)
            best = _better_pan(level, probes, best, np.int64(field[at]))
    for step in _PAN_STEPS:
        best = _better_pan(level, probes, best, ZERO + step)
    for ring in range(len(_PAN_RINGS)):
        centre = best[1]
        for step in _PAN_RINGS[ring]:
            best = _better_pan(level, probes, best, centre + step)

    pan = splat(np.int32(best[1]), 16)
    for j in range(rows):
        for i in range(0, columns, 16):
            group, lanes = _row_group(level, grid, field, j, i, spare)
            vectors = load(field + (j * pitch + i), 16)
            lanes &= ~bitmask(vectors == pan)
            own, shared = measure(level, group, vectors, lanes), measure(level, group, pan, lanes)
            suits = shared <= own + (own >> 3) + PAN_MARGIN
            store(field + (j * pitch + i), where(suits, pan, vectors))
