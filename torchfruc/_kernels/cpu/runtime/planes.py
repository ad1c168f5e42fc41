"""Helpers that several kernels share: clamping, padding, and writing finished pixels."""

from typing import Any, NamedTuple

import numpy as np

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._tuning.units import FARTHEST

OVERRUN = 64  # bytes that a row operation may read or write past the row's end

_NO_FRACTION = np.float32(3 << 22)  # a sum with this has no bits left for a fraction
_ROUNDING_NOISE = np.float32(2**-18)


Size = tuple[int, int]  # (height, width)


class Box(NamedTuple):
    """Some pixels. A picture's includes its `right` and `bottom`; one to be painted does not."""

    left: int
    top: int
    right: int
    bottom: int


def pitch_for(width: int) -> int:
    """Bytes from row to row: an odd number of cache lines, so rows spread over the cache's sets."""
    return ((width + OVERRUN + 63) // 64 | 1) * 64


@inline
def clamp(value: Lanes, lowest: int, highest: int) -> Lanes:
    """For a number or a vector."""
    return min(max(value, lowest), highest)


@inline
def as_int(value: Any) -> Any:
    """Any integer as an int64. In Numba, `int` keeps its type, which may be unsigned."""
    return np.int64(value)


@inline
def nearest(value: Any) -> Any:
    """Round a float32 under 2^22 to an int32, halves to even.

    Not `np.rint`: for x86 before AVX, LLVM makes that an instruction that needs aligned memory.
    """
    return np.int32(value + _NO_FRACTION - _NO_FRACTION)


@inline
def whole_steps(pixels: float, steps: int) -> int:
    """`ops.field.fixed_point`, for one float32. It is safe to index with."""
    limit: Any = np.float32(FARTHEST)
    bounded = min(pixels, limit) if pixels > -limit else -limit  # NaN fails the test
    return nearest(bounded * np.float32(steps))


@inline
def in_steps(pixels: Lanes, steps: int) -> Lanes:
    """`whole_steps`, for a vector."""
    scaled = clamp(pixels, -FARTHEST, FARTHEST) * steps  # NaN fails the first test
    return (scaled + _NO_FRACTION - _NO_FRACTION).to(np.int32)


@inline
def quotient(dividends: Lanes, divisors: Lanes) -> Lanes:
    """Of int32 lanes, rounded toward zero. float64 holds them exactly, and divides in vectors."""
    return (dividends.to(np.float64) / divisors.to(np.float64)).to(np.int32)


@inline
def fill(row: Pointer, first: int, end: int, value: int) -> None:
    """`row[first:end] = value`."""
    for x in range(first, end):
        row[x] = value


@inline
def _extend_row(row: Pointer, width: int, before: int, after: int) -> None:
    """Repeat a row's ends. Each count is rounded up to a multiple of 16."""
    first, last = splat(row[0], 16), splat(row[width - 1], 16)
    for x in range(0, before, 16):
        store(row + (-16 - x), first)
    for x in range(0, after, 16):
        store(row + (width + x), last)


@routine
def pad_rows(out: Pointer, pitch: int, left: int, luma: np.ndarray, first: int, end: int) -> None:
    """Copy rows of a plane to column `left`, a multiple of 16. Its edges repeat all round."""
    height, width = luma.shape
    for y in range(first, end):
        row = out + ((y - first) * pitch + left)
        simd.copy_row(row, address(luma, clamp(y, 0, height - 1)), width)
        _extend_row(row, width, left, pitch - left - width - 15)


@inline
def settle(out: Pointer, values: Lanes, a: Pointer, b: Pointer) -> None:
    """`settle_row` for one vector of 16 values."""
    if isinstance(out[0], np.float32):
        first, second = load(a.bitcast(np.float32), 16), load(b.bitcast(np.float32), 16)
        still = (first == second) & (abs(values - first) <= abs(first) * _ROUNDING_NOISE)
        store(out.bitcast(np.float32), where(still, first, values))
    else:  # the sum's lowest bits are the rounded value
        store(out, (values + _NO_FRACTION).bitcast(np.int32).to(out))


@routine
def settle_row(out: Pointer, values: Pointer, a: Pointer, b: Pointer, width: int) -> None:
    """`ops.frames.settle` for one row: `values` are float32, the others in the frames' dtype."""
    if isinstance(out[0], np.float32):
        for x in range(width):
            still = (a[x] == b[x]) & (abs(values[x] - a[x]) <= _ROUNDING_NOISE * abs(a[x]))
            out[x] = a[x] if still else values[x]
    else:
        for x in range(width):
            out[x] = nearest(values[x])


@routine
def copy_box(out: np.ndarray, frame: np.ndarray, box: Box) -> None:
    """Part of a (C, H, W) source frame, for t = 0 and t = 1."""
    left, top, right, bottom = box
    for c in range(len(out)):
        for y in range(top, bottom):
            simd.copy_row(address(out, c, y, left), address(frame, c, y, left), right - left)
