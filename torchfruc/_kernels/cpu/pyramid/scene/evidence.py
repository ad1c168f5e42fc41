"""The per-pixel tests of `ops.pyramid.scene.overlays`, for one patch at a time.

A patch is four cells side by side, and its 8x32 pixels are the lanes of one SIMD vector of bytes.
The torch op runs every test on every pixel. Here the cheapest come first, and the others are
skipped once no pixel of the patch can pass them.

The words are the op's:

- A pixel's *drift* is its change in the pair, or in the steadier neighbouring pair if that is more.
- Its *edge* is the detail that it has in both frames.
- Its *residual* is the error that its block's own vector leaves.
- Its *miss* is the error that the background's motion leaves, or its residual if that is less.
- It is a *witness* to an overlay if it drifts little for both its edge and its miss.

Never keep a mask of a whole patch across a branch. LLVM would hold it as 256 separate scalars,
which takes longer than all the tests together. Keep bytes that are 0 or not, and compare afresh.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, Plane, region
from torchfruc._kernels.cpu.pyramid.scene.background import vector_at
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import ArrayPair, Box, clamp
from torchfruc._kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    average,
    distance,
    load,
    splat,
    store,
    where,
)
from torchfruc._tuning import overlays as tuning
from torchfruc._tuning.overlays import CELL, CODING_NOISE, DETAIL, SHARP, TOLERANCE_BITS

PATCH_WIDTH = 4 * CELL
_PATCH_AREA = CELL * PATCH_WIDTH
SCRATCH_BYTES = REGION_BYTES + _PATCH_AREA
_ALL_CELLS = 0b1111  # a set of a patch's cells is an integer with a bit for each

PlanePair = tuple[Plane, Plane]
LanePair = tuple[Lanes, Lanes]


class PairContext(NamedTuple):
    """One pair and its neighbours. Each tuple is indexed by side.

    Attributes:
        frames: The pair's own luma.
        neighbours: The luma of the pair before it, and of the pair after it.
        fields: The forward and backward vectors, on blocks of 2**`block_bits` pixels.
        moving: Whether each neighbour moves, and so is evidence for overlays.
        present: Whether each neighbour is in the same shot, and so is evidence for changed text.
    """

    frames: PlanePair
    neighbours: tuple[PlanePair, PlanePair]
    fields: ArrayPair
    block_bits: int
    moving: tuple[bool, bool]
    present: tuple[bool, bool]
    scratch: Pointer


class Patch(NamedTuple):
    """A patch's top left pixel, its background's motion in pixels, and its luma in both frames."""

    x: int
    y: int
    dx: int
    dy: int
    pixels: LanePair


@inline
def _read(plane: Plane, x: int, y: int, scratch: Pointer) -> Lanes:
    corner, pitch = region(plane, x, y, CELL, PATCH_WIDTH, scratch)
    return simd.load_rows(corner, pitch, CELL, PATCH_WIDTH)


@inline
def patch_at(pair: PairContext, x: int, y: int, background: np.ndarray) -> Patch:
    """Read the patch at (x, y), whose `background` moves by this (dx, dy)."""
    pixels = _read(pair.frames[0], x, y, pair.scratch), _read(pair.frames[1], x, y, pair.scratch)
    return Patch(x, y, background[0], background[1], pixels)


# From pixels to cells, and back


@inline
def _cell_sums(values: Lanes) -> Lanes:
    """Sum a patch of bytes over each cell, into four int32 lanes."""
    row_sums = simd.by_eights(simd.sad(values, splat(np.uint8(0), _PATCH_AREA))).bitcast(np.uint64)
    upper, lower = simd.halves(row_sums)  # each halving adds the lower rows to the upper ones
    upper, lower = simd.halves(upper + lower)
    upper, lower = simd.halves(upper + lower)
    return (upper + lower).to(np.int32)


@inline
def _nonzero_cells(values: Lanes) -> int:
    """Return the set of cells in which any byte is not 0."""
    return simd.bitmask(_cell_sums(values) > 0)


@inline
def _in_cells(cells: int) -> Lanes:
    """Return a mask of the pixels that lie in a set of cells."""
    cell_of_pixel = (simd.iota(np.uint8, _PATCH_AREA) >> 3) & 3
    return ((splat(np.uint8(1), _PATCH_AREA) << cell_of_pixel) & cells) > 0


# The measures


@inline
def _excess(a: Lanes, b: Lanes) -> Lanes:
    """Return a - b, or 0 where that would be negative."""
    return max(a, b) - b


@inline
def _neighbour_change(pair: PairContext, side: int, patch: Patch) -> Lanes:
    first, second = pair.neighbours[side]
    before = _read(first, patch.x, patch.y, pair.scratch)
    return distance(before, _read(second, patch.x, patch.y, pair.scratch))


@inline
def _drift(pair: PairContext, patch: Patch) -> Lanes:
    change = distance(*patch.pixels)
    most = splat(np.uint8(255), _PATCH_AREA)
    if not (pair.moving[0] or pair.moving[1]):  # with no neighbour, only equal pixels are steady
        return where(change > 0, most, 0)
    earlier = _neighbour_change(pair, 0, patch) if pair.moving[0] else most
    later = _neighbour_change(pair, 1, patch) if pair.moving[1] else most
    return max(change, min(earlier, later))


@inline
def _surround(pair: PairContext, side: int, patch: Patch) -> Lanes:
    """Return the mean of the four pixels that are `DETAIL` away from each."""
    span = 2 * DETAIL
    x = patch.x - DETAIL
    y = patch.y - DETAIL
    corner, pitch = region(pair.frames[side], x, y, CELL + span, PATCH_WIDTH + span, pair.scratch)
    left = simd.load_rows(corner + DETAIL * pitch, pitch, CELL, PATCH_WIDTH)
    right = simd.load_rows(corner + (DETAIL * pitch + span), pitch, CELL, PATCH_WIDTH)
    above = simd.load_rows(corner + DETAIL, pitch, CELL, PATCH_WIDTH)
    below = simd.load_rows(corner + (span * pitch + DETAIL), pitch, CELL, PATCH_WIDTH)
    return average(average(left, right), average(above, below))


@inline
def _edge(pair: PairContext, patch: Patch) -> Lanes:
    """Return how much brighter, or darker, each pixel is than its surround in both frames."""
    pixels0, pixels1 = patch.pixels
    surround0 = _surround(pair, 0, patch)
    surround1 = _surround(pair, 1, patch)
    brighter = min(_excess(pixels0, surround0), _excess(pixels1, surround1))
    darker = min(_excess(surround0, pixels0), _excess(surround1, pixels1))
    return brighter | darker  # one of them is 0


@inline
def _residual(pair: PairContext, side: int, patch: Patch, cells: int) -> tuple[Lanes, int]:
    """Return one frame's residuals, and the set of cells whose vectors exceed half a pixel.

    Both are found only for the given `cells`. A residual is the distance from a pixel to the range
    between the whole pixels on either side of where its vector ends.
    """
    out = pair.scratch + REGION_BYTES
    store(out, patch.pixels[side])
    moving_cells = 0
    while cells:
        cell = simd.lowest_bit(cells)
        cells &= cells - 1
        x = patch.x + cell * CELL
        dx, dy = vector_at(pair.fields[side], pair.block_bits, x, patch.y, 2)  # in half pixels
        moving_cells |= (max(abs(dx), abs(dy)) > 1) << cell
        left = x + (dx >> 1)
        top = patch.y + (dy >> 1)
        other = pair.frames[1 - side]
        corner, pitch = region(other, left, top, CELL + (dy & 1), CELL + (dx & 1), pair.scratch)
        for row in range(CELL):
            at = out + (row * PATCH_WIDTH + cell * CELL)
            own = load(at, CELL)
            floor = load(corner + row * pitch, CELL)
            ceil = load(corner + ((row + (dy & 1)) * pitch + (dx & 1)), CELL)
            store(at, distance(own, clamp(own, min(floor, ceil), max(floor, ceil))))
    return load(out, _PATCH_AREA), moving_cells


@inline
def _background_errors(pair: PairContext, patch: Patch) -> LanePair:
    """Return the error that the background's motion leaves in each frame. No miss is larger."""
    x, y, dx, dy, pixels = patch
    error0 = distance(pixels[0], _read(pair.frames[1], x + dx, y + dy, pair.scratch))
    error1 = distance(pixels[1], _read(pair.frames[0], x - dx, y - dy, pair.scratch))
    return error0, error1


