"""The passes that improve a field on one level of the pyramid search.

Each lane of a vector is one of 16 neighbouring blocks. A field has a margin of one repeated block
all round, so the neighbours of 16 blocks are eight plain loads.
"""

import numpy as np

from torchfruc.kernels.cpu.pyramid.matching import (
    ALL,
    SPARE_LANES,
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
    retype,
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
    PAN_ALIKE,
    PAN_LENGTH_COST,
    PAN_MARGIN,
    PROBES,
    SAD_WEIGHT,
    SETTLED,
)

END = 1 << 30  # closes a ring of steps; a second one closes the sweep

_CACHED_AREA = 1 << 18  # bytes of a plane; five smaller ones stay in the cache
_PAN_STEPS = np.array([(y << 16) + x for x, y in tuning.PAN_STEPS])
_PAN_RINGS = np.array([[(y << 16) + x for x, y in ring] for ring in tuning.PAN_RINGS])

Grid = tuple[int, int, int, int]  # block size, rows, columns, and a field's pitch
Band = tuple[int, int]  # the first row of blocks, and the one after the last
Best = tuple[Lanes, Lanes, Lanes]  # vectors, their costs and their SADs


@routine
def add_margin(field: Pointer, grid: Grid, band: Band) -> None:
    """Repeat the outermost blocks of a band that has been written."""
    _, rows, columns, pitch = grid
    for j in range(band[0], band[1]):
        row = field + j * pitch
        row[-1], row[columns] = row[0], row[columns - 1]
        if j == 0:
            copy_row(row + (-pitch - 1), row + -1, columns + 2)
        if j == rows - 1:
            copy_row(row + (pitch - 1), row + -1, columns + 2)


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


@inline
def _apart(a: Lanes, b: Lanes) -> Lanes:
    """The distance across plus the distance down between vectors."""
    return pair_sums(abs(reinterpret(a, np.int16) - reinterpret(b, np.int16)))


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
        roughness += min(_apart(_neighbour(at, pitch, k), vectors), DISTANCE_CAP)
    costs = reinterpret(roughness, np.int32) * smoothness
    lanes &= bitmask(costs < best[1])  # the others have lost already
    sads = measure(level, group, vectors, lanes)
    costs += sads * SAD_WEIGHT
    wins = (costs < best[1]) & ((splat(np.int32(lanes), 16) >> iota(np.int32, 16) & 1) > 0)
    return where(wins, vectors, best[0]), where(wins, costs, best[1]), where(wins, sads, best[2])


@inline
def _way_back(back: Pointer, grid: Grid, j: int, i: int, vectors: Lanes, spare: Pointer) -> Lanes:
    """The reverse of the other field's vector where each of `vectors` lands."""
    (block, rows, columns, pitch), (dx, dy) = grid, unpack(vectors)
    bits, found = 5 + block // 16, retype(spare + SPARE_LANES, np.int32)
    x = clamp(iota(np.int32, 16) + i + ((dx + 2 * block) >> bits), 0, columns - 1)
    store(found, clamp(((dy + 2 * block) >> bits) + j, 0, rows - 1) * pitch + x)
    for k in range(16):
        found[k] = 2 * ZERO - back[found[k]]
    return load(found, 16)


@routine
def sweep(
    level: Level,
    grid: Grid,
    band: Band,
    plan: tuple[Pointer, int, bool],
    old: Pointer,
    back: Pointer,
    new: Pointer,
    sads: Pointer,
    spare: Pointer,
) -> None:
    """One pass over a band, from the `old` field and the other direction's to the `new`.

    `plan` is the rings, the smoothness, and whether this is the finest level.
    """
    (_, _, columns, pitch), (steps, smoothness, finest) = grid, plan
    for j in range(band[0], band[1]):
        for i in range(0, columns, 16):
            group, lanes = _row_group(level, grid, old, j, i, spare)
            at = old + (j * pitch + i)
            own = load(at, 16)
            best = own, splat(np.int32(END), 16), own  # at a cost that anything beats
            best = _better(level, group, at, pitch, smoothness, best, own, lanes)
            restless = lanes & bitmask(best[2] > SETTLED) if finest else lanes
            for k in range(10):
                if k < 9:
                    vectors = _neighbour(at, pitch, k) if k < 8 else splat(np.int32(ZERO), 16)
                else:
                    vectors = _way_back(back, grid, j, i, own, spare)
                fresh = lanes & ~bitmask(vectors == own)  # most neighbours repeat one another
                for earlier in range(min(k, 8) if fresh else 0):
                    fresh &= ~bitmask(vectors == _neighbour(at, pitch, earlier))
                if fresh:
                    best = _better(level, group, at, pitch, smoothness, best, vectors, fresh)
            step = steps
            while step[0] != END:
                centres = best[0]
                while step[0] != END:
                    tried = lanes if abs(step[0]) == 1 or abs(step[0]) == 1 << 16 else restless
                    if tried:
                        vectors = centres + step[0]
                        best = _better(level, group, at, pitch, smoothness, best, vectors, tried)
                    step = step + 1
                step = step + 1
            store(new + (j * pitch + i), best[0])
            store(sads + (j * pitch + i), best[2])


