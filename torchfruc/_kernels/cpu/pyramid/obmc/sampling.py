"""Adding one end of one path, times its weights, to the sums of a tile of one plane.

For uint8 frames, the sums and the weights are int16, as `fixed_point` describes. For all others
they are float32, and the sums are scaled by `SAFE_SCALE`. Numba checks the types of a branch even
if it is never taken, which is why the functions here cast pointers to the type they already have.
"""

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc.fixed_point import (
    ONE,
    filter_across,
    saturated_sum,
    scale,
)
from torchfruc._kernels.cpu.pyramid.obmc.merging import Place
from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, Plane, Region, region
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Size
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store
from torchfruc._tuning.rendering import LANCZOS, LEAD, SAFE_SCALE, TAP_UNIT, TAPS, TILE
from torchfruc._tuning.units import PHASES

STRIP = 16 * TILE  # columns that are summed before they are finished
PITCH = STRIP + TILE  # elements from one row of the sums to the next

_FILTERS = np.array(LANCZOS, np.float32)
_SAFE_SCALE = np.float32(SAFE_SCALE)
_BYTE_FILTERS = np.pad(_FILTERS * TAP_UNIT, ((0, 0), (0, 8 - TAPS))).astype(np.int8)
_WORD_FILTERS = np.minimum(_FILTERS * (ONE + 1), ONE).astype(np.int16)
_TWO_ROWS = 2 * TILE

Taps = tuple[Lanes, ...]
Halves = tuple[Pointer, Pointer, int]  # the corners of two regions 8 samples wide, and their pitch


@inline
def tile_size(steps: Size) -> Size:
    """Return the size of a tile in planes that are subsampled by `steps`, down and across."""
    return TILE >> (steps[0] >> 1), TILE >> (steps[1] >> 1)


@inline
def subsampled(place: Place, steps: Size) -> Place:
    """Return a full-size place in planes that are subsampled by `steps`, down and across."""
    # For steps of 1, 2 and 4, half a step is also its logarithm.
    down = steps[0] // 2
    across = steps[1] // 2
    return (place[0] + across) >> across, (place[1] + down) >> down


# Floats. A row of a tile is one vector.


@inline
def taps_for(phase: int, gain: float) -> Taps:
    """Return the filter times `gain`, with each tap in all the lanes of a vector."""
    taps = address(_FILTERS, phase)
    return (
        splat(taps[0] * gain, 16),
        splat(taps[1] * gain, 16),
        splat(taps[2] * gain, 16),
        splat(taps[3] * gain, 16),
        splat(taps[4] * gain, 16),
        splat(taps[5] * gain, 16),
    )


@inline
def dot(values: tuple[Lanes, ...], taps: Taps) -> Lanes:
    """Sum six products, in two chains so that each step need not wait for all before it."""
    left = simd.fma(values[2], taps[2], simd.fma(values[1], taps[1], values[0] * taps[0]))
    right = simd.fma(values[3], taps[3], simd.fma(values[4], taps[4], values[5] * taps[5]))
    return left + right


@inline
def _floats(row: Pointer) -> Lanes:
    return load(row, 16).to(np.float32)


@inline
def filter_row(row: Pointer, taps: Taps) -> Lanes:
    """Return 16 filtered samples. The first tap of the first lies on `row[0]`."""
    # Shuffles and unaligned loads use different parts of the processor, so use some of each.
    low = _floats(row)
    high = _floats(row + 16)
    shifted = (
        low,
        simd.slide(low, high, 1),
        simd.slide(low, high, 2),
        _floats(row + 3),
        simd.slide(low, high, 4),
        _floats(row + 5),
    )
    return dot(shifted, taps)


@inline
def _add_float_row(sums: Pointer, weights: Pointer, y: int, values: Lanes) -> None:
    row = sums.bitcast(np.float32) + y * PITCH
    store(row, simd.fma(values, load(weights.bitcast(np.float32) + TILE * y, 16), load(row, 16)))


@inline
def _add_floats(sums: Pointer, weights: Pointer, source: Region, place: Place, rows: int) -> None:
    row, pitch = source
    across = taps_for(place[0] % PHASES, _SAFE_SCALE)
    down = taps_for(place[1] % PHASES, np.float32(1))
    # The last six rows that were filtered across, from `a` to `f`, slide down the tile.
    a = b = c = d = e = across[0]
    for _ in range(TAPS - 1):
        a, b, c, d, e = b, c, d, e, filter_row(row, across)
        row = row + pitch
    for top in range(0, rows, 4):
        for y in range(4):  # this is unrolled, so that the rows mostly stay in their registers
            f = filter_row(row, across)
            _add_float_row(sums, weights, top + y, dot((a, b, c, d, e, f), down))
            a, b, c, d, e = b, c, d, e, f
            row = row + pitch


