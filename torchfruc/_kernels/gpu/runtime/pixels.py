"""Reading and writing frames of any dtype and strides.

A tile is (channels, pixels) of one sample. Inside kernels, `planes` are a tuple of the pointers to
each channel's first pixel, the two strides, the height and the width.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import clamp, nearest
from torchfruc._kernels.gpu.runtime.launching import fixed, spread
from torchfruc._tuning import units

HUGE = fixed(units.HUGE)
ROUNDING = fixed(32 * 2.0**-23)  # the share by which a mix of equal values may miss them


def tiling(frames: Tensor, lanes: int) -> tuple[int, dict[str, int]]:
    """Return how many programs cover (N, C, H, W) frames, and the constants for `tile`."""
    count, channels, height, width = frames.shape
    depth = 1 if channels == 1 else 4  # channels in a tile
    parts, lanes = spread(height * width, lanes)
    return count * -(-channels // depth) * parts, {"DEPTH": depth, "LANES": lanes}


@triton.jit
def tile(
    channels: int, height: int, width: int, DEPTH: tl.constexpr, LANES: tl.constexpr
) -> tl.tuple:
    """This program's sample and channels (int64), rows and columns, and which of them exist.

    Those that do not are clamped to the last that does, so they are safe to load.
    """
    parts = (height * width + LANES - 1) // LANES  # of a plane
    groups = (channels + DEPTH - 1) // DEPTH
    program = tl.program_id(0)
    c = program // parts % groups * DEPTH + tl.arange(0, DEPTH)[:, None]
    pixel = program % parts * LANES + tl.arange(0, LANES)[None, :]
    live = (c < channels) & (pixel < height * width)
    c = tl.minimum(c, channels - 1)
    pixel = tl.minimum(pixel, height * width - 1)
    n = (program // parts // groups).to(tl.int64)
    return n, c.to(tl.int64), pixel // width, pixel % width, live


@triton.jit
def locate(planes: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Pointers to pixels. Outside a frame, its edge repeats."""
    first, y_stride, x_stride, height, width = planes
    y = clamp(y, 0, height - 1).to(tl.int64)
    x = clamp(x, 0, width - 1).to(tl.int64)
    return first + (y * y_stride + x * x_stride)


@triton.jit
def finite(value: tl.tensor, limit: float) -> tl.tensor:
    """A pixel as float32, or 0 if its magnitude is not under `limit`."""
    value = value.to(tl.float32)
    return tl.where(tl.abs(value) < limit, value, 0.0)


@triton.jit
def narrowed(value: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """A float32 as the nearest value of a frame's dtype."""
    if dtype.is_int():
        value = nearest(clamp(value, 0.0, 2.0**dtype.primitive_bitwidth - 1))
    elif dtype.is_bf16():  # rounded to even by hand, as Triton's interpreter would truncate
        bits = value.to(tl.int32, bitcast=True)
        bits = tl.where(value == value, bits, 0x7FC00000)
        value = ((bits + (0x7FFF + ((bits >> 16) & 1))) & -0x10000).to(tl.float32, bitcast=True)
    return value.to(dtype)


@triton.jit
def round_to_source(frame: tl.tensor, a: tl.tensor, b: tl.tensor, t: tl.tensor) -> tl.tensor:
    """A rendered pixel in the dtype of its sources `a` and `b`.

    It is exactly a source's at either end of time, and where only rounding parts it from both.
    """
    first = a.to(tl.float32)
    second = b.to(tl.float32)
    if a.dtype.is_floating():
        still = (first == second) & (tl.abs(first - frame) <= tl.abs(first) * ROUNDING)
        frame = tl.where(still, first, frame)
    return narrowed(tl.where(t == 0, first, tl.where(t == 1, second, frame)), a.dtype)
