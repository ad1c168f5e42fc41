"""One patch of `kernels.weighted`: its weights, and its samples from one frame.

Patches are painted in strips 16 floats wide, into a ring of `PATCH` rows of sums.
"""

import numpy as np

from torchfruc.kernels.compiler import inline, routine
from torchfruc.kernels.planes import clamp
from torchfruc.kernels.simd import (
    Lanes,
    Pointer,
    address,
    average,
    convert,
    distance,
    fma,
    iota,
    load,
    pair_sums,
    repeat,
    retype,
    slide,
    splat,
    store,
    where,
)
from torchfruc.tuning import CELL, LANCZOS, LEAD, NOISE, PATCH, PHASES, TAPS

SPAN = 48  # columns that are read of each row; no frame may be narrower
_ROWS = PATCH + TAPS - 1
_EDGE_PITCH = 3 * SPAN
EDGE_BYTES = 4 * _ROWS * _EDGE_PITCH  # room for a patch that crosses the frame's edge

_FILTERS = np.array(LANCZOS, np.float32)

Place = tuple[int, int]  # (x, y) of a patch's corner, in `PHASES` steps a pixel


@routine
def _copy_across_edge(spare: Pointer, plane: np.ndarray, left: int, top: int) -> Pointer:
    height, width = plane.shape
    left = clamp(left, -SPAN, width)
    start, out = clamp(left, 0, width - SPAN), retype(spare, address(plane)) + SPAN
    for y in range(_ROWS):
        row, copy = address(plane, clamp(top + y, 0, height - 1)), out + y * _EDGE_PITCH
        for x in range(0, SPAN, 16):
            if left != start:
                store(copy + x, splat(row[0 if left < 0 else width - 1], 16))
        for x in range(0, SPAN, 16):
            store(copy + (start - left + x), load(row + (start + x), 16))
    return out


@inline
def _region(plane: np.ndarray, left: int, top: int, spare: Pointer) -> tuple[Pointer, int]:
    """The corner and pitch of a patch's pixels: in the plane itself, or copied to `spare`."""
    height, width = plane.shape
    if 0 <= left <= width - SPAN and 0 <= top <= height - _ROWS:
        return address(plane, top) + left, plane.strides[0] // plane.itemsize
    return _copy_across_edge(spare, plane, left, top), _EDGE_PITCH


