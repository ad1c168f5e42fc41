"""The transpose of `sampling`: a tile's gradient goes back to the pixels that it was read from."""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc.merging import Place
from torchfruc._kernels.cpu.pyramid.obmc.sampling import dot, filter_row, taps_for
from torchfruc._kernels.cpu.pyramid.regions import Plane
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, Size, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, store
from torchfruc._tuning.rendering import LEAD, TAPS, TILE
from torchfruc._tuning.units import PHASES

# Between its two filters, a tile lies in a buffer. Each row has a vector of zeros, the tile's
# columns, and more zeros. One further row takes results that must be clamped to the picture.
_PITCH = 4 * TILE
BUFFER = (TILE + TAPS) * _PITCH  # floats

Rows = tuple[int, int]  # the first row that a task may change, and the one after its last


class TileGradient(NamedTuple):
    """The gradient of a tile of one plane, and the weights of one end of a path."""

    corner: Pointer
    pitch: int
    weights: Pointer
    size: Size


@inline
def weighted_row(gradient: TileGradient, y: int) -> Lanes:
    """Return the end's share of a row of the gradient."""
    row = load(gradient.corner + y * gradient.pitch, TILE)
    return row * load(gradient.weights + TILE * y, TILE)


@inline
def reaches(place: Place, rows: int, band: Rows, box: Box) -> bool:
    """Return whether a tile of so many `rows` at `place` is sampled from any row of the band."""
    top = place[1] // PHASES - LEAD
    first = clamp(top, box.top, box.bottom)
    last = clamp(top + rows + TAPS - 2, box.top, box.bottom)
    return first < band[1] and last >= band[0]


@inline
def _filter_down(buffer: Pointer, gradient: TileGradient, phase: int) -> None:
    """Spread each row over the six that it was filtered from."""
    taps = taps_for(phase, np.float32(1))
    rows = gradient.size[0]
    # The last six rows of the gradient, from `a` to `f`, slide down the tile.
    a = b = c = d = e = zeros = splat(np.float32(0), TILE)
    for y in range(rows + TAPS - 1):
        f = weighted_row(gradient, y) if y < rows else zeros
        store(buffer + (y * _PITCH + TILE), dot((f, e, d, c, b, a), taps))
        a, b, c, d, e = b, c, d, e, f


@inline
def _add(row: Pointer, values: Lanes) -> None:
    store(row, load(row, TILE) + values)


@routine
def scatter(
    plane: Plane, band: Rows, gradient: TileGradient, place: Place, buffer: Pointer
) -> None:
    """Add a tile's gradient to those rows of the `band` that it was sampled from at `place`.

    The `buffer` must start as zeros, and may then be used again and again.
    """
    origin, pitch, _, box = plane
    rows, columns = gradient.size
    left = place[0] // PHASES
    top = place[1] // PHASES
    # Whole vectors add zeros past the tile, but never to the next row: that may be another task's.
    inside = box.left + LEAD <= left <= box.right + 1 + LEAD - 2 * TILE
    if inside and (place[0] | place[1]) % PHASES == 0:
        for y in range(rows):
            line = clamp(top + y, box.top, box.bottom)
            if band[0] <= line < band[1]:
                _add(origin + (line * pitch + left), weighted_row(gradient, y))
        return

    _filter_down(buffer, gradient, place[1] % PHASES)
    taps = taps_for(place[0] % PHASES, np.float32(1))
    reversed_taps = taps[5], taps[4], taps[3], taps[2], taps[1], taps[0]
    spare = buffer + (BUFFER - _PITCH)
    left -= LEAD
    top -= LEAD
    for y in range(rows + TAPS - 1):
        line = clamp(top + y, box.top, box.bottom)
        if not band[0] <= line < band[1]:
            continue
        filtered = buffer + (y * _PITCH + TILE + 1 - TAPS)
        row = origin + line * pitch
        if inside:
            for x in range(0, columns + TAPS - 1, TILE):
                _add(row + (left + x), filter_row(filtered + x, reversed_taps))
        else:
            for x in range(0, columns + TAPS - 1, TILE):
                store(spare + x, filter_row(filtered + x, reversed_taps))
            for x in range(columns + TAPS - 1):
                row[clamp(left + x, box.left, box.right)] += spare[x]
