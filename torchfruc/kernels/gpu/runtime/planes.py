"""Reading dense planes: luma, masks, and grids of integers.

A `box` is the top, left, bottom and right of some pixels, the last two inclusive. A `plane` is a
pointer to its first pixel, its width, and the box that is read. Offsets in a plane fit 32 bits.
Those of samples do not, so a sample's number is always int64.
"""

import triton
import triton.language as tl

from torchfruc.kernels.gpu.runtime.integers import clamp, fixed_point


@triton.jit
def plane_of(planes: tl.tensor, n: tl.tensor, height: int, width: int) -> tl.tuple:
    """The whole of plane `n`."""
    return planes + n * height * width, width, (0, 0, height - 1, width - 1)


@triton.jit
def pointers(plane: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Where some pixels are. Outside the box, its edge repeats."""
    first, width, box = plane
    return first + (clamp(y, box[0], box[2]) * width + clamp(x, box[1], box[3]))


@triton.jit
def read(plane: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Those pixels, as int32."""
    return tl.load(pointers(plane, y, x)).to(tl.int32)


@triton.jit
def inside(box: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    return (y >= box[0]) & (y <= box[2]) & (x >= box[1]) & (x <= box[3])


@triton.jit
def field_of(fields: tl.tensor, n: tl.tensor, height: int, width: int, block: int) -> tl.tuple:
    """Sample `n` of (N, 2, h, w) vectors, one for each block of a frame."""
    rows, columns = tl.cdiv(height, block), tl.cdiv(width, block)
    return plane_of(fields, 2 * n, rows, columns), rows * columns, block


@triton.jit
def vector_at(field: tl.tuple, y: tl.tensor, x: tl.tensor, STEPS: tl.constexpr) -> tl.tuple:
    """The (y, x) of the vectors at some pixels, in `STEPS` to a pixel."""
    plane, cells, block = field
    at = pointers(plane, y // block, x // block)
    return fixed_point(at + cells, STEPS), fixed_point(at, STEPS)
