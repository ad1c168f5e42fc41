"""The change of light: thumbnails, their sketches, the match of those, and the verdict.

A thumbnail's cell covers 2**bits pixels a side. Cells count from the corner of the picture, and
past its last whole cell, that one repeats. Gains are in 256ths, and offsets in 16ths of a level.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.scene.bars import bounds
from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, floor_divide
from torchfruc._kernels.gpu.runtime.launching import dense, fixed, kernel, launch, launch_over
from torchfruc._kernels.gpu.runtime.planes import plane_of, read
from torchfruc._tuning import scene as tuning

SIDE = fixed(tuning.THUMBNAIL)
AREA = fixed(tuning.THUMBNAIL**2)
WINDOWS_A_SIDE = fixed(tuning.THUMBNAIL // 4)
REACH = fixed(tuning.LIGHT_REACH)
LENGTH_COST = fixed(tuning.LIGHT_LENGTH_COST)
BLUR = fixed(tuning.LIGHT_BLUR)
UNIT_GAIN = fixed(tuning.UNIT_GAIN)
MAX_GAIN = fixed(tuning.MAX_GAIN)
SAME_CONTRAST = fixed(tuning.SAME_CONTRAST)
LEAST_CONTRAST = fixed(tuning.LEAST_CONTRAST)
FULL_TRUST = fixed(tuning.FULL_TRUST)
GLOBAL_TRUST = fixed(tuning.GLOBAL_TRUST)
LEAST_RELIEF = fixed(tuning.LEAST_RELIEF)
MOST_DIFFERENCE = fixed(tuning.MOST_DIFFERENCE)
FAIR_MATCH_SQUARED = fixed(tuning.FAIR_MATCH**2)
_SHIFTS = fixed(triton.next_power_of_2(2 * tuning.LIGHT_REACH + 1))


def measure_light(luma0: Tensor, luma1: Tensor, picture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    count, _, height, width = luma0.shape
    side = tuning.THUMBNAIL
    bits = tuning.light_cell(height, width)
    geometry = picture.contiguous(), height, width, bits
    thumbnails = luma0.new_empty(count, 2, side, side)
    launch_over(_shrink, thumbnails.numel(), 128, *dense(luma0, luma1), *geometry, thumbnails)

    sketches = torch.empty_like(thumbnails, dtype=torch.int8)
    fits = luma0.new_empty(count, 2, 2, dtype=torch.int32)  # each frame's gain and pivot
    launch(_sketch, count, thumbnails, *geometry, sketches, fits, num_warps=16)

    rows, columns = (triton.cdiv(max(size >> bits, 1), 4) for size in (height, width))
    matches = fits.new_empty(count, side // 4, side // 4, 3)  # y, x and their trust
    launch_over(_match, count * rows * columns, 1, sketches, matches, rows, columns)

    gains = fits.new_empty(count, 2)
    offsets = fits.new_empty(thumbnails.shape)
    changed = fits.new_empty(count, dtype=torch.bool)
    results = gains, offsets, changed
    launch(_verify, count, thumbnails, fits, matches, *geometry, *results, num_warps=8)
    return results


def relight(
    luma0: Tensor, luma1: Tensor, picture: Tensor, gains: Tensor, offsets: Tensor
) -> tuple[Tensor, Tensor]:
    height, width = luma0.shape[2:]
    lit = luma0.new_empty(luma0.shape), luma0.new_empty(luma0.shape)
    inputs = *dense(luma0, luma1, picture), height, width, tuning.light_cell(height, width)
    launch_over(_relight, luma0.numel(), 256, *inputs, *dense(gains, offsets), *lit)
    return lit


@triton.jit
def _last_cell(pictures: tl.tensor, n: tl.tensor, height: int, width: int, bits: int) -> tl.tuple:
    """The row and column of the picture's last whole cell, and the picture's box."""
    box = bounds(pictures, n, height, width, 1, 1)
    rows = (box[2] + 1 - box[0]) >> bits
    columns = (box[3] + 1 - box[1]) >> bits
    return tl.maximum(rows - 1, 0), tl.maximum(columns - 1, 0), box


@kernel
def _shrink(
    luma0: tl.tensor, luma1: tl.tensor, pictures: tl.tensor, height: int, width: int, bits: int,
    thumbnails: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Average up to four rows of each cell."""
    index, image, row, column = blocks(count, SIDE, SIDE, LANES)
    last_row, last_column, box = _last_cell(pictures, image // 2, height, width, bits)
    plane = tl.where(image % 2 == 0, luma0, luma1) + image // 2 * height * width, width, box
    top = box[0] + (tl.minimum(row, last_row) << bits)
    left = box[1] + (tl.minimum(column, last_column) << bits)
    row_bits = tl.minimum(bits, 2)
    k = tl.arange(0, 4)[:, None]
    sums = tl.zeros((4, LANES), tl.int32)
    for x in range(1 << bits):
        sums += read(plane, top + (k << (bits - row_bits)), left + x)
    total = tl.sum(tl.where(k < 1 << row_bits, sums, 0), 0) + (1 << (bits + row_bits) >> 1)
    tl.store(thumbnails + index, (total >> (bits + row_bits)).to(tl.uint8))


@kernel
def _sketch(
    thumbnails: tl.tensor, pictures: tl.tensor, height: int, width: int, bits: int,
    sketches: tl.tensor, fits: tl.tensor,
) -> None:  # fmt: skip
    """A program takes one pair, and brings the detail of both thumbnails to equal contrast."""
    n = tl.program_id(0).to(tl.int64)
    cell = tl.arange(0, AREA)[None, :]
    image = 2 * n + tl.arange(0, 2)[:, None]
    last_row, last_column, _ = _last_cell(pictures, n, height, width, bits)
    in_picture = (cell // SIDE <= last_row) & (cell % SIDE <= last_column)
    area = (last_row + 1) * (last_column + 1)
    y = tl.minimum(cell // SIDE, last_row)
    x = tl.minimum(cell % SIDE, last_column)
    plane = plane_of(thumbnails, image, SIDE, SIDE)

    # The detail is a cell less the mean of the 5x5 around it, times 25.
    detail = 25 * read(plane, y, x)
    mean = tl.sum(tl.where(in_picture, detail, 0), 1, keep_dims=True) // (25 * area)
    for k in range(25):
        detail -= read(plane, y + (k // 5 - 2), x + (k % 5 - 2))

    contrast = 4 * tl.sum(tl.where(in_picture, tl.abs(detail), 0), 1, keep_dims=True) // area
    contrast += LEAST_CONTRAST
    both = tl.sum(contrast)
    gain = tl.minimum(both * (UNIT_GAIN // 2) // contrast, MAX_GAIN)
    gain = tl.where(tl.abs(both - 2 * contrast) * SAME_CONTRAST <= both, UNIT_GAIN, gain)
    sketch = clamp(floor_divide(detail * gain, 25 * UNIT_GAIN), -127, 127)
    tl.store(sketches + image * AREA + cell, sketch.to(tl.int8))
    tl.store(fits + 2 * image, gain)
    pivot = 16 * mean - (mean * gain >> 4)  # the offset with which the gain keeps the mean
    tl.store(fits + 2 * image + 1, pivot)


@kernel
def _match(
    sketches: tl.tensor, matches: tl.tensor, rows: int, columns: int, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Find the best shift of windows of 8x8 cells, 4 apart. Those past the frame are left out.

    A tile is (windows, their cells, shifts across).
    """
    _, n, row, column = blocks(count, rows, columns, LANES)
    n = n[:, None, None]
    row = row[:, None, None]
    column = column[:, None, None]
    cell = tl.arange(0, 64)[:, None]
    dx = tl.minimum(tl.arange(0, _SHIFTS), 2 * REACH) - REACH
    y = 4 * row - 2 + cell // 8
    x = 4 * column - 2 + cell % 8
    window = read(plane_of(sketches, 2 * n, SIDE, SIDE), y, x)
    other = plane_of(sketches, 2 * n + 1, SIDE, SIDE)

    best = tl.full((LANES, 1, _SHIFTS), 1 << 30, tl.int32)  # a cost, dy and dx in one key
    for dy in range(-REACH, REACH + 1):
        cost = tl.sum(tl.abs(read(other, y + dy, x + dx) - window), 1, keep_dims=True)
        cost += (tl.abs(dx) + tl.abs(dx * 0 + dy)) * LENGTH_COST  # the interpreter's dy is an int
        best = tl.minimum(best, (cost * _SHIFTS + dy + REACH) * _SHIFTS + dx + REACH)

    key = tl.min(best, 2, keep_dims=True)
    best_y = key // _SHIFTS % _SHIFTS - REACH
    best_x = key % _SHIFTS - REACH
    sad = key // (_SHIFTS * _SHIFTS) - (tl.abs(best_y) + tl.abs(best_x)) * LENGTH_COST
    match = matches + 3 * ((n * WINDOWS_A_SIDE + row) * WINDOWS_A_SIDE + column)
    tl.store(match, best_y)
    tl.store(match + 1, best_x)
    trust = 1 + (FULL_TRUST - 1) * FAIR_MATCH_SQUARED // (sad * sad + FAIR_MATCH_SQUARED)
    tl.store(match + 2, trust)


@triton.jit
def _blurred(cells: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """The sums of a whole thumbnail over the windows around (y, x): down, and then across."""
    columns = tl.zeros_like(cells)
    sums = tl.zeros_like(cells)
    for k in range(-(BLUR // 2), BLUR // 2 + 1):
        columns += tl.gather(cells, clamp(y + k, 0, SIDE - 1) * SIDE + x, 0)
    for k in range(-(BLUR // 2), BLUR // 2 + 1):
        sums += tl.gather(columns, y * SIDE + clamp(x + k, 0, SIDE - 1), 0)
    return sums


@kernel
def _verify(
    thumbnails: tl.tensor, fits: tl.tensor, matches: tl.tensor, pictures: tl.tensor, height: int,
    width: int, bits: int, gains: tl.tensor, offsets: tl.tensor, changed: tl.tensor,
) -> None:  # fmt: skip
    """Propose a pair's offsets, and keep them if its thumbnails then match clearly better."""
    n = tl.program_id(0).to(tl.int64)
    cell = tl.arange(0, AREA)
    last_row, last_column, _ = _last_cell(pictures, n, height, width, bits)
    y = tl.minimum(cell // SIDE, last_row)
    x = tl.minimum(cell % SIDE, last_column)
    match = matches + 3 * ((n * WINDOWS_A_SIDE + y // 4) * WINDOWS_A_SIDE + x // 4)
    in_picture = y * SIDE + x == cell
    a = read(plane_of(thumbnails, 2 * n, SIDE, SIDE), y, x)
    second = plane_of(thumbnails, 2 * n + 1, SIDE, SIDE)
    b = read(second, y + tl.load(match), x + tl.load(match + 1))
    gain0 = tl.load(fits + 4 * n)
    pivot0 = tl.load(fits + 4 * n + 1)
    gain1 = tl.load(fits + 4 * n + 2)
    pivot1 = tl.load(fits + 4 * n + 3)
    change = (b * gain1 >> 4) + pivot1 - (a * gain0 >> 4) - pivot0
    trust = tl.load(match + 2)

    # Each frame takes half of the smoothed change. Where trust is low, that is the picture's mean.
    counted = tl.where(in_picture, trust, 0)
    overall = (tl.sum((change * counted).to(tl.int64)) // tl.sum(counted)).to(tl.int32)
    nearby = _blurred(change * trust, y, x) + overall * GLOBAL_TRUST
    half = nearby // (2 * (_blurred(trust, y, x) + GLOBAL_TRUST))

    before = tl.minimum(16 * tl.abs(b - a), MOST_DIFFERENCE)
    after = tl.minimum(tl.abs(change - 2 * half), MOST_DIFFERENCE)
    relit = tl.sum(tl.where(in_picture, before - after - LEAST_RELIEF, 0)) >= 0
    tl.store(changed + n, tl.where(relit, 1, 0))
    tl.store(gains + 2 * n, tl.where(relit, gain0, UNIT_GAIN))
    tl.store(gains + 2 * n + 1, tl.where(relit, gain1, UNIT_GAIN))
    tl.store(offsets + 2 * n * AREA + cell, tl.where(relit, pivot0 + half, 0))
    tl.store(offsets + (2 * n + 1) * AREA + cell, tl.where(relit, pivot1 - half, 0))


@triton.jit
def _among_cells(at: tl.tensor, bits: int) -> tl.tuple:
    """Along one axis: the cell whose centre is before a pixel, and the half pixels since then."""
    at = clamp(2 * at + 1 - (1 << bits), 0, (SIDE - 1) << (bits + 1))
    return at >> (bits + 1), at & ((2 << bits) - 1)


@triton.jit
def _lerp(before: tl.tensor, after: tl.tensor, half_pixels: tl.tensor, bits: int) -> tl.tensor:
    return before + ((after - before) * half_pixels >> (bits + 1))


@kernel
def _relight(
    luma0: tl.tensor, luma1: tl.tensor, pictures: tl.tensor, height: int, width: int, bits: int,
    gains: tl.tensor, offsets: tl.tensor, lit0: tl.tensor, lit1: tl.tensor, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Apply each frame's gain, and its offset, which is bilinear between the cells' centres."""
    index, n, y, x = blocks(count, height, width, LANES)
    box = bounds(pictures, n, height, width, 1, 1)
    lumas = luma0, luma1
    results = lit0, lit1
    row, down = _among_cells(y - box[0], bits)
    column, across = _among_cells(x - box[1], bits)
    for k in tl.static_range(2):
        grid = plane_of(offsets, 2 * n + k, SIDE, SIDE)
        left = _lerp(read(grid, row, column), read(grid, row + 1, column), down, bits)
        right = _lerp(read(grid, row, column + 1), read(grid, row + 1, column + 1), down, bits)
        scaled = tl.load(lumas[k] + index).to(tl.int32) * tl.load(gains + 2 * n + k) >> 4
        level = (scaled + _lerp(left, right, across, bits) + 8) >> 4
        tl.store(results[k] + index, clamp(level, 0, 255).to(tl.uint8))
