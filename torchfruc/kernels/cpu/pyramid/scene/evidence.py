"""The evidence for `overlays` in one cell. A test is skipped once no pixel is left to pass it."""

from typing import NamedTuple

import numpy as np

from torchfruc.kernels.cpu.pyramid.regions import Plane, plane_of, region
from torchfruc.kernels.cpu.pyramid.scene.cells import cell
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    average,
    bitmask,
    count_bits,
    distance,
    pair_sums,
    splat,
    total,
    where,
)
from torchfruc.tuning import overlays as tuning
from torchfruc.tuning.overlays import CELL, CODING_NOISE, DETAIL, SHARP, TOLERANCE_BITS

Pair = tuple[Plane, Plane]
Cells = tuple[Lanes, Lanes]  # one for each frame


class Inputs(NamedTuple):
    """The arguments of `held_pixels`. `shifts` take a pixel to its block and to its tile."""

    lumas: tuple[np.ndarray, ...]
    box: np.ndarray
    fields: tuple[np.ndarray, np.ndarray]
    around: np.ndarray
    shifts: tuple[int, int]
    moving: np.ndarray
    known: np.ndarray


class Scene(NamedTuple):
    """One sample of those. What comes in twos is for frame0's side and for frame1's."""

    own: Pair
    outer: tuple[Pair, Pair]
    fields: tuple[np.ndarray, np.ndarray]
    around: np.ndarray
    shifts: tuple[int, int]
    moving: tuple[bool, bool]
    known: tuple[bool, bool]
    spare: Pointer


@inline
def _pair(inputs: Inputs, first: int, n: int, box: Pointer) -> Pair:
    return plane_of(inputs.lumas[first], n, 0, box), plane_of(inputs.lumas[first + 1], n, 0, box)


@routine
def scene_of(inputs: Inputs, n: int, spare: Pointer) -> Scene:
    box, moving, known = address(inputs.box, n), inputs.moving[n], inputs.known[n]
    before = _pair(inputs, 0, n - 1, box) if n > 0 else _pair(inputs, 2, 0, box)
    after = _pair(inputs, 0, n + 1, box) if n + 1 < len(inputs.box) else _pair(inputs, 4, 0, box)
    fields, around = (inputs.fields[0][n], inputs.fields[1][n]), inputs.around[n]
    sides = (moving[0], moving[1]), (known[0], known[1])
    own = _pair(inputs, 0, n, box)
    return Scene(own, (before, after), fields, around, inputs.shifts, sides[0], sides[1], spare)


@inline
def _read(plane: Plane, x: int, y: int, spare: Pointer) -> Lanes:
    corner, pitch = region(plane, x, y, CELL, CELL, spare)
    return cell(corner, pitch)


@inline
def _change(pair: Pair, x: int, y: int, spare: Pointer) -> Lanes:
    return distance(_read(pair[0], x, y, spare), _read(pair[1], x, y, spare))


@inline
def _excess(a: Lanes, b: Lanes) -> Lanes:
    """a - b, or 0."""
    return max(a, b) - b


@routine
def _surround(plane: Plane, x: int, y: int, spare: Pointer) -> Lanes:
    """The mean that a pixel's detail is measured against."""
    corner, pitch = region(
        plane, x - DETAIL, y - DETAIL, CELL + 2 * DETAIL, CELL + 2 * DETAIL, spare
    )
    left, top = corner + DETAIL * pitch, corner + DETAIL
    across = average(cell(left, pitch), cell(left + 2 * DETAIL, pitch))
    return average(across, average(cell(top, pitch), cell(top + 2 * DETAIL * pitch, pitch)))


@inline
def _vector(field: np.ndarray, x: int, y: int, shift: int) -> tuple[int, int]:
    return address(field, 0, y >> shift)[x >> shift], address(field, 1, y >> shift)[x >> shift]


@routine
def _residual(
    other: Plane, here: Lanes, x: int, y: int, halves: tuple[int, int], spare: Pointer
) -> Lanes:
    """How far a cell is from the two that lie on either side of a vector in half pixels."""
    (dx, dy), (odd_x, odd_y) = halves, (halves[0] & 1, halves[1] & 1)
    corner, pitch = region(other, x + (dx >> 1), y + (dy >> 1), CELL + odd_y, CELL + odd_x, spare)
    low, high = cell(corner, pitch), cell(corner + (odd_y * pitch + odd_x), pitch)
    return _excess(here, max(low, high)) | _excess(min(low, high), here)


@inline
def _drift(scene: Scene, change: Lanes, x: int, y: int) -> Lanes:
    most = splat(np.uint8(255), 64)
    if not (scene.moving[0] or scene.moving[1]):
        return where(change > 0, most, 0)
    earlier = _change(scene.outer[0], x, y, scene.spare) if scene.moving[0] else most
    later = _change(scene.outer[1], x, y, scene.spare) if scene.moving[1] else most
    return max(change, min(earlier, later))


@inline
def _leaves(box: Pointer, x: int, y: int, dx: int, dy: int) -> bool:
    """Whether a vector takes any of a cell's part of the picture out of it."""
    left, right = clamp(x, box[0], box[2]) + dx, clamp(x + CELL - 1, box[0], box[2]) + dx
    top, bottom = clamp(y, box[1], box[3]) + dy, clamp(y + CELL - 1, box[1], box[3]) + dy
    return (left < box[0]) | (top < box[1]) | (right > box[2]) | (bottom > box[3])


