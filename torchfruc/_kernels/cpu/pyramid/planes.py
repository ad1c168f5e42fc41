"""The planes of one level of the pyramid search. Each function makes a band of their rows.

Rows count from the top of the margin, in which a plane's edge repeats.
"""

import numpy as np

from torchfruc._kernels.cpu.pyramid.matching import Level
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store
from torchfruc._tuning.search import MATCH

AFTER = MATCH + 2  # margin below and right of a plane


@inline
def _repeat_ends(row: Pointer, first: int, last: int, width: int) -> None:
    for x in range(first, -MATCH, -16):
        store(row + (x - 16), splat(row[first], 16))
    for x in range(last + 1, width + AFTER, 16):
        store(row + x, splat(row[last], 16))


@routine
def copy_picture(level: Level, rows: tuple[int, int], luma: np.ndarray, picture: Box) -> None:
    """Make the finest source from a frame. Bars repeat the picture's edge."""
    left, top, right, bottom = picture
    for y in range(rows[0] - MATCH, rows[1] - MATCH):
        row = level.source + y * level.pitch
        simd.copy_row(row + left, address(luma, clamp(y, top, bottom), left), right + 1 - left)
        _repeat_ends(row, left, right, level.width)


@inline
def _blur_row(row: Pointer) -> Lanes:
    """(1, 3, 3, 1) around each of 32 pairs of pixels."""
    outer = load(row - 1, 64).bitcast(np.uint16) & 255
    outer += load(row + 1, 64).bitcast(np.uint16) >> 8
    return outer + simd.pair_sums(load(row, 64)) * 3


@routine
def halve(level: Level, rows: tuple[int, int], finer: Pointer, step: int) -> None:
    """Make a source from the `finer` one, whose pitch is `step`."""
    height, width = level.height, level.width
    for y in range(rows[0] - MATCH, rows[1] - MATCH):
        row = level.source + y * level.pitch
        for x in range(0, width, 32):
            at = finer + (2 * clamp(y, 0, height - 1) * step + 2 * x)
            outer = _blur_row(at - step) + _blur_row(at + 2 * step)
            blurred = outer + (_blur_row(at) + _blur_row(at + step)) * 3
            store(row + x, ((blurred + 32) >> 6).to(np.uint8))
        _repeat_ends(row, 0, width - 1, width)


@routine
def add_half_pixels(level: Level, rows: tuple[int, int]) -> None:
    """Fill the source's three shifted planes, for when it is the target."""
    height, width, pitch, area = level.height, level.width, level.pitch, level.area
    for y in range(rows[0] - MATCH, min(rows[1] - MATCH, height + MATCH + 1)):
        for x in range(-64, width + MATCH + 1, 64):
            at = level.source + (y * pitch + x)
            here, below = load(at, 64), load(at + pitch, 64)
            right = simd.average(here, load(at + 1, 64))
            store(at + area, right)
            store(at + 2 * area, simd.average(here, below))
            store(
                at + 3 * area, simd.average(right, simd.average(below, load(at + (pitch + 1), 64)))
            )
