"""Which end of a path shows each pixel: the twin of `ops.pyramid.obmc.weights._visibility`.

The result is a square of codes, one byte for each pixel of a tile's cells, in rows of 32 bytes.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc.covers import OBJECT, STATIC, touched
from torchfruc._kernels.cpu.pyramid.obmc.merging import Ends, Place
from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, Plane, Region, region
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._tuning.rendering import SPAN
from torchfruc._tuning.units import PHASES

ROW = 32
SQUARE = ROW * SPAN

# The bits of a code.
LATE_ONLY = 1  # only frame1 shows the pixel
EARLY_ONLY = 2  # only frame0 does
ONE_SIDED = LATE_ONLY | EARLY_ONLY
ON_OBJECT = 4  # both ends are on an object

# How hidden a pixel is at one end, if it is.
_COVERED = 1
_OUTSIDE = 2

_BLANK = np.zeros(ROW, np.uint8)


class Covers(NamedTuple):
    """The static pixels, each frame's objects, and the map of the tiles that have either."""

    static: Plane
    objects: tuple[Plane, Plane]
    tiles: Region


@inline
def _visible(place: Place, picture: Box) -> Box:
    """Return the picture, counted from the corner of the square at `place`."""
    x, y = place
    left = picture.left - (x + PHASES - 1) // PHASES
    top = picture.top - (y + PHASES - 1) // PHASES
    return Box(left, top, picture.right - x // PHASES, picture.bottom - y // PHASES)


@inline
def _fills_square(visible: Box) -> bool:
    return (max(visible.left, visible.top) <= 0) & (min(visible.right, visible.bottom) >= SPAN - 1)


@inline
def _nearest(place: Place) -> Place:
    return (place[0] + PHASES // 2) // PHASES, (place[1] + PHASES // 2) // PHASES


@inline
def _masks_near(covers: Covers, place: Place, side: int) -> int:
    """Return the bits of the masks that may touch the square at one end."""
    bits = touched(covers.tiles, covers.static.picture, *_nearest(place), SPAN)
    return bits & (STATIC | OBJECT << side)


@inline
def _masks(
    covers: Covers, place: Place, side: int, near: int, spare: Pointer
) -> tuple[Region, Region]:
    """Return the static pixels and the objects under one end. One that is not `near` is blank."""
    x, y = _nearest(place)
    static = objects = address(_BLANK), 0
    if near & STATIC:
        static = region(covers.static, x, y, SPAN, SPAN, spare)
    if near & ~STATIC:
        objects = region(covers.objects[side], x, y, SPAN, SPAN, spare + REGION_BYTES)
    return static, objects


@inline
def _outside_columns(visible: Box) -> Lanes:
    """Return `_OUTSIDE` for the columns beside the picture, and 0 for the others."""
    x = simd.iota(np.int8, ROW)
    beside = (x < clamp(visible.left, 0, ROW)) | (x > clamp(visible.right, -1, ROW))
    return where(beside, splat(np.int8(_OUTSIDE), ROW), 0)


@inline
def _outside(columns: Lanes, visible: Box, y: int) -> Lanes:
    """Return `_OUTSIDE` for the pixels of row y that are not in the picture."""
    return columns if visible.top <= y <= visible.bottom else splat(np.int8(_OUTSIDE), ROW)


@inline
def _one_sided(hidden0: Lanes, hidden1: Lanes) -> Lanes:
    """Return the codes that give each pixel to the end at which it is less hidden."""
    late = where(hidden0 > hidden1, splat(np.uint8(LATE_ONLY), ROW), 0)
    return late | where(hidden1 > hidden0, splat(np.uint8(EARLY_ONLY), ROW), 0)


@inline
def _bits_in(codes: Lanes) -> int:
    """Return `ONE_SIDED` and `ON_OBJECT`, as far as they occur in the square's columns."""
    codes = where(simd.iota(np.int8, ROW) < SPAN, codes, 0)
    return ONE_SIDED * (codes & ONE_SIDED > 0).any() | ON_OBJECT * (codes & ON_OBJECT > 0).any()


@routine
def _classify_at_border(codes: Pointer, visible0: Box, visible1: Box) -> int:
    columns0 = _outside_columns(visible0)
    columns1 = _outside_columns(visible1)
    found = splat(np.uint8(0), ROW)
    for y in range(SPAN):
        row = _one_sided(_outside(columns0, visible0, y), _outside(columns1, visible1, y))
        store(codes + y * ROW, row)
        found = found | row
    return _bits_in(found)


@inline
def _mask_row(mask: Region, y: int) -> Lanes:
    return load(mask[0] + y * mask[1], ROW)


@routine
def _classify_under_masks(
    codes: Pointer, covers: Covers, origins: Ends, near: tuple[int, int], spare: Pointer
) -> int:
    static0, objects0 = _masks(covers, origins[0], 0, near[0], spare)
    static1, objects1 = _masks(covers, origins[1], 1, near[1], spare + 2 * REGION_BYTES)
    visible0 = _visible(origins[0], covers.static.picture)
    visible1 = _visible(origins[1], covers.static.picture)
    columns0 = _outside_columns(visible0)
    columns1 = _outside_columns(visible1)
    found = splat(np.uint8(0), ROW)
    for y in range(SPAN):
        outside0 = _outside(columns0, visible0, y)
        outside1 = _outside(columns1, visible1, y)
        object0 = _mask_row(objects0, y)
        object1 = _mask_row(objects1, y)
        covered0 = min(_mask_row(static0, y) | object0, splat(np.uint8(_COVERED), ROW))
        covered1 = min(_mask_row(static1, y) | object1, splat(np.uint8(_COVERED), ROW))
        hidden0 = max(covered0.bitcast(np.int8), outside0)
        hidden1 = max(covered1.bitcast(np.int8), outside1)
        row = _one_sided(hidden0, hidden1)
        on_object = (min(object0, object1) > 0) & (outside0 | outside1 == 0)
        row = where(on_object, row | ON_OBJECT, row)
        store(codes + y * ROW, row)
        found = found | row
    return _bits_in(found)


@inline
def classify(codes: Pointer, covers: Covers, origins: Ends, spare: Pointer) -> int:
    """Write the codes of a path, and return which of `ONE_SIDED` and `ON_OBJECT` occur.

    If neither does, as for most paths, nothing may be written. `spare` has room for four regions.
    """
    near = _masks_near(covers, origins[0], 0), _masks_near(covers, origins[1], 1)
    if near[0] | near[1]:
        return _classify_under_masks(codes, covers, origins, near, spare)
    visible0 = _visible(origins[0], covers.static.picture)
    visible1 = _visible(origins[1], covers.static.picture)
    if _fills_square(visible0) & _fills_square(visible1):
        return 0
    return _classify_at_border(codes, visible0, visible1)
