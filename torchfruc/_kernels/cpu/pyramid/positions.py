"""The helpers of `ops.pyramid.positions`, for 16 blocks at a time, with a lane for each.

Positions are in quarter pixels, and times in ticks. A field is *packed*: each block's x and y are
the signed low and high half of one int32, so that one gather fetches both.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import dense
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import ArrayPair, clamp, nearest
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning.trajectories import FASTEST
from torchfruc._tuning.units import TICK_BITS, TICKS

FEW_BLOCKS = 1 << 14  # fewer are not worth a second thread

Points = tuple[Lanes, Lanes]  # the x and the y of 16 positions or vectors


class Grid(NamedTuple):
    """The size of a field. A block's side is 2**`bits` quarter pixels."""

    rows: int
    columns: int
    bits: int


def grid_of(vectors: Tensor, block: int) -> Grid:
    """Return the grid of (..., h, w) vectors on blocks of `block` pixels."""
    *_, rows, columns = vectors.shape
    return Grid(rows, columns, (4 * block).bit_length() - 1)


def packed(first: Tensor, second: Tensor) -> np.ndarray:
    """Pack two fields of (N, 2, h, w) vectors into one int32 array. (N, 2, h * w)"""
    count, _, rows, columns = first.shape
    out = np.empty((count, 2, rows * columns), np.int32)
    ticks = np.empty((count, 2), np.int32)
    ticks.fill(TICKS)
    fields = dense(first), dense(second)
    run(pack_fields, (count, 2), fields, ticks, out, alone=out.size < SMALL // 4)
    return out


@inline
def quarter_pixels(value: float) -> int:
    """Round one float32 component of a vector to quarter pixels, within `FASTEST`."""
    limit = np.float32(FASTEST)
    scaled = value * np.float32(4)
    return nearest(min(scaled, limit) if scaled > -limit else -limit)  # NaN becomes -limit


@inline
def _scaled(value: float, ticks: int) -> int:
    # The casts keep the arithmetic in 32 bits, so that twice as many lanes fit a register.
    steps = np.int32(np.int32(quarter_pixels(value) * ticks) + TICKS // 2) >> TICK_BITS
    return clamp(np.int32(steps), np.int32(-FASTEST), np.int32(FASTEST))


@kernel
def pack_fields(band: Band, fields: ArrayPair, ticks: np.ndarray, out: np.ndarray) -> None:
    """Pack how far two contiguous fields move in (N, 2) `ticks`. A band's rows are the sides."""
    n = band.n
    blocks = out.shape[2]
    for side in range(band.top, band.bottom):
        xs = address(fields[side], n)
        ys = xs + blocks
        target = address(out, n, side)
        duration = ticks[n, side]
        for k in range(blocks):
            target[k] = (_scaled(ys[k], duration) << 16) | (_scaled(xs[k], duration) & 0xFFFF)


@inline
def split(vectors: Lanes) -> Points:
    """Return the x and y of packed vectors."""
    return (vectors << 16) >> 16, vectors >> 16


@inline
def apart(a: Lanes, b: Lanes) -> Lanes:
    """Return the L1 distance between packed vectors. A bias that both have makes no difference."""
    steps = abs(a.bitcast(np.int16) - b.bitcast(np.int16))
    return simd.mix_pairs(steps, splat(np.int16(1), 32))


@inline
def part(values: Lanes, ticks: int) -> Lanes:
    """Return how far some motion goes in so many ticks, rounded."""
    return (values * ticks + TICKS // 2) >> TICK_BITS


@inline
def centres(grid: Grid, j: int, i: int) -> Points:
    """Return the centres of the 16 blocks from (j, i). Past the row's end, the last repeats."""
    columns = min(simd.iota(np.int32, 16) + i, grid.columns - 1)
    half_block = 1 << (grid.bits - 1)
    return (columns << grid.bits) + half_block, splat(np.int32((j << grid.bits) + half_block), 16)


@inline
def _nearest_block(grid: Grid, x: Lanes, y: Lanes) -> Points:
    """Return the column and the row of the block at each position, or of the nearest one."""
    return clamp(x >> grid.bits, 0, grid.columns - 1), clamp(y >> grid.bits, 0, grid.rows - 1)


@inline
def at(field: Pointer, grid: Grid, x: Lanes, y: Lanes) -> Lanes:
    """Return what a plane of one value per block holds at these positions."""
    column, row = _nearest_block(grid, x, y)
    return simd.pick(field, row * grid.columns + column)


@inline
def square(plane: Pointer, rows: int, columns: int, top: int, left: int) -> Lanes:
    """Return the values of the 4x4 blocks from (top, left). The grid's edge repeats."""
    if (min(top, left) >= 0) & (top + 4 <= rows) & (left + 4 <= columns):
        return simd.load_rows(plane + (top * columns + left), columns, 4, 4)
    lane = simd.iota(np.int32, 16)
    row = clamp((lane >> 2) + top, 0, rows - 1)
    column = clamp((lane & 3) + left, 0, columns - 1)
    return simd.pick(plane, row * columns + column)


@routine
def crossing(fields: Pointer, grid: Grid, j: int, i: int, ticks: int) -> Points:
    """Return the motion through the 16 blocks from (j, i) at a time, from frame0 to frame1.

    `fields` is the packed forward field, followed by the backward one. Blocks draw on the two in
    turn, as on a chessboard. The torch op searches both for every block and then chooses; here each
    lane searches only its own.
    """
    x, y = centres(grid, j, i)
    half_block = 1 << (grid.bits - 1)
    area = grid.rows * grid.columns
    is_forward = (((x >> grid.bits) + j) & 1) == 0
    own_field = where(is_forward, splat(np.int32(0), 16), area)
    other_field = where(is_forward, splat(np.int32(area), 16), 0)
    elapsed = where(is_forward, splat(np.int32(ticks), 16), TICKS - ticks)

    # Each field's vector at the block suggests where the path through it starts.
    index = (y >> grid.bits) * grid.columns + (x >> grid.bits)
    dx, dy = split(simd.pick(fields, own_field + index))
    other_dx, other_dy = split(simd.pick(fields, other_field + index))
    first = _nearest_block(grid, x - part(dx, elapsed), y - part(dy, elapsed))
    second = _nearest_block(grid, x + part(other_dx, elapsed), y + part(other_dy, elapsed))
    guesses_differ = simd.bitmask((first[0] != second[0]) | (first[1] != second[1])) != 0

    # Of the nine blocks around each guess, keep the one whose vector lands nearest.
    best = splat(np.int32(0), 16)
    least_miss = splat(np.int32(1 << 30), 16)
    for k in range(18 if guesses_differ else 9):
        column, row = first if k < 9 else second
        column = clamp(column + (k % 3 - 1), 0, grid.columns - 1)
        row = clamp(row + (k % 9 // 3 - 1), 0, grid.rows - 1)
        vectors = simd.pick(fields, own_field + row * grid.columns + column)
        dx, dy = split(vectors)
        miss = abs((column << grid.bits) + half_block + part(dx, elapsed) - x)
        miss += abs((row << grid.bits) + half_block + part(dy, elapsed) - y)
        best = where(miss < least_miss, vectors, best)
        least_miss = min(miss, least_miss)
    dx, dy = split(best)
    return where(is_forward, dx, -dx), where(is_forward, dy, -dy)


@inline
def store_blocks(row: Pointer, values: Lanes, count: int, scratch: Pointer) -> None:
    """Write 16 lanes, or only the first `count` if the row ends there."""
    if count >= 16:
        store(row, values)
    else:
        store(scratch.bitcast(row), values)
        simd.copy_row(row, scratch.bitcast(row), count)
