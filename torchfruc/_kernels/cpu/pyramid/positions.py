"""Twin of `ops.pyramid.positions`, with 16 blocks or nodes as the lanes of a vector.

A field is packed: each block's x and y, in quarter pixels, are the halves of one int32.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import dense
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import clamp, nearest
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning.trajectories import FASTEST
from torchfruc._tuning.units import TICK_BITS, TICKS

FEW_BLOCKS = 1 << 14  # fewer are not worth a second thread


class Grid(NamedTuple):
    """The size of a field, and the shift from a position to its block."""

    rows: int
    columns: int
    bits: int


def grid_of(vectors: Tensor, block: int) -> Grid:
    """That of (..., h, w) vectors."""
    return Grid(vectors.shape[-2], vectors.shape[-1], (4 * block).bit_length() - 1)


def packed(first: Tensor, second: Tensor, ticks: np.ndarray | None = None) -> np.ndarray:
    """Two sets of (N, 2, h, w) vectors as (N, 2, h * w); with (N, 2) `ticks`, that part of them."""
    count = len(first)
    planes = tuple(dense(x).reshape(count, 2, -1) for x in (first, second))
    out = np.empty((count, 2, planes[0].shape[2]), np.int32)
    scales = np.full((count, 2), TICKS, np.int32) if ticks is None else ticks
    run(_pack, (count, 2), planes, scales, out, alone=out.size < SMALL // 4)
    return out


@inline
def quarter_pixels(value: float) -> int:
    """Of one float32."""
    limit = np.float32(FASTEST)
    scaled = value * np.float32(4)
    return nearest(min(scaled, limit) if scaled > -limit else -limit)  # NaN fails the test


@inline
def _scaled(value: float, ticks: int) -> int:
    steps = np.int32(np.int32(quarter_pixels(value) * ticks) + TICKS // 2) >> TICK_BITS
    return clamp(np.int32(steps), np.int32(-FASTEST), np.int32(FASTEST))


@kernel
def _pack(band: Band, planes: tuple[np.ndarray, ...], scales: np.ndarray, out: np.ndarray) -> None:
    n, size = band.n, out.shape[2]
    for side in range(band.top, band.bottom):
        xs, field, ticks = address(planes[side], n), address(out, n, side), scales[n, side]
        for k in range(size):
            field[k] = _scaled(xs[size + k], ticks) << 16 | _scaled(xs[k], ticks) & 0xFFFF


@inline
def split(vectors: Lanes) -> tuple[Lanes, Lanes]:
    """The x and y of packed vectors."""
    return vectors << 16 >> 16, vectors >> 16


@inline
def apart(a: Lanes, b: Lanes) -> Lanes:
    """The distance across plus the distance down between 16 packed vectors."""
    steps = abs(a.bitcast(np.int16) - b.bitcast(np.int16))
    return simd.mix_pairs(steps, splat(np.int16(1), 32))


@inline
def part(values: Lanes, ticks: int) -> Lanes:
    return (values * ticks + TICKS // 2) >> TICK_BITS


@inline
def centres(grid: Grid, j: int, i: int) -> tuple[Lanes, Lanes]:
    """The x and y of the 16 blocks from (j, i). Past the row's end, the last one repeats."""
    columns, half = min(simd.iota(np.int32, 16) + i, grid.columns - 1), 1 << (grid.bits - 1)
    return (columns << grid.bits) + half, splat(np.int32((j << grid.bits) + half), 16)


@inline
def _block(grid: Grid, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    return clamp(x >> grid.bits, 0, grid.columns - 1), clamp(y >> grid.bits, 0, grid.rows - 1)


@inline
def at(field: Pointer, grid: Grid, x: Lanes, y: Lanes) -> Lanes:
    """What the blocks at these positions hold."""
    column, row = _block(grid, x, y)
    return simd.pick(field, row * grid.columns + column)


@inline
def square(plane: Pointer, rows: int, columns: int, top: int, left: int) -> Lanes:
    """What the 4x4 blocks from (top, left) hold. The grid's edge repeats."""
    if (min(top, left) >= 0) & (top + 4 <= rows) & (left + 4 <= columns):
        return simd.load_rows(plane + (top * columns + left), columns, 4, 4)
    lane = simd.iota(np.int32, 16)
    y, x = clamp((lane >> 2) + top, 0, rows - 1), clamp((lane & 3) + left, 0, columns - 1)
    return simd.pick(plane, y * columns + x)


@routine
def crossing(fields: Pointer, grid: Grid, j: int, i: int, ticks: int) -> tuple[Lanes, Lanes]:
    """The motion through the 16 blocks from (j, i). The backward field follows the forward one."""
    (x, y), half, area = centres(grid, j, i), 1 << (grid.bits - 1), grid.rows * grid.columns
    white = ((x >> grid.bits) + j) & 1 == 0
    own = where(white, splat(np.int32(0), 16), area)
    other = where(white, splat(np.int32(area), 16), 0)
    elapsed = where(white, splat(np.int32(ticks), 16), TICKS - ticks)
    home = (y >> grid.bits) * grid.columns + (x >> grid.bits)
    dx, dy = split(simd.pick(fields, own + home))
    back_x, back_y = split(simd.pick(fields, other + home))
    first = _block(grid, x - part(dx, elapsed), y - part(dy, elapsed))
    second = _block(grid, x + part(back_x, elapsed), y + part(back_y, elapsed))
    differ = simd.bitmask((first[0] != second[0]) | (first[1] != second[1])) != 0

    best, least = home, splat(np.int32(1 << 30), 16)
    for k in range(18 if differ else 9):
        column, row = first if k < 9 else second
        column = clamp(column + (k % 3 - 1), 0, grid.columns - 1)
        row = clamp(row + (k % 9 // 3 - 1), 0, grid.rows - 1)
        vectors = simd.pick(fields, own + row * grid.columns + column)
        dx, dy = split(vectors)
        miss = abs((column << grid.bits) + half + part(dx, elapsed) - x)
        miss += abs((row << grid.bits) + half + part(dy, elapsed) - y)
        best, least = where(miss < least, vectors, best), min(miss, least)
    dx, dy = split(best)
    return where(white, dx, -dx), where(white, dy, -dy)


@inline
def store_blocks(row: Pointer, values: Lanes, count: int, spare: Pointer) -> None:
    """Write the first `count` of 16 lanes, or all."""
    if count >= 16:
        store(row, values)
    else:
        store(spare.bitcast(row), values)
        simd.copy_row(row, spare.bitcast(row), count)
