"""One level of the pyramid search: its planes, and the SADs of vectors on them.

A vector is one int32: x and y in quarter pixels, each biased to 16 unsigned bits, so that adding a
step or comparing two vectors is a single instruction.
"""

import numpy as np

from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp, extend
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    average,
    bitmask,
    by_eights,
    convert,
    join,
    load,
    lowest_bit,
    pair_sums,
    prefetch,
    reinterpret,
    retype,
    sad,
    splat,
    store,
    total,
)
from torchfruc.tuning.search import MATCH, NARROW_ROWS, WIDE_ROWS

_BIAS = 1 << 14
ZERO = _BIAS << 16 | _BIAS
AFTER = MATCH + 2  # margin below and right of a plane

# Source and target planes, height, width, pitch, and the bytes from one plane to the next. The
# target has four: itself, and half a pixel right, down, and both.
Level = tuple[Pointer, Pointer, int, int, int, int]
Group = tuple[Lanes, Lanes, Pointer]  # the left, top and packed source windows of 16 blocks

ALL = 0xFFFF  # a bit for each block of a group
_WINDOWS = 16 * 128
GROUP_BYTES = _WINDOWS + 4 * 64  # the scratch memory that a group needs


@inline
def unpack(vector: Lanes) -> tuple[Lanes, Lanes]:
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
def _narrow_rows(at: Pointer, pitch: int, k: int) -> Lanes:
    upper, lower = at + NARROW_ROWS[k] * pitch, at + NARROW_ROWS[k + 1] * pitch
    return join(load(upper + 4, 8), load(lower + 4, 8))


@inline
def _load_window(at: Pointer, pitch: int) -> tuple[Lanes, ...]:
    """The pixels that count of the window whose corner is `at`."""
    return (
        join(load(at + WIDE_ROWS[0] * pitch, 16), load(at + WIDE_ROWS[1] * pitch, 16)),
        join(load(at + WIDE_ROWS[2] * pitch, 16), load(at + WIDE_ROWS[3] * pitch, 16)),
        join(_narrow_rows(at, pitch, 0), _narrow_rows(at, pitch, 2)),
        join(_narrow_rows(at, pitch, 4), splat(np.uint8(0), 16)),
    )


@routine
def gather(level: Level, block: int, rows: Lanes, columns: Lanes, spare: Pointer) -> Group:
    """Prepare 16 blocks for matching. Their source windows are packed into `spare`."""
    source, _, _, _, pitch, _ = level
    left, top = columns * block + (block - MATCH) // 2, rows * block + (block - MATCH) // 2
    offsets = retype(spare + _WINDOWS, np.int32)
    store(offsets, top * pitch + left)
    for k in range(16):
        window = _load_window(source + offsets[k], pitch)
        for part in range(4):
            store(spare + (128 * k + 32 * part), window[part])
    return left, top, spare


@inline
def _half_pixel(level: Level, x: Lanes, y: Lanes) -> Lanes:
    """Where in the target's planes the half pixel at or before (x, y), in quarter pixels, is."""
    return (y & 2 | x >> 1 & 1) * level[5] + (y >> 2) * level[4] + (x >> 2)


@routine
def fetch_ahead(level: Level, block: int, j: int, i: int, vector: int) -> None:
    """Ask for the rows that the 16 blocks below those from (j, i) will add, if they move alike.

    Large planes outgrow the cache, and a window has more rows than the processor will follow.
    """
    source, target, _, _, pitch, area = level
    dx, dy = unpack(vector)
    top = j * block + (block + MATCH) // 2
    for y in range(top, top + block):
        for x in range(i * block, (i + 16) * block, 64):
            prefetch(source + (y * pitch + x))
            for plane in range(4):
                prefetch(target + (plane * area + (y + (dy >> 2)) * pitch + x + (dx >> 2)))


@inline
def _window_sad(a: tuple[Lanes, ...], b: tuple[Lanes, ...]) -> int:
    return total(by_eights(sad(a[0], b[0]) + sad(a[1], b[1]) + sad(a[2], b[2]) + sad(a[3], b[3])))


@routine
def measure(level: Level, group: Group, vectors: Lanes, lanes: int) -> Lanes:
    """The SAD of each block's vector, for the lanes whose bit is set. The others are undefined."""
    (source, target, height, width, pitch, _), (home_x, home_y, spare) = level, group
    dx, dy = unpack(vectors)
    # A vector that leaves the frame is judged at the nearest place where it does not.
    left = clamp(home_x + (dx >> 2), -MATCH // 2, max(width - MATCH // 2, 0)) - (dx >> 2)
    top = clamp(home_y + (dy >> 2), -MATCH // 2, max(height - MATCH // 2, 0)) - (dy >> 2)
    left, top = clamp(left, -MATCH, width), clamp(top, -MATCH, height)
    x, y = clamp(left * 4 + dx, -4 * MATCH, 4 * width), clamp(top * 4 + dy, -4 * MATCH, 4 * height)

    # Most are at home and on a half pixel: one window to load.
    sads = retype(spare + _WINDOWS, np.int32)
    below, above, moved = sads + 16, sads + 32, sads + 48
    store(below, _half_pixel(level, x, y))
    plain = lanes & bitmask((left == home_x) & (top == home_y) & ((x | y) & 1 == 0))
    others = lanes & ~plain
    while plain:
        k, plain = lowest_bit(plain), plain & (plain - 1)
        at = spare + 128 * k
        window = load(at, 32), load(at + 32, 32), load(at + 64, 32), load(at + 96, 32)
        sads[k] = _window_sad(window, _load_window(target + below[k], pitch))

    if others:
        store(above, _half_pixel(level, x + 1, y + 1))
        store(moved, top * pitch + left)
    while others:
        k, others = lowest_bit(others), others & (others - 1)
        p, q = _load_window(target + below[k], pitch), _load_window(target + above[k], pitch)
        mean = average(p[0], q[0]), average(p[1], q[1]), average(p[2], q[2]), average(p[3], q[3])
        sads[k] = _window_sad(_load_window(source + moved[k], pitch), mean)
    return load(sads, 16)
