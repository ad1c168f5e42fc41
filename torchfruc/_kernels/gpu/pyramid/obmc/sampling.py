"""One path at the pixels of a tile: its weights, its samples, and their transpose.

A lane takes a column of the upper or the lower half of a tile, whose rows are layers. They share
most of their filtering. Where planes are subsampled across, the spare lanes take further channels.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.obmc.merging import NODES, TILE
from torchfruc._kernels.gpu.pyramid.obmc.weights import (
    CELL,
    EARLY_ONLY,
    LATE_ONLY,
    ONE_SIDED,
    PHASE_BITS,
    Paths,
    place_of,
)
from torchfruc._kernels.gpu.pyramid.positions import PHASES
from torchfruc._kernels.gpu.runtime import gradients
from torchfruc._kernels.gpu.runtime.integers import clamp
from torchfruc._kernels.gpu.runtime.launching import fixed
from torchfruc._kernels.gpu.runtime.warps import lanes, layer, layers, relayered, shuffle
from torchfruc._tuning import rendering as tuning
from torchfruc._utils.tables import resident

TAPS = fixed(tuning.TAPS)
LEAD = fixed(tuning.LEAD)
TAP_UNIT = fixed(tuning.TAP_UNIT)
SAFE_SCALE = fixed(tuning.SAFE_SCALE)
HALF = fixed(tuning.TILE // 2)

_WHOLE_LANCZOS = [[round(tap * tuning.TAP_UNIT) for tap in taps] for taps in tuning.LANCZOS]
# Half a tile draws on so many rows of pixels, and of nodes. Triton needs powers of two.
_LINES = fixed(triton.next_power_of_2(tuning.TILE // 2 + tuning.TAPS - 1))
_NODE_ROWS = fixed(triton.next_power_of_2(tuning.TILE // 2 // tuning.CELL + 1))


class Pixels(NamedTuple):
    """The pixels that the lanes take in a tile, and how to sample for them.

    Attributes:
        top, column: Where a lane's first pixel is, from the tile's corner.
        row: Where each layer is, from `top`.
        down, across: By how much the planes are subsampled.
        box: The picture in those planes.
        filters: From `filters_for`.
        taps: `TAPS`, as an argument. Loops that were unrolled over it would spill registers.
    """

    top: tl.tensor
    row: tl.tensor
    column: tl.tensor
    down: tl.tensor
    across: tl.tensor
    box: tl.tuple
    filters: tl.tensor
    taps: tl.tensor


class Plane(NamedTuple):
    """A pointer to the first pixel of one channel of a frame, and its two strides."""

    first: tl.tensor
    y_stride: tl.tensor
    x_stride: tl.tensor


def filters_for(frames: Tensor) -> Tensor:
    """Return the taps for each phase. Integer frames get whole ones, which saves conversions."""
    if frames.is_floating_point():
        return resident(tuning.LANCZOS, frames.device, torch.float32)
    return resident(_WHOLE_LANCZOS, frames.device, torch.int32)


@triton.jit
def _between(before: tl.tensor, after: tl.tensor, line: tl.tensor, step: tl.tensor) -> tl.tensor:
    """Linear between two nodes, at the middle of a line of a plane that is subsampled by `step`."""
    share = (2 * (line * step % CELL) + step).to(tl.float32) * (0.5 / CELL)
    return before + (after - before) * share


@triton.jit
def _to_pixels(weights: tl.tensor, pixels: Pixels) -> tl.tensor:
    """Weights at the nodes, interpolated across and then down."""
    node = (pixels.top * pixels.down // CELL + layers(_NODE_ROWS)) * NODES
    node += pixels.column * pixels.across // CELL
    left = shuffle(weights, node)
    right = shuffle(weights, node + 1)
    lines = _between(left, right, pixels.column, pixels.across)
    above = pixels.row * pixels.down // CELL
    return _between(relayered(lines, above), relayered(lines, above + 1), pixels.row, pixels.down)


@triton.jit
def _shown_bits(shown: tl.tensor, pixels: Pixels) -> tl.tensor:
    """Each pixel's two bits of `Paths.shown`."""
    # The cells start half a cell above and to the left of the tile.
    y = pixels.row * pixels.down + CELL // 2
    x = pixels.column * pixels.across + CELL // 2
    cells = shuffle(shown, (pixels.top * pixels.down // CELL + y // CELL) * NODES + x // CELL)
    return (cells >> (2 * (y % CELL * CELL + x % CELL))) & ONE_SIDED


@triton.jit
def _subsampled(place: tl.tuple, pixels: Pixels) -> tl.tuple:
    """A full-size place in the painted planes."""
    # For steps of 1, 2 and 4, half a step is also its logarithm.
    down = pixels.down // 2
    across = pixels.across // 2
    return (place[0] + down) >> down, (place[1] + across) >> across


@triton.jit
def places_of(paths: Paths, k: tl.tensor, pixels: Pixels) -> tl.tuple:
    """Where path k takes the tile's corner in each frame's planes, as (y, x)."""
    ends = shuffle(paths.ends, 0 * lanes() + k)
    return _subsampled(place_of(ends, 0), pixels), _subsampled(place_of(ends, 1), pixels)


@triton.jit
def weights_of(paths: Paths, k: tl.tensor, pixels: Pixels) -> tl.tuple:
    """The weights of both ends of path k. An end that alone shows a pixel takes the other's too."""
    early = _to_pixels(layer(paths.early, k), pixels)
    late = _to_pixels(layer(paths.late, k), pixels)
    shown = _shown_bits(layer(paths.shown, k), pixels)
    handed = tl.where(shown == LATE_ONLY, early, tl.where(shown == EARLY_ONLY, -late, 0.0))
    return early - handed, late + handed


@triton.jit
def _taps(pixels: Pixels, at: tl.tensor) -> tl.tensor:
    """A pointer to the filter for a place along one axis."""
    return pixels.filters + (at & (PHASES - 1)) * TAPS


@triton.jit
def _lines(plane: Plane, y: tl.tensor, pixels: Pixels) -> tl.tuple:
    """Pointers to the rows that a lane's pixels draw on, and which of the layers those are."""
    rows = (y >> PHASE_BITS) - LEAD + pixels.top + layers(_LINES)
    starts = plane.first + clamp(rows, pixels.box[0], pixels.box[2]).to(tl.int64) * plane.y_stride
    return starts, layers(_LINES) < pixels.row.shape[0] + TAPS - 1


@triton.jit
def _along(plane: Plane, x: tl.tensor, column: tl.tensor, pixels: Pixels) -> tl.tensor:
    """The offset in a row of one of the columns that a tile draws on."""
    column += (x >> PHASE_BITS) - LEAD
    return clamp(column, pixels.box[1], pixels.box[3]).to(tl.int64) * plane.x_stride


@triton.jit
def sample(plane: Plane, place: tl.tuple, pixels: Pixels) -> tl.tensor:
    """The tile whose corner is at `place`, filtered across and then down, times `SAFE_SCALE`."""
    y, x = place
    starts, used = _lines(plane, y, pixels)
    across = _taps(pixels, x)
    down = _taps(pixels, y)
    lines = tl.zeros(starts.shape, pixels.filters.dtype.element_ty)
    for tap in range(pixels.taps):
        values = tl.load(starts + _along(plane, x, pixels.column + tap, pixels), used, 0)
        factor = tl.load(across + tap)
        if lines.dtype.is_floating():  # whole numbers cannot overflow, and are scaled at the end
            factor *= SAFE_SCALE
        lines += values.to(lines.dtype) * factor
    samples = relayered(lines, pixels.row) * tl.load(down)
    for tap in tl.static_range(1, TAPS):
        samples += relayered(lines, pixels.row + tap) * tl.load(down + tap)
    if samples.dtype.is_int():
        samples = samples.to(tl.float32) * (SAFE_SCALE / (TAP_UNIT * TAP_UNIT))
    return samples


@triton.jit
def scatter(sums: Plane, place: tl.tuple, pixels: Pixels, grad: tl.tensor) -> None:
    """The transpose of the filter. Each half of a tile adds once to each pixel that it draws on."""
    y, x = place
    starts, used = _lines(sums, y, pixels)
    across = _taps(pixels, x)
    down = _taps(pixels, y)
    width = TILE // pixels.across
    # A tile draws on more columns than it has lanes, so those take several turns.
    for first in range(0, width + TAPS - 1, width):
        column = pixels.column + first
        spread = tl.zeros_like(grad)
        for tap in range(pixels.taps):
            giver = clamp(column - tap, 0, width - 1)
            share = tl.where(giver == column - tap, tl.load(across + tap), 0.0)
            spread += shuffle(grad, lanes() - pixels.column + giver) * share
        lines = tl.zeros(starts.shape, tl.float32)
        for tap in tl.static_range(TAPS):
            lines += relayered(spread, layers(_LINES) - tap) * tl.load(down + tap)
        gradients.add(starts + _along(sums, x, column, pixels), lines, used)
