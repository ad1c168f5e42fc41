"""One pass that improves a field on a level of the pyramid search: `_Matcher.sweep` in the op.

The torch op measures every candidate of every block. Here a candidate is skipped if it cannot win:
if it repeats an earlier one, or if its smoothness cost alone is as high as the best cost so far.

A group is 16 consecutive blocks of a row. A field has a margin of one repeated block all round, so
the neighbours of a group are eight plain loads.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid import matching
from torchfruc._kernels.cpu.pyramid.matching import (
    COSTS,
    SADS,
    SKIPPED,
    VECTORS,
    ZERO_VECTOR,
    Group,
    Level,
    set_candidate,
    tables,
)
from torchfruc._kernels.cpu.pyramid.positions import apart
from torchfruc._kernels.cpu.pyramid.regions import CACHED
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Span, as_int, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, store, where
from torchfruc._tuning import search as tuning

END = 1 << 30  # in a list of packed steps, this ends a ring; a second one ends the sweep

_QUARTER_ACROSS = matching.pack_step(1, 0)
_QUARTER_DOWN = matching.pack_step(0, 1)


class BlockGrid(NamedTuple):
    """The blocks of a level: their side in pixels, their number, and the pitch of their fields."""

    block: int
    rows: int
    columns: int
    pitch: int


class Fields(NamedTuple):
    """What a pass reads and writes. Each points to the first block, inside the margin.

    Attributes:
        old: This direction's vectors from the pass before.
        opposite: The other direction's vectors from the pass before.
        new, sads: The vectors that this pass finds, and their SADs.
    """

    old: Pointer
    opposite: Pointer
    new: Pointer
    sads: Pointer


class SweepSettings(NamedTuple):
    """A sweep's rings of packed steps, its smoothness, and whether it is on the finest level."""

    rings: Pointer
    smoothness: int
    finest: bool


class Blocks(NamedTuple):
    """A group, its place in the `old` field, and a mask of the lanes before the row's end."""

    group: Group
    old: Pointer
    pitch: int
    valid: Lanes


class Best(NamedTuple):
    """The best candidate so far for each block of a group."""

    vectors: Lanes
    costs: Lanes
    sads: Lanes


@routine
def add_margin(field: Pointer, grid: BlockGrid, band: Span) -> None:
    """Repeat the outermost blocks of a band of rows that has been written."""
    _, rows, columns, pitch = grid
    for j in range(band[0], band[1]):
        row = field + j * pitch
        row[-1] = row[0]
        row[columns] = row[columns - 1]
        if j == 0:
            simd.copy_row(row + (-pitch - 1), row - 1, columns + 2)
        if j == rows - 1:
            simd.copy_row(row + (pitch - 1), row - 1, columns + 2)


@inline
def group_at(
    level: Level, grid: BlockGrid, field: Pointer, j: int, i: int, scratch: Pointer
) -> Group:
    """Load the group that starts at block (j, i). Past the row's end, the last block repeats."""
    if level.area > CACHED:
        matching.prefetch_below(level, grid.block, j, i, as_int(field[j * grid.pitch + i]))
    columns = min(simd.iota(np.int32, 16) + i, grid.columns - 1)
    return matching.load_group(level, grid.block, splat(np.int32(j), 16), columns, scratch)


