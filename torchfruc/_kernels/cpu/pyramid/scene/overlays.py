"""Twin of `ops.pyramid.scene.overlays`.

The torch op makes a full-size tensor of every measure. Here only counts per cell are kept, in three
passes:

1. `_survey` counts each cell's witnesses and lost detail, by the tests in `evidence`.
2. `_spread_text` turns the lost detail into a cross-fade at the corners of the cells.
3. `_mark` writes the masks. It looks at pixels again only in the few cells that hold an overlay.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid.regions import CACHED, box_at, boxes, fetch_rows, plane_of
from torchfruc._kernels.cpu.pyramid.scene import evidence
from torchfruc._kernels.cpu.pyramid.scene.background import background_motion
from torchfruc._kernels.cpu.pyramid.scene.evidence import (
    PATCH_WIDTH,
    SCRATCH_BYTES,
    PairContext,
    PlanePair,
    patch_at,
)
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import (
    as_array,
    as_tensor,
    dense,
    new_result,
    numbers,
    pixels,
)
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import (
    CACHE_LINE,
    ArrayPair,
    Box,
    as_int,
    ceil_div,
    clamp,
    fill,
)
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, store
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning.overlays import CELL, LOST, TEXT_REACH, WITNESSES
from torchfruc._tuning.rendering import FULL_FADE
from torchfruc._tuning.scene import TILE, reduction


class OverlayInputs(NamedTuple):
    """The arguments of `held_pixels`, as arrays.

    Attributes:
        lumas: The frames of the N pairs. 2 x (N, 1, H, W)
        before, after: Those of the pair before the first, and after the last. 2 x (1, 1, H, W)
        static: The pixels that are already known to be static. It has no channel if none is.
        fields: The forward and backward vectors, on blocks of 2**`block_bits` pixels.
        reduction: The side of a reduced pixel, in which the background's tiles are measured.
        scales, gaps: Those of each pair's two neighbours. (N, 2)
    """

    lumas: ArrayPair
    before: ArrayPair
    after: ArrayPair
    static: np.ndarray
    pictures: np.ndarray
    fields: ArrayPair
    block_bits: int
    reduction: int
    scales: np.ndarray
    gaps: np.ndarray


class Findings(NamedTuple):
    """What the passes write.

    Attributes:
        background: Each tile's motion, in pixels. (N, tile rows, tile columns, 2)
        witnesses: Their number in each cell. (N, h, w)
        excess: Each cell's lost detail, less what occlusions may explain. (N, h, w)
        text: The cross-fade for changed text at the cells' corners. (N, h + 1, w + 1)
        static, fade: The op's results, as bytes. (N, 1, H, W)
    """

    background: np.ndarray
    witnesses: np.ndarray
    excess: np.ndarray
    text: np.ndarray
    static: np.ndarray
    fade: np.ndarray


def held_pixels(
    luma0: Tensor,
    luma1: Tensor,
    before0: Tensor,
    before1: Tensor,
    after0: Tensor,
    after1: Tensor,
    static: Tensor,
    forward: Tensor,
    backward: Tensor,
    picture: Tensor,
    scales: Tensor,
    gaps: Tensor,
    block: int,
) -> tuple[Tensor, Tensor]:
    """Return which pixels are static, and each pixel's share of a cross-fade. (N, 1, H, W)"""
    count, _, height, width = shape = luma0.shape
    lumas = pixels(luma0), pixels(luma1)
    inputs = OverlayInputs(
        lumas=lumas,
        before=(pixels(before0), pixels(before1)),
        after=(pixels(after0), pixels(after1)),
        static=pixels(static).view(np.uint8),
        pictures=boxes(picture, lumas[0]),
        fields=(dense(forward), dense(backward)),
        block_bits=block.bit_length() - 1,
        reduction=reduction(height, width),
        scales=as_array(scales),
        gaps=numbers(gaps),
    )

    tile = TILE * inputs.reduction
    tile_rows = ceil_div(height, tile)
    rows = ceil_div(height, CELL)
    columns = ceil_div(width, CELL)
    # A patch stores four cells at once, so a row needs room for three past its end.
    cells = np.zeros((2, count, rows, columns + 3), np.int32)[..., :columns]
    new_static = new_result(shape, np.bool_)
    found = Findings(
        background=np.empty((count, tile_rows, ceil_div(width, tile), 2), np.int64),
        witnesses=cells[0],
        excess=cells[1],
        text=np.zeros((count, rows + 1, columns + 1), np.uint8),
        static=new_static.view(np.uint8),
        fade=new_result(shape, np.uint8),
    )

    alone = found.fade.size < SMALL // 8
    run(_survey, (count, tile_rows), inputs, found, scratch=SCRATCH_BYTES, alone=alone)
    if np.count_nonzero(inputs.gaps):
        run(_spread_text, (count, 1), found.excess, found.text, alone=alone)
    run(_mark, (count, rows), inputs, found, scratch=SCRATCH_BYTES, alone=alone)
    return as_tensor(new_static), as_tensor(found.fade)


