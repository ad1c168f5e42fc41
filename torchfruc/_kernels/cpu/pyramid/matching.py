"""The SADs of candidate vectors on one level of the pyramid search: `_Matcher._sads` in the op.

The torch op gathers the windows of all candidates of all blocks into one tensor. Here 16 blocks
make a *group*, with a lane for each. Their addresses are worked out together, and then only the
candidates that can still win are measured, one at a time.

In the search a vector is packed into one int32. Its x and y are in quarter pixels, each with a bias
that makes it 16 unsigned bits. Adding a step or comparing two vectors is then one instruction.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import CACHE_LINE, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, store, where
from torchfruc._tuning import search as tuning
from torchfruc._tuning.search import MATCH, NARROW_ROWS, WIDE_ROWS

_BIAS = 1 << 14
ZERO_VECTOR = _BIAS << 16 | _BIAS

# A group's scratch memory starts with the source window of each block. Six int32 tables follow,
# each with a row of 16 lanes for every candidate. The constants are where the tables start.
MAX_CANDIDATES = 12
_WINDOW_BYTES = 128
_TABLE = 16 * MAX_CANDIDATES
VECTORS = 0
COSTS = _TABLE
SADS = 2 * _TABLE
_TARGET_FLOOR = 3 * _TABLE  # offsets of the target windows, rounded down to a half pixel
_TARGET_CEIL = 4 * _TABLE  # the same, rounded up
_SOURCE = 5 * _TABLE  # offsets of the source windows
GROUP_BYTES = 16 * _WINDOW_BYTES + 6 * 4 * _TABLE

SKIPPED = 1 << 30  # the cost of a candidate that need not be measured

Window = tuple[Lanes, Lanes, Lanes, Lanes]  # the 112 pixels that a SAD reads, and 16 zeros


class Level(NamedTuple):
    """The two frames at one level of the pyramid, as one direction of the search sees them.

    Each frame has four planes: itself, and itself shifted by half a pixel right, down, and both.

    Attributes:
        source, target: The first pixel of the frame that blocks come from, and of the other.
        area: The bytes from one plane to the next.
        first_x, first_y, last_x, last_y: The bounds of the top left corner of a window whose
            centre is in the picture.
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


class Group(NamedTuple):
    """16 blocks: the top left corners of their source windows, and their scratch memory."""

    left: Lanes
    top: Lanes
    scratch: Pointer


def pack_step(x: int, y: int) -> int:
    """Return what to add to a packed vector to move it by (x, y) quarter pixels."""
    return (y << 16) + x


@inline
def unpack(vector: Lanes) -> tuple[Lanes, Lanes]:
    """Return the x and y of a packed vector, or of each lane."""
    return (vector & 0xFFFF) - _BIAS, (vector >> 16) - _BIAS


@inline
def tables(scratch: Pointer) -> Pointer:
    """Return the start of the tables in a group's scratch memory."""
    return (scratch + 16 * _WINDOW_BYTES).bitcast(np.int32)


@inline
def set_candidate(scratch: Pointer, k: int, vectors: Lanes, wanted: Lanes) -> None:
    """Make `vectors` the kth candidate of a group, for the blocks where `wanted` holds."""
    store(tables(scratch) + (VECTORS + 16 * k), vectors)
    store(tables(scratch) + (COSTS + 16 * k), where(wanted, splat(np.int32(0), 16), SKIPPED))


@inline
def reversed_level(level: Level) -> Level:
    """Return the level as the search in the other direction sees it."""
    geometry = level[2:]
    return Level(level.target, level.source, *geometry)


@inline
def _two_narrow_rows(corner: Pointer, pitch: int, k: int) -> Lanes:
    step = (NARROW_ROWS[k + 1] - NARROW_ROWS[k]) * pitch
    return simd.load_rows(corner + (NARROW_ROWS[k] * pitch + 4), step, 2, 8)


@inline
def _two_wide_rows(corner: Pointer, pitch: int, k: int) -> Lanes:
    step = (WIDE_ROWS[k + 1] - WIDE_ROWS[k]) * pitch
    return simd.load_rows(corner + WIDE_ROWS[k] * pitch, step, 2, 16)


