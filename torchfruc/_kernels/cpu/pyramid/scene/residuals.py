"""The reduced frames of `objects`, their residuals, and the wide search on them.

A sheet is four planes with wide margins: both reduced frames, and then the residuals of each.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import FAINTEST_RESIDUAL, OBJECT_REACH, SEED, STRONGEST_RESIDUAL, TILE

MARGIN = 64
_SPAN = 2 * OBJECT_REACH
SEARCH_BYTES = _SPAN * (_SPAN + SEED)


class Sheet(NamedTuple):
    """The first plane's corner, the pitch and the bytes of each, and the frames' reduction."""

    corner: Pointer
    pitch: int
    area: int
    scale: int


@inline
def _reduced(at: Pointer, pitch: int, scale: int) -> Lanes:
    if scale == 2:
        fours = simd.pair_sums(load(at, 32)) + simd.pair_sums(load(at + pitch, 32))
        return ((fours + 2) >> 2).to(np.uint8)
    sums = simd.pair_sums(load(at, 64)) + simd.pair_sums(load(at + pitch, 64))
    sums += simd.pair_sums(load(at + 2 * pitch, 64)) + simd.pair_sums(load(at + 3 * pitch, 64))
    return ((simd.pair_sums(sums) + 8) >> 4).to(np.uint8)


@routine
def reduce(
    sheet: Sheet, side: int, luma: np.ndarray, rows: tuple[int, int], spare: Pointer
) -> None:
    """Make some rows of a reduced frame, from the margin's top, and clear their residuals."""
    corner, pitch, area, scale = sheet
    height, width = luma.shape[0] // scale, luma.shape[1] // scale
    for y in range(rows[0] - MARGIN, rows[1] - MARGIN):
        row, step = corner + (side * area + y * pitch), luma.strides[0]
        source = address(luma, scale * clamp(y, 0, height - 1))
        if width < 16:  # too narrow to load
            for k in range(scale * scale * width):
                v, u = k // (scale * width), k % (scale * width)
                spare[64 * v + u] = source[v * step + u]
            source, step = spare, 64
        for start in range(0, width, 16):
            x = min(start, max(width - 16, 0))
            store(row + x, _reduced(source + scale * x, step, scale))
        store(row - MARGIN, splat(row[0], MARGIN))
        store(row + width, splat(row[width - 1], MARGIN))
        for x in range(-MARGIN, width + MARGIN, 64):
            store(row + (2 * area + x), splat(np.uint8(0), 64))


@routine
def mark(sheet: Sheet, j: int, i: int, dx: int, dy: int, box: Box) -> int:
    """Write both frames' residuals in a tile that moves by (dx, dy). Returns their level."""
    corner, pitch, area, scale = sheet
    at = corner + ((TILE * j - TILE // 2) * pitch + TILE * i - TILE // 2)
    sums = splat(np.uint16(0), 16)
    for y in range(2 * TILE):
        sums += simd.pair_sums(load(at + y * pitch, 32)) + simd.pair_sums(
            load(at + (area + y * pitch), 32)
        )
    level, bits = simd.pair_sums(sums).sum() // (8 * TILE**2), 2 + scale // 2
    grey, lane = splat(np.uint8(level), 16), simd.iota(np.int32, 16) + TILE * i
    for side in range(2):
        u, v = (-dx, -dy) if side else (dx, dy)
        x0, x1, y0, y1 = u >> bits, -(-u >> bits), v >> bits, -(-v >> bits)
        inside = (lane >= box.left - min(x0, 0)) & (lane <= box.right - max(x1, 0))
        top = max(TILE * j, box.top - min(y0, 0))
        bottom = min(TILE * j + TILE - 1, box.bottom - max(y1, 0))
        if not inside.any():
            continue
        for y in range(top, bottom + 1):
            here = corner + (side * area + y * pitch + TILE * i)
            upper = here + ((1 - 2 * side) * area + y0 * pitch)
            lower, own = upper + (y1 - y0) * pitch, load(here, 16)
            a, b = load(upper + x0, 16), load(upper + x1, 16)
            c, d = load(lower + x0, 16), load(lower + x1, 16)
            nearest = min(max(own, min(min(a, b), min(c, d))), max(max(a, b), max(c, d)))
            gap = simd.distance(own, nearest)
            stands_out = simd.distance(own, grey) > simd.distance(nearest, grey)
            marked = inside & (gap > FAINTEST_RESIDUAL) & stands_out
            store(here + 2 * area, where(marked, min(gap, STRONGEST_RESIDUAL) >> 2, 0))
    return level


@inline
def _left_by_rows(sheet: Sheet, window: Pointer, there: Pointer, first: int) -> Lanes:
    """What each step of a row of them leaves of the residuals in two rows of a window."""
    left, residuals = splat(np.int16(0), _SPAN), 2 * sheet.area
    for u in range(0, 2 * SEED, 4):
        at, four = (first + u // SEED) * sheet.pitch + u % SEED, splat(np.uint8(0), _SPAN)
        for w in range(at, at + 4):
            gap = simd.distance(load(there + w, _SPAN), splat(window[w], _SPAN))
            four += min(gap, load(there + (residuals + w), _SPAN) + window[residuals + w])
        left += four.to(np.int16)
    return left


@routine
def search(
    sheet: Sheet, x: int, y: int, usual: tuple[int, int], mine: int, spare: Pointer
) -> tuple[int, int]:
    """The best vector for the window at (x, y), which holds `mine` residuals."""
    corner, pitch, area, scale = sheet
    window = corner + (y * pitch + x)
    there = window + (area - OBJECT_REACH * (pitch + 1))
    for v in range(_SPAN + SEED - 1):
        sums = load(there + (2 * area + v * pitch), _SPAN)
        for u in range(1, SEED):
            sums += load(there + (2 * area + v * pitch + u), _SPAN)
        store(spare + _SPAN * v, sums)
    lane = simd.iota(np.int32, _SPAN)
    across, best = abs((lane - OBJECT_REACH) * scale - usual[0]), 1 << 30
    for k in range(_SPAN):
        row = OBJECT_REACH + ((k + 1) // 2 if k % 2 == 0 else -(k + 1) // 2)  # likely ones first
        theirs = load(spare + _SPAN * row, _SPAN).to(np.int16)
        for v in range(1, SEED):
            theirs += load(spare + _SPAN * (row + v), _SPAN).to(np.int16)
        lengths = min(across + abs((row - OBJECT_REACH) * scale - usual[1]), tuning.LONGEST_COSTED)
        costs = (lengths * mine >> tuning.LENGTH_COST_BITS) - theirs.to(np.int32) * 16
        hopeful = theirs * tuning.FAR_END_PART >= mine
        keys = (costs + (1 << 16) << 12) + lane + _SPAN * row
        for v in range(0, SEED, 2):
            if not (hopeful & (keys < best)).any():  # costs only rise
                break
            keys += _left_by_rows(sheet, window, there + row * pitch, v).to(np.int32) * (32 << 12)
        best = where(hopeful & (keys < best), keys, best).min()
    row, column = divmod(best & (_SPAN * _SPAN - 1), _SPAN)
    return (column - OBJECT_REACH) * scale, (row - OBJECT_REACH) * scale
