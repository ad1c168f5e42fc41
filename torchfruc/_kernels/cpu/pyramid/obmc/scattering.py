"""The transpose of `sampling`: a tile's gradient goes back to the pixels that it was read from."""

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc.merging import Place
from torchfruc._kernels.cpu.pyramid.obmc.sampling import dot, filter_row, spread_taps
from torchfruc._kernels.cpu.pyramid.regions import Plane, Region
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, Size, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, store
from torchfruc._tuning.rendering import LEAD, TAPS, TILE
from torchfruc._tuning.units import PHASES

_PITCH = 4 * TILE  # of a tile between its two filters: a vector of zeros, its columns, and zeros
BUFFER = (TILE + TAPS) * _PITCH  # floats; a last row is for what has yet to be clamped

Source = tuple[Region, Pointer, Size]  # a tile's gradient, the weights of one end, and its size
Rows = tuple[int, int]  # the first row that a task may change, and the one after its last


@inline
def weighted_row(source: Source, y: int) -> Lanes:
    """One end's share of a row of the gradient."""
    (corner, pitch), weights, _ = source
    return load(corner + y * pitch, 16) * load(weights + 16 * y, 16)


@inline
def reaches(place: Place, rows: int, band: Rows, box: Box) -> bool:
    """Whether a tile at `place` is sampled from any row of the band."""
    top = place[1] // PHASES - LEAD
    last = clamp(top + rows + TAPS - 2, box.top, box.bottom)
    return clamp(top, box.top, box.bottom) < band[1] and last >= band[0]


@inline
def _filter_down(buffer: Pointer, source: Source, phase: int) -> None:
    """Spread each row over the six that it was filtered from."""
    taps, rows = spread_taps(phase), source[2][0]
    a = b = c = d = e = zeros = splat(np.float32(0), 16)
    for y in range(rows + TAPS - 1):
        f = weighted_row(source, y) if y < rows else zeros
        store(buffer + (y * _PITCH + TILE), dot((f, e, d, c, b, a), taps))
        a, b, c, d, e = b, c, d, e, f


@inline
def _add(row: Pointer, values: Lanes) -> None:
    store(row, load(row, 16) + values)


@routine
def scatter(plane: Plane, band: Rows, source: Source, place: Place, buffer: Pointer) -> None:
    """Add a tile's gradient to those rows of the `band` that it was sampled from at `place`.

    The `buffer` must start as zeros, and may then be used again and again.
    """
    (origin, pitch, _, box), (rows, columns) = plane, source[2]
    left, top = place[0] // PHASES, place[1] // PHASES
    # Whole vectors add zeros past the tile, but never to the next row: that may be another task's.
    inside = box.left + LEAD <= left <= box.right + 1 + LEAD - 2 * TILE
    if inside and (place[0] | place[1]) % PHASES == 0:
        for y in range(rows):
            line = clamp(top + y, box.top, box.bottom)
            if band[0] <= line < band[1]:
                _add(origin + (line * pitch + left), weighted_row(source, y))
        return

    _filter_down(buffer, source, place[1] % PHASES)
    k, spare = spread_taps(place[0] % PHASES), buffer + (BUFFER - _PITCH)
    taps, left, top = (k[5], k[4], k[3], k[2], k[1], k[0]), left - LEAD, top - LEAD
    for y in range(rows + TAPS - 1):
        line = clamp(top + y, box.top, box.bottom)
        filtered = buffer + (y * _PITCH + TILE + 1 - TAPS)
        if not band[0] <= line < band[1]:
            continue
        row = origin + line * pitch
        for x in range(0, columns + TAPS - 1, 16):
            if inside:
                _add(row + (left + x), filter_row(filtered + x, taps))
            else:
                store(spare + x, filter_row(filtered + x, taps))
        if inside:
            continue
        for x in range(columns + TAPS - 1):
            row[clamp(left + x, box.left, box.right)] += spare[x]