# Bytes. Two rows of a tile are one vector.


@inline
def _add_word_rows(sums: Pointer, weights: Pointer, y: int, values: Lanes) -> None:
    row = sums.bitcast(np.int16) + y * PITCH
    weighted = scale(values, load(weights.bitcast(np.int16) + TILE * y, _TWO_ROWS))
    upper, lower = simd.halves(saturated_sum(simd.load_rows(row, PITCH, 2, TILE), weighted))
    store(row, upper)
    store(row + PITCH, lower)


@inline
def _byte_row(source: Halves, y: int) -> Lanes:
    left, right, pitch = source
    return simd.join(load(left + y * pitch, 16), load(right + y * pitch, 16))


@inline
def _add_bytes(
    sums: Pointer, weights: Pointer, source: Halves, place: Place, rows: int, spare: Pointer
) -> None:
    """Filter all the rows across into `spare`, and then filter those down."""
    lines = spare.bitcast(np.int16)
    across = load(address(_BYTE_FILTERS, place[0] % PHASES), 8)
    for y in range(0, rows + TAPS, 2):
        both = simd.join(_byte_row(source, y), _byte_row(source, y + 1))
        store(lines + TILE * y, filter_across(both, across))

    down = address(_WORD_FILTERS, place[1] % PHASES)
    for y in range(0, rows, 2):
        samples = splat(np.int16(0), _TWO_ROWS)
        for tap in range(TAPS):
            line = load(lines + TILE * (y + tap), _TWO_ROWS)
            samples += scale(line, splat(down[tap], _TWO_ROWS))
        _add_word_rows(sums, weights, y, samples)


# Either kind


@inline
def _add_unfiltered(sums: Pointer, weights: Pointer, source: Region, rows: int) -> None:
    corner, pitch = source
    if isinstance(sums[0], np.int16):
        for y in range(0, rows, 2):
            pixels = simd.load_rows(corner + y * pitch, pitch, 2, TILE)
            _add_word_rows(sums, weights, y, pixels.to(np.int16) * TAP_UNIT)
    else:
        for y in range(rows):
            _add_float_row(sums, weights, y, _floats(corner + y * pitch) * _SAFE_SCALE)


@routine
def add_constant(sums: Pointer, weights: Pointer, value: float, rows: int) -> None:
    """Add as if the end showed one `value` everywhere."""
    if isinstance(sums[0], np.int16):
        for y in range(0, rows, 2):
            _add_word_rows(sums, weights, y, splat(np.int16(value * TAP_UNIT), _TWO_ROWS))
    else:
        for y in range(rows):
            _add_float_row(sums, weights, y, splat(value * _SAFE_SCALE, 16))


@routine
def add_samples(
    sums: Pointer, weights: Pointer, plane: Plane, place: Place, size: Size, spare: Pointer
) -> None:
    """Add the tile of this `size` whose corner is at `place`. `spare` has room for two regions."""
    rows, columns = size
    left = place[0] // PHASES
    top = place[1] // PHASES
    if (place[0] | place[1]) % PHASES == 0:
        _add_unfiltered(sums, weights, region(plane, left, top, rows, columns, spare), rows)
        return
    source = region(plane, left - LEAD, top - LEAD, rows + TAPS, columns + TAPS - 1, spare)
    if isinstance(sums[0], np.int16):
        corner = source[0].bitcast(np.uint8)
        halves = corner, corner + TILE // 2, source[1]
        _add_bytes(sums, weights, halves, place, rows, spare + REGION_BYTES)
    else:
        _add_floats(sums, weights, source, place, rows)


@routine
def add_side_by_side(
    sums: Pointer,
    weights: Pointer,
    planes: tuple[Plane, Plane],
    place: Place,
    rows: int,
    spare: Pointer,
) -> None:
    """`add_samples` for two planes of bytes whose tiles are 8 wide, each in half of a row.

    `spare` has room for three regions.
    """
    left = place[0] // PHASES - LEAD
    top = place[1] // PHASES - LEAD
    height = rows + TAPS
    width = TILE // 2 + TAPS - 1
    first, pitch = region(planes[0], left, top, height, width, spare)
    second, _ = region(planes[1], left, top, height, width, spare + REGION_BYTES)
    halves = first.bitcast(np.uint8), second.bitcast(np.uint8), pitch
    _add_bytes(sums, weights, halves, place, rows, spare + 2 * REGION_BYTES)
