"""The evidence for `overlays` in a patch of four cells, whose pixels are the lanes of a vector.

The cheapest tests come first, and the others are skipped once no pixel is left to pass them.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, Plane, region
from torchfruc._kernels.cpu.pyramid.scene.background import vector_at
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, clamp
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

WIDTH, AREA = 4 * CELL, 4 * CELL * CELL
SPARE_BYTES = REGION_BYTES + AREA

Pair = tuple[Plane, Plane]
Both = tuple[Lanes, Lanes]  # for frame0 and for frame1


class Scene(NamedTuple):
    """One pair. What comes in twos is for frame0's side and for frame1's.

    Attributes:
        outer: The frames of the neighbouring pairs.
        fields, bits: The vectors, and the logarithm of their spacing.
        moving, known: Whether each neighbour is evidence for overlays, and for text.
    """

    own: Pair
    outer: tuple[Pair, Pair]
    fields: tuple[np.ndarray, np.ndarray]
    bits: int
    moving: tuple[bool, bool]
    known: tuple[bool, bool]
    spare: Pointer


class Patch(NamedTuple):
    """Its corner, the motion of its background in pixels, and what both frames show there."""

    x: int
    y: int
    dx: int
    dy: int
    frames: Both


@inline
def _read(plane: Plane, x: int, y: int, spare: Pointer) -> Lanes:
    corner, pitch = region(plane, x, y, CELL, WIDTH, spare)
    return simd.load_rows(corner, pitch, CELL, WIDTH)


@inline
def patch_at(scene: Scene, x: int, y: int, around: np.ndarray) -> Patch:
    """`around` is the background's vector."""
    frames = _read(scene.own[0], x, y, scene.spare), _read(scene.own[1], x, y, scene.spare)
    return Patch(x, y, around[0], around[1], frames)


@inline
def _outer_change(scene: Scene, side: int, patch: Patch) -> Lanes:
    (first, second), x, y = scene.outer[side], patch.x, patch.y
    return distance(_read(first, x, y, scene.spare), _read(second, x, y, scene.spare))


@inline
def _excess(a: Lanes, b: Lanes) -> Lanes:
    """a - b, or 0."""
    return max(a, b) - b


@inline
def _cell_sums(values: Lanes) -> Lanes:
    sums = simd.by_eights(simd.sad(values, splat(np.uint8(0), AREA))).bitcast(np.uint64)
    upper, lower = simd.halves(sums)
    first, second = simd.halves(upper + lower)
    even, odd = simd.halves(first + second)
    return (even + odd).to(np.int32)


@inline
def _count(pixels: Lanes) -> Lanes:
    return _cell_sums(where(pixels, splat(np.uint8(1), AREA), 0))


@inline
def _in_cells(bits: int) -> Lanes:
    """Which pixels lie in the cells whose bits are set."""
    return splat(np.uint8(1), AREA) << (simd.iota(np.uint8, AREA) >> 3 & 3) & bits > 0


@inline
def _surround(scene: Scene, side: int, patch: Patch) -> Lanes:
    """The mean that a pixel's detail is measured against."""
    far, x, y = 2 * DETAIL, patch.x - DETAIL, patch.y - DETAIL
    corner, pitch = region(scene.own[side], x, y, CELL + far, WIDTH + far, scene.spare)
    left, top = corner + DETAIL * pitch, corner + DETAIL
    across = (
        simd.load_rows(left, pitch, CELL, WIDTH),
        simd.load_rows(left + far, pitch, CELL, WIDTH),
    )
    below = simd.load_rows(top + far * pitch, pitch, CELL, WIDTH)
    return average(average(*across), average(simd.load_rows(top, pitch, CELL, WIDTH), below))


@inline
def _cells_with(pixels: Lanes) -> int:
    """A bit for each cell that has any of these pixels."""
    return simd.bitmask(_count(pixels) > 0)


@inline
def _residual(scene: Scene, side: int, patch: Patch, cells: int) -> tuple[Lanes, int]:
    """What a frame's own vectors leave of some `cells`, and a bit for each whose vector moves."""
    out, moves = scene.spare + REGION_BYTES, 0
    store(out, patch.frames[side])
    while cells:
        cell, cells = simd.lowest_bit(cells), cells & (cells - 1)
        x, y = patch.x + cell * CELL, patch.y
        dx, dy = vector_at(scene.fields[side], scene.bits, x, y, 2)
        moves |= (max(abs(dx), abs(dy)) > 1) << cell
        size = CELL + (dy & 1), CELL + (dx & 1)
        corner, pitch = region(
            scene.own[1 - side], x + (dx >> 1), y + (dy >> 1), *size, scene.spare
        )
        for row in range(CELL):
            at, ends = out + (row * WIDTH + cell * CELL), corner + row * pitch
            own, low = load(at, CELL), load(ends, CELL)
            high = load(ends + ((dy & 1) * pitch + (dx & 1)), CELL)
            store(at, distance(own, clamp(own, min(low, high), max(low, high))))
    return load(out, AREA), moves


