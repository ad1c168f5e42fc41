"""What each end of a path shows, pixel by pixel: twin of `ops.pyramid.obmc.weights._visibility`.

The result is a square of codes, with a row of 32 bytes for each row of a tile's cells.
"""

import numpy as np

from torchfruc.kernels.cpu.pyramid.obmc.merging import Ends, Place
from torchfruc.kernels.cpu.pyramid.regions import Plane, region
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    bitmask,
    iota,
    load,
    splat,
    store,
    where,
)
from torchfruc.tuning.rendering import SPAN
from torchfruc.tuning.units import PHASES

ROW = 32
SQUARE = ROW * SPAN

# What an end of a path shows at a pixel, and from two of those, what the path does there.
_COVERED, _OBJECT, _GONE = 1, 2, 4
LATE_ONLY, EARLY_ONLY, ALONE, FRONT = 1, 2, 4, 8

# The static pixels and each frame's objects, and a bit for each of the three that is not empty.
Covers = tuple[tuple[Plane, Plane, Plane], int]


@inline
def _visible(start: int, first: int, last: int) -> tuple[int, int]:
    """Along one axis, the first and last of the pixels from `start` that are in the picture."""
    return first - (start + PHASES - 1) // PHASES, last - start // PHASES


@inline
def _leaves(place: Place, box: Pointer) -> bool:
    left, right = _visible(place[0], box[0], box[2])
    top, bottom = _visible(place[1], box[1], box[3])
    return (max(left, top) > 0) | (min(right, bottom) < SPAN - 1)


@routine
def _add_cover(out: Pointer, mask: Plane, place: Place, code: int, spare: Pointer) -> bool:
    """Add `code` to the pixels of a square that are on a mask. Returns whether there are any."""
    x, y = (place[0] + PHASES // 2) // PHASES, (place[1] + PHASES // 2) // PHASES
    corner, pitch = region(mask, x, y, SPAN, SPAN, spare)
    found = load(corner, ROW)
    for y in range(1, SPAN):
        found = found | load(corner + y * pitch, ROW)
    if bitmask(found > 0) & ((1 << SPAN) - 1) == 0:
        return False
    for y in range(SPAN):
        row = load(out + y * ROW, ROW)
        store(out + y * ROW, where(load(corner + y * pitch, ROW) > 0, row | code, row))
    return True


@inline
def _shown(cover: Pointer, place: Place, y: int, box: Pointer) -> Lanes:
    """A row of what one end shows. It clears that row of `cover` for the next path."""
    row, x = load(cover + y * ROW, ROW), iota(np.int8, ROW)
    store(cover + y * ROW, splat(np.uint8(0), ROW))
    left, right = _visible(place[0], box[0], box[2])
    top, bottom = _visible(place[1], box[1], box[3])
    inside = (x > clamp(left - 1, -1, ROW)) & (x <= clamp(right, -1, ROW))
    return where(inside, row, _GONE) if top <= y <= bottom else splat(np.uint8(_GONE), ROW)


@routine
def classify(codes: Pointer, covers: Covers, origins: Ends, blank: Pointer, spare: Pointer) -> int:
    """Write what a path does at each pixel, and return all the bits that occur.

    If both ends show everything, it writes nothing. `blank` is two squares of zeros, and stays so.
    """
    (masks, used), box = covers, covers[0][0][4]
    special = _leaves(origins[0], box) | _leaves(origins[1], box)
    for side in range(2 if used else 0):
        cover = blank + side * SQUARE
        if used & 1:
            special |= _add_cover(cover, masks[0], origins[side], _COVERED, spare)
        if used & (2 << side):
            special |= _add_cover(cover, masks[1 + side], origins[side], _COVERED | _OBJECT, spare)
    if not special:
        return 0
    found, real = splat(np.uint8(0), ROW), iota(np.uint8, ROW) < SPAN
    for y in range(SPAN):
        a, b = _shown(blank, origins[0], y, box), _shown(blank + SQUARE, origins[1], y, box)
        hidden0, hidden1 = a & (_COVERED | _GONE), b & (_COVERED | _GONE)
        code = (a & b & _OBJECT) << 2
        code = where(hidden0 > hidden1, code | (LATE_ONLY | ALONE), code)
        code = where(real, where(hidden0 < hidden1, code | (EARLY_ONLY | ALONE), code), 0)
        store(codes + y * ROW, code)
        found = found | code
    bits = 0
    for bit in (LATE_ONLY, EARLY_ONLY, ALONE, FRONT):
        bits |= bit if bitmask(found & bit > 0) else 0
    return bits
