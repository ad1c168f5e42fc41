"""The passes that improve a field on one level of the pyramid search.

Each lane of a vector is one of 16 neighbouring blocks. A field has a margin of one repeated block
all round, so the neighbours of 16 blocks are eight plain loads.
"""

from typing import NamedTuple

import numpy as np

from torchfruc.kernels.cpu.pyramid.matching import (
    BATCH,
    COSTS,
    GROUP_BYTES,
    SADS,
    UNTRIED,
    VECTORS,
    ZERO,
    Group,
    Level,
    fetch_ahead,
    gather,
    leaves,
    measure,
    tables,
    turned,
    unpack,
)
from torchfruc.kernels.cpu.pyramid.positions import apart
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    bitmask,
    copy_row,
    iota,
    load,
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

SWEEP_BYTES = GROUP_BYTES + 512  # scratch memory: a group, and a list of pans
END = 1 << 30  # closes a ring of steps; a second one closes the sweep

_CACHED_AREA = 1 << 18  # bytes of a plane; five smaller ones stay in the cache
_PAN_STEPS = np.array([(y << 16) + x for x, y in tuning.PAN_STEPS])
_PAN_RINGS = np.array([[(y << 16) + x for x, y in ring] for ring in tuning.PAN_RINGS])

Band = tuple[int, int]  # the first row of blocks, and the one after the last
Best = tuple[Lanes, Lanes, Lanes]  # vectors, their costs and their SADs


class Grid(NamedTuple):
    """A level's blocks, and the pitch of its fields."""

    block: int
    rows: int
    columns: int
    pitch: int


class Fields(NamedTuple):
    """What a pass reads, in its own direction and in the other, and what it writes."""

    old: Pointer
    back: Pointer
    new: Pointer
    sads: Pointer


class Pass(NamedTuple):
    """A sweep's rings of steps, its smoothness, and whether it is on the finest level."""

    steps: Pointer
    smoothness: int
    finest: bool


class Blocks(NamedTuple):
    """16 blocks of a row. Their old vectors are `at`, and those that are not `real` are past it."""

    group: Group
    at: Pointer
    pitch: int
    real: Lanes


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
def _row_group(level: Level, grid: Grid, field: Pointer, j: int, i: int, spare: Pointer) -> Group:
    """The 16 blocks from (j, i). Past the row's end, the last one repeats."""
    block, _, columns, pitch = grid
    if level.area > _CACHED_AREA:
        fetch_ahead(level, block, j, i, np.int64(field[j * pitch + i]))
    across = min(iota(np.int32, 16) + i, columns - 1)
    return gather(level, block, splat(np.int32(j), 16), across, spare)