@inline
def _inherited(parent: Pointer, size: tuple[int, int], grid: Grid, j: int, i: int) -> int:
    """The doubled vector above block (j, i). On the top level, the parent's `size` is zero."""
    if size[0] == 0:
        return ZERO
    block, pitch = grid[0], grid[3]
    v = min((j * block + block // 2) // (2 * COARSE_BLOCK), size[0] - 1)
    u = min((i * block + block // 2) // (2 * COARSE_BLOCK), size[1] - 1)
    dx, dy = unpack(parent[v * pitch + u])
    dx = clamp(dx, -LONGEST_INHERITED, LONGEST_INHERITED)
    return ZERO + 2 * ((clamp(dy, -LONGEST_INHERITED, LONGEST_INHERITED) << 16) + dx)


@routine
def inherit(new: Pointer, grid: Grid, band: Band, parent: Pointer, size: tuple[int, int]) -> None:
    """The vectors of the level above, doubled, on this level's grid."""
    for j in range(band[0], band[1]):
        for i in range(grid[2]):
            new[j * grid[3] + i] = _inherited(parent, size, grid, j, i)


@inline
def _better_pan(level: Level, probes: Group, best: tuple[int, int], vector: int) -> tuple[int, int]:
    """The cheaper of `best`, which is a cost and a vector, and `vector`."""
    x, y = unpack(vector)
    cost = total(measure(level, probes, splat(np.int32(vector), 16), ALL))
    cost += PAN_LENGTH_COST * (abs(x) + abs(y))
    return (cost, vector) if cost < best[0] else best


@routine
def follow_pan(
    level: Level,
    grid: Grid,
    band: Band,
    field: Pointer,
    parent: Pointer,
    size: tuple[int, int],
    spare: Pointer,
) -> None:
    """Give the best vector for the frame as a whole to each block that it suits about as well."""
    block, rows, columns, pitch = grid
    lane = iota(np.int32, 16)  # one for each of the 4x4 probes
    down, across = ((lane >> 2) * 2 + 1) * rows >> 3, ((lane & 3) * 2 + 1) * columns >> 3
    probes = gather(level, block, down, across, spare)
    best = 1 << 62, np.int64(ZERO)
    for j in range(1, 2 * PROBES, 2):
        for i in range(1, 2 * PROBES, 2):
            v, u = j * rows // (2 * PROBES), i * columns // (2 * PROBES)
            best = _better_pan(level, probes, best, _inherited(parent, size, grid, v, u))
    for step in _PAN_STEPS:
        best = _better_pan(level, probes, best, ZERO + step)
    for ring in range(len(_PAN_RINGS)):
        centre = best[1]
        for step in _PAN_RINGS[ring]:
            best = _better_pan(level, probes, best, centre + step)

    pan = splat(np.int32(best[1]), 16)
    for j in range(band[0], band[1]):
        for i in range(0, columns, 16):
            vectors = load(field + (j * pitch + i), 16)
            differs = _apart(vectors, pan) > PAN_ALIKE
            if bitmask(differs & (lane + i < columns)) == 0:
                continue
            group, lanes = _row_group(level, grid, field, j, i, spare)
            lanes &= bitmask(differs)
            own, shared = measure(level, group, vectors, lanes), measure(level, group, pan, lanes)
            suits = differs & (shared <= own + (own >> 3) + PAN_MARGIN)
            store(field + (j * pitch + i), where(suits, pan, vectors))
