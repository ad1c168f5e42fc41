"""The change of light: thumbnails, their sketches, the match of those, and the verdict."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.scene.bars import bounds
from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, floor_divide
from torchfruc._kernels.gpu.runtime.launching import dense, fixed, kernel, launch, launch_over
from torchfruc._kernels.gpu.runtime.planes import plane_of, read
from torchfruc._tuning import scene as tuning

SIDE, AREA = fixed(tuning.THUMBNAIL), fixed(tuning.THUMBNAIL**2)
WINDOWS = fixed(tuning.THUMBNAIL // 4)  # a side
REACH, LENGTH_COST = fixed(tuning.LIGHT_REACH), fixed(tuning.LIGHT_LENGTH_COST)
UNIT_GAIN, MAX_GAIN, BLUR = map(fixed, (tuning.UNIT_GAIN, tuning.MAX_GAIN, tuning.LIGHT_BLUR))
SAME_CONTRAST, LEAST_CONTRAST = fixed(tuning.SAME_CONTRAST), fixed(tuning.LEAST_CONTRAST)
FULL_TRUST, GLOBAL_TRUST = fixed(tuning.FULL_TRUST), fixed(tuning.GLOBAL_TRUST)
LEAST_RELIEF, MOST_DIFFERENCE = fixed(tuning.LEAST_RELIEF), fixed(tuning.MOST_DIFFERENCE)
FAIR_SQUARE = fixed(tuning.FAIR_MATCH**2)
_SHIFTS = fixed(triton.next_power_of_2(2 * tuning.LIGHT_REACH + 1))


def measure_light(luma0: Tensor, luma1: Tensor, picture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    (count, _, height, width), side = luma0.shape, tuning.THUMBNAIL
    bits = tuning.light_cell(height, width)
    frame = *dense(picture), height, width, bits
    thumbnails = luma0.new_empty(count, 2, side, side)
    launch_over(_shrink, thumbnails.numel(), 128, *dense(luma0, luma1), *frame, thumbnails)
    sketches = torch.empty_like(thumbnails, dtype=torch.int8)
    fits = luma0.new_empty(count, 2, 2, dtype=torch.int32)  # each frame's gain and pivot
    launch(_sketch, count, thumbnails, *frame, sketches, fits, num_warps=16)

    rows, columns = (-(-max(size >> bits, 1) // 4) for size in (height, width))
    matches = fits.new_empty(count, side // 4, side // 4, 3)  # y, x and their trust
    launch_over(_match, count * rows * columns, 1, sketches, matches, rows, columns)
    gains, offsets = fits.new_empty(count, 2), fits.new_empty(thumbnails.shape)
    changed = fits.new_empty(count, dtype=torch.bool)
    launch(_verify, count, thumbnails, fits, matches, *frame, gains, offsets, changed, num_warps=8)
    return gains, offsets, changed


def relight(
    luma0: Tensor, luma1: Tensor, picture: Tensor, gains: Tensor, offsets: Tensor
) -> tuple[Tensor, Tensor]:
    height, width = luma0.shape[2:]
    lit = luma0.new_empty(luma0.shape), luma0.new_empty(luma0.shape)
    inputs = *dense(luma0, luma1, picture), height, width, tuning.light_cell(height, width)
    launch_over(_relight, luma0.numel(), 256, *inputs, *dense(gains, offsets), *lit)
    return lit


@triton.jit
def _final(pictures: tl.tensor, n: tl.tensor, height: int, width: int, bits: int) -> tl.tuple:
    """The row and column of the picture's last whole cell, and the picture's box."""
    box = bounds(pictures, n, height, width, 1, 1)
    rows, columns = (box[2] + 1 - box[0]) >> bits, (box[3] + 1 - box[1]) >> bits
    return tl.maximum(rows - 1, 0), tl.maximum(columns - 1, 0), box


@kernel
def _shrink(
    luma0: tl.tensor, luma1: tl.tensor, pictures: tl.tensor, height: int, width: int, bits: int,
    thumbnails: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, image, row, column = blocks(count, SIDE, SIDE, LANES)
    bottom, right, box = _final(pictures, image // 2, height, width, bits)
    plane = tl.where(image % 2 == 0, luma0, luma1) + image // 2 * height * width, width, box
    top = box[0] + (tl.minimum(row, bottom) << bits)
    left = box[1] + (tl.minimum(column, right) << bits)
    row_bits, k = tl.minimum(bits, 2), tl.arange(0, 4)[:, None]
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
    n, cell = tl.program_id(0).to(tl.int64), tl.arange(0, AREA)[None, :]
    image = 2 * n + tl.arange(0, 2)[:, None]
    bottom, right, _ = _final(pictures, n, height, width, bits)
    real, area = (cell // SIDE <= bottom) & (cell % SIDE <= right), (bottom + 1) * (right + 1)
    y, x = tl.minimum(cell // SIDE, bottom), tl.minimum(cell % SIDE, right)
    plane = plane_of(thumbnails, image, SIDE, SIDE)
    detail = 25 * read(plane, y, x)
    mean = tl.sum(tl.where(real, detail, 0), 1, keep_dims=True) // (25 * area)
    for k in range(25):
        detail -= read(plane, y + (k // 5 - 2), x + (k % 5 - 2))

    contrast = 4 * tl.sum(tl.where(real, tl.abs(detail), 0), 1, keep_dims=True) // area
    contrast += LEAST_CONTRAST
    both = tl.sum(contrast)
    gain = tl.minimum(both * (UNIT_GAIN // 2) // contrast, MAX_GAIN)
    gain = tl.where(tl.abs(both - 2 * contrast) * SAME_CONTRAST <= both, UNIT_GAIN, gain)
    sketch = clamp(floor_divide(detail * gain, 25 * UNIT_GAIN), -127, 127)
    tl.store(sketches + image * AREA + cell, sketch.to(tl.int8))
    tl.store(fits + 2 * image, gain)
    tl.store(fits + 2 * image + 1, 16 * mean - (mean * gain >> 4))


@kernel
def _match(
    sketches: tl.tensor, matches: tl.tensor, rows: int, columns: int, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    """A tile is (windows, their cells, shifts across). Windows past the frame are left out."""
    _, n, row, column = blocks(count, rows, columns, LANES)
    n, row, column = n[:, None, None], row[:, None, None], column[:, None, None]
    cell, dx = tl.arange(0, 64)[:, None], tl.minimum(tl.arange(0, _SHIFTS), 2 * REACH) - REACH
    y, x = 4 * row - 2 + cell // 8, 4 * column - 2 + cell % 8
    a = read(plane_of(sketches, 2 * n, SIDE, SIDE), y, x)
    b = plane_of(sketches, 2 * n + 1, SIDE, SIDE)
    best = tl.full((LANES, 1, _SHIFTS), 1 << 30, tl.int32)
    for dy in range(-REACH, REACH + 1):
        cost = tl.sum(tl.abs(read(b, y + dy, x + dx) - a), 1, keep_dims=True)
        cost += (tl.abs(dx) + tl.abs(dx * 0 + dy)) * LENGTH_COST
        best = tl.minimum(best, (cost * _SHIFTS + dy + REACH) * _SHIFTS + dx + REACH)

    key = tl.min(best, 2, keep_dims=True)
    down, across = key // _SHIFTS % _SHIFTS - REACH, key % _SHIFTS - REACH
    sad = key // (_SHIFTS * _SHIFTS) - (tl.abs(down) + tl.abs(across)) * LENGTH_COST
    match = matches + 3 * ((n * WINDOWS + row) * WINDOWS + column)
    tl.store(match, down)
    tl.store(match + 1, across)
    tl.store(match + 2, 1 + (FULL_TRUST - 1) * FAIR_SQUARE // (sad * sad + FAIR_SQUARE))


@triton.jit
def _blurred(cells: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """The sums of a whole thumbnail over the windows around (y, x): down, and then across."""
    columns, sums = tl.zeros_like(cells), tl.zeros_like(cells)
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
    n, cell = tl.program_id(0).to(tl.int64), tl.arange(0, AREA)
    bottom, right, _ = _final(pictures, n, height, width, bits)
    y, x = tl.minimum(cell // SIDE, bottom), tl.minimum(cell % SIDE, right)
    match, real = matches + 3 * ((n * WINDOWS + y // 4) * WINDOWS + x // 4), y * SIDE + x == cell
    a = read(plane_of(thumbnails, 2 * n, SIDE, SIDE), y, x)
    b = read(
        plane_of(thumbnails, 2 * n + 1, SIDE, SIDE), y + tl.load(match), x + tl.load(match + 1)
    )
    gain0, pivot0 = tl.load(fits + 4 * n), tl.load(fits + 4 * n + 1)
    gain1, pivot1 = tl.load(fits + 4 * n + 2), tl.load(fits + 4 * n + 3)
    change, trust = (b * gain1 >> 4) + pivot1 - (a * gain0 >> 4) - pivot0, tl.load(match + 2)

    counted = tl.where(real, trust, 0)
    overall = (tl.sum((change * counted).to(tl.int64)) // tl.sum(counted)).to(tl.int32)
    nearby = _blurred(change * trust, y, x) + overall * GLOBAL_TRUST
    half = nearby // (2 * (_blurred(trust, y, x) + GLOBAL_TRUST))

    before = tl.minimum(16 * tl.abs(b - a), MOST_DIFFERENCE)
    after = tl.minimum(tl.abs(change - 2 * half), MOST_DIFFERENCE)
    relit = tl.sum(tl.where(real, before - after - LEAST_RELIEF, 0)) >= 0
    tl.store(changed + n, tl.where(relit, 1, 0))
    tl.store(gains + 2 * n, tl.where(relit, gain0, UNIT_GAIN))
    tl.store(gains + 2 * n + 1, tl.where(relit, gain1, UNIT_GAIN))
    tl.store(offsets + 2 * n * AREA + cell, tl.where(relit, pivot0 + half, 0))
    tl.store(offsets + (2 * n + 1) * AREA + cell, tl.where(relit, pivot1 - half, 0))


@triton.jit
def _among_cells(at: tl.tensor, bits: int) -> tl.tuple:
    """Along one axis: the cell whose centre is before a pixel, and the way on to the next."""
    at = clamp(2 * at + 1 - (1 << bits), 0, (SIDE - 1) << (bits + 1))
    return at >> (bits + 1), at & ((2 << bits) - 1)


@triton.jit
def _between(before: tl.tensor, after: tl.tensor, part: tl.tensor, bits: int) -> tl.tensor:
    return before + ((after - before) * part >> (bits + 1))


@kernel
def _relight(
    luma0: tl.tensor, luma1: tl.tensor, pictures: tl.tensor, height: int, width: int, bits: int,
    gains: tl.tensor, offsets: tl.tensor, lit0: tl.tensor, lit1: tl.tensor, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, y, x = blocks(count, height, width, LANES)
    box, frames = bounds(pictures, n, height, width, 1, 1), ((luma0, lit0), (luma1, lit1))
    row, down = _among_cells(y - box[0], bits)
    column, across = _among_cells(x - box[1], bits)
    for k in tl.static_range(2):
        grid = plane_of(offsets, 2 * n + k, SIDE, SIDE)
        left = _between(read(grid, row, column), read(grid, row + 1, column), down, bits)
        right = _between(read(grid, row, column + 1), read(grid, row + 1, column + 1), down, bits)
        scaled = tl.load(frames[k][0] + index).to(tl.int32) * tl.load(gains + 2 * n + k) >> 4
        level = (scaled + _between(left, right, across, bits) + 8) >> 4
        tl.store(frames[k][1] + index, clamp(level, 0, 255).to(tl.uint8))
