"""The passes that improve a field on one level of the pyramid search.

Each lane of a vector is one of 16 neighbouring blocks. A field has a margin of one repeated block
all round, so the neighbours of 16 blocks are eight plain loads.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid import matching
from torchfruc._kernels.cpu.pyramid.matching import (
    COSTS,
    SADS,
    UNTRIED,
    VECTORS,
    ZERO,
    Group,
    Level,
)
from torchfruc._kernels.cpu.pyramid.positions import apart
from torchfruc._kernels.cpu.pyramid.regions import CACHED
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import as_int, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, store, where
from torchfruc._tuning import search as tuning

END = 1 << 30  # closes a ring of steps; a second one closes the sweep


Rows = tuple[int, int]  # the first row of blocks, and the one after the last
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
def add_margin(field: Pointer, grid: Grid, band: Rows) -> None:
    """Repeat the outermost blocks of a band that has been written."""
    _, rows, columns, pitch = grid
    for j in range(band[0], band[1]):
        row = field + j * pitch
        row[-1], row[columns] = row[0], row[columns - 1]
        if j == 0:
            simd.copy_row(row + (-pitch - 1), row - 1, columns + 2)
        if j == rows - 1:
            simd.copy_row(row + (pitch - 1), row - 1, columns + 2)


@inline
def row_group(level: Level, grid: Grid, field: Pointer, j: int, i: int, spare: Pointer) -> Group:
    """The 16 blocks from (j, i). Past the row's end, the last one repeats."""
    block, _, columns, pitch = grid
    if level.area > CACHED:
        matching.fetch_ahead(level, block, j, i, as_int(field[j * pitch + i]))
    across = min(simd.iota(np.int32, 16) + i, columns - 1)
    return matching.gather(level, block, splat(np.int32(j), 16), across, spare)


@inline
def _neighbour(at: Pointer, pitch: int, k: int) -> Lanes:
    """The kth of the eight neighbours, in raster order."""
    k += k >= 4
    return load(at + ((k // 3 - 1) * pitch + k % 3 - 1), 16)


@inline
def offer(spare: Pointer, k: int, vectors: Lanes, tried: Lanes) -> None:
    """Make `vectors` the kth candidate of the blocks for which `tried` holds."""
    store(matching.tables(spare) + (VECTORS + 16 * k), vectors)
    store(matching.tables(spare) + (COSTS + 16 * k), where(tried, splat(np.int32(0), 16), UNTRIED))


@routine
def _choose(level: Level, blocks: Blocks, smoothness: int, best: Best, count: int) -> Best:
    """The best after `count` more candidates."""
    group, at, pitch, _ = blocks
    table = matching.tables(group[2])
    for row in range(0, 16 * count, 16):
        vectors, roughness = load(table + (VECTORS + row), 16), splat(np.int32(0), 16)
        for k in range(8):
            roughness += min(apart(_neighbour(at, pitch, k), vectors), tuning.DISTANCE_CAP)
        costs = roughness * smoothness | load(table + (COSTS + row), 16)
        store(table + (COSTS + row), where(costs < best[1], costs, UNTRIED))  # or it has lost
    matching.measure(level, group, count)
    for row in range(0, 16 * count, 16):
        vectors, sads = load(table + (VECTORS + row), 16), load(table + (SADS + row), 16)
        costs = load(table + (COSTS + row), 16) + sads * tuning.SAD_WEIGHT
        wins = costs < best[1]
        best = where(wins, vectors, best[0]), min(costs, best[1]), where(wins, sads, best[2])
    return best


@inline
def _way_back(back: Pointer, grid: Grid, j: int, i: int, vectors: Lanes, spare: Pointer) -> Lanes:
    """The reverse of the other field's vector where each of `vectors` lands."""
    (block, rows, columns, pitch), (dx, dy) = grid, matching.unpack(vectors)
    bits, found = 5 + block // 16, matching.tables(spare) + SADS
    x = clamp(simd.iota(np.int32, 16) + i + ((dx + 2 * block) >> bits), 0, columns - 1)
    store(found, clamp(((dy + 2 * block) >> bits) + j, 0, rows - 1) * pitch + x)
    for k in range(16):
        found[k] = 2 * ZERO - back[found[k]]
    return load(found, 16)


@inline
def _offer_neighbours(blocks: Blocks, way_back: Lanes) -> int:
    """Offer the blocks' own vectors, their neighbours', rest, and `way_back`. Returns the count."""
    (_, _, spare), at, pitch, real = blocks
    offer(spare, 0, load(at, 16), real)
    count = 1
    for k in range(10):
        vectors = splat(np.int32(ZERO), 16) if k == 8 else way_back
        if k < 8:
            vectors = _neighbour(at, pitch, k)
        fresh = real  # most neighbours repeat one another
        for row in range(0, 16 * count, 16):
            fresh = fresh & (vectors != load(matching.tables(spare) + (VECTORS + row), 16))
        offer(spare, count, vectors, fresh)
        count += simd.bitmask(fresh) != 0
    return count


@inline
def _walk_rings(level: Level, blocks: Blocks, plan: Pass, best: Best, restless: Lanes) -> Best:
    """Try each ring around the best so far. Only `restless` blocks take long steps."""
    step, spare = plan.steps, blocks.group[2]
    while step[0] != END:
        centres, count = best[0], 0
        while step[0] != END:
            lanes = blocks.real if abs(step[0]) == 1 or abs(step[0]) == 1 << 16 else restless
            offer(spare, count, centres + step[0], lanes)
            step, count = step + 1, count + (simd.bitmask(lanes) != 0)
            if count == matching.BATCH or (count and step[0] == END):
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
    takes = matching.leaves(level, blocks.group, reverse) & blocks.real
    if simd.bitmask(takes):
        offer(spare, 0, others, takes)
        matching.measure(
            matching.turned(level), row_group(matching.turned(level), grid, back, j, i, spare), 1
        )
        takes = takes & (load(matching.tables(spare) + SADS, 16) <= best[2])
    return where(takes, reverse, best[0])


@routine
def sweep(level: Level, grid: Grid, band: Rows, plan: Pass, fields: Fields, spare: Pointer) -> None:
    """One pass over a band."""
    for j in range(band[0], band[1]):
        for i in range(0, grid.columns, 16):
            place, real = j * grid.pitch + i, simd.iota(np.int32, 16) < grid.columns - i
            group = row_group(level, grid, fields.old, j, i, spare)
            blocks = Blocks(group, fields.old + place, grid.pitch, real)
            own = load(blocks.at, 16)
            count = _offer_neighbours(blocks, _way_back(fields.back, grid, j, i, own, spare))
            best = own, splat(np.int32(UNTRIED), 16), own
            best = _choose(level, blocks, plan.smoothness, best, count)
            restless = real & (
                load(matching.tables(spare) + SADS, 16) > (tuning.SETTLED if plan.finest else -1)
            )
            best = _walk_rings(level, blocks, plan, best, restless)
            store(fields.new + place, _or_leaving(level, grid, blocks, fields.back, (j, i), best))
            store(fields.sads + place, best[2])