@inline
def _both_ways(scene: Scene, misses: Cells, x: int, y: int) -> Lanes:
    """The mean of two misses, without one whose way leads out of the picture."""
    (dx, dy), (ahead, back) = _vector(scene.around, x, y, scene.shifts[1]), misses
    box = scene.own[0][4]
    if _leaves(box, x, y, dx, dy):
        return back - back if _leaves(box, x, y, -dx, -dy) else back
    return ahead if _leaves(box, x, y, -dx, -dy) else average(ahead, back)


@inline
def _rough_misses(scene: Scene, cells: Cells, x: int, y: int) -> Cells:
    """What the background motion leaves of each frame."""
    dx, dy = _vector(scene.around, x, y, scene.shifts[1])
    ahead = distance(cells[0], _read(scene.own[1], x + dx, y + dy, scene.spare))
    return ahead, distance(cells[1], _read(scene.own[0], x - dx, y - dy, scene.spare))


@inline
def _lowered(scene: Scene, side: int, miss: Lanes, here: Lanes, x: int, y: int) -> Lanes:
    """A miss, or what the block's own vector leaves if that moves and is better."""
    halves = _vector(scene.fields[side], x, y, scene.shifts[0])
    if max(abs(halves[0]), abs(halves[1])) <= 1:
        return miss
    return min(miss, _residual(scene.own[1 - side], here, x, y, halves, scene.spare))


@inline
def _misses(scene: Scene, rough: Cells, cells: Cells, x: int, y: int) -> Cells:
    return _lowered(scene, 0, rough[0], cells[0], x, y), _lowered(
        scene, 1, rough[1], cells[1], x, y
    )


@inline
def shared_detail(cells: Cells, surrounds: Cells) -> Lanes:
    """The detail that both frames have."""
    (a, b), (p, q) = cells, surrounds
    return min(_excess(a, p), _excess(b, q)) | min(_excess(p, a), _excess(q, b))


@inline
def _edge(scene: Scene, cells: Cells, x: int, y: int) -> Lanes:
    first = _surround(scene.own[0], x, y, scene.spare)
    return shared_detail(cells, (first, _surround(scene.own[1], x, y, scene.spare)))


@inline
def background_moves(scene: Scene, x: int, y: int) -> bool:
    dx, dy = _vector(scene.around, x, y, scene.shifts[1])
    return dx | dy != 0


@inline
def allowance(change: int) -> int:
    """How much detail a cell that changes by this much may lose without being text."""
    return tuning.LOST_SHARE * change >> 8


@inline
def stands_out(contrast: Lanes, drift: Lanes) -> int:
    """A bit for each pixel that drifts too little for its contrast."""
    return bitmask(
        (drift <= CODING_NOISE) & (contrast > drift * tuning.PER_DRIFT + tuning.STANDS_OUT)
    )


@inline
def _witnesses(scene: Scene, cells: Cells, change: Lanes, x: int, y: int) -> int:
    least = change if scene.moving[0] or scene.moving[1] else _drift(scene, change, x, y)
    if not background_moves(scene, x, y) or bitmask(least <= CODING_NOISE) == 0:
        return 0
    rough = _rough_misses(scene, cells, x, y)
    contrast = _both_ways(scene, rough, x, y)
    if stands_out(contrast, least) == 0:
        return 0
    drift = _drift(scene, change, x, y)
    if stands_out(contrast, drift) == 0:
        return 0
    miss = _both_ways(scene, _misses(scene, rough, cells, x, y), x, y)
    if stands_out(miss, drift) == 0:
        return 0
    return count_bits(stands_out(min(miss, _edge(scene, cells, x, y)), drift))


@inline
def _lost(scene: Scene, side: int, here: Lanes, change: Lanes, x: int, y: int) -> int:
    """The sharp detail of one frame that is held outside the pair, and lost in it."""
    replaced = (change > tuning.REPLACED) & (
        _change(scene.outer[side], x, y, scene.spare) <= tuning.HELD
    )
    if bitmask(replaced) == 0:
        return 0
    halves = _vector(scene.fields[side], x, y, scene.shifts[0])
    lost = replaced & (
        _residual(scene.own[1 - side], here, x, y, halves, scene.spare) > change >> 1
    )
    if bitmask(lost) == 0:
        return 0
    sharp = max(distance(here, _surround(scene.own[side], x, y, scene.spare)), SHARP) - SHARP
    return total(pair_sums(where(lost, min(sharp, change), 0)))


@inline
def survey(scene: Scene, x: int, y: int) -> tuple[int, int]:
    """The witnesses of the cell at (x, y), and its excess of lost detail."""
    cells = _read(scene.own[0], x, y, scene.spare), _read(scene.own[1], x, y, scene.spare)
    change = distance(cells[0], cells[1])
    excess = -allowance(total(pair_sums(change)))
    if bitmask(change > tuning.REPLACED):
        excess += _lost(scene, 0, cells[0], change, x, y) if scene.known[0] else 0
        excess += _lost(scene, 1, cells[1], change, x, y) if scene.known[1] else 0
    return _witnesses(scene, cells, change, x, y), excess


@routine
def stays(scene: Scene, x: int, y: int) -> int:
    """A bit for each pixel of the cell at (x, y) that drifts little for its contrast."""
    cells = _read(scene.own[0], x, y, scene.spare), _read(scene.own[1], x, y, scene.spare)
    drift = _drift(scene, distance(cells[0], cells[1]), x, y)
    ahead, back = _misses(scene, _rough_misses(scene, cells, x, y), cells, x, y)
    miss = average(ahead, back)
    allowed = (_edge(scene, cells, x, y) >> TOLERANCE_BITS) + (miss >> TOLERANCE_BITS)
    return bitmask(drift <= min(allowed, CODING_NOISE))
