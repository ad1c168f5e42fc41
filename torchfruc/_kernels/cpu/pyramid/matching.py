"""One level of the pyramid search: the SADs of vectors on its planes.

A vector is one int32: x and y in quarter pixels, each biased to 16 unsigned bits, so that adding a
step or comparing two vectors is a single instruction.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, store, where
from torchfruc._tuning import search as tuning
from torchfruc._tuning.search import MATCH, NARROW_ROWS, WIDE_ROWS

_BIAS = 1 << 14
ZERO = _BIAS << 16 | _BIAS


class Level(NamedTuple):
    """Two frames at one size. Each has four planes: itself, and half a pixel right, down, and both.

    Attributes:
        area: The bytes from one plane to the next.
        first_x, first_y, last_x, last_y: Of the corner of a window whose centre is in the picture.
    """

    source: Pointer
    target: Pointer
    height: int
    width: int
    pitch: int
    area: int
    first_x: int
    first_y: int
    last_x: int
    last_y: int


Group = tuple[Lanes, Lanes, Pointer]  # the left, top and scratch memory of 16 blocks

# A group's scratch memory holds its windows, and then tables with a row for each candidate.
BATCH = 12
_WINDOWS = 16 * 128
VECTORS, COSTS, SADS, _BELOW, _ABOVE, _MOVED = range(0, 6 * 16 * BATCH, 16 * BATCH)
GROUP_BYTES = _WINDOWS + 6 * 64 * BATCH
UNTRIED = 1 << 30  # as a cost, leaves a lane unmeasured


@inline
def tables(spare: Pointer) -> Pointer:
    return (spare + _WINDOWS).bitcast(np.int32)


@inline
def unpack(vector: Lanes) -> tuple[Lanes, Lanes]:
    return (vector & 0xFFFF) - _BIAS, (vector >> 16) - _BIAS


@inline
def turned(level: Level) -> Level:
    """The level as the other direction sees it."""
    rest = level[2:]
    return Level(level.target, level.source, *rest)


@inline
def _narrow_rows(at: Pointer, pitch: int, k: int) -> Lanes:
    apart = (NARROW_ROWS[k + 1] - NARROW_ROWS[k]) * pitch
    return simd.load_rows(at + (NARROW_ROWS[k] * pitch + 4), apart, 2, 8)


@inline
def _wide_rows(at: Pointer, pitch: int, k: int) -> Lanes:
    apart = (WIDE_ROWS[k + 1] - WIDE_ROWS[k]) * pitch
    return simd.load_rows(at + WIDE_ROWS[k] * pitch, apart, 2, 16)


@inline
def _load_window(at: Pointer, pitch: int) -> tuple[Lanes, ...]:
    """The pixels that count of the window whose corner is `at`."""
    return (
        _wide_rows(at, pitch, 0),
        _wide_rows(at, pitch, 2),
        simd.join(_narrow_rows(at, pitch, 0), _narrow_rows(at, pitch, 2)),
        simd.join(_narrow_rows(at, pitch, 4), splat(np.uint8(0), 16)),
    )


@inline
def _off_bars(corners: Lanes, first: int, last: int, size: int) -> Lanes:
    """Along one axis, the corners of windows that are moved out of the bars."""
    if last + MATCH // 2 < size:
        corners = min(corners, last - tuning.BAR_INSET)
    return max(corners, first + tuning.BAR_INSET)


@routine
def gather(level: Level, block: int, rows: Lanes, columns: Lanes, spare: Pointer) -> Group:
    """Prepare 16 blocks for matching. Their source windows are packed into `spare`."""
    source, pitch = level.source, level.pitch
    left, top = columns * block + (block - MATCH) // 2, rows * block + (block - MATCH) // 2
    left = _off_bars(left, level.first_x, level.last_x, level.width)
    top = _off_bars(top, level.first_y, level.last_y, level.height)
    offsets = tables(spare) + _MOVED
    store(offsets, top * pitch + left)
    for k in range(16):
        window = _load_window(source + offsets[k], pitch)
        for part in range(4):
            store(spare + (128 * k + 32 * part), window[part])
    return left, top, spare


@inline
def _half_pixel(level: Level, x: Lanes, y: Lanes) -> Lanes:
    """Where in the target's planes the half pixel at or before (x, y), in quarter pixels, is."""
    return (y & 2 | x >> 1 & 1) * level.area + (y >> 2) * level.pitch + (x >> 2)