@inline
def _miss(pair: PairContext, side: int, patch: Patch, errors: LanePair, cells: int) -> Lanes:
    """Return one frame's misses in some `cells`. A vector that stands still explains nothing."""
    residual, moving_cells = _residual(pair, side, patch, cells)
    return where(_in_cells(moving_cells), min(errors[side], residual), errors[side])


@inline
def _leaving_cells(picture: Box, patch: Patch, sign: int) -> int:
    """Return the cells that `sign` times the background's motion takes partly off the picture."""
    left, top, right, bottom = picture
    dx = sign * patch.dx
    dy = sign * patch.dy
    first_y = clamp(patch.y, top, bottom)
    last_y = clamp(patch.y + CELL - 1, top, bottom)
    leaves_vertically = (first_y + dy < top) | (last_y + dy > bottom)
    cells = 0
    for cell in range(4):
        x = patch.x + cell * CELL
        first_x = clamp(x, left, right)
        last_x = clamp(x + CELL - 1, left, right)
        cells |= (leaves_vertically | (first_x + dx < left) | (last_x + dx > right)) << cell
    return cells


# Overlays


@inline
def count_witnesses(pair: PairContext, patch: Patch) -> Lanes:
    """Return the number of witnesses in each cell."""
    none = splat(np.int32(0), 4)
    if patch.dx == 0 and patch.dy == 0:  # the miss is then at most the drift
        return none
    drift = _drift(pair, patch)
    # A witness's edge and miss must both exceed this, which nothing does if it drifts too much.
    threshold = where(drift <= CODING_NOISE, drift * tuning.PER_DRIFT + tuning.STANDS_OUT, 255)
    errors = _background_errors(pair, patch)
    largest_miss = max(*errors)
    if not (largest_miss > threshold).any():
        return none
    edge = _edge(pair, patch)
    cells = _nonzero_cells(_excess(min(edge, largest_miss), threshold))
    if not cells:
        return none

    miss0 = _miss(pair, 0, patch, errors, cells)
    miss1 = _miss(pair, 1, patch, errors, cells)
    miss = average(miss0, miss1)
    # If the motion leaves the picture in one direction, use only the other's miss.
    leaving0 = _leaving_cells(pair.frames[0].picture, patch, 1)
    leaving1 = _leaving_cells(pair.frames[0].picture, patch, -1)
    if leaving0 | leaving1:
        miss = where(_in_cells(leaving0), miss1, miss)
        miss = where(_in_cells(leaving1), miss0, miss)
        miss = where(_in_cells(leaving0 & leaving1), splat(np.uint8(0), _PATCH_AREA), miss)
    return _cell_sums(min(_excess(min(edge, miss), threshold), 1))


