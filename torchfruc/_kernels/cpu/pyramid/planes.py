"""Building the planes of one level of the pyramid search.

The torch op interleaves whole and half pixels in one image of twice the size. Here they are four
planes, so that a window at any half pixel is rows of consecutive bytes.

A plane has a margin in which its edge repeats. Each function here makes a band of the rows of
`level.source`, and those rows count from the top of the margin.
"""

import numpy as np

from torchfruc._kernels.cpu.pyramid.matching import Level
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, Span, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, average, load, splat, store
from torchfruc._tuning.search import MATCH

TOP_MARGIN = MATCH
LEFT_MARGIN = 64  # more than a window needs, so that rows start on a cache line
FAR_MARGIN = MATCH + 2  # below and to the right, where half pixels need their next neighbours


@inline
def _repeat_ends(row: Pointer, first: int, last: int, width: int) -> None:
    """Repeat pixel `first` to the left and pixel `last` to the right, into the margins."""
    for x in range(first, -MATCH, -16):
        store(row + (x - 16), splat(row[first], 16))
    for x in range(last + 1, width + FAR_MARGIN, 16):
        store(row + x, splat(row[last], 16))


@routine
def copy_picture(level: Level, rows: Span, luma: np.ndarray, picture: Box) -> None:
    """Make the finest level from a frame. The picture's edge repeats over any bars."""
    left, top, right, bottom = picture
    for y in range(rows[0] - TOP_MARGIN, rows[1] - TOP_MARGIN):
        row = level.source + y * level.pitch
        simd.copy_row(row + left, address(luma, clamp(y, top, bottom), left), right + 1 - left)
        _repeat_ends(row, left, right, level.width)


@inline
def _blur_across(row: Pointer) -> Lanes:
    """Filter by (1, 3, 3, 1) around each of 32 pairs of pixels, into uint16 lanes."""
    before = load(row - 1, 64).bitcast(np.uint16) & 255
    after = load(row + 1, 64).bitcast(np.uint16) >> 8
    return before + after + simd.pair_sums(load(row, 64)) * 3


@routine
def halve(level: Level, rows: Span, finer: Pointer, finer_pitch: int) -> None:
    """Make a level from the `finer` one: blur by (1, 3, 3, 1) / 8 and keep every second pixel."""
    height = level.height
    width = level.width
    for y in range(rows[0] - TOP_MARGIN, rows[1] - TOP_MARGIN):
        row = level.source + y * level.pitch
        for x in range(0, width, 32):
            at = finer + (2 * clamp(y, 0, height - 1) * finer_pitch + 2 * x)
            outer = _blur_across(at - finer_pitch) + _blur_across(at + 2 * finer_pitch)
            inner = _blur_across(at) + _blur_across(at + finer_pitch)
            store(row + x, ((outer + inner * 3 + 32) >> 6).to(np.uint8))
        _repeat_ends(row, 0, width - 1, width)


@routine
def add_half_pixels(level: Level, rows: Span) -> None:
    """Fill the source's three shifted planes, which are read when it is the target."""
    source, _, height, width, pitch, area, _, _, _, _ = level
    for y in range(rows[0] - TOP_MARGIN, min(rows[1] - TOP_MARGIN, height + MATCH + 1)):
        for x in range(-LEFT_MARGIN, width + MATCH + 1, 64):
            at = source + (y * pitch + x)
            here = load(at, 64)
            below = load(at + pitch, 64)
            across = average(here, load(at + 1, 64))
            across_below = average(below, load(at + (pitch + 1), 64))
            store(at + area, across)
            store(at + 2 * area, average(here, below))
            store(at + 3 * area, average(across, across_below))