@inline
def _planes(lumas: ArrayPair, n: int, picture: Box) -> PlanePair:
    return plane_of(lumas[0][n, 0], picture), plane_of(lumas[1][n, 0], picture)


@inline
def _context(inputs: OverlayInputs, n: int, scratch: Pointer) -> PairContext:
    picture = box_at(inputs.pictures, n)
    is_first = n == 0
    is_last = n + 1 == len(inputs.pictures)
    before = (
        _planes(inputs.before, 0, picture) if is_first else _planes(inputs.lumas, n - 1, picture)
    )
    after = _planes(inputs.after, 0, picture) if is_last else _planes(inputs.lumas, n + 1, picture)
    return PairContext(
        frames=_planes(inputs.lumas, n, picture),
        neighbours=(before, after),
        fields=(inputs.fields[0][n], inputs.fields[1][n]),
        block_bits=inputs.block_bits,
        moving=(inputs.scales[n, 0] > 0, inputs.scales[n, 1] > 0),
        present=(inputs.gaps[n, 0] > 0, inputs.gaps[n, 1] > 0),
        scratch=scratch,
    )


@inline
def _ramp(amount: int, ends: tuple[int, int]) -> int:
    """Map an amount of evidence to a share of a cross-fade, linearly between these `ends`."""
    none, full = ends
    return (clamp(amount, none, full) - none) * FULL_FADE // (full - none)


# The first pass