@inline
def _neighbour(old: Pointer, pitch: int, k: int) -> Lanes:
    """Return the vectors of the kth of the eight neighbours, in raster order."""
    k += k >= 4  # of the nine places, skip the centre
    return load(old + ((k // 3 - 1) * pitch + k % 3 - 1), 16)


@routine
def _keep_best(
    level: Level, blocks: Blocks, smoothness: int, best: Best, count: int, neighbours_tried: bool
) -> Best:
    """Try the group's first `count` candidates. Of equal costs, the earliest wins.

    Once the neighbours' vectors have been tried, a candidate that equals one of them is skipped.
    """
    group, old, pitch, _ = blocks
    table = tables(group.scratch)
    least_distance = 1 if neighbours_tried else 0
    for row in range(0, 16 * count, 16):
        vectors = load(table + (VECTORS + row), 16)
        roughness = splat(np.int32(0), 16)
        nearest = splat(np.int32(1), 16)
        for k in range(8):
            distance = apart(_neighbour(old, pitch, k), vectors)
            roughness += min(distance, tuning.DISTANCE_CAP)
            nearest = min(nearest, distance)
        costs = roughness * smoothness + load(table + (COSTS + row), 16)
        may_win = (costs < best.costs) & (nearest >= least_distance)
        store(table + (COSTS + row), where(may_win, costs, SKIPPED))
    matching.measure(level, group, count)
    for row in range(0, 16 * count, 16):
        vectors = load(table + (VECTORS + row), 16)
        sads = load(table + (SADS + row), 16)
        costs = load(table + (COSTS + row), 16) + sads * tuning.SAD_WEIGHT
        wins = costs < best.costs
        best = Best(
            vectors=where(wins, vectors, best.vectors),
            costs=min(costs, best.costs),
            sads=where(wins, sads, best.sads),
        )
    return best


@inline
def _reverse_at_landing(
    opposite: Pointer, grid: BlockGrid, j: int, i: int, vectors: Lanes, scratch: Pointer
) -> Lanes:
    """Return the reverse of the opposite field's vector where each of a group's `vectors` lands."""
    block, rows, columns, pitch = grid
    dx, dy = matching.unpack(vectors)
    block_bits = 5 + block // 16  # in quarter pixels a block's side is 2**5 or 2**6
    column = clamp(simd.iota(np.int32, 16) + i + ((dx + 2 * block) >> block_bits), 0, columns - 1)
    row = clamp(((dy + 2 * block) >> block_bits) + j, 0, rows - 1)
    lanes = tables(scratch) + SADS  # free until the first candidates are measured
    store(lanes, row * pitch + column)
    for k in range(16):
        lanes[k] = 2 * ZERO_VECTOR - opposite[lanes[k]]
    return load(lanes, 16)


@inline
def _set_first_candidates(blocks: Blocks, reverse: Lanes) -> int:
    """Propose each block's own vector, its neighbours', zero and `reverse`. Returns the count."""
    group, old, pitch, valid = blocks
    set_candidate(group.scratch, 0, load(old, 16), valid)
    count = 1
    for k in range(10):
        vectors = splat(np.int32(ZERO_VECTOR), 16) if k == 8 else reverse
        if k < 8:
            vectors = _neighbour(old, pitch, k)
        is_new = valid  # most neighbours repeat one another
        for row in range(0, 16 * count, 16):
            is_new = is_new & (vectors != load(tables(group.scratch) + (VECTORS + row), 16))
        set_candidate(group.scratch, count, vectors, is_new)
        count += simd.bitmask(is_new) != 0  # a candidate that no block wants is overwritten
    return count


@inline
def _try_rings(
    level: Level, blocks: Blocks, settings: SweepSettings, best: Best, unsettled: Lanes
) -> Best:
    """Try each ring around the best vectors so far. A settled block tries only quarter pixels."""
    step = settings.rings
    while step[0] != END:
        centres = best.vectors
        count = 0
        while step[0] != END:
            is_short = abs(step[0]) == _QUARTER_ACROSS or abs(step[0]) == _QUARTER_DOWN
            wanted = blocks.valid if is_short else unsettled
            set_candidate(blocks.group.scratch, count, centres + step[0], wanted)
            count += simd.bitmask(wanted) != 0
            step = step + 1
            if count == matching.MAX_CANDIDATES or (count and step[0] == END):
                best = _keep_best(level, blocks, settings.smoothness, best, count, True)
                count = 0
        step = step + 1
    return best


@inline
def _follow_out_of_picture(
    level: Level, grid: BlockGrid, blocks: Blocks, opposite: Pointer, j: int, i: int, best: Best
) -> Lanes:
    """Return the group's new vectors.

    What moves out of the picture has no match, but the opposite field in its place may have one.
    Such a block takes the reverse of that vector, if it matches at least as well as the best.
    """
    scratch = blocks.group.scratch
    theirs = load(opposite + (j * grid.pitch + i), 16)
    reverse = splat(np.int32(2 * ZERO_VECTOR), 16) - theirs
    takes = matching.leaves_picture(level, blocks.group, reverse) & blocks.valid
    if simd.bitmask(takes):
        their_level = matching.reversed_level(level)
        set_candidate(scratch, 0, theirs, takes)
        matching.measure(their_level, group_at(their_level, grid, opposite, j, i, scratch), 1)
        takes = takes & (load(tables(scratch) + SADS, 16) <= best.sads)
    return where(takes, reverse, best.vectors)


@routine
def sweep(
    level: Level,
    grid: BlockGrid,
    band: Span,
    settings: SweepSettings,
    fields: Fields,
    scratch: Pointer,
) -> None:
    """Make one pass over a band of rows of blocks."""
    settled_sad = tuning.SETTLED if settings.finest else -1  # on coarser levels no block settles
    for j in range(band[0], band[1]):
        for i in range(0, grid.columns, 16):
            at = j * grid.pitch + i
            valid = simd.iota(np.int32, 16) < grid.columns - i
            group = group_at(level, grid, fields.old, j, i, scratch)
            blocks = Blocks(group, fields.old + at, grid.pitch, valid)
            own = load(blocks.old, 16)

            reverse = _reverse_at_landing(fields.opposite, grid, j, i, own, scratch)
            count = _set_first_candidates(blocks, reverse)
            none_yet = Best(vectors=own, costs=splat(np.int32(SKIPPED), 16), sads=own)
            best = _keep_best(level, blocks, settings.smoothness, none_yet, count, False)

            own_sads = load(tables(scratch) + SADS, 16)  # those of the first candidate
            best = _try_rings(level, blocks, settings, best, valid & (own_sads > settled_sad))
            vectors = _follow_out_of_picture(level, grid, blocks, fields.opposite, j, i, best)
            store(fields.new + at, vectors)
            store(fields.sads + at, best.sads)
