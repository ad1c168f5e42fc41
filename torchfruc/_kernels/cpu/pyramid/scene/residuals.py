"""The reduced frames of `objects`, their residuals, and the wide search on them.

A pixel's residual is a quarter of the error that the background's motion leaves there. The torch op
keeps each of these as a tensor. Here they share one block of memory, the *sheet*: four planes with
wide margins, which are both reduced frames and then the residuals of each.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, Span, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import FAINTEST_RESIDUAL, OBJECT_REACH, SEED, STRONGEST_RESIDUAL, TILE

MARGIN = 64
_SHIFTS = 2 * OBJECT_REACH  # along each axis; a row of them is the lanes of one SIMD vector
_SHIFT_BITS = 12  # of a key, for the index of its shift
SEARCH_BYTES = _SHIFTS * (_SHIFTS + SEED)


class Sheet(NamedTuple):
    """The four planes.

    Attributes:
        corner: The first plane's first pixel, inside the margin.
        area: The bytes from one plane to the next.
        scale: The side of a reduced pixel, 2 or 4.
    """

    corner: Pointer
    pitch: int
    area: int
    scale: int


@inline
def _mean_of_squares(at: Pointer, pitch: int, scale: int) -> Lanes:
    """Return 16 reduced pixels, each the rounded mean of `scale` x `scale`."""
    if scale == 2:
        fours = simd.pair_sums(load(at, 32)) + simd.pair_sums(load(at + pitch, 32))
        return ((fours + 2) >> 2).to(np.uint8)
    eights = simd.pair_sums(load(at, 64)) + simd.pair_sums(load(at + pitch, 64))
    eights += simd.pair_sums(load(at + 2 * pitch, 64)) + simd.pair_sums(load(at + 3 * pitch, 64))
    return ((simd.pair_sums(eights) + 8) >> 4).to(np.uint8)


@routine
def reduce(sheet: Sheet, side: int, luma: np.ndarray, rows: Span, scratch: Pointer) -> None:
    """Make some rows of a reduced frame, and clear their residuals. Row 0 is the margin's top."""
    corner, pitch, area, scale = sheet
    height = luma.shape[0] // scale
    width = luma.shape[1] // scale
    for y in range(rows[0] - MARGIN, rows[1] - MARGIN):
        row = corner + (side * area + y * pitch)
        source = address(luma, scale * clamp(y, 0, height - 1))
        source_pitch = luma.strides[0]
        if width < 16:  # a load would run past the frame's end, so read from a copy
            for k in range(scale * scale * width):
                down, across = divmod(k, scale * width)
                scratch[64 * down + across] = source[down * source_pitch + across]
            source = scratch
            source_pitch = 64
        for start in range(0, width, 16):
            x = min(start, max(width - 16, 0))
            store(row + x, _mean_of_squares(source + scale * x, source_pitch, scale))
        store(row - MARGIN, splat(row[0], MARGIN))
        store(row + width, splat(row[width - 1], MARGIN))
        for x in range(-MARGIN, width + MARGIN, 64):
            store(row + (2 * area + x), splat(np.uint8(0), 64))