@inline
def _load_window(corner: Pointer, pitch: int) -> Window:
    return (
        _two_wide_rows(corner, pitch, 0),
        _two_wide_rows(corner, pitch, 2),
        simd.join(_two_narrow_rows(corner, pitch, 0), _two_narrow_rows(corner, pitch, 2)),
        simd.join(_two_narrow_rows(corner, pitch, 4), splat(np.uint8(0), 16)),
    )


@inline
def _clear_of_bars(corners: Lanes, first: int, last: int, size: int) -> Lanes:
    """Along one axis, move the corners of windows out of the letterbox bars."""
    has_far_bar = last + MATCH // 2 < size
    if has_far_bar:
        corners = min(corners, last - tuning.BAR_INSET)
    return max(corners, first + tuning.BAR_INSET)


@routine
def load_group(level: Level, block: int, rows: Lanes, columns: Lanes, scratch: Pointer) -> Group:
    """Make a group of the blocks at these rows and columns of the grid.

    Their source windows are copied to `scratch`, since every candidate reads them.
    """
    source = level.source
    pitch = level.pitch
    left = columns * block + (block - MATCH) // 2
    top = rows * block + (block - MATCH) // 2
    left = _clear_of_bars(left, level.first_x, level.last_x, level.width)
    top = _clear_of_bars(top, level.first_y, level.last_y, level.height)
    offsets = tables(scratch) + _SOURCE
    store(offsets, top * pitch + left)
    for lane in range(16):
        window = _load_window(source + offsets[lane], pitch)
        for k in range(4):
            store(scratch + (_WINDOW_BYTES * lane + 32 * k), window[k])
    return Group(left, top, scratch)


@inline
def _copied_window(scratch: Pointer, entry: int) -> Window:
    """Return the source window that `load_group` copied for an entry of a table."""
    at = scratch + _WINDOW_BYTES * (entry & 15)
    return load(at, 32), load(at + 32, 32), load(at + 64, 32), load(at + 96, 32)


@routine
def prefetch_below(level: Level, block: int, j: int, i: int, vector: int) -> None:
    """Prefetch the rows that the group below the one at (j, i) will read, if it moves by `vector`.

    Large planes outgrow the cache, and a window has more rows than the processor will follow.
    """
    source, target, _, _, pitch, area, _, _, _, _ = level
    dx, dy = unpack(vector)
    top = j * block + (block + MATCH) // 2
    for y in range(top, top + block):
        for x in range(i * block, (i + 16) * block, CACHE_LINE):
            simd.prefetch(source + (y * pitch + x))
            for plane in range(4):
                simd.prefetch(target + (plane * area + (y + (dy >> 2)) * pitch + x + (dx >> 2)))


@inline
def leaves_picture(level: Level, group: Group, vectors: Lanes) -> Lanes:
    """Return whether each vector takes the centre of its block out of the picture."""
    dx, dy = unpack(vectors)
    x = group.left + (dx >> 2)
    y = group.top + (dy >> 2)
    return (clamp(x, level.first_x, level.last_x) != x) | (
        clamp(y, level.first_y, level.last_y) != y
    )


@inline
def _half_pixel_offset(level: Level, x: Lanes, y: Lanes) -> Lanes:
    """Return where the half pixel at or before (x, y), in quarter pixels, is in the four planes."""
    plane = (y & 2) | ((x >> 1) & 1)
    return plane * level.area + (y >> 2) * level.pitch + (x >> 2)


@inline
def _moved_inside(corners: Lanes, first: int, last: int) -> Lanes:
    """Along one axis, move the corners that are out of bounds to just inside them."""
    inset = MATCH // 2 - tuning.OVERHANG
    return where(corners >= first, where(corners <= last, corners, last - inset), first + inset)


