"""One level of the pyramid search: its planes, and the SAD of a vector on them.

A vector is one int32: x and y in quarter pixels, each biased to 16 unsigned bits, so that adding a
step or comparing two vectors is a single instruction.
"""

import numpy as np

from torchfruc.kernels.compiler import inline, routine
from torchfruc.kernels.planes import clamp, extend
from torchfruc.kernels.simd import (
    Lanes,
    Pointer,
    average,
    convert,
    join,
    load,
    pair_sums,
    reinterpret,
    sad,
    splat,
    store,
    total,
)
from torchfruc.tuning import MATCH, NARROW_ROWS, WIDE_ROWS

_BIAS = 1 << 14
ZERO = _BIAS << 16 | _BIAS
AFTER = MATCH + 2  # margin below and right of a plane

# Source and target planes, height, width, pitch, and the bytes from one plane to the next. The
# target has four: itself, and half a pixel right, down, and both.
Level = tuple[Pointer, Pointer, int, int, int, int]


@inline
def unpack(vector: int) -> tuple[int, int]:
    return (vector & 0xFFFF) - _BIAS, (vector >> 16) - _BIAS


@inline
def _blur_row(row: Pointer) -> Lanes:
    """(1, 3, 3, 1) around each of 32 pairs of pixels."""
    outer = reinterpret(load(row + -1, 64), np.uint16) & 255
    outer += reinterpret(load(row + 1, 64), np.uint16) >> 8
    return outer + pair_sums(load(row, 64)) * 3


@routine
def halve(out: Pointer, pitch: int, height: int, width: int, above: Pointer, step: int) -> None:
    """Make a level from the one `above`, whose pitch is `step`."""
    for y in range(height):
        for x in range(0, width, 32):
            at = above + (2 * y * step + 2 * x)
            outer = _blur_row(at + -step) + _blur_row(at + 2 * step)
            blurred = outer + (_blur_row(at) + _blur_row(at + step)) * 3
            store(out + (y * pitch + x), convert((blurred + 32) >> 6, np.uint8))
    extend(out, pitch, height, width, MATCH, AFTER)


@routine
def add_half_pixels(level: Level) -> None:
    """Fill the target's three shifted planes."""
    _, target, height, width, pitch, area = level
    for y in range(-MATCH, height + MATCH + 1):
        for x in range(-64, width + MATCH + 1, 64):
            at = target + (y * pitch + x)
            here, below = load(at, 64), load(at + pitch, 64)
            right = average(here, load(at + 1, 64))
            store(at + area, right)
            store(at + 2 * area, average(here, below))
            store(at + 3 * area, average(right, average(below, load(at + (pitch + 1), 64))))


@inline
def load_window(at: Pointer, pitch: int) -> tuple[Lanes, ...]:
    """The pixels that count of the window whose corner is `at`."""
    narrow = at + 4
    return (
        load(at + WIDE_ROWS[0] * pitch, 16),
        load(at + WIDE_ROWS[1] * pitch, 16),
        load(at + WIDE_ROWS[2] * pitch, 16),
        load(at + WIDE_ROWS[3] * pitch, 16),
        join(load(narrow + NARROW_ROWS[0] * pitch, 8), load(narrow + NARROW_ROWS[1] * pitch, 8)),
        join(load(narrow + NARROW_ROWS[2] * pitch, 8), load(narrow + NARROW_ROWS[3] * pitch, 8)),
        join(load(narrow + NARROW_ROWS[4] * pitch, 8), load(narrow + NARROW_ROWS[5] * pitch, 8)),
    )


@inline
def _sads(level: Level, source: tuple[Lanes, ...], x: int, y: int) -> Lanes:
    """`source` against the target's window at (x, y) in quarter pixels, as partial sums."""
    _, target, _, _, pitch, area = level
    below = target + ((y & 2 | x >> 1 & 1) * area + (y >> 2) * pitch + (x >> 2))
    x, y = x + 1, y + 1
    above = target + ((y & 2 | x >> 1 & 1) * area + (y >> 2) * pitch + (x >> 2))
    p, q = load_window(below, pitch), load_window(above, pitch)
    sums = splat(np.uint32(0), 4)
    for k in range(7):
        sums += sad(source[k], average(p[k], q[k]))
    return sums


@routine
def _border_sads(level: Level, left: int, top: int, dx: int, dy: int) -> Lanes:
    """For a vector that leaves the frame: its match at the nearest place where it does not."""
    source, _, height, width, pitch, _ = level
    x = clamp(left + (dx >> 2), -MATCH // 2, max(width - MATCH // 2, 0)) - (dx >> 2)
    y = clamp(top + (dy >> 2), -MATCH // 2, max(height - MATCH // 2, 0)) - (dy >> 2)
    x, y = clamp(x, -MATCH, width), clamp(y, -MATCH, height)
    window = load_window(source + (y * pitch + x), pitch)
    x, y = clamp(4 * x + dx, -4 * MATCH, 4 * width), clamp(4 * y + dy, -4 * MATCH, 4 * height)
    return _sads(level, window, x, y)


@inline
def match(level: Level, left: int, top: int, window: tuple[Lanes, ...], vector: int) -> Lanes:
    """Partial sums of the SAD of `window`, which was loaded from (left, top) in the source."""
    height, width = level[2], level[3]
    dx, dy = unpack(vector)
    x, y = 4 * left + dx, 4 * top + dy
    # As unsigned numbers, coordinates before the start are past the end.
    across, down = np.uint64(x + 2 * MATCH), np.uint64(y + 2 * MATCH)
    if across < np.uint64(4 * width) and down < np.uint64(4 * height):
        return _sads(level, window, x, y)
    return _border_sads(level, left, top, dx, dy)


@routine
def block_sad(level: Level, block: int, j: int, i: int, vector: int) -> int:
    """The SAD of one vector for block (j, i)."""
    left, top = i * block + (block - MATCH) // 2, j * block + (block - MATCH) // 2
    window = load_window(level[0] + (top * level[4] + left), level[4])
    return total(match(level, left, top, window, vector))