@inline
def _mean_level(sheet: Sheet, j: int, i: int) -> int:
    """Return the mean of both frames over tile (j, i) and half a tile all round."""
    corner, pitch, area, _ = sheet
    at = corner + ((TILE * j - TILE // 2) * pitch + TILE * i - TILE // 2)
    sums = splat(np.uint16(0), 16)
    for y in range(2 * TILE):
        row = at + y * pitch
        sums += simd.pair_sums(load(row, 32)) + simd.pair_sums(load(row + area, 32))
    return simd.pair_sums(sums).sum() // (8 * TILE**2)


@routine
def mark(sheet: Sheet, j: int, i: int, dx: int, dy: int, picture: Box) -> int:
    """Write both frames' residuals in tile (j, i), and return the mean luma around it.

    The background moves by (dx, dy) quarter pixels of the full frame. `picture` is reduced.
    """
    corner, pitch, area, scale = sheet
    level = _mean_level(sheet, j, i)
    levels = splat(np.uint8(level), 16)
    bits = 2 + scale // 2  # from quarter pixels to reduced ones
    columns = simd.iota(np.int32, 16) + TILE * i
    for side in range(2):
        # The vector ends between four reduced pixels.
        sign = 1 - 2 * side
        floor_x = (sign * dx) >> bits
        floor_y = (sign * dy) >> bits
        ceil_x = -((-sign * dx) >> bits)
        ceil_y = -((-sign * dy) >> bits)
        # A pixel has a residual only if it and all four are in the picture.
        left = picture.left - min(floor_x, 0)
        right = picture.right - max(ceil_x, 0)
        inside = (columns >= left) & (columns <= right)
        top = max(TILE * j, picture.top - min(floor_y, 0))
        bottom = min(TILE * j + TILE - 1, picture.bottom - max(ceil_y, 0))
        if not inside.any():
            continue
        for y in range(top, bottom + 1):
            at = corner + (side * area + y * pitch + TILE * i)
            own = load(at, 16)
            upper = at + (sign * area + floor_y * pitch)
            lower = upper + (ceil_y - floor_y) * pitch
            a = load(upper + floor_x, 16)
            b = load(upper + ceil_x, 16)
            c = load(lower + floor_x, 16)
            d = load(lower + ceil_x, 16)
            nearest = clamp(own, min(min(a, b), min(c, d)), max(max(a, b), max(c, d)))
            error = simd.distance(own, nearest)
            # An object is the one of the two that is further from the mean, not what it uncovers.
            stands_out = simd.distance(own, levels) > simd.distance(nearest, levels)
            counts = inside & (error > FAINTEST_RESIDUAL) & stands_out
            store(at + 2 * area, where(counts, min(error, STRONGEST_RESIDUAL) >> 2, 0))
    return level


@inline
def _unexplained_in_two_rows(sheet: Sheet, window: Pointer, target: Pointer, y: int) -> Lanes:
    """For a row of shifts, sum what each leaves of the residuals in a window's rows y and y + 1."""
    to_residuals = 2 * sheet.area
    total = splat(np.int16(0), _SHIFTS)
    for k in range(0, 2 * SEED, 4):
        first = (y + k // SEED) * sheet.pitch + k % SEED
        four = splat(np.uint8(0), _SHIFTS)  # four pixels' worth still fits a byte
        for at in range(first, first + 4):
            error = simd.distance(load(target + at, _SHIFTS), splat(window[at], _SHIFTS))
            residuals = load(target + (to_residuals + at), _SHIFTS) + window[to_residuals + at]
            four += min(error, residuals)
        total += four.to(np.int16)
    return total


@routine
def search(
    sheet: Sheet, x: int, y: int, background: tuple[int, int], own_residuals: int, scratch: Pointer
) -> tuple[int, int]:
    """Return the vector, in full pixels, that best explains the residuals of a seed's window.

    Args:
        sheet: With the residuals written.
        x, y: The window's corner in the first reduced frame.
        background: Its background's motion in full pixels. Vectors pay for their distance from it.
        own_residuals: The sum of the residuals in the window.
        scratch: `SEARCH_BYTES`.
    """
    corner, pitch, area, scale = sheet
    window = corner + (y * pitch + x)
    target = window + (area - OBJECT_REACH * (pitch + 1))  # at the first shift
    # Sum the second frame's residuals across each window. Summing down then gives the window's.
    for row in range(_SHIFTS + SEED - 1):
        sums = load(target + (2 * area + row * pitch), _SHIFTS)
        for k in range(1, SEED):
            sums += load(target + (2 * area + row * pitch + k), _SHIFTS)
        store(scratch + _SHIFTS * row, sums)

    columns = simd.iota(np.int32, _SHIFTS)
    distances_across = abs((columns - OBJECT_REACH) * scale - background[0])
    best = 1 << 30
    for turn in range(_SHIFTS):
        # Go outward from the middle row, so that a good match comes early.
        row = OBJECT_REACH + ((turn + 1) // 2 if turn % 2 == 0 else -(turn + 1) // 2)
        their_residuals = load(scratch + _SHIFTS * row, _SHIFTS).to(np.int16)
        for k in range(1, SEED):
            their_residuals += load(scratch + _SHIFTS * (row + k), _SHIFTS).to(np.int16)
        eligible = their_residuals * tuning.FAR_END_PART >= own_residuals

        distance_down = abs((row - OBJECT_REACH) * scale - background[1])
        distances = min(distances_across + distance_down, tuning.LONGEST_COSTED)
        costs = (distances * own_residuals) >> tuning.LENGTH_COST_BITS
        costs = costs - their_residuals.to(np.int32) * 16 + (1 << 16)  # kept above 0
        keys = (costs << _SHIFT_BITS) + columns + _SHIFTS * row
        for k in range(0, SEED, 2):
            if not (eligible & (keys < best)).any():  # from here on, costs only rise
                break
            unexplained = _unexplained_in_two_rows(sheet, window, target + row * pitch, k)
            keys += unexplained.to(np.int32) * (32 << _SHIFT_BITS)
        best = where(eligible & (keys < best), keys, best).min()
    row, column = divmod(best & (_SHIFTS * _SHIFTS - 1), _SHIFTS)
    return (column - OBJECT_REACH) * scale, (row - OBJECT_REACH) * scale
