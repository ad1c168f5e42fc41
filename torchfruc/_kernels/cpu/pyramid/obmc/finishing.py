"""The last steps for a strip of tiles: the cross-fade, clipping, and rounding to the dtype."""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc import covers
from torchfruc._kernels.cpu.pyramid.obmc.inputs import Motion, Sources
from torchfruc._kernels.cpu.pyramid.obmc.sampling import PITCH
from torchfruc._kernels.cpu.pyramid.regions import box_at
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import (
    Box,
    clamp,
    nearest,
    round_row_to_source,
    round_to_source,
)
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store
from torchfruc._tuning.rendering import SAFE_SCALE, TAP_UNIT, TILE

CHANNEL = TILE * PITCH  # elements in one channel's sums
_LEVEL_BITS = TAP_UNIT.bit_length() - 1  # the fraction of an int16 sum


class Canvas(NamedTuple):
    """A group of planes of one size: where they come from, and where they go."""

    sources: Sources
    out: np.ndarray


class Strip(NamedTuple):
    """Some tiles of a row: their sample and time, and their full-size top, left and right."""

    n: int
    t: float
    top: int
    left: int
    right: int


@inline
def column_in(canvas: Canvas, x: int) -> int:
    """Return a full-size column in the canvas's own planes."""
    return x >> (canvas.sources.steps[1] >> 1)


@inline
def area_in(canvas: Canvas, strip: Strip) -> Box:
    """Return the pixels of a strip in the canvas's own planes."""
    down, across = canvas.sources.steps
    bottom = min((strip.top + TILE) // down, canvas.out.shape[2])
    return Box(strip.left // across, strip.top // down, -(-strip.right // across), bottom)


@routine
def _fade_row(sums: Pointer, a: Pointer, b: Pointer, t: float, shares: Pointer, width: int) -> None:
    """Move each of a row of sums toward the cross-fade of `a` and `b`, by its share."""
    fixed = isinstance(sums[0], np.int16)
    unit = np.float32(TAP_UNIT if fixed else SAFE_SCALE)
    for x in range(width):
        faded = np.float32(a[x]) * unit * (np.float32(1) - t) + np.float32(b[x]) * unit * t
        moved = np.float32(sums[x])
        # The shares 0 and 1 are special, so that a NaN on the side that does not count stays out.
        mixed = moved + (faded - moved) * shares[x] if shares[x] > 0 else moved
        mixed = faded if shares[x] == 1 else mixed
        if fixed:
            sums[x] = nearest(mixed)
        else:
            sums[x] = mixed


@routine
def _fade_span(
    canvas: Canvas, sums: Pointer, masks: covers.Masks, span: Strip, shares: Pointer
) -> None:
    n = span.n
    first, second = canvas.sources.frames
    left, top, right, bottom = area_in(canvas, span)
    picture = box_at(canvas.sources.boxes, n)
    for y in range(top, bottom):
        covers.find_fades(shares, masks, n, picture, canvas.sources.steps, y, (left, right))
        for c in range(canvas.out.shape[1]):
            row = sums + (c * CHANNEL + (y - top) * PITCH)
            a = address(first, n, c, y, left)
            b = address(second, n, c, y, left)
            _fade_row(row, a, b, span.t, shares, right - left)


@inline
def fade_strip(
    canvas: Canvas, sums: Pointer, motion: Motion, strip: Strip, shares: Pointer
) -> None:
    """Mix the cross-fade into the sums of the tiles that have any. `shares` is room for a row."""
    n, t, top, left, right = strip
    picture = box_at(motion.boxes, n)
    first, end = covers.faded_span(motion.masks, picture, n, top, left, right)
    while first < end:
        own = sums + column_in(canvas, first - left)
        _fade_span(canvas, own, motion.masks, Strip(n, t, top, first, end), shares)
        first, end = covers.faded_span(motion.masks, picture, n, top, end, right)


@inline
def _to_bytes(sums: Pointer) -> Lanes:
    """Clip 16 int16 sums, and round them to levels. Halves go to the even level, as in torch."""
    values = clamp(load(sums, 16), 0, 255 * TAP_UNIT)
    is_odd = values >> _LEVEL_BITS & 1
    return ((values + is_odd + (TAP_UNIT // 2 - 1)) >> _LEVEL_BITS).to(np.uint8)


@inline
def _finish_bytes(out: Pointer, sums: Pointer, width: int) -> None:
    whole = width & -16
    for x in range(0, whole, 16):
        store(out + x, _to_bytes(sums + x))
    if whole < width:  # a whole vector would run into the next row, so it goes through the sums
        store(sums.bitcast(np.uint8), _to_bytes(sums + whole))
        simd.copy_row(out + whole, sums.bitcast(np.uint8), width - whole)


@inline
def _clipped(sums: Pointer, bounds: Pointer) -> Lanes:
    values = load(sums, 16) * np.float32(1 / SAFE_SCALE)
    return min(splat(bounds[1], 16), max(splat(bounds[0], 16), values))  # this order keeps a NaN


@inline
def _finish_floats(
    out: Pointer, sums: Pointer, a: Pointer, b: Pointer, bounds: Pointer, width: int
) -> None:
    whole = width & -16
    for x in range(0, whole, 16):
        round_to_source(out + x, _clipped(sums + x, bounds), a + x, b + x)
    if whole < width:
        store(sums, _clipped(sums + whole, bounds))
        round_row_to_source(out + whole, sums, a + whole, b + whole, width - whole)


@routine
def finish_strip(canvas: Canvas, sums: Pointer, strip: Strip) -> None:
    """Clip the sums to the sources' range, and write them in the sources' dtype."""
    n = strip.n
    first, second = canvas.sources.frames
    left, top, right, bottom = area_in(canvas, strip)
    for c in range(canvas.out.shape[1]):
        bounds = address(canvas.sources.bounds, n, c)
        for y in range(top, bottom):
            row = sums + (c * CHANNEL + (y - top) * PITCH)
            out = address(canvas.out, n, c, y, left)
            if isinstance(row[0], np.int16):
                _finish_bytes(out.bitcast(np.uint8), row.bitcast(np.int16), right - left)
            else:
                a = address(first, n, c, y, left)
                b = address(second, n, c, y, left)
                _finish_floats(out, row.bitcast(np.float32), a, b, bounds, right - left)