@routine
def fetch_ahead(level: Level, block: int, j: int, i: int, vector: int) -> None:
    """Ask for the rows that the 16 blocks below those from (j, i) will add, if they move alike.

    Large planes outgrow the cache, and a window has more rows than the processor will follow.
    """
    source, target, pitch, area = level.source, level.target, level.pitch, level.area
    dx, dy = unpack(vector)
    top = j * block + (block + MATCH) // 2
    for y in range(top, top + block):
        for x in range(i * block, (i + 16) * block, 64):
            simd.prefetch(source + (y * pitch + x))
            for plane in range(4):
                simd.prefetch(target + (plane * area + (y + (dy >> 2)) * pitch + x + (dx >> 2)))


@inline
def _window_sad(a: tuple[Lanes, ...], b: tuple[Lanes, ...]) -> int:
    sads = simd.sad(a[0], b[0]) + simd.sad(a[1], b[1]) + simd.sad(a[2], b[2]) + simd.sad(a[3], b[3])
    return simd.by_eights(sads).bitcast(np.uint64).sum()


@inline
def leaves(level: Level, group: Group, vectors: Lanes) -> Lanes:
    """Whether each vector takes its block's centre out of the picture."""
    (dx, dy), (home_x, home_y, _) = unpack(vectors), group
    x, y = home_x + (dx >> 2), home_y + (dy >> 2)
    return ((x < level.first_x) | (x > level.last_x)) | ((y < level.first_y) | (y > level.last_y))


@inline
def _brought_in(landing: Lanes, first: int, last: int) -> Lanes:
    inset = MATCH // 2 - tuning.OVERHANG
    return where(landing >= first, where(landing <= last, landing, last - inset), first + inset)


@inline
def _at_home(spare: Pointer, lane: int) -> tuple[Lanes, ...]:
    """The window that `gather` packed for a lane of any row of a table."""
    at = spare + 128 * (lane & 15)
    return load(at, 32), load(at + 32, 32), load(at + 64, 32), load(at + 96, 32)


@inline
def _measure_lanes(level: Level, spare: Pointer, table: Pointer, plain: int, others: int) -> None:
    """The SADs of the lanes that have a bit in `plain`, or in `others`."""
    source, target, pitch = level.source, level.target, level.pitch
    while plain:
        k, plain = simd.lowest_bit(plain), plain & (plain - 1)
        there = _load_window(target + table[_BELOW + k], pitch)
        table[SADS + k] = _window_sad(_at_home(spare, k), there)
    while others:
        k, others = simd.lowest_bit(others), others & (others - 1)
        p = _load_window(target + table[_BELOW + k], pitch)
        q = _load_window(target + table[_ABOVE + k], pitch)
        wide = simd.average(p[0], q[0]), simd.average(p[1], q[1])
        mean = (*wide, simd.average(p[2], q[2]), simd.average(p[3], q[3]))
        if table[SADS + k]:  # the cost of a detour
            window = _load_window(source + table[_MOVED + k], pitch)
        else:
            window = _at_home(spare, k)
        table[SADS + k] += _window_sad(window, mean)


@routine
def measure(level: Level, group: Group, count: int) -> None:
    """Fill `SADS` for `count` rows of `VECTORS`, where their `COSTS` are not `UNTRIED`.

    Four rows share a loop, so that one window's loads need not wait for another's result.
    """
    _, _, height, width, pitch, _, first_x, first_y, last_x, last_y = level
    home_x, home_y, spare = group
    for start in range(0, count, 4):
        table, plain, others = tables(spare) + 16 * start, 0, 0
        for k in range(0, 16 * min(count - start, 4), 16):
            (dx, dy), row = unpack(load(table + (VECTORS + k), 16)), table + k
            # A vector that leaves the picture is judged just inside it.
            left = _brought_in(home_x + (dx >> 2), first_x, last_x) - (dx >> 2)
            top = _brought_in(home_y + (dy >> 2), first_y, last_y) - (dy >> 2)
            left, top = clamp(left, -MATCH, width), clamp(top, -MATCH, height)
            x = clamp((left << 2) + dx, -4 * MATCH, 4 * width)
            y = clamp((top << 2) + dy, -4 * MATCH, 4 * height)
            detour = min(abs(left - home_x) + abs(top - home_y), tuning.LONGEST_DETOUR)
            store(row + _BELOW, _half_pixel(level, x, y))
            store(row + SADS, detour * tuning.DETOUR)
            # Most are at home and on a half pixel: one window to load.
            tried = simd.bitmask(load(row + COSTS, 16) < UNTRIED)
            rest = tried & simd.bitmask(detour | (x | y) & 1 > 0)
            plain, others = plain | (tried ^ rest) << k, others | rest << k
            if rest:
                store(row + _ABOVE, _half_pixel(level, x + 1, y + 1))
                store(row + _MOVED, top * pitch + left)
        _measure_lanes(level, spare, table, plain, others)
