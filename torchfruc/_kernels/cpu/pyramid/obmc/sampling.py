"""Adding one end of one path, under its weights, to the sums of a tile of one plane."""

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc.merging import Place
from torchfruc._kernels.cpu.pyramid.obmc.taps import filter_across
from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, Plane, Region, region
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Size
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store
from torchfruc._tuning.rendering import LANCZOS, LEAD, TAP_UNIT, TAPS, TILE
from torchfruc._tuning.units import PHASES

STRIP = 16 * TILE  # columns that are summed before they are finished
PITCH = STRIP + TILE  # of the sums

FILTERS = np.array(LANCZOS, np.float32)
_ACROSS = np.pad(FILTERS * TAP_UNIT, ((0, 0), (0, 8 - TAPS))).astype(np.int8)
_DOWN = np.pad(FILTERS * TAP_UNIT, ((0, 0), (1, 1))).astype(np.int16)
_BYTE_SCALE = np.float32(1 / TAP_UNIT**2)

Halves = tuple[Pointer, Pointer, int]  # the corners of two regions of bytes, and their pitch


@inline
def spread_taps(phase: int) -> tuple[Lanes, ...]:
    """Each tap of a filter, in all lanes."""
    k = address(FILTERS, phase)
    a, b, c = splat(k[0], 16), splat(k[1], 16), splat(k[2], 16)
    return a, b, c, splat(k[3], 16), splat(k[4], 16), splat(k[5], 16)


@inline
def dot(v: tuple[Lanes, ...], k: tuple[Lanes, ...]) -> Lanes:
    """Two chains of three, so that each step need not wait for all before it."""
    left = simd.fma(v[2], k[2], simd.fma(v[1], k[1], v[0] * k[0]))
    return left + simd.fma(v[3], k[3], simd.fma(v[4], k[4], v[5] * k[5]))


@inline
def _floats(row: Pointer) -> Lanes:
    return load(row, 16).to(np.float32)


@inline
def filter_row(row: Pointer, taps: tuple[Lanes, ...]) -> Lanes:
    # Shuffles and unaligned loads use different parts of the processor, so use some of each.
    a, b, c = _floats(row), _floats(row + 16), _floats(row + 3)
    six = a, simd.slide(a, b, 1), simd.slide(a, b, 2), c, simd.slide(a, b, 4), _floats(row + 5)
    return dot(six, taps)


@inline
def _add(sums: Pointer, weights: Pointer, y: int, values: Lanes) -> None:
    store(
        sums + y * PITCH, simd.fma(values, load(weights + 16 * y, 16), load(sums + y * PITCH, 16))
    )


@routine
def add_constant(sums: Pointer, weights: Pointer, value: float, rows: int) -> None:
    """As if the end showed one value everywhere."""
    for y in range(rows):
        _add(sums, weights, y, splat(value, 16))


@inline
def _add_floats(sums: Pointer, weights: Pointer, source: Region, place: Place, rows: int) -> None:
    row, step = source
    across = spread_taps(place[0] % PHASES)
    down = spread_taps(place[1] % PHASES)
    a = b = c = d = e = across[0]
    for _ in range(TAPS - 1):
        a, b, c, d, e, row = b, c, d, e, filter_row(row, across), row + step
    for top in range(0, rows, 4):
        for y in range(4):  # unrolled, so that the rows mostly stay in their registers
            f = filter_row(row, across)
            _add(sums, weights, top + y, dot((a, b, c, d, e, f), down))
            a, b, c, d, e, row = b, c, d, e, f, row + step


@inline
def _two_taps(taps: Pointer, k: int) -> Lanes:
    return splat((taps + k).bitcast(np.int32)[0], 16).bitcast(np.int16)


@inline
def _row(source: Halves, y: int) -> Lanes:
    left, right, pitch = source
    return simd.join(load(left + y * pitch, 16), load(right + y * pitch, 16))


@inline
def _two_rows(source: Halves, y: int, taps: Lanes) -> Lanes:
    return filter_across(simd.join(_row(source, y), _row(source, y + 1)), taps)


@inline
def _add_bytes(sums: Pointer, weights: Pointer, source: Halves, place: Place, rows: int) -> None:
    """Two rows alternate in the lanes, so one multiply-add takes two taps of the filter down."""
    across, down = load(address(_ACROSS, place[0] % PHASES), 8), address(_DOWN, place[1] % PHASES)
    even = _two_taps(down, 1), _two_taps(down, 3), _two_taps(down, 5)
    odd = _two_taps(down, 0), _two_taps(down, 2), _two_taps(down, 4), _two_taps(down, 6)
    a = _two_rows(source, 0, across)
    b = _two_rows(source, 2, across)
    c = _two_rows(source, 4, across)
    for y in range(0, rows, 2):
        d = _two_rows(source, y + TAPS, across)
        upper = simd.mix_pairs(a, even[0]) + simd.mix_pairs(b, even[1]) + simd.mix_pairs(c, even[2])
        lower = simd.mix_pairs(a, odd[0]) + simd.mix_pairs(b, odd[1]) + simd.mix_pairs(c, odd[2])
        _add(sums, weights, y, upper.to(np.float32) * _BYTE_SCALE)
        _add(sums, weights, y + 1, (lower + simd.mix_pairs(d, odd[3])).to(np.float32) * _BYTE_SCALE)
        a, b, c = b, c, d


@routine
def add_samples(
    sums: Pointer, weights: Pointer, plane: Plane, place: Place, size: Size, spare: Pointer
) -> None:
    """Add the tile of this `size` whose corner is at `place` in a plane."""
    left, top, (rows, columns) = place[0] // PHASES, place[1] // PHASES, size
    if (place[0] | place[1]) % PHASES == 0:
        corner, pitch = region(plane, left, top, rows, columns, spare)
        for y in range(rows):
            _add(sums, weights, y, _floats(corner + y * pitch))
        return
    source = region(plane, left - LEAD, top - LEAD, rows + TAPS, columns + TAPS - 1, spare)
    if isinstance(source[0][0], np.uint8):
        corner = source[0].bitcast(np.uint8)
        _add_bytes(sums, weights, (corner, corner + 8, source[1]), place, rows)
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
    """`add_samples` for two planes of bytes whose tiles are 8 wide, each in half of the lanes."""
    left, top = place[0] // PHASES - LEAD, place[1] // PHASES - LEAD
    size = rows + TAPS, 8 + TAPS - 1
    first, pitch = region(planes[0], left, top, size[0], size[1], spare)
    second, _ = region(planes[1], left, top, size[0], size[1], spare + REGION_BYTES)
    _add_bytes(
        sums, weights, (first.bitcast(np.uint8), second.bitcast(np.uint8), pitch), place, rows
    )


@inline
def tile_size(steps: Size) -> Size:
    """That in planes that are smaller by `steps`, down and across."""
    return TILE >> (steps[0] >> 1), TILE >> (steps[1] >> 1)


@inline
def subsampled(place: Place, steps: Size) -> Place:
    """A place in planes that are smaller by `steps`, down and across."""
    down, across = steps[0] // 2, steps[1] // 2  # half a step, and its logarithm
    return (place[0] + across) >> across, (place[1] + down) >> down
