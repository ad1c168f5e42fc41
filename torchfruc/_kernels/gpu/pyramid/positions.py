"""Places on a grid of blocks: (y, x) in quarter pixels, with times in ticks."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchfruc._kernels.gpu.runtime.integers import clamp, fixed_point
from torchfruc._kernels.gpu.runtime.launching import fixed
from torchfruc._tuning import trajectories as tuning
from torchfruc._tuning import units

FASTEST = fixed(tuning.FASTEST)
PHASES = fixed(units.PHASES)
TICKS = fixed(units.TICKS)
TICK_BITS = fixed(units.TICK_BITS)
_NO_MISS = fixed(1 << 30)  # more than any candidate misses by


class Grid(NamedTuple):
    """The blocks of a frame, whose side is 2**bits pixels."""

    rows: tl.tensor
    columns: tl.tensor
    bits: tl.tensor


def side_bits(block: int) -> int:
    """Return the `bits` of a `Grid` whose blocks have this side."""
    return block.bit_length() - 1


@triton.jit
def quarter_pixels(pointer: tl.tensor) -> tl.tensor:
    """Load a vector's x or y in quarter pixels."""
    return clamp(fixed_point(pointer, 4), -FASTEST, FASTEST)


@triton.jit
def part(vector: tl.tensor, ticks: tl.tensor) -> tl.tensor:
    """How far a vector's x or y goes in so many ticks."""
    return (vector * ticks + TICKS // 2) >> TICK_BITS


@triton.jit
def length(dy: tl.tensor, dx: tl.tensor) -> tl.tensor:
    return tl.abs(dy) + tl.abs(dx)


@triton.jit
def _centre(grid: Grid, line: tl.tensor) -> tl.tensor:
    """The centre of a row or a column of blocks."""
    return (4 * line + 2) << grid.bits


@triton.jit
def _block_at(grid: Grid, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    row = y >> (grid.bits + 2)
    column = x >> (grid.bits + 2)
    return clamp(row, 0, grid.rows - 1), clamp(column, 0, grid.columns - 1)


@triton.jit
def _vector(field: tl.tensor, grid: Grid, row: tl.tensor, column: tl.tensor) -> tl.tuple:
    x_pointer = field + (row * grid.columns + column)
    return quarter_pixels(x_pointer + grid.rows * grid.columns), quarter_pixels(x_pointer)


@triton.jit
def at(field: tl.tensor, grid: Grid, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    """The vectors of one sample's field at these places."""
    row, column = _block_at(grid, y, x)
    return _vector(field, grid, row, column)


@triton.jit
def _nearest(
    fields: tl.tuple, grid: Grid, y: tl.tensor, x: tl.tensor, ticks: tl.tensor
) -> tl.tuple:
    """The first field's vector that lands nearest to (y, x).

    Each field suggests where that one starts, and the nine blocks around both places are tried.
    """
    best_y = tl.zeros_like(y)
    best_x = tl.zeros_like(x)
    least = best_y + _NO_MISS
    for k in tl.static_range(2):
        dy, dx = at(fields[k], grid, y, x)
        sign = 2 * k - 1  # against the first field, and along the second
        row, column = _block_at(grid, y + sign * part(dy, ticks), x + sign * part(dx, ticks))
        for near in range(9):
            j = clamp(row + (near // 3 - 1), 0, grid.rows - 1)
            i = clamp(column + (near % 3 - 1), 0, grid.columns - 1)
            dy, dx = _vector(fields[0], grid, j, i)
            landing_y = _centre(grid, j) + part(dy, ticks)
            landing_x = _centre(grid, i) + part(dx, ticks)
            miss = length(landing_y - y, landing_x - x)
            best_y = tl.where(miss < least, dy, best_y)
            best_x = tl.where(miss < least, dx, best_x)
            least = tl.minimum(least, miss)
    return best_y, best_x


@triton.jit
def crossing(
    fields: tl.tuple, grid: Grid, row: tl.tensor, column: tl.tensor, ticks: tl.tensor
) -> tl.tuple:
    """The motion through blocks at a time, and the places in frame0 where it starts.

    The blocks draw on the forward and the backward field in turn, as on a chessboard.
    """
    ahead, back = fields
    is_forward = (row + column) % 2 == 0
    y = _centre(grid, row)
    x = _centre(grid, column)
    own_first = tl.where(is_forward, ahead, back), tl.where(is_forward, back, ahead)
    dy, dx = _nearest(own_first, grid, y, x, tl.where(is_forward, ticks, TICKS - ticks))
    dy = tl.where(is_forward, dy, -dy)
    dx = tl.where(is_forward, dx, -dx)
    return dy, dx, y - part(dy, ticks), x - part(dx, ticks)