@inline
def _drift(scene: Scene, patch: Patch) -> Lanes:
    change, most = distance(*patch.frames), splat(np.uint8(255), AREA)
    if not (scene.moving[0] or scene.moving[1]):
        return where(change > 0, most, 0)
    earlier = _outer_change(scene, 0, patch) if scene.moving[0] else most
    later = _outer_change(scene, 1, patch) if scene.moving[1] else most
    return max(change, min(earlier, later))


@inline
def _edge(scene: Scene, patch: Patch) -> Lanes:
    """The detail that both frames have."""
    (a, b), p, q = patch.frames, _surround(scene, 0, patch), _surround(scene, 1, patch)
    return min(_excess(a, p), _excess(b, q)) | min(_excess(p, a), _excess(q, b))


@inline
def _rough_misses(scene: Scene, patch: Patch) -> Both:
    """What the background's motion leaves of each frame."""
    x, y, dx, dy, (a, b) = patch
    ahead = distance(a, _read(scene.own[1], x + dx, y + dy, scene.spare))
    return ahead, distance(b, _read(scene.own[0], x - dx, y - dy, scene.spare))


@inline
def _miss(scene: Scene, side: int, patch: Patch, rough: Both, cells: int) -> Lanes:
    """A rough miss, or what the block's own vector leaves if that moves and is better."""
    residual, moves = _residual(scene, side, patch, cells)
    return where(_in_cells(moves), min(rough[side], residual), rough[side])


@inline
def _leaving(picture: Box, patch: Patch, sign: int) -> Lanes:
    """The cells of which the background's motion, or its reverse, takes some out of the picture."""
    (left, top, right, bottom), dx, dy, cells = picture, sign * patch.dx, sign * patch.dy, 0
    first, last = clamp(patch.y, top, bottom), clamp(patch.y + CELL - 1, top, bottom)
    down = (first + dy < top) | (last + dy > bottom)
    for cell in range(4):
        x = patch.x + cell * CELL
        first, last = clamp(x, left, right), clamp(x + CELL - 1, left, right)
        cells |= (down | (first + dx < left) | (last + dx > right)) << cell
    return _in_cells(cells)


@inline
def _stands_out(contrast: Lanes, drift: Lanes) -> Lanes:
    """Which pixels drift too little for their contrast."""
    return (drift <= CODING_NOISE) & (contrast > drift * tuning.PER_DRIFT + tuning.STANDS_OUT)


@inline
def witnesses(scene: Scene, patch: Patch) -> Lanes:
    """Their number in each cell."""
    none = splat(np.int32(0), 4)
    if patch.dx | patch.dy == 0:
        return none
    drift, rough = _drift(scene, patch), _rough_misses(scene, patch)
    if not _stands_out(max(*rough), drift).any():
        return none
    edge = _edge(scene, patch)
    suspects = _stands_out(min(edge, max(*rough)), drift)
    if not suspects.any():
        return none
    cells = _cells_with(suspects)
    # A way that leads out of the picture makes no witness, so there only the other counts.
    gone0 = _leaving(scene.own[0].picture, patch, 1)
    gone1 = _leaving(scene.own[0].picture, patch, -1)
    ahead, back = _miss(scene, 0, patch, rough, cells), _miss(scene, 1, patch, rough, cells)
    proven = where(
        gone0, where(gone1, ahead - ahead, back), where(gone1, ahead, average(ahead, back))
    )
    return _count(_stands_out(min(edge, proven), drift))


@inline
def _lost(scene: Scene, side: int, patch: Patch, change: Lanes) -> Lanes:
    held = (change > tuning.REPLACED) & (_outer_change(scene, side, patch) <= tuning.HELD)
    if held.any():
        sharp = max(distance(patch.frames[side], _surround(scene, side, patch)), SHARP) - SHARP
        if (held & (sharp > 0)).any():
            residual, _ = _residual(scene, side, patch, _cells_with(held & (sharp > 0)))
            return _cell_sums(where(held & (residual > change >> 1), min(sharp, change), 0))
    return splat(np.int32(0), 4)


@inline
def lost_detail(scene: Scene, patch: Patch) -> Lanes:
    """Each cell's excess of sharp detail that is held outside the pair, and lost in it."""
    change = distance(*patch.frames)
    excess = -(_cell_sums(change) * tuning.LOST_SHARE >> 8)
    if not (change > tuning.REPLACED).any():
        return excess
    if scene.known[0]:
        excess += _lost(scene, 0, patch, change)
    return excess + _lost(scene, 1, patch, change) if scene.known[1] else excess


@routine
def stays(scene: Scene, patch: Patch) -> Pointer:
    """A byte for each pixel: 1 if it drifts little for its contrast."""
    rough = _rough_misses(scene, patch)
    miss = average(_miss(scene, 0, patch, rough, 15), _miss(scene, 1, patch, rough, 15))
    allowed = (_edge(scene, patch) >> TOLERANCE_BITS) + (miss >> TOLERANCE_BITS)
    quiet = _drift(scene, patch) <= min(allowed, CODING_NOISE)
    store(scene.spare, where(quiet, splat(np.uint8(1), AREA), 0))
    return scene.spare