@inline
def _locate_windows(level: Level, group: Group, row: Pointer, wanted: int) -> int:
    """Fill in the offsets of the windows in one `row` of the tables, and start their SADs.

    Returns a bit for each of the `wanted` lanes that is not simple. In a simple one, the source
    window is the block's own and the target window lies on a half pixel.
    """
    vectors = load(row + VECTORS, 16)
    dx, dy = unpack(vectors)
    if simd.bitmask(leaves_picture(level, group, vectors)) & wanted:
        # A vector that leaves the picture is judged just inside it, and pays for that detour.
        left = _moved_inside(group.left + (dx >> 2), level.first_x, level.last_x) - (dx >> 2)
        top = _moved_inside(group.top + (dy >> 2), level.first_y, level.last_y) - (dy >> 2)
        left = clamp(left, -MATCH, level.width)
        top = clamp(top, -MATCH, level.height)
        x = clamp((left << 2) + dx, -4 * MATCH, 4 * level.width)
        y = clamp((top << 2) + dy, -4 * MATCH, 4 * level.height)
        detour = min(abs(left - group.left) + abs(top - group.top), tuning.LONGEST_DETOUR)
        store(row + _SOURCE, top * level.pitch + left)
        store(row + SADS, detour * tuning.DETOUR)
        not_simple = simd.bitmask((detour | ((x | y) & 1)) > 0) & wanted
    else:
        x = (group.left << 2) + dx
        y = (group.top << 2) + dy
        store(row + SADS, splat(np.int32(0), 16))
        not_simple = simd.bitmask(((x | y) & 1) > 0) & wanted
    store(row + _TARGET_FLOOR, _half_pixel_offset(level, x, y))
    if not_simple:
        store(row + _TARGET_CEIL, _half_pixel_offset(level, x + 1, y + 1))
    return not_simple


@inline
def _window_sad(a: Window, b: Window) -> int:
    sads = simd.sad(a[0], b[0]) + simd.sad(a[1], b[1]) + simd.sad(a[2], b[2]) + simd.sad(a[3], b[3])
    return simd.by_eights(sads).bitcast(np.uint64).sum()


@inline
def _measure_entries(
    level: Level, scratch: Pointer, table: Pointer, simple: int, not_simple: int
) -> None:
    """Finish the SADs of the entries of `table` whose bits are set in either mask."""
    source = level.source
    target = level.target
    pitch = level.pitch
    while simple:
        k = simd.lowest_bit(simple)
        simple &= simple - 1
        target_window = _load_window(target + table[_TARGET_FLOOR + k], pitch)
        table[SADS + k] = _window_sad(_copied_window(scratch, k), target_window)
    while not_simple:
        k = simd.lowest_bit(not_simple)
        not_simple &= not_simple - 1
        # A quarter-pixel sample is the mean of the half-pixel ones on either side.
        floor = _load_window(target + table[_TARGET_FLOOR + k], pitch)
        ceil = _load_window(target + table[_TARGET_CEIL + k], pitch)
        target_window = (
            simd.average(floor[0], ceil[0]),
            simd.average(floor[1], ceil[1]),
            simd.average(floor[2], ceil[2]),
            simd.average(floor[3], ceil[3]),
        )
        if table[SADS + k]:  # it has paid for a detour, so its source window has moved
            source_window = _load_window(source + table[_SOURCE + k], pitch)
        else:
            source_window = _copied_window(scratch, k)
        table[SADS + k] += _window_sad(source_window, target_window)


@routine
def measure(level: Level, group: Group, count: int) -> None:
    """Fill in the `SADS` of a group's first `count` candidates, except those that are `SKIPPED`.

    Four candidates make 64 entries, which one bit mask can list. They share a loop, so that the
    loads of one window need not wait for the result of another.
    """
    for start in range(0, count, 4):
        table = tables(group.scratch) + 16 * start
        simple = not_simple = 0
        for row in range(0, 16 * min(count - start, 4), 16):
            wanted = simd.bitmask(load(table + (COSTS + row), 16) < SKIPPED)
            exceptions = _locate_windows(level, group, table + row, wanted)
            simple |= (wanted ^ exceptions) << row
            not_simple |= exceptions << row
        _measure_entries(level, group.scratch, table, simple, not_simple)
