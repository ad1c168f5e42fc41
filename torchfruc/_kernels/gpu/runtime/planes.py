"""Reading dense planes: luma, masks, and grids of integers.

A `box` is the top, left, bottom and right of some pixels, the last two inclusive. A `plane` is a
pointer to its first pixel, its width, and the box that is read. Offsets in a plane fit 32 bits.
Those of samples do not, so a sample's number is always int64.
"""

import triton
import triton.language as tl

from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, fixed_point


@triton.jit
def plane_of(planes: tl.tensor, n: tl.tensor, height: int, width: int) -> tl.tuple:
    """The whole of plane `n`."""
    return planes + n * height * width, width, (0, 0, height - 1, width - 1)


@triton.jit
def pointers(plane: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Pointers to some pixels. Outside the box, its edge repeats."""
    first, width, box = plane
    return first + (clamp(y, box[0], box[2]) * width + clamp(x, box[1], box[3]))


@triton.jit
def read(plane: tl.tuple, y: tl.tensor, x: tl.tensor, mask: tl.tensor = None) -> tl.tensor:
    """Load pixels as int32. Outside the box, its edge repeats. What is masked is undefined."""
    return tl.load(pointers(plane, y, x), mask).to(tl.int32)


@triton.jit
def read_along(
    plane: tl.tuple, y: tl.tensor, x: tl.tensor, dy: tl.tensor, dx: tl.tensor
) -> tl.tensor:
    """What lies (dy, dx) half pixels from some pixels: the mean of the two on either side."""
    y = y + (dy >> 1)
    x = x + (dx >> 1)
    return (read(plane, y, x) + read(plane, y + (dy & 1), x + (dx & 1)) + 1) >> 1


@triton.jit
def inside(box: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    return (y >= box[0]) & (y <= box[2]) & (x >= box[1]) & (x <= box[3])


@triton.jit
def field_of(fields: tl.tensor, n: tl.tensor, height: int, width: int, block: int) -> tl.tuple:
    """Sample `n` of (N, 2, h, w) vectors for `vector_at`: their x, the step to y, and `block`."""
    rows = tl.cdiv(height, block)
    columns = tl.cdiv(width, block)
    return plane_of(fields, 2 * n, rows, columns), rows * columns, block


@triton.jit
def vector_at(field: tl.tuple, y: tl.tensor, x: tl.tensor, STEPS: tl.constexpr) -> tl.tuple:
    """The (y, x) of the vectors at some pixels, in `STEPS` to a pixel."""
    plane, cells, block = field
    at = pointers(plane, y // block, x // block)
    return fixed_point(at + cells, STEPS), fixed_point(at, STEPS)


@triton.jit
def squares(
    count: tl.tensor, height: int, width: int, SIDE: tl.constexpr, LANES: tl.constexpr
) -> tl.tuple:
    """`blocks` of a frame, for a (SIDE, LANES, SIDE) tile: a thread takes one column of a square.

    Returns their index, sample, top and left, and the tile's steps down and across.
    """
    index, n, row, column = blocks(count, tl.cdiv(height, SIDE), tl.cdiv(width, SIDE), LANES)
    down = tl.arange(0, SIDE)[:, None, None]
    across = tl.arange(0, SIDE)[None, :]
    return index[:, None], n[:, None], row[:, None] * SIDE, column[:, None] * SIDE, down, across


@triton.jit
def total(tile: tl.tensor) -> tl.tensor:
    """The sum over each square of a tile from `squares`. (LANES, 1)"""
    return tl.sum(tl.sum(tile, 0), 1, keep_dims=True)
