"""The rounding and clamping of the torch ops, inside kernels.

Triton's `//` and `%` truncate, as in C. Kernels shift where a negative number must round down.
"""

import triton
import triton.language as tl

from torchfruc._kernels.gpu.runtime.launching import fixed
from torchfruc._tuning import units

FARTHEST = fixed(float(units.FARTHEST))
_ROUNDER = fixed(1.5 * 2**23)  # a float32 this large has no fraction, so adding it rounds


@triton.jit
def clamp(value: tl.tensor, lowest: tl.tensor, highest: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(value, lowest), highest)


@triton.jit
def floor_divide(value: tl.tensor, divisor: tl.tensor) -> tl.tensor:
    """Python's `//`, for a positive divisor."""
    return tl.where(value < 0, value - divisor + 1, value) // divisor


@triton.jit
def some(flags: tl.tensor) -> tl.tensor:
    """Whether any lane of the program is flagged, as a scalar to branch on."""
    return tl.max(flags.to(tl.int32)) > 0


@triton.jit
def nearest(value: tl.tensor) -> tl.tensor:
    """A float32 under 2**22 as the nearest int32, the even one on a tie."""
    return ((value + _ROUNDER) - _ROUNDER).to(tl.int32)


@triton.jit
def fixed_point(pointer: tl.tensor, steps: tl.constexpr) -> tl.tensor:
    """Load a vector's x or y in `steps` to a pixel, as `ops.field.fixed_point` converts it."""
    value = tl.load(pointer).to(tl.float32)
    value = tl.where(value > -FARTHEST, tl.minimum(value, FARTHEST), -FARTHEST)  # NaN fails too
    return nearest(value * steps)


@triton.jit
def items(count: tl.tensor, LANES: tl.constexpr) -> tl.tensor:
    """This program's share of `count` items, as int64. Spare lanes repeat the last item.

    They then load what it loads and store what it stores, so they need no mask.
    """
    return tl.minimum(tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES), count - 1)


@triton.jit
def blocks(count: tl.tensor, rows: int, columns: int, LANES: tl.constexpr) -> tl.tuple:
    """This program's `items` of a (N, rows, columns) grid.

    Returns their index and sample as int64, and their row and column.
    """
    index = items(count, LANES)
    n = index // (rows * columns)
    cell = (index - n * (rows * columns)).to(tl.int32)
    return index, n, cell // columns, cell % columns