@routine
def steady_pixels(pair: PairContext, patch: Patch) -> Pointer:
    """Return a byte for each pixel, in scratch memory: 1 if it drifts little for its contrast."""
    errors = _background_errors(pair, patch)
    miss0 = _miss(pair, 0, patch, errors, _ALL_CELLS)
    miss1 = _miss(pair, 1, patch, errors, _ALL_CELLS)
    allowed = (_edge(pair, patch) >> TOLERANCE_BITS) + (average(miss0, miss1) >> TOLERANCE_BITS)
    steady = _drift(pair, patch) <= min(allowed, CODING_NOISE)
    store(pair.scratch, where(steady, splat(np.uint8(1), _PATCH_AREA), 0))
    return pair.scratch


# Changed text


@inline
def _lost_detail(pair: PairContext, side: int, patch: Patch, change: Lanes) -> Lanes:
    """Sum one frame's sharp detail that stands still in its neighbour, but is lost in the pair."""
    none = splat(np.int32(0), 4)
    held_limit = splat(np.uint8(tuning.HELD + 1), _PATCH_AREA)
    held = _excess(held_limit, _neighbour_change(pair, side, patch))
    held_and_replaced = min(held, _excess(change, tuning.REPLACED))
    if not _nonzero_cells(held_and_replaced):
        return none
    sharpness = _excess(distance(patch.pixels[side], _surround(pair, side, patch)), SHARP)
    strength = where(held_and_replaced > 0, min(sharpness, change), 0)
    cells = _nonzero_cells(strength)
    if not cells:
        return none
    residual, _ = _residual(pair, side, patch, cells)
    return _cell_sums(where(residual > (change >> 1), strength, 0))


@inline
def excess_lost_detail(pair: PairContext, patch: Patch) -> Lanes:
    """Return by how much each cell's lost detail exceeds the share that occlusions may explain."""
    change = distance(*patch.pixels)
    excess = -((_cell_sums(change) * tuning.LOST_SHARE) >> 8)
    if (change > tuning.REPLACED).any():
        if pair.present[0]:
            excess += _lost_detail(pair, 0, patch, change)
        if pair.present[1]:
            excess += _lost_detail(pair, 1, patch, change)
    return excess