@inline
def _neighbour(at: Pointer, pitch: int, k: int) -> Lanes:
    """The kth of the eight neighbours, in raster order."""
    k += k >= 4
    return load(at + ((k // 3 - 1) * pitch + k % 3 - 1), 16)


@inline
def _offer(spare: Pointer, k: int, vectors: Lanes, tried: Lanes) -> None:
    """Make `vectors` the kth candidate of the blocks for which `tried` holds."""
    store(tables(spare) + (VECTORS + 16 * k), vectors)
    store(tables(spare) + (COSTS + 16 * k), where(tried, splat(np.int32(0), 16), UNTRIED))


@routine
def _choose(level: Level, blocks: Blocks, smoothness: int, best: Best, count: int) -> Best:
    """The best after `count` more candidates."""
    group, at, pitch, _ = blocks
    table = tables(group[2])
    for row in range(0, 16 * count, 16):
        vectors, roughness = load(table + (VECTORS + row), 16), splat(np.int32(0), 16)
        for k in range(8):
            roughness += min(apart(_neighbour(at, pitch, k), vectors), DISTANCE_CAP)
        costs = roughness * smoothness | load(table + (COSTS + row), 16)
        store(table + (COSTS + row), where(costs < best[1], costs, UNTRIED))  # or it has lost
    measure(level, group, count)
    for row in range(0, 16 * count, 16):
        vectors, sads = load(table + (VECTORS + row), 16), load(table + (SADS + row), 16)
        costs = load(table + (COSTS + row), 16) + sads * SAD_WEIGHT
        wins = costs < best[1]
        best = where(wins, vectors, best[0]), min(costs, best[1]), where(wins, sads, best[2])
    return best


@inline
def _way_back(back: Pointer, grid: Grid, j: int, i: int, vectors: Lanes, spare: Pointer) -> Lanes:
    """The reverse of the other field's vector where each of `vectors` lands."""
    (block, rows, columns, pitch), (dx, dy) = grid, unpack(vectors)
    bits, found = 5 + block // 16, tables(spare) + SADS
    x = clamp(iota(np.int32, 16) + i + ((dx + 2 * block) >> bits), 0, columns - 1)
    store(found, clamp(((dy + 2 * block) >> bits) + j, 0, rows - 1) * pitch + x)
    for k in range(16):
        found[k] = 2 * ZERO - back[found[k]]
    return load(found, 16)


@inline
def _offer_neighbours(blocks: Blocks, way_back: Lanes) -> int:
    """Offer the blocks' own vectors, their neighbours', rest, and `way_back`. Returns the count."""
    (_, _, spare), at, pitch, real = blocks
    _offer(spare, 0, load(at, 16), real)
    count = 1
    for k in range(10):
        vectors = splat(np.int32(ZERO), 16) if k == 8 else way_back
        if k < 8:
            vectors = _neighbour(at, pitch, k)
        fresh = real  # most neighbours repeat one another
        for row in range(0, 16 * count, 16):
            fresh = fresh & (vectors != load(tables(spare) + (VECTORS + row), 16))
        _offer(spare, count, vectors, fresh)
        count += bitmask(fresh) != 0
    return count


@inline
def _walk_rings(level: Level, blocks: Blocks, plan: Pass, best: Best, restless: Lanes) -> Best:
    """Try each ring around the best so far. Only `restless` blocks take long steps."""
    step, spare = plan.steps, blocks.group[2]
    while step[0] != END:
        centres, count = best[0], 0
        while step[0] != END:
            lanes = blocks.real if abs(step[0]) == 1 or abs(step[0]) == 1 << 16 else restless
            _offer(spare, count, centres + step[0], lanes)
            step, count = step + 1, count + (bitmask(lanes) != 0)
            if count == BATCH or (count and step[0] == END):
                best, count = _choose(level, blocks, plan.smoothness, best, count), 0
        step = step + 1
    return best


@inline
def _or_leaving(
    level: Level, grid: Grid, blocks: Blocks, back: Pointer, place: tuple[int, int], best: Best
) -> Lanes:
    """The best vectors, or the other field's reverse where that leaves the picture and fits."""
    (j, i), spare = place, blocks.group[2]
    others = load(back + (j * grid.pitch + i), 16)
    reverse = splat(np.int32(2 * ZERO), 16) - others
    takes = leaves(level, blocks.group, reverse) & blocks.real
    if bitmask(takes):
        _offer(spare, 0, others, takes)
        measure(turned(level), _row_group(turned(level), grid, back, j, i, spare), 1)
        takes = takes & (load(tables(spare) + SADS, 16) <= best[2])
    return where(takes, reverse, best[0])


@routine
def sweep(level: Level, grid: Grid, band: Band, plan: Pass, fields: Fields, spare: Pointer) -> None:
    """One pass over a band."""
    for j in range(band[0], band[1]):
        for i in range(0, grid.columns, 16):
            place, real = j * grid.pitch + i, iota(np.int32, 16) < grid.columns - i
            group = _row_group(level, grid, fields.old, j, i, spare)
            blocks, own = (
                Blocks(group, fields.old + place, grid.pitch, real),
                load(fields.old + place, 16),
            )
            count = _offer_neighbours(blocks, _way_back(fields.back, grid, j, i, own, spare))
            best = own, splat(np.int32(UNTRIED), 16), own
            best = _choose(level, blocks, plan.smoothness, best, count)
            restless = real & (load(tables(spare) + SADS, 16) > (SETTLED if plan.finest else -1))
            best = _walk_rings(level, blocks, plan, best, restless)
            store(fields.new + place, _or_leaving(level, grid, blocks, fields.back, (j, i), best))
            store(fields.sads + place, best[2])


@inline
def _inherited(parent: Pointer, size: tuple[int, int], grid: Grid, j: int, i: int) -> int:
    """The doubled vector above block (j, i). On the top level, the parent's `size` is zero."""
    if size[0] == 0:
        return ZERO
    block, pitch = grid.block, grid.pitch
    v = min((j * block + block // 2) // (2 * COARSE_BLOCK), size[0] - 1)
    u = min((i * block + block // 2) // (2 * COARSE_BLOCK), size[1] - 1)
    dx, dy = unpack(parent[v * pitch + u])
    dx = clamp(dx, -LONGEST_INHERITED, LONGEST_INHERITED)
    return ZERO + 2 * ((clamp(dy, -LONGEST_INHERITED, LONGEST_INHERITED) << 16) + dx)


@routine
def inherit(new: Pointer, grid: Grid, band: Band, parent: Pointer, size: tuple[int, int]) -> None:
    """The vectors of the level above, doubled, on this level's grid."""
    for j in range(band[0], band[1]):
        for i in range(grid.columns):
            new[j * grid.pitch + i] = _inherited(parent, size, grid, j, i)


@routine
def _best_pan(level: Level, probes: Group, pans: Pointer, count: int) -> int:
    """The cheapest of `count` vectors for all the probes together."""
    cheapest, pan, table = 1 << 62, 0, tables(probes[2])
    for start in range(0, count, BATCH):
        size = min(count - start, BATCH)
        for k in range(size):
            store(table + (VECTORS + 16 * k), splat(pans[start + k], 16))
            store(table + (COSTS + 16 * k), splat(np.int32(0), 16))
        measure(level, probes, size)
        for k in range(size):
            x, y = unpack(pans[start + k])
            cost = total(load(table + (SADS + 16 * k), 16)) + PAN_LENGTH_COST * (abs(x) + abs(y))
            if cost < cheapest:
                cheapest, pan = cost, pans[start + k]
    return pan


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
    pans, count = retype(spare + GROUP_BYTES, np.int32), PROBES * PROBES
    for k in range(count):
        j, i = (2 * (k // PROBES) + 1) * rows, (2 * (k % PROBES) + 1) * columns
        pans[k] = _inherited(parent, size, grid, j // (2 * PROBES), i // (2 * PROBES))
    for k in range(len(_PAN_STEPS)):
        pans[count + k] = ZERO + _PAN_STEPS[k]
    pans[0] = _best_pan(level, probes, pans, count + len(_PAN_STEPS))
    for ring in range(len(_PAN_RINGS)):
        for k in range(_PAN_RINGS.shape[1]):
            pans[1 + k] = pans[0] + _PAN_RINGS[ring, k]
        pans[0] = _best_pan(level, probes, pans, 1 + _PAN_RINGS.shape[1])

    pan, sads = splat(pans[0], 16), tables(spare) + SADS
    for j in range(band[0], band[1]):
        for i in range(0, columns, 16):
            vectors = load(field + (j * pitch + i), 16)
            differs = (apart(vectors, pan) > PAN_ALIKE) & (lane < columns - i)
            if bitmask(differs):
                _offer(spare, 0, vectors, differs)
                _offer(spare, 1, pan, differs)
                measure(level, _row_group(level, grid, field, j, i, spare), 2)
                own, shared = load(sads, 16), load(sads + 16, 16)
                suits = differs & (shared <= own + (own >> 3) + PAN_MARGIN)
                store(field + (j * pitch + i), where(suits, pan, vectors))
