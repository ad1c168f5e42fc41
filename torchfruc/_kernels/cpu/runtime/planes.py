"""Compiled helpers that several kernels share: rounding, padding, and writing finished pixels."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._tuning.units import FARTHEST

CACHE_LINE = 64  # bytes
OVERRUN = 64  # bytes that a loop over whole SIMD vectors may read or write past a row's end

# A float32 this large has no bits left for a fraction, so adding it rounds to a whole number.
_ROUNDER = np.float32(3 << 22)
_ROUNDING_NOISE = np.float32(2**-18)  # 32 times the epsilon of float32


Size = tuple[int, int]  # (height, width)
Span = tuple[int, int]  # the first row or column, and the one after the last
ArrayPair = tuple[np.ndarray, np.ndarray]  # one for each side


class Box(NamedTuple):
    """A rectangle. A picture includes its `right` and `bottom`; an area to be painted does not."""

    left: int
    top: int
    right: int
    bottom: int


@register_jitable(error_model="numpy", forceinline=True)
def ceil_div(dividend: int, divisor: int) -> int:
    """Divide, rounding up. This works both in Python and in compiled code."""
    return -(-dividend // divisor)


def pitch_for(width: int) -> int:
    """Return the pitch for rows of `width` bytes, with room to overrun them.

    It is an odd number of cache lines, so that the rows spread over all the sets of the cache.
    """
    lines = (width + OVERRUN + CACHE_LINE - 1) // CACHE_LINE
    return (lines | 1) * CACHE_LINE


@inline
def clamp(value: Lanes, lowest: int, highest: int) -> Lanes:
    """Limit a number, or each lane, to a range that includes both its ends."""
    return min(max(value, lowest), highest)


@inline
def as_int(value: Any) -> Any:
    """Convert any integer to int64. In Numba, `int` keeps its type, which may be unsigned."""
    return np.int64(value)


@inline
def nearest(value: Any) -> Any:
    """Round a float32 under 2^22 to an int32, halves to even.

    Not `np.rint`: for x86 before AVX, LLVM makes that an instruction that needs aligned memory.
    """
    return np.int32(value + _ROUNDER - _ROUNDER)


@inline
def whole_steps(pixels: float, steps: int) -> int:
    """`ops.field.fixed_point` for one float32. The result is bounded, so safe to index with."""
    limit: Any = np.float32(FARTHEST)
    bounded = min(pixels, limit) if pixels > -limit else -limit  # NaN becomes -limit
    return nearest(bounded * np.float32(steps))


@inline
def in_steps(pixels: Lanes, steps: int) -> Lanes:
    """`whole_steps` for each lane."""
    scaled = clamp(pixels, -FARTHEST, FARTHEST) * steps  # NaN becomes -FARTHEST
    return (scaled + _ROUNDER - _ROUNDER).to(np.int32)


@inline
def quotient(dividends: Lanes, divisors: Lanes) -> Lanes:
    """Divide int32 lanes, rounding toward zero.

    Processors have no SIMD division of integers. They have one of float64, which is exact here.
    """
    return (dividends.to(np.float64) / divisors.to(np.float64)).to(np.int32)


@inline
def fill(row: Pointer, first: int, end: int, value: int) -> None:
    """Do `row[first:end] = value`."""
    for x in range(first, end):
        row[x] = value


@inline
def _repeat_ends(row: Pointer, width: int, before: int, after: int) -> None:
    """Repeat a row's first and last pixel. Both counts are rounded up to a multiple of 16."""
    first = splat(row[0], 16)
    last = splat(row[width - 1], 16)
    for x in range(0, before, 16):
        store(row + (-16 - x), first)
    for x in range(0, after, 16):
        store(row + (width + x), last)


@routine
def pad_rows(out: Pointer, pitch: int, left: int, luma: np.ndarray, first: int, end: int) -> None:
    """Copy `luma[first:end]` to column `left` of `out`, repeating the plane's edges all round.

    The rows may lie outside the plane. `left` must be a multiple of 16.
    """
    height, width = luma.shape
    for y in range(first, end):
        row = out + ((y - first) * pitch + left)
        simd.copy_row(row, address(luma, clamp(y, 0, height - 1)), width)
        _repeat_ends(row, width, left, pitch - left - width - 15)


@inline
def round_to_source(out: Pointer, values: Lanes, a: Pointer, b: Pointer) -> None:
    """`round_row_to_source` for 16 values that are held in lanes."""
    if isinstance(out[0], np.float32):
        first = load(a.bitcast(np.float32), 16)
        second = load(b.bitcast(np.float32), 16)
        still = (first == second) & (abs(values - first) <= abs(first) * _ROUNDING_NOISE)
        store(out.bitcast(np.float32), where(still, first, values))
    else:  # the lowest bits of the sum are the rounded value
        store(out, (values + _ROUNDER).bitcast(np.int32).to(out))


@routine
def round_row_to_source(out: Pointer, values: Pointer, a: Pointer, b: Pointer, width: int) -> None:
    """Write a row of float32 `values` in the dtype of `a` and `b`, the same row of both sources.

    Integers are rounded. An average of equal floats can miss them by a few bits, so a float that
    is equal in both sources and that close is put back exactly.
    """
    if isinstance(out[0], np.float32):
        for x in range(width):
            still = (a[x] == b[x]) & (abs(values[x] - a[x]) <= _ROUNDING_NOISE * abs(a[x]))
            out[x] = a[x] if still else values[x]
    else:
        for x in range(width):
            out[x] = nearest(values[x])


@routine
def copy_box(out: np.ndarray, frame: np.ndarray, box: Box) -> None:
    """Copy an area of a (C, H, W) frame. At t = 0 and t = 1 the new frame is a source frame."""
    left, top, right, bottom = box
    for c in range(len(out)):
        for y in range(top, bottom):
            simd.copy_row(address(out, c, y, left), address(frame, c, y, left), right - left)