@inline
def _survey_row(
    found: Findings, pair: PairContext, n: int, j: int, background: np.ndarray, tile_bits: int
) -> None:
    """Count the evidence in a row of cells, given the `background` of its row of tiles."""
    for x in range(0, found.fade.shape[3], PATCH_WIDTH):
        if pair.frames[0].size > CACHED and x % CACHE_LINE == 0:
            for plane in (*pair.frames, pair.neighbours[0][0], pair.neighbours[1][1]):
                fetch_rows(plane, x, CELL * (j + 1), CELL)
        patch = patch_at(pair, x, CELL * j, background[x >> tile_bits])
        store(address(found.witnesses, n, j, x // CELL), evidence.count_witnesses(pair, patch))
        if pair.present[0] or pair.present[1]:
            store(address(found.excess, n, j, x // CELL), evidence.excess_lost_detail(pair, patch))


@kernel
def _survey(band: Band, inputs: OverlayInputs, found: Findings) -> None:
    """A band's rows are those of the background's tiles."""
    n = band.n
    pair = _context(inputs, n, band.scratch)
    tile = TILE * inputs.reduction
    cells_per_tile = tile // CELL
    field = pair.fields[0], pair.block_bits, inputs.reduction, pair.frames[0].picture
    for tile_row in range(band.top, band.bottom):
        background = found.background[n, tile_row]
        for tile_column in range(len(background)):
            dx, dy = background_motion(*field, (tile_row, tile_column), band.scratch)
            background[tile_column, 0] = (dx + 2) >> 2  # to the nearest whole pixel
            background[tile_column, 1] = (dy + 2) >> 2
        first_row = tile_row * cells_per_tile
        for j in range(first_row, min(first_row + cells_per_tile, found.excess.shape[1])):
            _survey_row(found, pair, n, j, background, simd.lowest_bit(tile))


# The second pass


@routine
def _spread_cell(excess: np.ndarray, text: np.ndarray, j: int, i: int) -> None:
    """Judge the window around cell (j, i), and raise the corners near it to the share it earns."""
    rows, columns = excess.shape
    total = 0
    for row in range(max(j - TEXT_REACH, 0), min(j + TEXT_REACH + 1, rows)):
        for column in range(max(i - TEXT_REACH, 0), min(i + TEXT_REACH + 1, columns)):
            total += excess[row, column]
    share = _ramp(total, LOST)
    if share:
        for row in range(max(j + 1 - TEXT_REACH, 0), min(j + TEXT_REACH, rows) + 1):
            for column in range(max(i + 1 - TEXT_REACH, 0), min(i + TEXT_REACH, columns) + 1):
                text[row, column] = max(text[row, column], share)


@kernel
def _spread_text(band: Band, excess: np.ndarray, text: np.ndarray) -> None:
    for j in range(excess.shape[1]):
        row = address(excess, band.n, j)
        for i in range(excess.shape[2]):
            if row[i] > 0:
                _spread_cell(excess[band.n], text[band.n], j, i)


# The third pass


@inline
def _start_rows(found: Findings, inputs: OverlayInputs, n: int, top: int, bottom: int) -> None:
    """Write some rows of pixels with nothing new: only the bars and what was known are static."""
    width = found.fade.shape[3]
    picture = box_at(inputs.pictures, n)
    for y in range(top, bottom):
        fill(address(found.fade, n, 0, y), 0, width, 0)
        static = address(found.static, n, 0, y)
        if not picture.top <= y <= picture.bottom:
            fill(static, 0, width, 1)
            continue
        if inputs.static.shape[1]:
            simd.copy_row(static, address(inputs.static, n, 0, y), width)
        else:
            fill(static, 0, width, 0)
        fill(static, 0, picture.left, 1)
        fill(static, picture.right + 1, width, 1)


@routine
def _mark_cell(found: Findings, n: int, j: int, i: int, overlay: int, steady: Pointer) -> None:
    """Write one cell. Its `steady` pixels get the share `overlay`, and all get that of the text."""
    _, _, height, width = found.fade.shape
    top = CELL * j
    left = CELL * i
    upper = address(found.text, n, j, i)
    lower = address(found.text, n, j + 1, i)
    for y in range(min(CELL, height - top)):
        static = address(found.static, n, 0, top + y, left)
        fade = address(found.fade, n, 0, top + y, left)
        # The text's share is bilinear between the cell's corners. Weights are in half pixels.
        at_left = upper[0] * (2 * (CELL - y) - 1) + lower[0] * (2 * y + 1)
        at_right = upper[1] * (2 * (CELL - y) - 1) + lower[1] * (2 * y + 1)
        for x in range(min(CELL, width - left)):
            text = (at_left * (2 * (CELL - x) - 1) + at_right * (2 * x + 1)) // (2 * CELL) ** 2
            share = overlay * steady[y * PATCH_WIDTH + x]
            static[x] |= share == FULL_FADE
            fade[x] = max(share, text)


@inline
def _mark_cells(found: Findings, pair: PairContext, n: int, j: int, tile: int) -> None:
    """Write those cells of a row that hold an overlay or text. `tile` is a tile's side."""
    _, rows, columns = found.witnesses.shape
    above = address(found.witnesses, n, max(j - 1, 0))
    middle = address(found.witnesses, n, j)
    below = address(found.witnesses, n, min(j + 1, rows - 1))
    upper_text = address(found.text, n, j)
    lower_text = address(found.text, n, j + 1)
    anything = as_int(upper_text[columns] | lower_text[columns])
    for i in range(columns):
        anything |= above[i] | middle[i] | below[i] | upper_text[i] | lower_text[i]
    if not anything:
        return

    # A pair with no moving neighbour has only its static mask, so it needs the full share.
    fewest = WITNESSES[0] + 1 if pair.moving[0] or pair.moving[1] else WITNESSES[1]
    y = CELL * j
    steady = pair.scratch
    steady_x = -1  # the patch that `steady` is for
    # The witnesses in 3x3 cells are a running sum of three columns.
    current = following = above[0] + middle[0] + below[0]
    for i in range(columns):
        k = min(i + 1, columns - 1)
        previous = current
        current = following
        following = above[k] + middle[k] + below[k]
        witnesses = previous + current + following
        overlay = _ramp(witnesses, WITNESSES) if witnesses >= fewest else 0
        x = CELL * i // PATCH_WIDTH * PATCH_WIDTH
        if overlay and x != steady_x:
            patch = patch_at(pair, x, y, found.background[n, y // tile, x // tile])
            steady = evidence.steady_pixels(pair, patch)
            steady_x = x
        if overlay or upper_text[i] | upper_text[i + 1] | lower_text[i] | lower_text[i + 1]:
            _mark_cell(found, n, j, i, overlay, steady + (CELL * i - x))


@kernel
def _mark(band: Band, inputs: OverlayInputs, found: Findings) -> None:
    """A band's rows are those of the cells."""
    pair = _context(inputs, band.n, band.scratch)
    height = found.fade.shape[2]
    for j in range(band.top, band.bottom):
        _start_rows(found, inputs, band.n, CELL * j, min(CELL * (j + 1), height))
        _mark_cells(found, pair, band.n, j, TILE * inputs.reduction)
