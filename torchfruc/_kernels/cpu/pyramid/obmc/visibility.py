"""What each end of a path shows, pixel by pixel: twin of `ops.pyramid.obmc.weights._visibility`.

The result is a square of codes, with a row of 32 bytes for each row of a tile's cells.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc.covers import OBJECT, STATIC, touched
from torchfruc._kernels.cpu.pyramid.obmc.merging import Ends, Place
from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, Plane, Region, region
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, splat, store, where
from torchfruc._tuning.rendering import SPAN
from torchfruc._tuning.units import PHASES

ROW, TWO_ROWS = 32, 64
SQUARE = ROW * SPAN
# What an end of a path shows at a pixel, and from two of those, what the path does there.
_COVERED, _OBJECT, _GONE = 1, 2, 4
LATE_ONLY, EARLY_ONLY, ALONE, FRONT = 1, 2, 4, 8
_BLANK = np.zeros(ROW, np.uint8)


class Covers(NamedTuple):
    """The static pixels, each frame's objects, and the map of the tiles that have any."""

    static: Plane
    objects: tuple[Plane, Plane]
    tiles: Region


class View(NamedTuple):
    """What lies under the square of one end: both masks, and the part that is in the picture."""

    static: Region
    objects: Region
    visible: Box


@inline
def _visible(place: Place, picture: Box) -> Box:
    """The pixels of a square that are in the picture. It may reach past the square."""
    x, y = place
    left, top = picture.left - (x + PHASES - 1) // PHASES, picture.top - (y + PHASES - 1) // PHASES
    return Box(left, top, picture.right - x // PHASES, picture.bottom - y // PHASES)


@inline
def _nearest(place: Place) -> Place:
    return (place[0] + PHASES // 2) // PHASES, (place[1] + PHASES // 2) // PHASES


@inline
def _masks_near(covers: Covers, place: Place, side: int) -> int:
    bits = touched(covers.tiles, covers.static.picture, *_nearest(place), SPAN)
    return bits & (STATIC | OBJECT << side)


@inline
def _is_plain(covers: Covers, place: Place, side: int) -> bool:
    """Whether an end surely shows all of its square."""
    left, top, right, bottom = _visible(place, covers.static.picture)
    whole = (max(left, top) <= 0) & (min(right, bottom) >= SPAN - 1)
    return whole & (_masks_near(covers, place, side) == 0)


@inline
def _view(covers: Covers, place: Place, side: int, spare: Pointer) -> View:
    near, (x, y) = _masks_near(covers, place, side), _nearest(place)
    static = objects = address(_BLANK), 0
    if near & STATIC:
        static = region(covers.static, x, y, SPAN, SPAN, spare)
    if near & ~STATIC:
        objects = region(covers.objects[side], x, y, SPAN, SPAN, spare + REGION_BYTES)
    left, top, right, bottom = _visible(place, covers.static.picture)
    first = clamp(left, 0, ROW), clamp(top, 0, ROW)
    last = clamp(right, -1, ROW), clamp(bottom, -1, ROW)
    return View(static, objects, Box(*first, *last))


@inline
def _shown(view: View, y: int) -> Lanes:
    """Two rows of what one end shows."""
    (static, pitch), (objects, step), (left, top, right, bottom) = view
    covered = simd.load_rows(static + y * pitch, pitch, 2, ROW)
    front = simd.load_rows(objects + y * step, step, 2, ROW) > 0
    code = where(front, splat(np.uint8(_COVERED | _OBJECT), TWO_ROWS), min(covered, _COVERED))
    across, down = simd.iota(np.int8, TWO_ROWS) & ROW - 1, (simd.iota(np.int8, TWO_ROWS) >> 5) + y
    return where(
        (across >= left) & (across <= right) & (down >= top) & (down <= bottom), code, _GONE
    )


@routine
def _classify(codes: Pointer, covers: Covers, origins: Ends, spare: Pointer) -> int:
    first = _view(covers, origins[0], 0, spare)
    second = _view(covers, origins[1], 1, spare + 2 * REGION_BYTES)
    found, real = splat(np.uint8(0), TWO_ROWS), simd.iota(np.uint8, TWO_ROWS) & ROW - 1 < SPAN
    for y in range(0, SPAN, 2):
        a, b = _shown(first, y), _shown(second, y)
        hidden0, hidden1 = a & (_COVERED | _GONE), b & (_COVERED | _GONE)
        code = (a & b & _OBJECT) << 2
        code = where(hidden0 > hidden1, code | (LATE_ONLY | ALONE), code)
        code = where(real, where(hidden0 < hidden1, code | (EARLY_ONLY | ALONE), code), 0)
        store(codes + y * ROW, code)
        found = found | code
    bits = 0
    for bit in (LATE_ONLY, EARLY_ONLY, ALONE, FRONT):
        bits |= bit * (found & bit > 0).any()
    return bits


@inline
def classify(codes: Pointer, covers: Covers, origins: Ends, spare: Pointer) -> int:
    """Write what a path does at each pixel, and return all the bits that occur.

    If both ends show everything, it may write nothing. `spare` is room for four regions.
    """
    if _is_plain(covers, origins[0], 0) & _is_plain(covers, origins[1], 1):
        return 0
    return _classify(codes, covers, origins, spare)