@inline
def _guide(luma: np.ndarray, place: Place, spare: Pointer) -> tuple[Pointer, Pointer, int]:
    """Two regions whose mean is the luma at `place`, to half a pixel, and their pitch."""
    x, y = (place[0] + PHASES // 4) // (PHASES // 2), (place[1] + PHASES // 4) // (PHASES // 2)
    corner, pitch = _region(luma, x >> 1, y >> 1, spare)
    return corner, corner + ((y & 1) * pitch + (x & 1)), pitch


@routine
def weigh_cells(
    out: Pointer,
    luma0: np.ndarray,
    luma1: np.ndarray,
    place0: Place,
    place1: Place,
    trust: float,
    across: int,
    spare: Pointer,
) -> None:
    """For each row of cells, write the weight of each of a patch's columns."""
    a, a_next, a_pitch = _guide(luma0, place0, spare)
    b, b_next, b_pitch = _guide(luma1, place1, spare + EDGE_BYTES // 2)
    for j in range(PATCH // CELL):
        errors = splat(np.uint16(0), 16)
        for y in range(j * CELL, j * CELL + CELL):
            first = average(load(a + y * a_pitch, 32), load(a_next + y * a_pitch, 32))
            second = average(load(b + y * b_pitch, 32), load(b_next + y * b_pitch, 32))
            errors += pair_sums(distance(first, second))
        weights = splat(trust, 8) / convert(pair_sums(errors) + NOISE, np.float32)
        if across == 1:
            store(out + j * PATCH, repeat(weights, 4))
        elif across == 2:
            store(out + j * PATCH, repeat(weights, 2))
        else:
            store(out + j * PATCH, weights)
            store(out + (j * PATCH + 8), weights)


@inline
def _inside(place: int, size: int) -> Lanes:
    """1 for each of 16 columns from `place` that is in the frame, else 0."""
    at = iota(np.int32, 16) * PHASES + place
    return where((at > -PHASES) & (at < PHASES * size), splat(np.float32(1), 16), 0)


@inline
def weigh_strip(
    early: Pointer,
    late: Pointer,
    totals: Pointer,
    ring: tuple[int, int, int],
    cells: Pointer,
    columns: Lanes,
    rows: np.ndarray,
    place0: Place,
    place1: Place,
    t: float,
    size: tuple[int, int],
) -> None:
    """Write a strip's weights for frame0 and frame1, and add both to the ring's `totals`."""
    (top, mask, pitch), (height, width) = ring, size
    inside0, inside1 = _inside(place0[0], width), _inside(place1[0], width)
    zero, window, per_cell = splat(np.float32(0), 16), address(rows), len(rows) // (PATCH // CELL)
    share = min(max(inside1 - inside0 + t, 0), 1)
    upper, lower = min(place0[1], place1[1]), max(place0[1], place1[1]) + PHASES * (len(rows) - 1)
    crosses = upper <= -PHASES or lower >= PHASES * height
    for j in range(PATCH // CELL):
        cell = load(cells + j * PATCH, 16) * columns
        for y in range(j * per_cell, (j + 1) * per_cell):
            if crosses:
                first = inside0 if -PHASES < place0[1] + PHASES * y < PHASES * height else zero
                second = inside1 if -PHASES < place1[1] + PHASES * y < PHASES * height else zero
                share = min(max(second - first + t, 0), 1)
            weight, total = cell * window[y], totals + ((top + y) & mask) * pitch
            store(late + 16 * y, weight * share)
            store(early + 16 * y, weight - weight * share)
            store(total, load(total, 16) + weight)


@inline
def _taps(phase: int) -> tuple[Lanes, ...]:
    k = address(_FILTERS, phase)
    return (
        splat(k[0], 16),
        splat(k[1], 16),
        splat(k[2], 16),
        splat(k[3], 16),
        splat(k[4], 16),
        splat(k[5], 16),
    )


@inline
def _dot(v: tuple[Lanes, ...], k: tuple[Lanes, ...]) -> Lanes:
    """Two chains of three, so that each step need not wait for all before it."""
    left = fma(v[2], k[2], fma(v[1], k[1], v[0] * k[0]))
    return left + fma(v[3], k[3], fma(v[4], k[4], v[5] * k[5]))


@inline
def _filter_row(row: Pointer, taps: tuple[Lanes, ...]) -> Lanes:
    a, b = convert(load(row, 16), np.float32), convert(load(row + 16, 16), np.float32)
    shifts = a, slide(a, b, 1), slide(a, b, 2), slide(a, b, 3), slide(a, b, 4), slide(a, b, 5)
    return _dot(shifts, taps)


@routine
def paint(
    sums: Pointer,
    ring: tuple[int, int, int],
    weights: Pointer,
    plane: np.ndarray,
    place: Place,
    strips: int,
    spare: Pointer,
) -> None:
    """Add a patch of one plane, sampled at `place` and times `weights`, to the ring's `sums`."""
    top, mask, pitch = ring
    corner, step = _region(plane, place[0] // PHASES - LEAD, place[1] // PHASES - LEAD, spare)
    across, down = _taps(place[0] % PHASES), _taps(place[1] % PHASES)
    for strip in range(strips):
        source, out, weight = corner + 16 * strip, sums + 16 * strip, weights + 16 * PATCH * strip
        if place[0] % PHASES == 0 and place[1] % PHASES == 0:
            for y in range(mask + 1):
                value = convert(load(source + ((y + LEAD) * step + LEAD), 16), np.float32)
                at = out + ((top + y) & mask) * pitch
                store(at, fma(value, load(weight + 16 * y, 16), load(at, 16)))
            continue
        rows = (
            _filter_row(source, across),
            _filter_row(source + step, across),
            _filter_row(source + 2 * step, across),
            _filter_row(source + 3 * step, across),
            _filter_row(source + 4 * step, across),
        )
        for start in range(0, mask + 1, 4):
            for k in range(4):  # unrolled, so that the rows mostly stay in their registers
                y = start + k
                newest = _filter_row(source + (y + TAPS - 1) * step, across)
                value = _dot((rows[0], rows[1], rows[2], rows[3], rows[4], newest), down)
                rows = rows[1], rows[2], rows[3], rows[4], newest
                at = out + ((top + y) & mask) * pitch
                store(at, fma(value, load(weight + 16 * y, 16), load(at, 16)))
