"""One patch of `kernels.weighted`: its weights, and its samples from one frame.

Patches are painted in strips 16 floats wide, into a ring of `PATCH` rows of sums.
"""

import numpy as np

from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    average,
    convert,
    distance,
    filter_pairs,
    fma,
    iota,
    load,
    pair_sums,
    reinterpret,
    repeat,
    retype,
    slide,
    splat,
    store,
    where,
)
from torchfruc.tuning.rendering import CELL, LANCZOS, LEAD, NOISE, PATCH, TAPS
from torchfruc.tuning.units import PHASES

SPAN = 48  # columns that are read of each row; no frame may be narrower
_ROWS = PATCH + TAPS - 1
_EDGE_PITCH = 3 * SPAN
EDGE_BYTES = 4 * _ROWS * _EDGE_PITCH  # room for a patch that crosses the frame's edge

_FILTERS = np.array(LANCZOS, np.float32)
_BYTE_GAIN = 1 << 14
_BYTE_FILTERS = np.rint(_FILTERS * _BYTE_GAIN).astype(np.int16)

Place = tuple[int, int]  # (x, y) of a patch's corner, in `PHASES` steps a pixel
Size = tuple[int, int]  # (height, width)
Ring = tuple[int, int, int]  # the patch's first row, its height less one, and the pitch of the sums


@routine
def _copy_across_edge(spare: Pointer, plane: np.ndarray, left: int, top: int) -> Pointer:
    height, width = plane.shape
    left = clamp(left, -SPAN, width)
    start, out = clamp(left, 0, width - SPAN), retype(spare, address(plane)) + SPAN
    for y in range(_ROWS):
        row, copy = address(plane, clamp(top + y, 0, height - 1)), out + y * _EDGE_PITCH
        if left != start:
            store(copy, splat(row[0 if left < 0 else width - 1], SPAN))
        store(copy + (start - left), load(row + start, SPAN))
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
def spread_weights(
    out: Pointer, totals: Pointer, ring: Ring, cells: Pointer, columns: Lanes, rows: Pointer
) -> None:
    """Write a strip's weight at each pixel, and add it to the ring's `totals`."""
    top, mask, pitch = ring
    shrink = (PATCH // (mask + 1)) // 2  # the logarithm of the subsampling
    for start in range(0, mask + 1, 4):
        for k in range(4):
            y = start + k
            weight = load(cells + (y << shrink) // CELL * PATCH, 16) * columns * rows[y]
            total = totals + ((top + y) & mask) * pitch
            store(out + 16 * y, weight)
            store(total, load(total, 16) + weight)


@inline
def leaves_frame(place: Place, patch: Size, frame: Size) -> bool:
    right, bottom = place[0] // PHASES + patch[1], place[1] // PHASES + patch[0]
    return min(place) <= -PHASES or right > frame[1] or bottom > frame[0]


@routine
def split_weights(
    early: Pointer, late: Pointer, place0: Place, place1: Place, t: float, patch: Size, frame: Size
) -> None:
    """Share the weights in `early` out by time, or to the only frame that has the pixel."""
    (height, width), zero = frame, splat(np.float32(0), 16)
    for x in range(0, patch[1], 16):
        inside0 = _inside(place0[0] + x * PHASES, width)
        inside1 = _inside(place1[0] + x * PHASES, width)
        for y in range(patch[0]):
            first = inside0 if -PHASES < place0[1] + PHASES * y < PHASES * height else zero
            second = inside1 if -PHASES < place1[1] + PHASES * y < PHASES * height else zero
            at = x * PATCH + 16 * y
            weight, share = load(early + at, 16), clamp(second - first + t, 0, 1)
            store(late + at, weight * share)
            store(early + at, weight - weight * share)


@inline
def _taps(k: Pointer, scale: float) -> tuple[Lanes, ...]:
    a, b, c = splat(k[0] * scale, 16), splat(k[1] * scale, 16), splat(k[2] * scale, 16)
    return a, b, c, splat(k[3] * scale, 16), splat(k[4] * scale, 16), splat(k[5] * scale, 16)


@inline
def _dot(v: tuple[Lanes, ...], k: tuple[Lanes, ...]) -> Lanes:
    """Two chains of three, so that each step need not wait for all before it."""
    left = fma(v[2], k[2], fma(v[1], k[1], v[0] * k[0]))
    return left + fma(v[3], k[3], fma(v[4], k[4], v[5] * k[5]))


@inline
def _floats(row: Pointer) -> Lanes:
    return convert(load(row, 16), np.float32)


@inline
def _filter_row(row: Pointer, phase: int) -> Lanes:
    """Sixteen samples, times `_BYTE_GAIN` for bytes. Fixed point halves their cost."""
    if isinstance(row[0], np.uint8):
        pixels, k = load(retype(row, np.uint8), 32), retype(address(_BYTE_FILTERS, phase), np.int32)
        sums = filter_pairs(pixels, 0, reinterpret(splat(k[0], 16), np.int16))
        sums += filter_pairs(pixels, 2, reinterpret(splat(k[1], 16), np.int16))
        sums += filter_pairs(pixels, 4, reinterpret(splat(k[2], 16), np.int16))
        return convert(sums, np.float32)
    # Shuffles and unaligned loads use different parts of the processor, so use some of each.
    a, b, c = _floats(row), _floats(row + 16), _floats(row + 3)
    shifts = a, slide(a, b, 1), slide(a, b, 2), c, slide(a, b, 4), _floats(row + 5)
    return _dot(shifts, _taps(address(_FILTERS, phase), np.float32(1)))


@routine
def paint(
    sums: Pointer,
    ring: Ring,
    weights: Pointer,
    share: float,
    plane: np.ndarray,
    place: Place,
    strips: int,
    spare: Pointer,
) -> None:
    """Add a patch of one plane, sampled at `place` and times `share * weights`, to `sums`."""
    top, mask, pitch = ring
    corner, step = _region(plane, place[0] // PHASES - LEAD, place[1] // PHASES - LEAD, spare)
    gain = _BYTE_GAIN if isinstance(corner[0], np.uint8) else 1
    across = place[0] % PHASES
    down = _taps(address(_FILTERS, place[1] % PHASES), np.float32(share / gain))
    for strip in range(strips):
        source, out, weight = corner + 16 * strip, sums + 16 * strip, weights + 16 * PATCH * strip
        if place[0] % PHASES == 0 and place[1] % PHASES == 0:
            for y in range(mask + 1):
                value = _floats(source + ((y + LEAD) * step + LEAD))
                at = out + ((top + y) & mask) * pitch
                store(at, fma(value * share, load(weight + 16 * y, 16), load(at, 16)))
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
